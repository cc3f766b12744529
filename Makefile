# The interpreter that .python-version names, if it is there, since it has wheels of every dependency.
PYTHON ?= $(shell command -v python$$(cat .python-version) || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A process a core. A file stays in one process, so that its servers start once.
PYTEST := $(ONE_THREAD) $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: serve test test-slow differential lint format openapi figures bench check-wheel

serve: $(VENV)/.run  ## The API, workers and an embedded Valkey. Flags go in ARGS="--port 8001"
	exec $(BIN)/stochstab serve $(ARGS)

test: $(VENV)/.dev
	$(PYTEST) $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(ARGS)

differential: $(VENV)/.dev  ## ARGS="paths --seed 7 --count 3000", or the same for verdicts
	$(ONE_THREAD) $(BIN)/python -m tests.differential $(or $(ARGS),paths)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

openapi: $(VENV)/.run
	$(BIN)/python -m stochstab_service.spec

figures: $(VENV)/.run
	$(BIN)/python -m scripts.figures $(ARGS)

check-wheel: $(VENV)/.dev
	$(BIN)/python -m scripts.check_wheel $(ARGS)

bench: $(VENV)/.bench
	for part in verdicts verdicts_size indexed sweeps margins seasons simulation simulation_models stiff counts exponents service; do $(ONE_THREAD) $(BIN)/python -m benchmarks.$$part || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 14) and "stochstab needs Python 3.14: make PYTHON=/path/to/python3.14 ...")'
	@$(PYTHON) -c 'import platform as p, sys; sys.exit((p.system(), p.machine()) == ("Darwin", "x86_64") and "Some dependencies have no wheels for Intel Macs. Use Docker, or on Apple silicon an arm64 Python.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing stochstab into $(VENV); the first time takes a minute or two."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.run

$(VENV)/.bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[bench]'
	@touch $@ $(VENV)/.run
