PYTHON ?= python3
EXTRAS ?= dev,fast
ARGS ?= method=letkf ensemble=40
BIN := .venv/bin
STAMP := .venv/.installed-$(EXTRAS)

.PHONY: run test test-slow lint install

run: install
	$(BIN)/python scripts/run.py $(ARGS)

test: install
	$(BIN)/python -m pytest

test-slow: install
	$(BIN)/python -m pytest -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(STAMP)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchda needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(STAMP): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[$(EXTRAS)]'
	touch $@
