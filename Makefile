PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install demo test lint crash-test bench soak

install: .venv/.installed

demo: install
	$(BIN)/nearfar demo $(ARGS)

test: lint
	$(BIN)/python -c 'import nearfar_engine; nearfar_engine.warm_up()'
	$(BIN)/pytest -n 2 $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

crash-test: .venv/.dev
	CRASH_ROUNDS=200 $(BIN)/pytest tests/end_to_end/test_crashes.py

soak: .venv/.bench
	$(BIN)/python -m benchmarks soak $(ARGS)

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"nearfar needs Python 3.11 or later; name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e .
	@touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(PIP) -e '.[$*]'
	@touch $@ .venv/.installed
