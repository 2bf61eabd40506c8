PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LAYERS ?= linalg response equations systems analysis reduction synthesis test_goals.py

.PHONY: demo test compiled sweep quick lint bench devices package notebooks docs

demo: $(VENV)/.has-plot
	$(BIN)/jaxctrl demo

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not sweep"

# Derivatives, batches and the search of `tune` are compiled in `make test` already.
compiled: $(VENV)/.has-test
	JAXCTRL_COMPILE=always $(BIN)/pytest -q -n 2 --dist worksteal -m "not sweep and not many_sizes" \
		-k "not deriv and not gradient and not batch" $(addprefix tests/,$(LAYERS))

sweep: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m sweep

quick: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist loadfile -m quick

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.has-test $(VENV)/.has-bench
	set -e; for name in first_call executors programs frequency batches equations structure \
		design methods large tuning diagrams measured robust accuracy; do \
		$(BIN)/python -m benchmarks.$$name; done

devices: $(VENV)/.has-test
	$(BIN)/python -m benchmarks.devices

notebooks: $(VENV)/.has-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute --timeout=600 $(NBFLAGS) notebooks/*.ipynb

docs: $(VENV)/.has-plot
	$(BIN)/python docs/build_api.py
	MPLBACKEND=Agg $(BIN)/python docs/build_figures.py

package: $(VENV)/.has-lint
	bash .ci/package $(abspath $(BIN)/python)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
