# Each target makes the environment it needs, in .venv. Choose the interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install -c constraints.txt

LOWEST := .venv-lowest

.PHONY: demo mutants test test-lowest

demo: .venv/base.stamp
	$(BIN)/ddneural demo

test: .venv/dev.stamp
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	.ci/layers
	.ci/typecheck
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# Half a minute's worth of the mutants, other ones at each commit.
mutants: .venv/dev.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/mutants.py --seconds 30

# The tests on the lowest versions that pyproject.toml allows, which need Python 3.11. Select with TESTS=tests/sims.
test-lowest: $(LOWEST)/dev.stamp
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest $(or $(TESTS),-n 2)

$(LOWEST)/dev.stamp: pyproject.toml constraints.txt .ci/lowest-versions
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest-versions > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install -c constraints.txt -c $(LOWEST)/lowest.txt -e ".[all,dev]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[all,dev]"
	touch $@ .venv/base.stamp
