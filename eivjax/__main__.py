"""Simulate a record, learn its noise, then filter and smooth it.

The system and the noise are those of Diversi, Guidorzi and Soverini, Optimal errors-in-variables
filtering in the MIMO case, 2005, section 6.
"""

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import eivjax as eiv

SAMPLES = 2000
SYSTEM_BLOCKS: dict = {
    "a": [[[1, 0], [0, 1]], [[-0.4, 1], [-0.2, 0]], [[0.3, 0.2], [0.1, -0.4]]],
    "b": [[[1.2, 0], [0, 0.8]], [[0, 0.8], [0.5, -1]], [[-0.1, 1], [0.5, 0.5]]],
}
NOISE_BLOCKS: dict = {
    "input": [[0.12, 0.15], [0.15, 0.25]],
    "output": [[1.3, 1.5], [1.5, 2.1]],
    "cross": [[0.3, 0.5], [0.4, 0.7]],
}
FULL: dict = dict.fromkeys(NOISE_BLOCKS, "full")
_SHOWN = slice(100, 200)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demonstration, and print learned against true and achieved against predicted."""
    picture = _picture_path(arguments)
    system = eiv.DifferenceEquation(**SYSTEM_BLOCKS)
    noise = eiv.Noise(**NOISE_BLOCKS)
    true_u = np.sin(np.arange(SAMPLES)[:, None] * [0.11, 0.07])
    run = eiv.simulate(jax.random.key(0), system, noise, true_u)
    u, y = run.u_measured, run.y_measured
    print(f"Simulated {SAMPLES:,} samples of a system with 2 noisy inputs and 2 noisy outputs.")

    print("\nLearning the ten entries of the noise covariance...", flush=True)
    fit = eiv.fit_noise(system, u, y, **FULL, progress=False)
    print(f"\n{'':12}{'true':>8}{'learned':>10}{'std. error':>12}")
    rows = zip(fit.names, entries(noise), fit.values.tolist(), fit.errors.tolist(), strict=True)
    for name, true, learned, error in rows:
        print(f"{name:12}{true:8.3f}{learned:10.3f}{error:12.3f}")
    print(fit.reason)

    print("\nFiltering and smoothing with the learned noise...", flush=True)
    filtered = eiv.filter(system, fit.noise, u, y)
    smoothed = eiv.smooth(system, fit.noise, u, y)
    _print_errors(run, filtered, smoothed)
    if picture is not None:
        axes = eiv.plot.signals(smoothed, u, y, truth=run, rows=_SHOWN)
        axes[0].figure.savefig(picture, dpi=110)
        print(f"\nSaved a picture of the smoothed signals to {picture}")


def entries(noise: eiv.Noise) -> np.ndarray:
    """The ten entries of the noise, in the order of a fit's `names`."""
    lower = np.tril_indices(2)
    blocks = np.asarray(noise.input)[lower], np.asarray(noise.output)[lower], noise.cross
    return np.concatenate([np.ravel(np.asarray(block)) for block in blocks])


def _print_errors(run: eiv.Simulation, *estimates: eiv.Estimate) -> None:
    print(f"\n{'RMS error':22}{'filtered':^20}{'smoothed':^20}".rstrip())
    print(f"{'':12}{'measured':>10}" + f"{'achieved':>10}{'predicted':>10}" * len(estimates))
    for signal in "uy":
        true = np.asarray(getattr(run, signal))
        squares = [(np.asarray(getattr(run, f"{signal}_measured")) - true) ** 2]
        for estimate in estimates:
            squares.append((np.asarray(getattr(estimate, signal)) - true) ** 2)
            squares.append(np.diagonal(np.asarray(getattr(estimate, f"{signal}_cov")), 0, 1, 2))
        for channel, errors in enumerate(np.sqrt(np.mean(squares, axis=1)).T):
            print(f"{f'{signal}[{channel}]':12}" + "".join(f"{error:10.3f}" for error in errors))


def _picture_path(arguments: Sequence[str] | None) -> Path | None:
    """Refuse a picture that cannot be saved before the work, not after it."""
    parser = argparse.ArgumentParser(prog="python -m eivjax", description=__doc__)
    parser.add_argument("--picture", type=Path, metavar="PATH", help="save a figure to this file")
    path = parser.parse_args(arguments).picture
    if path is not None and importlib.util.find_spec("matplotlib") is None:
        parser.error("--picture needs matplotlib: pip install matplotlib")
    if path is not None and not path.parent.is_dir():
        parser.error(f"--picture is in {path.parent}, which is no folder. Create it first.")
    return path


if __name__ == "__main__":
    main()
