# Each target first sets up .venv and builds the compiled core, if that is not done.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
CORE = setup.py pyproject.toml $(wildcard nonparsel/_core/*.pyx nonparsel/_core/*.pxd nonparsel/_core/*.h)

.PHONY: demo test lint clean

demo: $(VENV)/built
	$(BIN)/python vignettes/demo.py

test: $(VENV)/test
	$(BIN)/python -m pytest -n auto

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) build dist docs/_build *.egg-info nonparsel/_core/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/built: $(CORE) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# An extra's packages, read from pyproject.toml so that the core is built only once.
$(VENV)/%: $(VENV)/built
	$(BIN)/python -c "import tomllib; extras = tomllib.load(open('pyproject.toml', 'rb'))['project']['optional-dependencies']; print(*extras['$*'], sep='\n')" > $@.txt
	$(BIN)/python -m pip install --quiet --requirement $@.txt
	touch $@
