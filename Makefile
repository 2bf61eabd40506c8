PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint bench package

demo: $(VENV)/.has-plot
	$(BIN)/jaxctrl demo

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not sweep"

sweep: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m sweep

quick: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m quick

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.frequency
	$(BIN)/python -m benchmarks.equations
	$(BIN)/python -m benchmarks.tuning

package: $(VENV)/.has-lint
	bash .ci/package $(abspath $(BIN)/python)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
