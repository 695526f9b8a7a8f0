PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-engines test-manual manual lint benchmark clean

demo: .venv/installed
	mkdir -p demo
	cd demo && ../$(BIN)/yuragi example hg1201 && ../$(BIN)/yuragi run hg1201.toml --force

test: .venv/installed-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

test-engines: .venv/installed-test
	$(BIN)/python -m pytest -q -n 2 -m engines

test-manual: .venv/installed-test
	$(BIN)/python -m pytest -q -n 2 -m manual

manual: .venv/installed-docs
	$(BIN)/python docs/generate.py
	$(BIN)/mkdocs build --strict

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/installed-benchmark
	$(BIN)/python benchmarks/run.py

clean:
	rm -rf .venv demo site build dist

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[all,$*]"
	touch $@
