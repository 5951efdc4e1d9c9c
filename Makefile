PYTHON ?= python3
BIN = .venv/bin
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: setup demo test test-slow lint bench bench-quick

# $(call install,ENVIRONMENT,ARGUMENTS): uv is several times faster, and pip does the same.
install = $(BIN)/uv pip install --quiet --python $(1)/bin/python $(2) \
	|| $(1)/bin/python -m pip install --quiet $(2)
PINNED = --constraint constraints.txt

setup: .venv/.installed

# All that the demo needs. torch goes first, by pip and by exact version, so that a build that is
# already at hand is taken. TORCH=cpu takes PyTorch's own CPU build, without CUDA's gigabytes.
.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	-$(BIN)/pip install --quiet uv
	$(if $(TORCH),$(BIN)/uv pip install --python $(BIN)/python --torch-backend $(TORCH),$(BIN)/pip install --no-compile) \
		--quiet --no-deps "$$(grep '^torch==' constraints.txt)"
	$(call install,.venv,--editable . $(PINNED))
	touch $@

.venv/.installed: .venv/.base
	$(call install,.venv,--editable ".[dev]" $(PINNED))
	touch $@

demo: .venv/.base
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
.venv-brian2/.installed: benchmarks/brian2-requirements.txt .venv/.base
	$(PYTHON) -m venv .venv-brian2
	$(call install,.venv-brian2,--requirement $<)
	touch $@

# The PyTorch peers have one too. It sees .venv's packages, so that all run on the same torch.
SITE = -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
.venv-peers/.installed: benchmarks/peers-requirements.txt .venv/.installed
	$(PYTHON) -m venv .venv-peers
	$(call install,.venv-peers,--no-deps --requirement $<)
	$(BIN)/python $(SITE) > "$$(.venv-peers/bin/python $(SITE))/project.pth"
	touch $@

bench-quick: QUICK = --quick
bench bench-quick: setup .venv-peers/.installed .venv-brian2/.installed
	.venv-peers/bin/python -m benchmarks.training $(QUICK)
	$(BIN)/python -m benchmarks.inference --brian2-python .venv-brian2/bin/python $(QUICK)
	$(BIN)/python -m benchmarks.scaling $(QUICK)
	$(BIN)/python -m benchmarks.trials $(QUICK)
	$(BIN)/python -m benchmarks.streams $(QUICK)
