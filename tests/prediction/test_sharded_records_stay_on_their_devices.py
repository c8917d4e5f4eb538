"""Predictions of records that are spread over devices. The devices need a process of their own."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import eivjax as eiv


@pytest.mark.slow
def test_a_prediction_and_a_forecast_on_a_mesh_equal_those_on_one_device():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    subprocess.run([sys.executable, __file__], env=os.environ | {"XLA_FLAGS": flags}, check=True)


def compare():
    model, start = (eiv.StateSpace(0.8, 1, 1), eiv.Noise(0.3, 0.2)), eiv.Gaussian(0, 1)
    u, y = np.random.default_rng(0).normal(size=(2, 4, 12, 1))
    y[1, 5] = np.nan

    def both(u, y):
        ahead = eiv.predict(*model, u, y, 3, initial=start)
        return ahead, eiv.forecast(*model, u, y, np.ones(3), initial=start)

    by_record = NamedSharding(jax.make_mesh((2,), ("records",)), PartitionSpec("records"))
    found = both(*jax.device_put((u, y), by_record))
    for leaf, expected in zip(*map(jax.tree.leaves, (found, both(u, y))), strict=True):
        assert leaf.sharding.is_equivalent_to(by_record, leaf.ndim)
        np.testing.assert_allclose(leaf, expected, 1e-9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    compare()
