# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
NOTEBOOK_JOBS ?= 2
BIN := $(VENV)/bin

.PHONY: demo test test-slow notebooks lint benchmark clean

demo: $(VENV)/has-plot
	$(BIN)/python -m eivjax --picture demo.png

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py --jobs $(NOTEBOOK_JOBS)

benchmark: $(VENV)/has-benchmarks
	$(BIN)/python -m benchmarks

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

clean:
	rm -rf $(VENV) .venv-* build dist *.egg-info .mypy_cache .pytest_cache .ruff_cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One marker file for each installed extra.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
