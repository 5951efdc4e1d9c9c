PYTHON ?= python3
BIN = .venv/bin
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: setup demo test test-slow lint bench bench-quick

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

# The PyTorch peers have one too. It sees .venv's packages, so that all run on the same torch.
SITE = -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
.venv-peers/.installed: benchmarks/peers-requirements.txt .venv/.installed
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --no-deps --requirement $<
	$(BIN)/python $(SITE) > "$$(.venv-peers/bin/python $(SITE))/project.pth"
	touch $@

bench-quick: QUICK = --quick
bench bench-quick: setup .venv-peers/.installed .venv-brian2/.installed
	.venv-peers/bin/python -m benchmarks.training $(QUICK)
	$(BIN)/python -m benchmarks.inference --brian2-python .venv-brian2/bin/python $(QUICK)
	$(BIN)/python -m benchmarks.scaling $(QUICK)
	$(BIN)/python -m benchmarks.trials $(QUICK)
	$(BIN)/python -m benchmarks.streams $(QUICK)
