PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint docs bench

demo: .venv/installed
	$(BIN)/python -m experiments.demo

test: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "not slow"

# With PICK=slow it runs only what `make test` leaves out.
test-all: .venv/installed
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup -m "$(PICK)"

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[docs]"
	$(BIN)/sphinx-build -q -E -W -d build/doctrees docs build/docs

bench: .venv/installed
	$(BIN)/pip install -q -c constraints.txt -e ".[peers]"
	$(BIN)/python -m experiments.benchmarks

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[test,dask]"
	touch $@
