PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-long test-browser test-lowest docs outputs notebooks replicate

demo: $(VENV)/.has-data
	$(BIN)/smnp fit ketchup --formula "log(price)" --prior exchangeable --out ketchup.nc

test: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist loadgroup

test-long: $(VENV)/.has-test
	$(BIN)/pytest -m long --resume --verbose $(ARGS)

test-browser: $(VENV)/.has-browser
	$(BIN)/pytest -m browser tests/presentation/test_browser.py

test-lowest: $(VENV)/.has-lowest
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --compile-bytecode --resolution lowest-direct --editable ".[data,test]"
	.venv-lowest/bin/pytest -n 2 --dist loadgroup $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/site

outputs: $(VENV)/.has-data
	$(BIN)/python docs/write_support.py
	$(BIN)/python docs/write_outputs.py $(ARGS)

notebooks: $(VENV)/.has-notebooks
	$(BIN)/python docs/write_notebooks.py
	IPYKERNEL_CELL_NAME=cell $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

replicate: $(VENV)/.has-data
	$(BIN)/python benchmarks/replicate.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[data,$*]"
	touch $@
