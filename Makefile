# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench accelerator

demo: $(VENV)/.examples
	$(BIN)/python examples/quickstart.py

test: $(VENV)/.test
	$(BIN)/pytest -q -n auto --dist worksteal $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.bench
	for name in first_calls speed scale calls units noise noisy_games soundness statuses derivatives solvers penalized programs nonlinear sizable kinks markets poker; do $(BIN)/python benchmarks/$$name.py || exit 1; done

# A JAX that is already installed is the one that knows the accelerator, so this takes .venv only if there is none.
accelerator:
	@if $(PYTHON) -c 'import importlib.util as u; exit(not u.find_spec("jax"))'; then \
		$(PYTHON) benchmarks/accelerator.py $(PARTS); \
	else \
		$(MAKE) $(VENV)/.examples && $(BIN)/python benchmarks/accelerator.py $(PARTS); \
	fi

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet uv

$(VENV)/.%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[$*]'
	touch $@
