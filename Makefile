# Every target sets up .venv first if it has to. All it takes is Python 3.11 or later, with pip.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(PYTHON) -m pip --python $(BIN)/python install --quiet --disable-pip-version-check -c constraints.txt
# Tests start hundreds of processes, and under PYTHONDONTWRITEBYTECODE each would compile the source again.
PYTEST := $(BIN)/python -m compileall -q engine drivers hil service && $(BIN)/pytest -n 2 --dist worksteal

.PHONY: demo test test-long lint benchmark

demo: .venv/.installed
	@exec $(BIN)/gridkeel demo $(ARGS)

test: .venv/.installed-dev
	$(PYTEST) -m "not long" $(ARGS)

test-long: .venv/.installed-dev
	$(PYTEST) -m long $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/.installed-dev
	$(BIN)/python -m benchmarks.$(or $(NAME),cycle) $(ARGS)

# Without pip of its own, because Debian's and Ubuntu's Python cannot make one without a further package.
$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("gridkeel needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv --without-pip .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing gridkeel into .venv (once; about a minute)"
	@$(INSTALL) -e '.[opendss]'
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing gridkeel and its test tools into .venv (once; about a minute)"
	@$(INSTALL) -e '.[dev]'
	@touch $@ .venv/.installed
