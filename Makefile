PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long notebooks replicate

demo: $(VENV)/.has-data
	$(BIN)/smnp fit ketchup --formula "log(price)" --prior exchangeable --out ketchup.nc

test: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadgroup

test-long: $(VENV)/.has-test
	$(BIN)/pytest -m long

notebooks: $(VENV)/.has-notebooks
	$(BIN)/jupyter-execute --inplace notebooks/*.ipynb

replicate: $(VENV)/.has-data
	$(BIN)/python benchmarks/replicate.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[data,$*]"
	touch $@
