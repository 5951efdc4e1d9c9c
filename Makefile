WINDOWS = $(filter Windows_NT,$(OS))
PYTHON ?= $(if $(WINDOWS),python,python3)
SCRIPTS = $(if $(WINDOWS),Scripts,bin)
BIN = .venv/$(SCRIPTS)
PYTEST = $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

# Modules are compiled when they are first imported, and not all when they are installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-slow test-all lint docs lowest resolve bench bench-quick

# $(call install,ENVIRONMENT,ARGUMENTS): uv is several times faster, and pip does the same.
install = $(BIN)/uv pip install --quiet --python $(1) $(2) \
	|| $(1)/$(SCRIPTS)/python -m pip install --quiet $(2)
PINNED = --constraint constraints.txt
# $(call share,ENVIRONMENT): it sees .venv's packages behind its own, and so the same torch.
SITE = -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
share = $(BIN)/python $(SITE) > "$$($(1)/$(SCRIPTS)/python $(SITE))/project.pth"

setup: .venv/.installed

# All that the demo needs. torch goes first, by pip and by exact version, so that a build that is
# already at hand is taken. TORCH=cpu takes PyTorch's own CPU build, without CUDA's gigabytes.
.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	-$(BIN)/pip install --quiet uv
	$(if $(TORCH),$(BIN)/uv pip install --python .venv --torch-backend $(TORCH),$(BIN)/pip install --no-compile) \
		--quiet --no-deps "$$(grep '^torch==' constraints.txt)"
	$(call install,.venv,--editable . $(PINNED))
	$(BIN)/python -c "import zoo.api"
	touch $@

.venv/.installed: .venv/.base
	$(call install,.venv,--editable ".[dev]" $(PINNED))
	touch $@

# Training the position directly reaches the config's own error in half of its updates.
demo: .venv/.base
	$(BIN)/somatozoo train --config skin/sf_dir --updates 1400 --model.learning.position_weight 1.5 --out runs/demo --overwrite

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

test-all: setup
	$(PYTEST)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Open site/index.html.
docs: setup
	$(BIN)/python -m docs.write_reference
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Train, resume and export on the oldest releases that pyproject.toml allows.
lowest: setup
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	echo torch > .venv-lowest/shared.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct \
		--excludes .venv-lowest/shared.txt --editable ".[onnx]"
	$(call share,.venv-lowest)
	.venv-lowest/$(SCRIPTS)/python -m pytest --quiet tests/test_main_job.py

# Every requirement has a wheel for each platform and Python of docs/install.md.
PLATFORMS = x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin x86_64-pc-windows-msvc
resolve: .venv/.base
	for platform in $(PLATFORMS); do for python in 3.11 3.12 3.13 3.14; do \
		MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet pyproject.toml --all-extras \
			$(PINNED) --only-binary :all: --python-platform $$platform --python-version $$python \
			> /dev/null || exit 1; \
	done; done

# Brian2 2.9 needs an older NumPy, and so an environment of its own.
.venv-brian2/.installed: benchmarks/brian2-requirements.txt .venv/.base
	$(PYTHON) -m venv .venv-brian2
	$(call install,.venv-brian2,--requirement $<)
	touch $@

.venv-jax/.installed: benchmarks/jax-requirements.txt .venv/.base
	$(PYTHON) -m venv .venv-jax
	$(call install,.venv-jax,--requirement $<)
	touch $@

# The PyTorch peers have one too.
.venv-peers/.installed: benchmarks/peers-requirements.txt .venv/.installed
	$(PYTHON) -m venv .venv-peers
	$(call install,.venv-peers,--no-deps --requirement $<)
	$(call share,.venv-peers)
	touch $@

bench-quick: QUICK = --quick
bench bench-quick: setup .venv-peers/.installed .venv-brian2/.installed .venv-jax/.installed
	.venv-peers/$(SCRIPTS)/python -m benchmarks.training --jax-python .venv-jax/$(SCRIPTS)/python $(QUICK)
	$(BIN)/python -m benchmarks.inference --brian2-python .venv-brian2/$(SCRIPTS)/python $(QUICK)
	$(BIN)/python -m benchmarks.scaling $(QUICK)
	$(BIN)/python -m benchmarks.trials $(QUICK)
	$(BIN)/python -m benchmarks.streams $(QUICK)
	$(BIN)/python -m benchmarks.reading $(QUICK)
	.venv-peers/$(SCRIPTS)/python -m benchmarks.portable_nir $(QUICK)
	$(BIN)/python -m benchmarks.microcontroller $(QUICK)
