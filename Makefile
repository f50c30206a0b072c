# `make demo`, `make test` and `make docs` need only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-releases lint docs site notebooks benchmark evidence

demo: $(VENV)/.demo
	$(BIN)/python models/nhefs.py

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow

test-releases: $(VENV)/.dev
	$(BIN)/pytest -m slow -n auto --maxprocesses 4 tests/release/test_examples.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: site
	$(BIN)/pytest -m manual -n auto --maxprocesses 4 tests/test_manual.py

# From nothing each time: Sphinx does not look again at the links of a page that has not changed.
site: $(VENV)/.docs
	rm -rf build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

# Without a folder of CDC's two files, the NHANES notebook downloads them.
notebooks: export NHANES_FOLDER ?= $(abspath $(wildcard ../shared/data/nhanes))
# A warning names its cell's file, which would otherwise be a temporary path.
notebooks: export IPYKERNEL_CELL_NAME = cell
notebooks: $(VENV)/.docs
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb
	$(BIN)/python docs/site/images.py

benchmark: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py

evidence: $(VENV)/.dev
	$(BIN)/python evidence/run.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "miate needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[nhefs]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	@touch $@
