# Each target sets up a virtual environment in .venv the first time.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Any requirement for torch, installed first. Set it to pick a build, such as a small CPU one.
TORCH ?= torch
LOWEST := $(VENV)/lowest
TESTS ?= --numprocesses 2 --dist worksteal

.PHONY: demo test test-lowest lint docs bench

demo: $(VENV)/.demo
	$(BIN)/safe-shield demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest $(TESTS)

# The headline figures at a small size, each beside the last run's. BENCH=all runs the whole suite.
bench: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python scripts/bench.py $(BENCH)

# The tests, in an environment of their own that has each lower bound of pyproject.toml exactly.
# It downloads an old torch, of several GB.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,$$p' pyproject.toml | grep -oE '[A-Za-z0-9_-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/(\[.*\])?>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --constraint $(LOWEST)/bounds.txt --editable ".[dev]"
	OMP_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest $(TESTS)

# The site is written to build/site. A dead link or an unknown name fails the build.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# mypy does not follow the mapping of envs/ and agents/, so it checks an installed copy.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --target build/typed .
	cp -r scripts/*.py scripts/benchmarks build/typed
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml safe_shield benchmarks *.py

$(VENV)/.torch:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"Safe Shield needs Python 3.11 or later: run make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)
	@# A torch wheel that pip can see without an index spares a download of several GB.
	$(BIN)/python -m pip download --quiet --no-deps --no-index --dest $(VENV)/wheels "$(TORCH)" \
		>/dev/null 2>&1 && wheel=$$(echo $(VENV)/wheels/*.whl); \
		$(BIN)/python -m pip install "$${wheel:-$(TORCH)}"
	rm -rf $(VENV)/wheels
	touch $@

$(VENV)/.demo: pyproject.toml $(VENV)/.torch
	$(BIN)/python -m pip install --editable ".[tensorboard]"
	touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/.torch
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@
