# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark clean

demo: .venv/.product
	$(BIN)/capminc demo

test: .venv/.development
	$(BIN)/pytest --numprocesses 2 $(ARGS)

# mypy needs the installed shape, with ops, passes and runtime inside the package.
lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && mkdir "$$tree/capmin_compiler" && \
	ln -s "$(CURDIR)"/capmin_compiler/* "$(CURDIR)/ops" "$(CURDIR)/passes" "$(CURDIR)/runtime" "$$tree/capmin_compiler" && \
	cd "$$tree" && "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" --package capmin_compiler

benchmark: .venv/.development
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf .venv build capmin-demo *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	touch $@

.venv/.development: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable '.[dev]'
	touch $@ .venv/.product
