"""What can be checked without a GPU, and records spread over devices and processes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest

import eivjax as eiv

SYSTEM, NOISE = problems.state_space(0).model
EQUATION, EQUATION_NOISE = problems.difference_equation(0).model
PLANT = eiv.ContinuousStateSpace(-np.eye(3), SYSTEM.B, SYSTEM.C)
U, Y = problems.record(np.random.default_rng(0), length=3000)
TIMES = np.arange(20.0) ** 1.5
I2 = np.eye(2)


def scaled(noise, s):
    return jax.tree.map(lambda leaf: s * leaf, noise)


def stepped(s):
    return eiv.step(SYSTEM, scaled(NOISE, s), eiv.start(SYSTEM, NOISE, lag=1), U[0], Y[0])[1].cost


COMPUTATIONS = {
    "cholesky": lambda s: (
        eiv.filter(EQUATION, scaled(EQUATION_NOISE, s), U[:9], Y[:9], method="cholesky").u_cov
    ),
    "smooth": lambda s: eiv.smooth(SYSTEM, scaled(NOISE, s), U, Y).u,
    "batch": lambda s: eiv.log_likelihood(SYSTEM, scaled(NOISE, s), U[:9], np.stack([Y[:9]] * 2)),
    "parallel": lambda s: eiv.smooth(SYSTEM, scaled(NOISE, s), U, Y, method="parallel").x_cov,
    "steady": lambda s: eiv.smooth(SYSTEM, scaled(NOISE, s), U[:9], Y[:9], steady=True).u,
    "step with lag": stepped,
    "sampled": lambda s: eiv.log_likelihood(
        PLANT, scaled(NOISE.replace(disturbance=1), s), U[:20], Y[:20], t=TIMES
    ),
    "weighted": lambda s: eiv.smooth(PLANT, eiv.Weights(s, 1), U[:20], Y[:20], t=TIMES).x,
    "simulate": lambda s: eiv.simulate(jax.random.key(0), SYSTEM, scaled(NOISE, s), U).y_measured,
    "riccati": lambda s: eiv.solve_dare(I2, I2, s * I2, I2) + eiv.solve_care(I2, I2, s * I2, I2),
}


def assert_fit_for_a_gpu(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [name for name in targets if re.search("lapack|callback|cpu", name)]
    assert "xla_cpu" not in text
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", COMPUTATIONS)
def test_value_and_gradient_lower_for_cuda(name):
    assert_fit_for_a_gpu(jax.value_and_grad(lambda s: jnp.sum(COMPUTATIONS[name](s))), 1.0)


@pytest.mark.slow
def test_learning_lowers_for_cuda():
    system = SYSTEM.replace(G=None, H=None)
    assert_fit_for_a_gpu(lambda u, y: eiv.fit_noise(system, u, y).noise, U[:50], Y[:50])


def run_script(command, devices):
    flags = f"{os.getenv('XLA_FLAGS', '')} --xla_force_host_platform_device_count={devices}"
    folder = Path(__file__).parents[1]
    environment = os.environ | {
        "XLA_FLAGS": flags + " --xla_backend_optimization_level=0",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(folder.parent),
    }
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_records_sharded_over_four_devices():
    assert "agreed on 4 devices" in run_script([sys.executable, "sharded.py"], devices=4)


@pytest.mark.slow
def test_records_sharded_over_two_processes():
    """They talk over the loopback device of a network namespace that has nothing else."""
    isolated = ["unshare", "--net", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*isolated, "true"]).returncode:
        pytest.skip("cannot make a network namespace here")
    outside = os.readlink("/proc/self/ns/net")
    output = run_script([*isolated, sys.executable, "sharded.py", "launch", outside], devices=1)
    assert output.count("agreed on 2 devices") == 2
