# Each target sets up what it needs in .venv. Only Python and make are required.
PYTHON ?= python3
# dynamax needs dm-tree, which has no wheel for Python 3.15.
BENCHMARK_PYTHON ?= python3.14
VENV ?= .venv
NOTEBOOK_JOBS ?= 2
BIN := $(VENV)/bin

.PHONY: demo test test-slow notebooks lint benchmark gpu-counts clean

demo: $(VENV)/has-plot
	$(BIN)/python -m eivjax --picture demo.png

test: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

notebooks: $(VENV)/has-notebooks
	$(BIN)/python notebooks/run.py --jobs $(NOTEBOOK_JOBS)

benchmark:
	$(MAKE) .venv-benchmark/has-benchmarks PYTHON=$(BENCHMARK_PYTHON) VENV=.venv-benchmark
	.venv-benchmark/bin/python -m benchmarks

# XLA's GPU compiler needs no GPU. Its packages take 1.2 GB, so they get their own environment.
gpu-counts:
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/python -m pip install --quiet --editable . jax-cuda12-plugin jax-cuda12-pjrt \
		nvidia-cuda-nvcc-cu12
	.venv-gpu/bin/python -m benchmarks.gpu_counts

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
