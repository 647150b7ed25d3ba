PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-quick lint vsix test-vscode

demo: .venv/ready  ## rank a bundled faulty project
	$(BIN)/faultloc demo

test: .venv/ready  ## the tests; those that need a missing tool skip, and say which
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal

test-quick: .venv/ready  ## those that take under a second each
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal -m "not slow"

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

vsix:  ## the VS Code extension
	cd editor-plugin/vscode && npm ci && npm run package

test-vscode: .venv/ready  ## drives real VS Code, which takes minutes to install
	cd editor-plugin/vscode && npm ci && npm test

.venv/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "faultloc needs Python 3.11 or newer: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@
