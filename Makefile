# Each target installs what it needs into $(VENV). It takes Python 3.11 or newer, and a C
# compiler for QMCPy.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt --editable

# The tests start pfgp and mpiexec by name.
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: help demo test test-slow test-oldest test-cluster lint docs benchmark

help:
	@echo "make demo          run the tsunami campaign on 4 MPI workers, and write its report"
	@echo "make test          run the tests"
	@echo "make test-slow     run the long ones: real solvers, kills, and the manual's examples"
	@echo "make test-oldest   run the tests on the lowest versions that pyproject.toml allows"
	@echo "make test-cluster  run the tests that need root, Slurm, Open MPI and podman"
	@echo "make lint          check style and types"
	@echo "make docs          rewrite the manual's tables of keys and flags from the code"
	@echo "make benchmark     run the quick set of benchmarks"

demo: $(VENV)/.installed
	$(BIN)/mpiexec -n 5 $(BIN)/pfgp run jobs/tsunami.toml --output tsunami.h5
	$(BIN)/pfgp report tsunami.h5 --output "$(CURDIR)/tsunami.html"

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# torch stays as constraints.txt has it, unless OLDEST_TORCH=1: its old builds take gigabytes.
OLDEST := $(VENV)/oldest
test-oldest: $(BIN)/pip
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -En 's/.*"([a-z0-9-]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml > $(OLDEST)/pins.txt
	$(if $(OLDEST_TORCH),,sed -i "s/^torch==.*/$$(grep ^torch== constraints.txt)/" $(OLDEST)/pins.txt)
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt --editable ".[mpich,dev]"
	PATH="$(abspath $(OLDEST))/bin:$$PATH" pytest -n 2 --dist worksteal

test-cluster: $(VENV)/.installed-dev
	$(BIN)/pytest -m cluster

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/python docs/generate.py

benchmark: $(VENV)/.installed
	$(BIN)/python -m benchmarks.runner quick --seeds 5

# Made from bin/pip, as a Python without its venv package leaves bin/python behind when it fails.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed. Name one: make PYTHON=python3.12 ..." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

# The compiler is the one that pip will call, and it must find Python's headers.
CONFIG = $$($(BIN)/python -c "import sysconfig; print(sysconfig.get_config_var('$(1)'))")
$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo '#include <Python.h>' | \
		$${CC:-$(call CONFIG,CC)} -I "$(call CONFIG,INCLUDEPY)" -x c -fsyntax-only - || \
		{ echo "Installing QMCPy takes a C compiler and Python's headers. On Debian or Ubuntu:" \
		"apt install gcc python3-dev. On a cluster, load a compiler's module, or set CC." >&2; exit 1; }
	$(INSTALL) ".[mpich]"
	@touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) ".[mpich,dev]"
	@touch $@
