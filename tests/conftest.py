"""Shared fixtures. Tests run in float64 unless they ask for `float32`."""

import os
from pathlib import Path

import jax
import pytest

from eivjax.drivers import plain

jax.config.update("jax_enable_x64", True)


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
    """Whether a plain call is compiled must not depend on the tests that came before."""
    plain.seconds_in_numpy.clear()
