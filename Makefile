PYTHON ?= python3
BIN := .venv/bin
INSTALL := @echo 'Installing into .venv, which takes a few minutes.' && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo test lint types pictures constraints

install: .venv/.runtime

demo: .venv/.runtime
	$(BIN)/venom-fleet demo

test: lint types
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: .venv/.development
	$(BIN)/ruff check
	$(BIN)/ruff format --check

types: .venv/.development
	$(BIN)/pyright

# Redraws docs/report.png from a simulated array. It needs chromium.
pictures: .venv/.development
	$(BIN)/python -m benchmarks.report_picture

# Records the installed versions as the tested ones. Run it after an upgrade has passed `make test`.
constraints: .venv/.development
	{ echo '# The versions that the tests pass with, on Python 3.11. `make constraints` writes this file.'; \
	  $(BIN)/python -m pip freeze --exclude-editable | sed 's/+.*//'; } > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "venom-fleet needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.development: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.runtime
