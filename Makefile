PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

.venv/.dev: .venv/.installed
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

demo: .venv/.installed
	$(BIN)/spinloop run examples/demo.toml -o demo --force

test: .venv/.dev
	$(BIN)/python -m pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.installed
	$(BIN)/python benchmarks/projection.py
	$(BIN)/python benchmarks/long_run.py
	$(BIN)/python benchmarks/inverse.py
