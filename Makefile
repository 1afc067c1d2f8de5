PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

KERNELS := solvers/matrices/native/build.py

.PHONY: run test lint docs kernels

# The kernels are rebuilt if their source has changed. Without a compiler, NumPy does their work.
run: $(VENV)/run.stamp
	@$(BIN)/python $(KERNELS) || true
	$(BIN)/python -m sdre run scenarios/allen_cahn.yaml

# One BLAS thread for each test process, or they fight over the cores.
test: $(VENV)/dev.stamp
	@$(BIN)/python $(KERNELS) || true
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

docs: $(VENV)/docs.stamp
	$(BIN)/python docs/site/make_site.py

kernels:
	$(PYTHON) $(KERNELS)

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy --no-implicit-reexport --follow-imports=silent --cache-dir=.mypy_cache/user tests/types/user_script.py
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/docs.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ $(VENV)/run.stamp

$(VENV)/dev.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/run.stamp $(VENV)/docs.stamp
