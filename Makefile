PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin

.PHONY: demo test test-all test-newest test-ordinary lint docs bench

demo: .venv/installed
	$(BIN)/python -m experiments.demo

test: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow"

# With PICK=slow it runs only what `make test` leaves out.
test-all: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "$(PICK)"

# The fast path and the contract on the newest JAX, with nothing pinned. PICK=newest is CI's part of them.
test-newest: .venv-newest/installed
	.venv-newest/bin/python -m pytest -q -n 2 --dist loadgroup -m "$(PICK)" tests/backend tests/contract

# The contract without kernels, as on an accelerator. PICK="not slow" is CI's part of it.
test-ordinary: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "$(PICK)" --ordinary tests/contract

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs-installed
	$(BIN)/sphinx-build -q -E -W -d build/doctrees docs build/docs

bench: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[peers]"
	$(BIN)/python -m experiments.benchmarks

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[test,dask]"
	touch $@

.venv/docs-installed: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	touch $@

.venv-newest/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q -e . hypothesis pytest pytest-xdist
	touch $@
