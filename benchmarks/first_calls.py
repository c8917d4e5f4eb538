"""Seconds after import in a new process with no compilation cache, beside dynamax's first calls.

Run with `python -m benchmarks.first_calls`, or with the rest by `make benchmark`. The model has 3
states, 1 input and 2 outputs, and a record 1,000 samples, in float64. The calls of one *session*
follow each other in one process. Each figure is the median of several such processes.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import optax

import eivjax as eiv

Calls = Iterator[tuple[str, Callable[[], object]]]

A = np.array([[0.7, 0.2, 0], [-0.2, 0.7, 0.1], [0, 0, 0.5]])
B, C = np.array([[1], [0.5], [-1]]), np.array([[1, 0, 0.5], [0, 1, 0]])


def record(*shape: int, gaps: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Measurements of the system."""
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(*shape, 1)), np.zeros((*shape, 3))
    for t in range(1, shape[-1]):
        x[..., t, :] = x[..., t - 1, :] @ A.T + u[..., t - 1, :] @ B.T
    u, y = (true + rng.normal(0, 0.5, true.shape) for true in (u, x @ C.T))
    if gaps:
        u[20:25] = y[rng.random(y.shape) < 0.05] = np.nan
    return u, y


def plain() -> Calls:
    data, shorter, longer, several = record(1000), record(311), record(1237), record(5, 700)
    system, noise = eiv.StateSpace(A, B, C), eiv.Noise(0.25, 0.25)
    yield "`smooth`", lambda: eiv.smooth(eiv.StateSpace(A, B, C), noise, *data)
    yield "… then 311 samples", lambda: eiv.smooth(system, noise, *shorter)
    yield "… then 1,237 samples", lambda: eiv.smooth(system, noise, *longer)
    yield "… then 5 records", lambda: eiv.smooth(system, noise, *several)
    yield (
        "… then the noise as matrices",
        lambda: eiv.smooth(system, eiv.Noise([1], np.eye(2)), *data),
    )
    yield "… then `filter`", lambda: eiv.filter(system, noise, *data)
    yield "… then `log_likelihood`", lambda: eiv.log_likelihood(system, noise, *data)


def equation() -> Calls:
    system, noise = eiv.StateSpace(A, B, C).to_difference_equation(), eiv.Noise(0.25, 0.25)
    data, shorter = record(1000), record(311)
    yield "`smooth`, a difference equation", lambda: eiv.smooth(system, noise, *data)
    yield "… then 311 samples of it", lambda: eiv.smooth(system, noise, *shorter)


def continuous() -> Calls:
    system, noise = eiv.ContinuousStateSpace(A - np.eye(3), B, C), eiv.Noise(0.25, 0.25)
    data, shorter, t = record(1000), record(311), np.arange(1000) ** 1.01
    yield "`smooth`, a continuous system", lambda: eiv.smooth(system, noise, *data, t=t)
    yield "… then 311 stamps", lambda: eiv.smooth(system, noise, *shorter, t=t[:311])


def fits() -> Calls:
    data, other = record(1000, gaps=True), record(1237, gaps=True)

    def by_adam() -> eiv.Fit:
        return eiv.fit_noise(system, *data, optimizer=optax.adam(0.05), max_steps=100)

    system = eiv.StateSpace(A, B, C)
    yield "`fit_noise`, with gaps", lambda: eiv.fit_noise(system, *data)
    yield "… then another length", lambda: eiv.fit_noise(system, *other)
    yield "… then 100 steps of Adam", by_adam
    yield "… then of a new Adam", by_adam


def jitted() -> Calls:
    arguments = eiv.StateSpace(A, B, C), eiv.Noise(0.25, 0.25), *record(1000)
    yield "`jit(smooth)`", lambda: jax.jit(eiv.smooth)(*arguments)


def gradient() -> Calls:
    arguments = eiv.StateSpace(A, B, C), eiv.Noise(0.25, 0.25), *record(1000)
    yield (
        "`jit(grad(log_likelihood))`",
        lambda: jax.jit(jax.grad(eiv.log_likelihood, 1))(*arguments),
    )


def batch_gradient() -> Calls:
    system, noise, data = eiv.StateSpace(A, B, C), eiv.Noise(0.25, 0.25), record(200, 1000)
    slope = jax.grad(lambda noise, u, y: eiv.log_likelihood(system, noise, u, y).sum())
    yield "… on 200 records", lambda: jax.jit(slope)(noise, *data)


def identification() -> Calls:
    from benchmarks import identification

    data = identification.record(0)
    yield "`identify`, 2,000 samples", lambda: eiv.identify(*data, progress=False)


def dynamax(task: str) -> Calls:
    """Its jitted smoother, or the gradient of its likelihood in the noise."""
    from dynamax.linear_gaussian_ssm import inference

    def model(noise: tuple) -> inference.ParamsLGSSM:
        parts = np.zeros(3), np.eye(3), A, noise[0] * B @ B.T, C, noise[1] * np.eye(2)
        return inference.make_lgssm_params(*parts, None, B, None, np.zeros((2, 1)))

    def likelihood(noise: tuple, u: np.ndarray, y: np.ndarray) -> jax.Array:
        return inference.lgssm_filter(model(noise), y, u).marginal_loglik

    function = {
        "smoother": lambda noise, u, y: inference.lgssm_smoother(model(noise), y, u),
        "gradient": jax.grad(likelihood),
        "batch": jax.grad(lambda *given: jax.vmap(likelihood, (None, 0, 0))(*given).sum()),
    }[task]
    data = record(200, 1000) if task == "batch" else record(1000)
    yield task, lambda: jax.jit(function)((0.25, 0.25), *data)


SESSIONS = {
    "smoother": [plain, equation, continuous, jitted],
    "gradient": [fits, gradient, identification],
    "batch": [batch_gradient],
}


def _timed(session: Callable[..., Calls], *arguments: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    seconds = {}
    for name, call in session(*arguments):
        started = time.perf_counter()
        jax.block_until_ready(call())
        seconds[name] = time.perf_counter() - started
    return seconds


def _in_new_process(*arguments: object) -> dict[str, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, *arguments).result()


def measure(repeats: int = 3) -> dict[str, tuple[float, float]]:
    """For each call its seconds, and those of dynamax's like call."""
    runs: dict[str, list[tuple[float, float]]] = {}
    for _ in range(repeats):
        for task, sessions in SESSIONS.items():
            peer = _in_new_process(dynamax, task)[task]
            for session in sessions:
                for name, seconds in _in_new_process(session).items():
                    runs.setdefault(name, []).append((seconds, peer))
    order = sorted(runs, key=lambda name: name.startswith("`identify"))
    return {name: tuple(np.median(runs[name], 0).round(3).tolist()) for name in order}


if __name__ == "__main__":
    for row in measure(*map(int, sys.argv[1:])).items():
        print(*row)
