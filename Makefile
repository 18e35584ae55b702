# Everything is installed into .venv, and the demo's AiiDA profile lives in .demo.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
DEMO := AIIDA_PATH=$(CURDIR)/.demo $(BIN)/aiida-dfpt-krylov
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile
export PATH := $(BIN):$(PATH)
# The tests start hundreds of interpreters, and without stored bytecode each would compile the whole package.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-dyson test test-slow lint install

demo: install
	mkdir -p .demo
	$(DEMO) run examples/crystals --task phonons --relax --protocol fast --pseudos GTH --clean-workdir
	$(DEMO) report --group crystals --output .demo/report.html

demo-dyson: install
	$(DEMO) run examples/silicon.yaml

test: install
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

test-slow: install
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/check_import_circles.py

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
