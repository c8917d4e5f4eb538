"""Calls that no row of `workloads.py` covers, each as a multiple of another call's time.

Run with `python -m benchmarks.engine`, or with the rest by `make benchmark`. All are warm and in
float64, and under `jit` except for the large models.
"""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import eivjax as eiv
from benchmarks.workloads import Problem, Workload, make_problem, ours


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """The median of a few warm calls."""
    times = []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def model_of(p: Problem) -> tuple[eiv.StateSpace, eiv.Noise]:
    return eiv.StateSpace(p.A, p.B, p.C, p.D), eiv.Noise(p.Vu, p.Vy)


def smoother_gradient() -> float:
    from benchmarks.peers import peers

    work = Workload("", "smooth", (200, 500), "vmap")
    p = make_problem(work)

    def time_of(means: Callable[[Problem], Any]) -> float:
        def loss(Vu: Any, Vy: Any, p: Problem) -> Any:
            return (means(p._replace(Vu=Vu, Vy=Vy))[0] ** 2).sum()

        return seconds(jax.jit(jax.grad(loss, (0, 1))), p.Vu, p.Vy, jax.device_put(p))

    return time_of(ours(work, p)) / time_of(peers(work, p)["dynamax"])


def lag() -> float:
    p = make_problem(Workload("", "filter", (50_000,)))
    given = {"initial": eiv.Gaussian(0, p.P0)}
    lagged = jax.jit(lambda u, y: eiv.filter(*model_of(p), u, y, lag=5, **given).x)
    smoothed = jax.jit(lambda u, y: eiv.smooth(*model_of(p), u, y, **given).x)
    return seconds(lagged, p.u, p.y) / seconds(smoothed, p.u, p.y)


def offset(estimator: Callable[..., eiv.Estimate]) -> float:
    p = make_problem(Workload("", "filter", (100_000,)))
    system, noise = model_of(p)
    call = jax.jit(lambda noise, u, y: estimator(system, noise, u, y).y)
    with_offset = noise.replace(output_terms=[eiv.Offset(channels=0)])
    return seconds(call, with_offset, p.u, p.y) / seconds(call, noise, p.u, p.y)


def _sharded_filter(missing: float) -> float:
    jax.config.update("jax_enable_x64", True)
    p = make_problem(Workload("", "filter", (200, 1000), missing=missing))
    by_record = NamedSharding(Mesh(jax.devices(), "records"), PartitionSpec("records"))
    call = jax.jit(lambda u, y: eiv.filter(*model_of(p), u, y, initial=eiv.Gaussian(0, p.P0)).x)
    return seconds(call, *jax.device_put((p.u, p.y), by_record))


def two_devices(missing: float) -> float:
    times = []
    for devices in (1, 2):
        with (
            mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(devices)),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        ):
            times.append(pool.submit(_sharded_filter, missing).result())
    return times[1] / times[0]


def large_model(states: int, outputs: int) -> float:
    p = make_problem(Workload("", "smooth", (300,), sizes=(states, outputs, outputs)))
    A, B, C = p.A, p.B, p.C
    Q = B @ p.Vu @ B.T + 0.1 * np.eye(states)

    def textbook() -> None:
        """The filter, and then the smoother of Rauch, Tung and Striebel."""
        x, P, kept = np.zeros(states), np.eye(states), []
        for u, y in zip(p.u, p.y, strict=True):
            K = np.linalg.solve(C @ P @ C.T + p.Vy, C @ P).T
            mean, cov = x + K @ (y - C @ x), P - K @ C @ P
            x, P = A @ mean + B @ u, A @ cov @ A.T + Q
            kept.append((mean, cov, x, P))
        for mean, cov, predicted, predicted_cov in kept[::-1]:
            J = np.linalg.solve(predicted_cov, A @ cov).T
            x, P = mean + J @ (x - predicted), cov + J @ (P - predicted_cov) @ J.T

    model = eiv.StateSpace(A, B, C), eiv.Noise(p.Vu, p.Vy)
    return seconds(partial(eiv.smooth, *model, p.u, p.y, initial=eiv.Gaussian(0, 1))) / seconds(
        textbook
    )


def parallel() -> float:
    u, y = np.random.default_rng(0).normal(size=(2, 16_385))

    def states(method: str, system: eiv.StateSpace, noise: eiv.Noise, u: Any, y: Any) -> Any:
        return eiv.filter(system, noise, u, y, method=method).x

    model = eiv.StateSpace([[1, 0.1], [0, 1]], [0, 1], [1, 0]), eiv.Noise(1e-7, 1)
    times = [
        seconds(jax.jit(partial(states, method)), *model, u, y) for method in ("parallel", "auto")
    ]
    return times[0] / times[1]


ROWS: dict[str, Callable[[], float]] = {
    "Gradient through the smoother, `vmap` over 200 × 500, over dynamax's": smoother_gradient,
    "`filter(lag=5)` on 50,000 samples, over the smoother": lag,
    "Filter, 200 × 1,000 with 10% gaps, on two CPU devices over one": partial(two_devices, 0.1),
    "… with no gaps": partial(two_devices, 0),
    "Smoother with an `Offset` on 100,000 samples, over one without": partial(offset, eiv.smooth),
    "… the filter": partial(offset, eiv.filter),
    "A plain smoother of 40 states and 4 outputs, over a textbook one": partial(large_model, 40, 4),
    "… of 100 states and 16 outputs": partial(large_model, 100, 16),
    '`method="parallel"` on 16,385 samples of two integrators, over the default': parallel,
}


def measure() -> dict[str, float]:
    """Each ratio."""
    return {name: round(ratio(), 1) for name, ratio in ROWS.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, ratio in ROWS.items():
        print(name, f"{ratio():.1f}", flush=True)
