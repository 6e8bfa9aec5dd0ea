PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras.
.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

demo: $(VENV)/.with-plot
	$(BIN)/python -m lqjax

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.with-dev $(VENV)/.with-bench
	ls notebooks/*.ipynb | PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter-execute

benchmark: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.compare
