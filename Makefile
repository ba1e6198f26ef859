# Each target first sets up .venv and builds the compiled core, if that is not done.
# cvxpy, which the tests use, does not yet install under Python 3.15.
PYTHON ?= python$(file < .python-version)
VENV ?= .venv
BIN = $(VENV)/bin
CORE = setup.py pyproject.toml $(wildcard nonparsel/_core/*.pyx nonparsel/_core/*.pxd nonparsel/_core/*.h)

.PHONY: demo test lint docs vignettes wheel sanitize clean

demo: $(VENV)/built
	$(BIN)/python vignettes/demo.py

# The tests start a dozen processes, which need not each compile the package.
test: $(VENV)/test
	$(BIN)/python -m compileall -q nonparsel
	$(BIN)/python -m pytest -n auto --dist worksteal

lint: $(VENV)/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/docs
	$(BIN)/sphinx-build -q -W docs docs/_build
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute vignettes/*.ipynb

# Under a backend of the caller's, the notebooks would keep no figures.
vignettes: $(VENV)/docs
	env -u MPLBACKEND PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute --inplace vignettes/*.ipynb

# For this Linux. It is installed apart, and the README's examples are run from it.
wheel: $(VENV)/wheel
	rm -rf dist build/wheel && mkdir -p build/wheel
	$(BIN)/python -m build --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl
	away="$$(mktemp -d)" && $(PYTHON) -m venv "$$away/venv" && cp README.rst "$$away" \
	  && "$$away/venv/bin/python" -m pip install --quiet --only-binary :all: dist/*.whl \
	  && cd "$$away" && MPLBACKEND=Agg venv/bin/python -m doctest \
	    -o ELLIPSIS -o NORMALIZE_WHITESPACE README.rst && rm -rf "$$away"

# The checked core is installed apart, and the tests run where only it can be imported.
sanitize: $(VENV)/test
	rm -rf build/sanitize && mkdir -p build/sanitize/source
	cp -r nonparsel datasets setup.py pyproject.toml README.rst LICENSE build/sanitize/source
	NONPARSEL_BOUNDSCHECK=1 CFLAGS=-fsanitize=address LDFLAGS=-fsanitize=address \
	  $(BIN)/python -m pip install --quiet --no-deps --target build/sanitize build/sanitize/source
	cp -r tests docs pyproject.toml build/sanitize
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
	  LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
	  $(abspath $(BIN))/python -m pytest -n auto tests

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
