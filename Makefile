# Each target sets up a virtual environment in .venv the first time.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Any requirement for torch, installed first. Set it to pick a build, such as a small CPU one.
TORCH ?= torch

.PHONY: demo test lint docs

demo: $(VENV)/.demo
	$(BIN)/safe-shield demo

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

# The site is written to build/site. A dead link or an unknown name fails the build.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# mypy does not follow the mapping of envs/ and agents/, so it checks an installed copy.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --target build/typed .
	cp scripts/*.py build/typed
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml safe_shield *.py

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
