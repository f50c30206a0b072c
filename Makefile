# `make demo` and `make test` need only Python 3.11+ and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-releases lint notebooks benchmark evidence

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

# Without a folder of CDC's two files, the NHANES notebook downloads them.
notebooks: export NHANES_FOLDER ?= $(abspath $(wildcard ../shared/data/nhanes))
# A warning names its cell's file, which would otherwise be a temporary path.
notebooks: export IPYKERNEL_CELL_NAME = cell
notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

benchmark: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/beside_mice.py
	$(BIN)/python benchmarks/own_model.py
	$(BIN)/python benchmarks/trials.py
	$(BIN)/python benchmarks/learners.py

evidence: $(VENV)/.dev
	$(BIN)/python evidence/run.py
	$(BIN)/python evidence/three_arms.py
	$(BIN)/python evidence/dropout_trials.py
	$(BIN)/python evidence/small_samples.py
	$(BIN)/python evidence/false_alarms.py
	$(BIN)/python evidence/stand_in.py
	$(BIN)/python evidence/real/run.py
	$(BIN)/python evidence/real/extreme_weights.py
	$(BIN)/python evidence/regression/run.py
	$(BIN)/python evidence/own_model/clusters.py
	$(BIN)/python evidence/own_model/agreement.py
	$(BIN)/python evidence/tables.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "miate needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[nhefs]'
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@
