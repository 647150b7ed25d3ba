PYTHON ?= python3
BIN := .venv/bin
# One worker more than there are cores, since many tests wait. They start hundreds of interpreters, which need bytecode.
PYTEST := env -u PYTHONDONTWRITEBYTECODE OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist worksteal \
	-n $$($(BIN)/python -c 'import joblib; print(joblib.cpu_count() + 1)')

.PHONY: demo test test-quick lint vsix test-vscode

demo: .venv/ready  ## rank a bundled faulty project
	$(BIN)/faultloc demo

test: .venv/ready  ## the tests; those that need a missing tool skip, and say which
	$(PYTEST)

test-quick: .venv/ready  ## those that take under a second each
	$(PYTEST) -m "not slow"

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
