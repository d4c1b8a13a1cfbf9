PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt

.PHONY: demo test test-slow lint bench install clean

demo: install
	$(BIN)/streamd demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile --no-loadscope-reorder $(TESTS)

test-slow: $(VENV)/.test
	$(BIN)/pytest -m slow $(TESTS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(BENCH)

install: $(VENV)/.base

clean:
	rm -rf $(VENV) build dist
	find . -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing streamd into $(VENV)"
	$(INSTALL) -e .
	@touch $@

$(VENV)/.test: EXTRAS := test,lint
$(VENV)/.bench: EXTRAS := bench
$(VENV)/.test $(VENV)/.bench: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$(EXTRAS)]'
	@touch $@
