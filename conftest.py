"""Settings for tests and doctests. Tests run in float64, examples in JAX's default float32."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, and starve other tests

import jax
import pytest

gc.set_threshold(100_000, 50, 100)  # tracing makes many objects and frees few


@pytest.fixture(autouse=True)
def _examples_in_float32(request):
    with jax.enable_x64(
        jax.config.jax_enable_x64 and not isinstance(request.node, pytest.DoctestItem)
    ):
        yield
