# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN = $(VENV)/bin

.PHONY: demo test test-all lint docs bench

demo: $(VENV)/.examples
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist worksteal --rotate $(TESTS)

test-all: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist worksteal $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	for name in first_calls speed scale calls units noise soundness statuses solvers penalized programs nonlinear kinks markets poker; do $(BIN)/python benchmarks/$$name.py || exit 1; done

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[$*]'
	touch $@
