# Each target makes the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n auto --dist loadfile
BENCHMARKS = interpolation exposure fusion downscaling verification tails skewt maxstable binary inputs study

.PHONY: demo test test-slow lint docs bench

demo: $(VENV)/has-base
	$(BIN)/tailfield demo

test: $(VENV)/has-test
	$(PYTEST)

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs the code in the README and the manual, then the vignettes as it renders them.
docs: $(VENV)/has-dev
	$(PYTEST) --dist load -m manual tests/test_manual.py
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

bench: $(VENV)/has-bench
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done
	$(BIN)/python -m benchmarks.page

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
