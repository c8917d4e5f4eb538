"""`identify` on random systems with 2 inputs, 2 outputs, 3 or 4 states, offsets and 5% gaps.

Run with `python -m benchmarks.identification_mimo [systems]`. It times nothing.
"""

import sys
import warnings

import numpy as np
from scipy.signal import dlsim, lfilter

import eivjax as eiv

LENGTHS, TRANSIENT = (1000, 4000), 300
NOISE = 0.3  # of each signal's standard deviation
ANGLES = np.linspace(0, np.pi, 200)
FAILURE = 5  # a response further from the truth than this many of its standard errors


def random_problem(seed: int, samples: int) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The order, the true response and a record. Every other system has feedthrough."""
    rng, n = np.random.default_rng(seed), 3 + seed // 2 % 2
    A, B, C, D = (rng.normal(size=(i, j)) for i in (n, 2) for j in (n, 2))
    A *= rng.uniform(0.6, 0.95) / np.abs(np.linalg.eigvals(A)).max()
    D *= seed % 2
    poles, offsets = rng.uniform(0.3, 0.85, 2), rng.normal(0, 10, 4)
    u = np.column_stack(
        [lfilter([1], [1, -p], rng.normal(size=TRANSIENT + samples)) for p in poles]
    )
    z = np.hstack([u, dlsim((A, B, C, D, 1), u)[1]])[TRANSIENT:]
    z += offsets + NOISE * z.std(0) * rng.normal(size=z.shape)
    z[rng.random(z.shape) < 0.05] = np.nan
    G = C @ np.linalg.inv(np.exp(1j * ANGLES)[:, None, None] * np.eye(n) - A) @ B + D
    return n, G, z[:, :2], z[:, 2:]


def main(systems: int = 8) -> None:
    print("samples  mean error  right order  converged  failures reported as converged  worst miss")
    means = []
    for samples in LENGTHS:
        rows = []
        for seed in range(systems):
            order, G, u, y = random_problem(seed, samples)
            with warnings.catch_warnings(action="ignore", category=eiv.DataWarning):
                fit = eiv.identify(u, y, progress=False)
            found = fit.frequency_response(ANGLES)
            miss = np.linalg.norm(found.value - G)
            errors = miss / np.linalg.norm(found.stderr)
            rows.append([miss / np.linalg.norm(G), fit.order == order, fit.converged, errors])
        error, right, converged, errors = np.array(rows, float).T
        means.append(error.mean())
        print(
            f"{samples:7}  {error.mean():10.1%}  {right.sum():11.0f}  {converged.sum():9.0f}  "
            f"{np.sum(converged * (errors > FAILURE)):30.0f}  {errors.max():4.1f} standard errors"
        )
    slope = np.polyfit(np.log(LENGTHS), np.log(means), 1)[0]
    print(f"Over {systems} systems the error goes as the length to the power {slope:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
