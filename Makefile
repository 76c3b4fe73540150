PYTHON ?= python3
BIN := .venv/bin
QUICK := tests/analysis/test_analysis.py tests/formats/test_files.py tests/sequences/test_builders.py \
	tests/simulator/test_closed_forms.py tests/simulator/test_conventions.py tests/test_settings.py
DEMO_KEEPS := slices=6 centre=0,0,-28mm voxel_size=4mm thickness=4mm tilt_deg=0 phase_direction=1 tr=2 flip_deg=75 \
	multiband=1 acceleration=1 partial_fourier=1 bandwidth=2500 echoes=1

.PHONY: demo demo-planning demo-run test long quick lint docs pages figures benchmark floors interop

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.dev: .venv/.installed
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

# A first run mostly waits for the compiler, on one core, so the planning goes on beside it. Both report in plain lines.
demo: .venv/.installed
	TTY_COMPATIBLE=0 $(MAKE) --no-print-directory --jobs 2 demo-planning demo-run

demo-planning:
	$(BIN)/spinloop predict examples/orbitofrontal.toml --seed 0 -o demo/predicted --force
	$(BIN)/spinloop optimise examples/orbitofrontal.toml --minutes 4 --people 2 --max-displacement 8mm --no-run -o demo/better --force \
		--vary te=18ms,24ms,30ms --vary z_shim=-60,0,60 $(addprefix --set ,$(DEMO_KEEPS))

demo-run:
	$(BIN)/spinloop run examples/orbitofrontal.toml -o demo/simulated --force

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not long"

long: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m long

# The tests that take a minute together.
quick: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(QUICK)

# A broken link fails the build. Open site/index.html.
docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . site
	cp site/README.html site/index.html

pages: .venv/.dev
	$(BIN)/python docs/scripts/pages.py $(STUDIES)

figures: .venv/.dev
	$(BIN)/python docs/scripts/figures.py
	$(BIN)/python docs/scripts/engine_figure.py
	$(BIN)/python docs/scripts/notebooks.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# All tests with the oldest version of each dependency that pyproject.toml allows.
floors:
	$(PYTHON) -m venv --clear .floors
	.floors/bin/python -m pip install --quiet uv
	.floors/bin/python -m uv pip install --quiet --python .floors/bin/python --resolution lowest-direct -e ".[test]"
	NUMBA_CACHE_DIR=$(CURDIR)/.floors/numba .floors/bin/python -m pytest --numprocesses 2 --dist worksteal

# MRpro and fastMRI need PyTorch, so they have an environment of their own. Their parts for GPUs and for BrainWeb are left out.
.mrpro/.installed:
	$(PYTHON) -m venv .mrpro
	.mrpro/bin/python -m pip install --quiet torch==2.13.0
	.mrpro/bin/python -m pip install --quiet einops "finufft<2.6" ismrmrd nibabel platformdirs "ptwt<1" pydicom pypulseq \
		pytorch-finufft requests scipy torchnd tqdm
	.mrpro/bin/python -m pip install --quiet runstats scikit-image pandas PyYAML
	.mrpro/bin/python -m pip install --quiet --no-deps mrpro fastmri==0.3.0
	touch $@

.sdcflows/.installed:
	$(PYTHON) -m venv .sdcflows
	.sdcflows/bin/python -m pip install --quiet sdcflows
	touch $@

# Nexus is under the GPL, and its wheel lacks the interpreter. So it is run from its source, in an environment of its own.
NEXUS ?= git+https://github.com/schote/nexus-console@ff983c9\#egg=nexus-console
.nexus/.installed:
	$(PYTHON) -m venv .nexus
	.nexus/bin/python -m pip install --quiet "numpy<2" "scipy<1.14" pypulseq==1.4.2 ismrmrd==1.14.1 pandas PyYAML
	.nexus/bin/python -m pip install --quiet --no-deps --ignore-requires-python --editable "$(NEXUS)"
	touch $@

interop: .venv/.dev .mrpro/.installed .sdcflows/.installed .nexus/.installed
	$(BIN)/python -m pytest --numprocesses 2 interop

# The peers' licences differ from ours, so they have an environment of their own.
.peers/.installed:
	$(PYTHON) -m venv .peers
	.peers/bin/python -m pip install --quiet torch==2.13.0
	.peers/bin/python -m pip install --quiet MRzeroCore==1.2.0 pypulseqpp==0.0.53 psutil xarray
	.peers/bin/python -m pip install --quiet --no-deps blochsimulator==2.9.5
	.peers/bin/python -m pip install --quiet snake-fmri==0.2.0 ismrmrd==1.14.1 "mri-nufft<1.3"
	touch $@

benchmark: .venv/.installed .peers/.installed
	$(BIN)/python benchmarks/peers.py .peers/bin/python
	$(BIN)/python benchmarks/whole_runs.py
	$(BIN)/python benchmarks/engine.py
	$(BIN)/python benchmarks/person.py
	$(BIN)/python benchmarks/real_head.py
	$(BIN)/python benchmarks/glm.py
	$(BIN)/python benchmarks/exams.py
