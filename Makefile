PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
API_ON_TWO_WORKERS := NEARFAR_WORKERS=2 $(BIN)/pytest -n 2 tests/server tests/sdk

.PHONY: install demo test quick-test workers-test lint docs crash-test bench soak

install: $(VENV)/.installed

demo: install
	$(BIN)/nearfar demo $(ARGS)

test: lint
	$(BIN)/python -c 'import nearfar_engine; nearfar_engine.warm_up()'
	$(BIN)/pytest -n 2 $(ARGS)
	$(if $(ARGS),,$(API_ON_TWO_WORKERS) -m 'shared_server and not one_worker')

# The server and the SDK, without the slow tests of the engine and of whole processes.
quick-test: $(VENV)/.dev
	$(BIN)/python -c 'import nearfar_engine; nearfar_engine.warm_up()'
	$(BIN)/pytest -n 2 tests/server tests/sdk tests/test_pins.py $(ARGS)

# With two workers, also the tests that start servers of their own.
workers-test: $(VENV)/.dev
	$(API_ON_TWO_WORKERS) -m 'not one_worker' $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites docs/sdk-reference.md from the SDK's docstrings.
docs:
	$(PYTHON) docs/generate_sdk_reference.py

crash-test: $(VENV)/.dev
	CRASH_ROUNDS=200 $(BIN)/pytest tests/end_to_end/test_crashes.py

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
