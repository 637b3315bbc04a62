# `make demo`, `make test` and `make docs` do all the set-up on a fresh machine.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --durations 5 --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-all docs lint bench device

demo: device
	$(BIN)/python docs/examples/demo.py

# Every family, on the best runtime.
test: .venv/test.installed device
	$(PYTEST) -m 'not extended' $(ARGS)

# Also the other runtimes, the GPU's layout, the real data and the slowest simulations: see tests/extended.py.
test-all: .venv/test.installed device
	$(PYTEST) $(ARGS)

# The notebooks run as the site is built. A warning or a broken link is an error.
docs: .venv/docs.installed device
	PATH="$(CURDIR)/$(BIN):$$PATH" OPENBLAS_NUM_THREADS=1 $(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/html
	$(BIN)/python docs/check_links.py build/html
	@echo "Open build/html/index.html"

lint: .venv/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.installed device
	$(BIN)/python -m bench $(ARGS)

# A device that is already there, else Intel's runtime, else Debian's PoCL, else the instruction.
device: .venv/demo.installed
	@$(BIN)/stoclib devices 2>/dev/null \
	|| { $(BIN)/pip install --quiet --editable '.[cpu]' && $(BIN)/stoclib devices 2>/dev/null; } \
	|| { sh .ci/apt-install pocl-opencl-icd; $(BIN)/stoclib devices; }

$(BIN)/pip:
	$(PYTHON) -m venv .venv || { sh .ci/apt-install python3-venv && $(PYTHON) -m venv .venv; }

.venv/%.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
