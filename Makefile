PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/pytest -n 2 --dist worksteal
NEWEST_PYTHON ?= python3.14
NEWEST_VENV ?= $(VENV)-newest
CACHE := $(or $(NUMBA_CACHE_DIR),$(or $(XDG_CACHE_HOME),$(HOME)/.cache)/nearfar)
REPEATS := repeat-test workers-test bounds-test minimums-test newest-test

# The tests start many processes, and each would otherwise compile the sources again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo demo-once kernels test test-all $(REPEATS) quick-test lint docs crash-test bench soak
.NOTPARALLEL:

install: $(VENV)/.installed

demo: install
	$(BIN)/nearfar demo $(ARGS)

kernels: $(VENV)/.dev
	$(BIN)/python -c 'import nearfar_engine; nearfar_engine.warm_up()'

test: lint kernels
	$(PYTEST) $(ARGS)

test-all: test $(REPEATS)

# The server and the SDK, without the slow tests of the engine and of whole processes.
quick-test: kernels
	$(PYTEST) tests/server tests/sdk tests/test_pins.py $(ARGS)

# Other instruction sets, a watch on the compiler, and more rounds of the random tests.
repeat-test: kernels
	MANY_ROUNDS=1 $(PYTEST) -m 'repeat or random_rounds'

workers-test: kernels
	NEARFAR_WORKERS=2 $(PYTEST) tests/server tests/sdk -m 'shared_server and not one_worker' $(ARGS)

# Numba's cache does not tell checked code from unchecked, so this has a cache of its own.
bounds-test: export NUMBA_BOUNDSCHECK := 1
bounds-test: export NUMBA_CACHE_DIR := $(CACHE)/bounds-checked
bounds-test: $(VENV)/.dev
	$(MAKE) kernels
	$(PYTEST) tests/engine $(addprefix tests/server/test_,where.py comparisons.py increments.py)

# The oldest version of each library that pyproject.toml allows.
minimums-test: $(VENV)-oldest/.oldest
	$(VENV)-oldest/bin/pytest -n 2 -p no:anyio -W ignore::DeprecationWarning tests/server tests/sdk tests/files \
		$(addprefix tests/end_to_end/test_,commands.py tutorial.py \
		cluster.py::test_queries_equal_those_of_one_machine \
		process.py::test_the_demo_gives_its_tour_and_leaves_nothing_behind)

newest-test:
	$(MAKE) VENV=$(NEWEST_VENV) PYTHON=$(NEWEST_PYTHON) quick-test demo-once

demo-once: install
	$(BIN)/nearfar demo --exit --port 0

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites docs/sdk-reference.md from the SDK's docstrings.
docs:
	$(PYTHON) docs/generate_sdk_reference.py

crash-test: $(VENV)/.dev
	CRASH_ROUNDS=200 $(BIN)/pytest -m '' tests/end_to_end/test_crashes.py

soak: $(VENV)/.bench
	$(BIN)/python -m benchmarks soak $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"nearfar needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e .
	@touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e '.[$*]'
	@touch $@ $(VENV)/.installed

$(VENV)-oldest/.oldest: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(PYTHON) tests/minimums.py > $(@D)/minimums.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c $(@D)/minimums.txt \
		-e '.[cluster,formats,tutorial]' hypothesis ml-dtypes polars pytest pytest-xdist
	@touch $@
