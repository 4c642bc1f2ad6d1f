PYTHON ?= python3
BIN := .venv/bin
INSTALL := @echo 'Installing into .venv, which takes a few minutes.' && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

# Environments with other versions of the dependencies, which uv makes anew each time.
OTHERS ?= build/environments
UV := $(OTHERS)/uv/bin/uv
OTHER_MLFLOW ?= 3.15.2
TESTS ?= $(addprefix --ignore=,$(shell grep -rl --include='*.py' '^import torch' tests))

.PHONY: install demo test pytest lint types benchmarks services hosts lowest mlflow-versions mkidpipeline makers ogip \
	pictures reference constraints

install: .venv/.runtime

demo: .venv/.runtime
	$(BIN)/venom-fleet demo

# Pyright runs beside the tests, since it keeps only one core busy.
test: lint
	$(MAKE) --no-print-directory --jobs 2 types pytest

pytest: .venv/.development
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder --durations 10

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check

types: .venv/.development
	@mkdir -p .typed && ln -sfn .. .typed/venom_fleet
	$(BIN)/pyright

# Runs each benchmark at a tiny size, to show that it still works. ONLY names some of them.
benchmarks: .venv/.development
	$(BIN)/python -m benchmarks.quick $(ONLY)

# Compose's services on loopback: PostgreSQL, an MLflow server and two Ray nodes.
services: .venv/.development
	TEST_SERVICES=1 $(BIN)/pytest --verbose tests/deployment/test_cluster.py

# A cluster of six machines, made of Linux namespaces, that loses nodes and links in mid-job.
hosts: .venv/.development
	TEST_SEVERAL_HOSTS=1 $(BIN)/pytest --verbose tests/deployment/test_several_hosts.py

# The tests that need no PyTorch, on the lowest versions that pyproject.toml allows.
lowest: $(UV)
	$(UV) venv --quiet --clear --seed --python $(PYTHON) $(OTHERS)/lowest
	$(UV) pip install --quiet --python $(OTHERS)/lowest --resolution lowest-direct --editable '.[postgres]'
	$(UV) pip install --quiet --python $(OTHERS)/lowest --editable '.[test]'
	TEST_SERVICES=1 $(OTHERS)/lowest/bin/pytest $(TESTS)

# Takes a home to OTHER_MLFLOW and back, and tests there what is written to MLflow's tables.
mlflow-versions: .venv/.development $(UV)
	$(UV) venv --quiet --clear --python $(PYTHON) $(OTHERS)/mlflow
	$(UV) pip install --quiet --python $(OTHERS)/mlflow --editable '.[test]' mlflow==$(OTHER_MLFLOW)
	PYTHON_WITH_OTHER_MLFLOW=$(abspath $(OTHERS))/mlflow/bin/python $(BIN)/pytest tests/fleet/home -k real_mlflow
	$(OTHERS)/mlflow/bin/pytest tests/fleet/registry

$(UV):
	$(PYTHON) -m venv $(OTHERS)/uv
	$(OTHERS)/uv/bin/python -m pip install --quiet --disable-pip-version-check uv

# Redraws docs/report.png and docs/stars.png from simulated arrays. It needs chromium.
pictures: .venv/.development
	$(BIN)/python -m benchmarks.report_picture

# Rewrites the manual's command reference from the commands' help.
reference: .venv/.runtime
	$(BIN)/python -m venom_fleet.cli.reference > docs/reference/commands.md

# Takes our photon tables through MKIDPipeline to a cube. It needs a C compiler, and older libraries than ours.
MKIDPIPELINE ?= $(OTHERS)/mkidpipeline
mkidpipeline: .venv/.development | $(MKIDPIPELINE)/.installed
	MKIDPIPELINE_PYTHON=$(MKIDPIPELINE)/bin/python $(BIN)/pytest tests/fleet/observing/test_mkidpipeline.py

$(MKIDPIPELINE)/.installed:
	$(PYTHON) -m venv $(MKIDPIPELINE)
	$(MKIDPIPELINE)/bin/python -m pip install --quiet --disable-pip-version-check mkidpipeline==1.9.0 \
	  'setuptools<81' 'drizzle<2' 'photutils<2' 'astropy<7' 'numpy<2.3' 'specutils<2'
	touch $@

# Checks our files against the boards' own packages. It needs a C compiler, and older libraries than ours.
MAKERS ?= $(OTHERS)/makers
makers: .venv/.development | $(MAKERS)/.installed
	MAKERS_PYTHON=$(MAKERS)/bin/python $(BIN)/pytest tests/firmware_export/test_stock_filter.py -k makers

$(MAKERS)/.installed:
	$(PYTHON) -m venv $(MAKERS)
	$(MAKERS)/bin/python -m pip install --quiet --disable-pip-version-check mkidgen3==1.0.0 mkidcore==1.9.0 \
	  fpbinary pyzmq 'setuptools<81' 'numpy<2' 'astropy<7' 'scipy<1.14'
	touch $@

# Gives our FITS files to Stingray and Sherpa. Building Sherpa needs C++, bison, flex and libfftw3-dev.
OGIP ?= $(OTHERS)/ogip
ogip: .venv/.development | $(OGIP)/.installed
	OGIP_PYTHON=$(OGIP)/bin/python $(BIN)/pytest --capture no tests/fleet/observing/test_ogip.py

$(OGIP)/.installed:
	$(PYTHON) -m venv $(OGIP)
	$(OGIP)/bin/python -m pip install --quiet --disable-pip-version-check stingray==2.3.2 sherpa==4.19.0 astropy
	touch $@

# Records the installed versions as the tested ones. Run it after an upgrade has passed `make test`.
constraints: .venv/.development
	{ echo '# The versions that the tests pass with, on Python 3.11. `make constraints` writes this file.'; \
	  $(BIN)/python -m pip freeze --exclude-editable --exclude venom-fleet | sed 's/+.*//'; } > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "venom-fleet needs Python 3.11 to 3.14: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.runtime
