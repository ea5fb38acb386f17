# make          install into .venv and run the workflow (SCALE=smoke|default|paper)
# make test     run the tests
# make lint     run the linters and the type checker
# make bench    time refield against its peers (ROWS="hole density" for some rows only)

PYTHON ?= python3
SCALE ?= default
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: all install test lint bench constraints

all: $(INSTALLED)
	$(BIN)/snakemake --cores 8 --config scale=$(SCALE)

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

bench: $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[bench]"
	$(BIN)/python -m benchmarks.run $(ROWS)

# Record the versions in .venv as the tested ones.
constraints:
	{ echo "# The tested versions. Refresh with: make constraints"; \
	  $(BIN)/pip list --format=freeze --exclude-editable --exclude pip --exclude setuptools; \
	} > constraints.txt

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[test,lint,cluster]"
	$(BIN)/python -m compileall -q src
	touch $@
