"""Neither the terms nor the search for outliers moves the data to another device."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, numpy as np
import eivjax as eiv

second = jax.devices()[1]
u, y = np.random.default_rng(0).normal(size=(2, 3, 16, 1)).astype(np.float32)
y[1, 9] = -9999
noise = eiv.Noise(1, 1, output_terms=[eiv.Coloured([0.5], 1)])
u, y = jax.device_put((u, y), second)
estimate = eiv.smooth(eiv.StateSpace(0.5, 1, 1), noise, u, y, robust=True)
signals = estimate.u, estimate.y, estimate.y_bias, estimate.y_bias_cov, estimate.y_weight
assert np.argwhere(estimate.y_weight == 0).tolist() == [[1, 9, 0]]
print(all(signal.devices() == {second} for signal in signals))
"""


@pytest.mark.slow
def test_signals_on_a_second_device_stay_there():
    flags = {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | flags, capture_output=True, text=True
    )
    assert done.stdout.strip() == "True", done.stderr
