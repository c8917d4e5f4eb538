"""One `step` in a Python loop, beside a textbook Kalman step in NumPy.

Run with `python -m benchmarks.live`, or with the rest by `make benchmark`. Each step's estimate
of the state is read before the next begins, as in a control loop.
"""

import time
from functools import partial

import jax
import numpy as np

import eivjax as eiv
from benchmarks.workloads import Workload, make_problem

STEPS, ROUNDS = 1000, 5


def measure() -> dict[str, float]:
    """Median microseconds per step, NumPy's first."""
    A, B, C, D, Vu, Vy, P0, u, y = make_problem(Workload("", "filter", (STEPS,)))
    Q, R = B @ Vu @ B.T, Vy + D @ Vu @ D.T

    def textbook(state: tuple, u: np.ndarray, y: np.ndarray) -> tuple[tuple, np.ndarray]:
        x, P = state
        K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
        x, P = x + K @ (y - C @ x - D @ u), (np.eye(len(x)) - K @ C) @ P
        return (A @ x + B @ u, A @ P @ A.T + Q), x

    model = eiv.StateSpace(A, B, C, D), eiv.Noise(Vu, Vy)
    first, step = eiv.start(*model, eiv.Gaussian(0, P0)), partial(eiv.step, *model)
    loops = {
        "A textbook Kalman step in NumPy": (textbook, (np.zeros(len(A)), P0)),
        "`step`": (step, first),
        "`jax.jit(step)`": (jax.jit(step), first),
    }
    times: dict[str, list[float]] = {name: [] for name in loops}
    for _ in range(ROUNDS):
        for name, (advance, state) in loops.items():
            started = time.perf_counter()
            for sample in zip(u, y, strict=True):
                state, estimate = advance(state, *sample)
                np.asarray(getattr(estimate, "x", estimate))
            times[name].append((time.perf_counter() - started) / STEPS)
    return {name: round(1e6 * float(np.median(own)), 1) for name, own in times.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(measure())
