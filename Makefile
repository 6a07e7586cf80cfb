# Each target does its own set-up, in VENV.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST ?= $(VENV)/lowest
TESTS ?= tests
# The tests start many processes side by side, which should neither recompile nor crowd each other.
TESTING = PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1

.PHONY: demo test lowest check bench docs

demo: $(VENV)/installed
	$(BIN)/python examples/flu1978.py

test: $(VENV)/installed-dev
	$(TESTING) $(BIN)/python -m pytest -q -n auto $(TESTS)

# The tests again, on the oldest version of each dependency that pyproject.toml allows.
lowest: $(LOWEST)/installed
	$(TESTING) $(LOWEST)/bin/python -m pytest -q -n auto $(TESTS)

check: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/installed
	$(BIN)/python benchmarks/speed.py

docs: $(VENV)/installed-dev
	$(BIN)/python docs/tables.py
	$(BIN)/mkdocs build --strict

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

$(LOWEST)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct \
		--editable '.[dask,test]'
	touch $@
