# make          install into .venv and run the workflow (SCALE=smoke|default|paper)
# make figures  the same, but only the papers' figures and tables
# make test     run the tests
# make lint     run the linters and the type checker
# make docs     build the manual as a site, in build/docs/index.html
# make bench    time refield against its peers (ROWS="hole density" for some rows only)

# Unless one is named, the Python of .venv is kept for as long as it works.
PYTHON ?= $(shell .venv/bin/python -c "import sys; print(sys._base_executable)" 2>/dev/null || echo python3)
SCALE ?= default
BIN := .venv/bin
INSTALLED := .venv/installed

# A .venv is made anew if another Python made it, if its Python is gone, or if it was moved here.
HAS := $(shell grep -qsF "$(CURDIR)/.venv/" $(BIN)/pip && $(BIN)/python -c \
  "import sys; print(sys.base_prefix)" 2>/dev/null && sed -n 's/^version = //p' .venv/pyvenv.cfg)
WANTS := $(shell $(PYTHON) -c "import sys; print(sys.base_prefix, sys.version.split()[0])")
ifneq ($(wildcard .venv),)
ifneq ($(HAS),$(WANTS))
ANEW := anew
endif
endif

.PHONY: all figures install test lint docs bench constraints anew

all: $(INSTALLED)
	$(BIN)/snakemake --cores 8 --config scale=$(SCALE)

figures: $(INSTALLED)
	$(BIN)/snakemake figures --cores 8 --config scale=$(SCALE)

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --jobs auto docs build/docs

# NaMaster builds from source, and is left out where that fails.
bench: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[bench,blackjax]"
	-$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[namaster]"
	$(BIN)/python -m benchmarks.run $(ROWS)

# Record the versions in .venv as the tested ones.
constraints:
	{ echo "# The tested versions. Refresh with: make constraints"; \
	  $(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools; \
	} > constraints.txt

$(INSTALLED): pyproject.toml constraints.txt $(ANEW)
	$(if $(ANEW),@echo ".venv was not made here by $(PYTHON): installing anew.")
	$(if $(ANEW),false,test -x $(BIN)/pip) || $(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[test,lint,docs,cluster]"
	$(BIN)/python -m compileall -q src
	touch $@
