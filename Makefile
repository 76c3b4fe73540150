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
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The peers' licences differ from ours, so they have an environment of their own.
.peers/.installed:
	$(PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet torch==2.13.0
	.peers/bin/python -m pip install --quiet MRzeroCore==1.2.0 pypulseqpp==0.0.53 psutil xarray
	.peers/bin/python -m pip install --quiet --no-deps blochsimulator==2.9.5
	touch $@

benchmark: .venv/.installed .peers/.installed
	$(BIN)/python benchmarks/peers.py .peers/bin/python
	$(BIN)/python benchmarks/long_run.py
