PYTHON ?= python3
EXTRAS ?= fast
ARGS ?= method=letkf ensemble=40
BIN := .venv/bin

.PHONY: run test test-wide test-slow lint docs install

# Each target installs only the extras that it needs.
run: .venv/.installed-$(EXTRAS)
	$(BIN)/python scripts/run.py $(ARGS)

test: .venv/.installed-test
	$(BIN)/python -m pytest -n 2

test-wide: .venv/.installed-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'wide and not slow' -p tests.combinations.tally

test-slow: .venv/.installed-test
	$(BIN)/python -m pytest -n 2 -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/private_names.py
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/sphinx-build -W --keep-going -q docs build/docs

install: .venv/.installed-dev
	touch .venv/.installed-fast .venv/.installed-test

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchda needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[$*]'
	touch $@
