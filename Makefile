PYTHON ?= python3
BIN := .venv/bin
# pip compiles no editable source. With PYTHONDONTWRITEBYTECODE set, every worker would at every start.
COMPILE := $(BIN)/python -m compileall -q blocks flowgraphs tools

LOWEST := .venv/lowest
TEST := pytest -q --numprocesses 2 --dist loadfile

.PHONY: run test test-lowest lint bench

run: .venv/.run
	$(BIN)/scattermap run --seconds 8 --out out

test: .venv/.dev
	$(BIN)/$(TEST)

# numba's cache is kept apart, since two of its releases would overwrite each other's kernels.
test-lowest: $(LOWEST)/.dev
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/$(TEST)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# mypy does not follow the package-dir mapping, so it is shown the installed layout.
	@mkdir -p .venv/mypy/scattermap
	@for part in blocks flowgraphs tools; do ln -sfn ../../../$$part .venv/mypy/scattermap/$$part; done
	$(BIN)/mypy -p scattermap

bench: .venv/.run
	$(BIN)/scattermap bench

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Scattermap needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@$(COMPILE)
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@$(COMPILE)
	@touch $@ .venv/.run

$(LOWEST)/.dev: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[dev]'
	@touch $@
