PYTHON ?= python3
BIN = .venv/bin
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: setup demo test test-slow lint bench

setup: .venv/.installed

# torch goes first and by exact version, so that pip takes a build that is already at hand.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$$(grep '^torch==' constraints.txt)" --constraint constraints.txt
	$(BIN)/pip install --quiet --editable ".[dev]" --constraint constraints.txt
	touch $@

demo: setup
	$(BIN)/somatozoo train --config skin/sf_dir --out runs/demo --overwrite

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Brian2 2.9 needs an older NumPy, and so an environment of its own.
.venv-brian2/.installed: benchmarks/brian2-requirements.txt
	$(PYTHON) -m venv .venv-brian2
	.venv-brian2/bin/pip install --quiet --requirement $<
	touch $@

bench: setup .venv-brian2/.installed
	$(BIN)/python benchmarks/inference.py --brian2-python .venv-brian2/bin/python
	$(BIN)/python benchmarks/streams.py
