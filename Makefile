PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Python compiles the few modules that it imports, and keeps them; pip would compile them all.
PIP_FLAGS := --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-accuracy test-slow test-full newest test-newest test-oldest lint docs notebooks wheel benchmark

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras.
.PRECIOUS: $(VENV)/.with-%
$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install $(PIP_FLAGS) --editable ".[$*]"
	touch $@

demo: $(VENV)/.with-plot
	$(BIN)/python -m lqjax

PYTEST := -m pytest -q -n 2 --dist worksteal

test: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) --unoptimised -m "not slow and not full"

test-accuracy: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) -m "accuracy and not full"

test-slow: $(VENV)/.with-test
	$(BIN)/python $(PYTEST) --unoptimised -m "slow and not accuracy and not newest and not full"

# Every test, with the long campaigns of which the other targets run a sample.
test-full: test test-accuracy test-slow test-newest test-oldest
	$(BIN)/python $(PYTEST) -m "full and accuracy"
	$(BIN)/python $(PYTEST) --unoptimised -m "full and not accuracy"

# The newest JAX needs a newer Python than lqjax does.
NEWEST ?= $(shell for python in python3.13 python3.12 $$(ls -d $$HOME/.pyenv/versions/3.1[2-9]*/bin/python 2>/dev/null) python3; \
	do $$python -c "" 2>/dev/null && echo $$python && break; done)

newest:
	$(NEWEST) -m venv $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install $(PIP_FLAGS) --upgrade jax jaxlib --editable ".[test]"

test-newest: newest
	$(VENV)-newest/bin/python $(PYTEST) --unoptimised -m "newest and not full"

# The lower bounds that the package declares.
OLDEST = $(shell $(PYTHON) -c "import tomllib; \
	print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'])" | sed 's/>=/==/g')

test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install $(PIP_FLAGS) $(OLDEST) --editable ".[test]"
	$(VENV)-oldest/bin/python $(PYTEST) --unoptimised -m "(newest or not slow) and not full"

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-dev
	$(BIN)/mkdocs build --strict

# The longest first, so that the two cores finish together.
LONGEST := $(patsubst %,notebooks/%.ipynb,crossing predictive formation paper_figures unicycles trading)
notebooks: $(VENV)/.with-dev $(VENV)/.with-bench
	echo $(LONGEST) $(filter-out $(LONGEST),$(wildcard notebooks/*.ipynb)) \
	| OPENBLAS_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter-execute

# A wheel must run away from the checkout.
wheel:
	outside=$$(mktemp -d) && trap 'rm -rf "$$outside"' EXIT && $(PYTHON) -m venv "$$outside" \
	&& "$$outside/bin/python" -m pip install $(PIP_FLAGS) . && cd "$$outside" && bin/python -m lqjax

benchmark: $(VENV)/.with-bench
	$(BIN)/python -m benchmarks.compare
