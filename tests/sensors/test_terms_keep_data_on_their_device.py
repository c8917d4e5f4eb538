"""Adding terms to a call, and reading them back, never moves the data to another device."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import jax, numpy as np
import eivjax as eiv
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.readout import read_means

second = jax.devices()[1]
u, y, x = (jax.device_put(np.ones((3, 8, k), np.float32), second) for k in (1, 1, 3))
noise = eiv.Noise(1, 1, true_input=[eiv.Drift(1)], output_terms=[eiv.Offset()])
layout = Augmentation.of(eiv.StateSpace(0.5, 1, 1), noise, covariances=True)
u, y = layout.data(u, y)
signals = [u, y, *jax.tree.leaves(read_means(layout, u, y, x))]
print(all(signal.devices() == {second} for signal in signals if signal.size))
"""


@pytest.mark.slow
def test_signals_on_a_second_device_stay_there():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | flags, capture_output=True, text=True
    )
    assert done.stdout.strip() == "True", done.stderr
