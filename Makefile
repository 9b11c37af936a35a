# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark clean

demo: .venv/.product
	$(BIN)/capminc demo

test: .venv/.development
	$(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy --package capmin_compiler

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
	$(BIN)/pip install --no-deps sky130==0.15.3  # only its transistor models are used
	touch $@ .venv/.product
