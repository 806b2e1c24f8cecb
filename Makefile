# make             run every notebook: figures/, tables/, html/ and their own outputs; then the book
# make book        the notebooks as they stand and the manual, as one site: build/book/index.html
# make quick       every notebook at small sizes, into build/quick
# make test        lint, types and tests
# make test-quick  the tests that are not marked slow
# make oldest      the tests again, on the oldest version allowed of each dependency
# make lab         open the notebooks in JupyterLab
#
# Each first creates .venv if need be. Choose its Python with: make PYTHON=python3.13

ifeq ($(OS),Windows_NT)
PYTHON ?= python
BIN := .venv/Scripts
else
PYTHON ?= python3
BIN := .venv/bin
endif
OLDEST := $(BIN:.venv/%=build/oldest/%)

.PHONY: all book quick test test-quick oldest lab

all: .venv/installed
	$(BIN)/akmlib reproduce
	$(MAKE) book

book: .venv/installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir book --doctree-dir build/doctrees . build/book
	@echo Open build/book/index.html in a browser.

quick: .venv/installed
	$(BIN)/akmlib reproduce --profile quick

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations 5

test-quick: .venv/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -m "not slow" -q

oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > build/oldest/pins.txt
	$(OLDEST)/python -m pip install --prefer-binary -c build/oldest/pins.txt -e ".[book,dask,data,test]"
	OMP_NUM_THREADS=1 $(OLDEST)/pytest -n 2 --dist loadfile --no-loadscope-reorder

lab: .venv/installed
	$(BIN)/jupyter-lab --ServerApp.root_dir=. --LabApp.default_url=/lab/tree/notebooks/00_overview.ipynb

.venv/installed: pyproject.toml constraints.txt | $(BIN)/activate
	$(BIN)/python -m pip install --only-binary :all: -c constraints.txt -e ".[book,dask,data,test]"
	touch $@

$(BIN)/activate:
	@$(PYTHON) -c "import sys; sys.exit(0 if sys.version_info >= (3, 11) else 'akmlib needs Python 3.11 or later. Name one: make PYTHON=python3.13')"
	$(PYTHON) -m venv .venv
