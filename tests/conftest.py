"""Shared fixtures. Tests run in float64 unless they ask for `float32`."""

import os
from pathlib import Path

import jax
import pytest

from eivjax.drivers import plain

jax.config.update("jax_enable_x64", True)
# Tests spend their time in the compiler, so a `jit` of their own is not optimised. The programs
# that the package compiles for plain calls set their own options, and stay as users get them.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 " + os.getenv("XLA_FLAGS", "")
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture
def float32():
    """JAX's default configuration, in which float64 does not exist."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def data_folder():
    """The folder of measured records, which are not part of the repository."""
    beside_repository = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("EIVJAX_DATA", beside_repository))
    if not folder.is_dir():
        pytest.skip(f"no measured records in {folder}; set EIVJAX_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def fresh_choice_of_back_end():
    """A test gets NumPy unless it needs longer itself, or its program is compiled already."""
    for kind, seconds in list(plain.seconds_in_numpy.items()):
        if seconds < plain.COMPILATION_SECONDS:
            del plain.seconds_in_numpy[kind]
