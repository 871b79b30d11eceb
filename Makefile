PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
FLOORS ?= build/floors

.PHONY: demo test lint floors

demo: $(READY)
	$(BIN)/python examples/forgetting.py

# Many tests start Python anew, so the source is compiled once beforehand.
test: $(READY)
	$(BIN)/python -m compileall -q torchfront benchmarks examples
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The lowest versions that pyproject.toml allows. On Linux their torch takes several GB.
floors:
	test -x $(FLOORS)/bin/python || $(PYTHON) -m venv $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet --upgrade uv setuptools pytest hypothesis pyyaml
	$(FLOORS)/bin/uv pip install --quiet --no-cache --python $(FLOORS) --upgrade \
		--resolution lowest-direct --requirements pyproject.toml --extra html
	OMP_NUM_THREADS=1 $(FLOORS)/bin/python -m pytest -W ignore::DeprecationWarning \
		tests/floors.py tests/base tests/cli

# torch is held for development only; the package accepts a range.
$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet torch==2.13.0 --editable ".[dev]"
	touch $@
