"""Studies of the sensor terms and of `robust=True`.

python -m benchmarks.sensors offset     # warm times with and without an Offset
python -m benchmarks.sensors outliers   # errors beside those with the outliers removed
python -m benchmarks.sensors runs       # the same for fill values, dropouts and bursts
python -m benchmarks.sensors harm       # errors beside those without robust, on random systems
python -m benchmarks.sensors coverage   # how often the 95% intervals of learned terms are right
python -m benchmarks.sensors auto       # how often "auto" adds a term to white noise
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np
import scipy.signal

import eivjax as eiv

SYSTEMS = {
    "With feedthrough": eiv.StateSpace([[1.2, -0.6], [1, 0]], [1, 0], [0.5, 0.3], 0.8),
    "Oscillator": eiv.StateSpace([[0.9, 0.2], [-0.2, 0.9]], [0, 1], [1, 0], 0),
    "Double integrator": eiv.StateSpace([[1, 0.1], [0, 1]], [0.005, 0.1], [1, 0], 0),
    "Fast lag": eiv.StateSpace(0.8, 1, 1, 0),
    "Slow lag": eiv.StateSpace(0.95, 0.1, 1, 0),
}
STD, LENGTH, RECORDS = 0.3, 2000, 10


def best_time(call: Callable[[], object]) -> float:
    """The shortest of five warm calls, in seconds."""
    times = []
    for _ in range(8):
        started = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - started)
    return min(times[3:])


def offset_costs() -> None:
    """4 states, 2 inputs and 2 outputs, with an offset on both inputs."""
    rng, length = np.random.default_rng(0), 200_000
    A = rng.normal(size=(4, 4))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    system = eiv.StateSpace(A, *(rng.normal(size=shape) for shape in ((4, 2), (2, 4), (2, 2))))
    white, (u, y) = eiv.Noise(0.3, 0.1), rng.normal(size=(2, length, 2))
    calls = {
        "`log_likelihood`": eiv.log_likelihood,
        "`filter`": eiv.filter,
        "`smooth`": eiv.smooth,
        "`smooth`, no covariances": functools.partial(eiv.smooth, covariances=False),
    }
    print("| ns per sample | White noise | With an `Offset` | Ratio |\n|---|--:|--:|--:|")
    for name, call in calls.items():
        plain, offset = (
            best_time(functools.partial(call, system, noise, u, y)) / length * 1e9
            for noise in (white, white.replace(input_terms=[eiv.Offset()]))
        )
        print(f"| {name} | {plain:.0f} | {offset:.0f} | {offset / plain:.1f} |", flush=True)


def record(system: eiv.StateSpace, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The true, clean and spoilt `(u, y)`. The true input is white for even seeds, else a sine."""
    rng = np.random.default_rng(seed)
    u = np.sin(np.arange(LENGTH) / 8) if seed % 2 else rng.normal(size=LENGTH)
    y = scipy.signal.dlsim((system.A, system.B, system.C, system.D, 1), u)[1][:, 0]
    clean = np.stack([u, y]) + STD * rng.normal(size=(2, LENGTH))
    bad = rng.random(clean.shape) < 0.02
    spoilt = clean + bad * 25 * STD * rng.choice([-1, 1], clean.shape)
    spoilt[seed // 2 % 2, LENGTH // 3] = -9999
    return np.stack([u, y]), clean, spoilt


def outlier_errors() -> None:
    """Ratios of RMS errors over all records, on the rows that the reference determines."""
    noise = eiv.Noise(STD**2, STD**2)
    print("| System | Smoothed `y` | Smoothed `u` | Filtered `y` | Clean, worst of the three |")
    print("|---|--:|--:|--:|--:|")
    for name, system in SYSTEMS.items():
        squares = np.zeros((2, 2, 2, 2))  # (spoilt or clean, call, robust or reference, signal)
        made = [record(system, seed) for seed in range(RECORDS)]
        truth, clean, spoilt = np.transpose(made, (1, 2, 0, 3))[..., None]
        pairs = (spoilt, np.where(spoilt == clean, clean, np.nan)), (clean, clean)
        for i, j in np.ndindex(2, 2):
            call, (data, known) = (eiv.smooth, eiv.filter)[j], pairs[i]
            both = call(system, noise, *data, robust=True), call(system, noise, *known)
            determined = np.isfinite(np.stack([both[1].u_cov, both[1].y_cov]))[..., 0]
            for k, estimate in enumerate(both):
                errors = np.stack([estimate.u, estimate.y]) - truth
                squares[i, j, k] = np.sum(errors**2, (1, 2, 3), where=determined)
        ratios = np.sqrt(squares[:, :, 0] / squares[:, :, 1])[:, [0, 0, 1], [1, 0, 1]]
        cells = (f"{ratio:.2f}" for ratio in (*ratios[0], ratios[1].max()))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def with_run(system: eiv.StateSpace, kind: str, seed: int) -> tuple[np.ndarray, ...]:
    """The true, clean and spoilt `(u, y)`. The run is in `u`, in `y` or in both, by turns."""
    rng = np.random.default_rng(seed)
    u = 3 + (np.sin(np.arange(LENGTH) / 8) if seed % 2 else rng.normal(size=LENGTH))
    y = scipy.signal.dlsim((system.A, system.B, system.C, system.D, 1), u)[1][:, 0]
    clean = np.stack([u, y]) + STD * rng.normal(size=(2, LENGTH))
    spoilt, first = clean.copy(), rng.integers(100, 1000)
    length = rng.integers(2, 0.4 * LENGTH if kind == "Fill value" else 51)
    run = [[0], [1], [0, 1]][seed % 3], slice(first, first + length)
    shifted = clean[run] + STD * rng.choice([-100, -10, 10, 30])
    spoilt[run] = {"Fill value": -9999, "Dropout": 0, "Burst": shifted}[kind]
    return np.stack([u, y]), clean, spoilt


def run_errors(records: int = 6) -> None:
    """The median and largest ratio of RMS errors in `y`, where the reference determines it."""
    noise, kinds = eiv.Noise(STD**2, STD**2), ("Fill value", "Dropout", "Burst")
    warnings.filterwarnings("ignore", "robust=True rejected")
    print(f"| System | Call | {' | '.join(kinds)} |\n|---|---|--:|--:|--:|")
    for name, system in SYSTEMS.items():
        made = [with_run(system, kind, seed) for kind in kinds for seed in range(records)]
        truth, clean, spoilt = np.transpose(made, (1, 2, 0, 3))[..., None]
        for call in (eiv.smooth, eiv.filter):
            robust = call(system, noise, *spoilt, robust=True)
            gaps = call(system, noise, *np.where(spoilt == clean, clean, np.nan))
            rows = np.isfinite(gaps.y_cov)[..., 0]
            squares = [
                np.sum((np.asarray(e.y) - truth[1]) ** 2, 1, where=rows) for e in (robust, gaps)
            ]
            ratios = np.sqrt(np.divide(*squares)).reshape(len(kinds), records)
            cells = (f"{np.median(row):.2f}, {row.max():.2f}" for row in ratios)
            print(f"| {name} | `{call.__name__}` | {' | '.join(cells)} |", flush=True)


def random_input(rng: np.random.Generator, length: int) -> np.ndarray:
    """Coloured, a sine or steps, at the level 0 or 3."""
    coloured = scipy.signal.lfilter([1], [1, -rng.uniform(0, 0.95)], rng.normal(size=length))
    sine = np.sin(np.arange(length) / rng.uniform(4, 30))
    steps = np.repeat(rng.normal(size=length), rng.integers(10, 80))[:length]
    return (coloured, sine, steps)[rng.integers(3)] + 3 * rng.integers(2)


def with_random_run(
    rng: np.random.Generator, clean: np.ndarray, std: np.ndarray, kind: int
) -> np.ndarray:
    """No run, a fill value, a dropout, a stuck sensor, a shifted burst or a burst of noise."""
    spoilt, channel, first = clean.copy(), rng.integers(2), rng.integers(10, clean.shape[1] - 70)
    run = spoilt[channel, first : first + rng.integers(1, 51)]
    size = std[channel] * 10 ** rng.uniform(0, 3)
    run[:] = (run, -9999, 0, run[0], run + size, run + size * rng.normal(size=len(run)))[kind]
    return spoilt


def ratios_to_ordinary(call: Callable[..., eiv.Estimate], seed: int) -> np.ndarray:
    """The RMS error of `y` over that without `robust`, for each kind of run in a random system."""
    rng, length = np.random.default_rng(seed), 160
    A = rng.normal(size=(2, 2))
    A *= rng.uniform(0.3, 1) / abs(np.linalg.eigvals(A)).max()
    matrices = A, rng.normal(size=(2, 1)), rng.normal(size=(1, 2)), rng.normal() * (seed % 2)
    std, truths, records = 10 ** rng.uniform(-2, -0.5, (2, 1)), [], []
    for kind in range(6):
        u = random_input(rng, length)
        truths.append(scipy.signal.dlsim((*matrices, 1), u)[1])
        clean = [u, truths[-1][:, 0]] + std * rng.normal(size=(2, length))
        records.append(with_random_run(rng, clean, std, kind))
    model, data = (
        (eiv.StateSpace(*matrices), eiv.Noise(*std[:, 0] ** 2)),
        np.swapaxes(records, 0, 1),
    )
    misses = (call(*model, *data[..., None], robust=k).y - np.array(truths) for k in (True, False))
    return np.divide(*(np.linalg.norm(miss, axis=(1, 2)) for miss in misses))


def harm(systems: int = 40) -> None:
    """How much worse than the ordinary call the robust one can be. The tests use other seeds."""
    warnings.filterwarnings("ignore", "robust=True rejected")
    print("| Call | Records | Over 1.5 times worse | Over 3 times | Worst |\n|---|--:|--:|--:|--:|")
    for call in (eiv.smooth, eiv.filter):
        ratios = np.ravel([ratios_to_ordinary(call, 100 + seed) for seed in range(systems)])
        cells = len(ratios), np.sum(ratios > 1.5), np.sum(ratios > 3), f"{ratios.max():.1f}"
        print(f"| `{call.__name__}` | {' | '.join(map(str, cells))} |", flush=True)


def simulated(noise: eiv.Noise, seed: int) -> tuple[eiv.StateSpace, np.ndarray, np.ndarray]:
    """The system with feedthrough, and its measurements of a white input."""
    system, u = SYSTEMS["With feedthrough"], np.random.default_rng(seed).normal(size=LENGTH)
    run = eiv.simulate(jax.random.key(seed), system, noise, u)
    return system, np.asarray(run.u_measured), np.asarray(run.y_measured)


def coverage(records: int = 100) -> None:
    """A drifting input sensor and a coloured output, with every value learned."""
    noise = eiv.Noise(
        0.09, 0.09, input_terms=[eiv.Drift(1e-3)], output_terms=[eiv.Coloured([-0.7], 0.1)]
    )
    terms = {"input_terms": [eiv.Drift()], "output_terms": [eiv.Coloured(order=1)]}
    fits = [eiv.fit_noise(*simulated(noise, k), **terms, progress=False) for k in range(records)]
    truth = [0.09, 0.09, 1e-3, -0.7, 0.1]
    covered = np.mean([np.abs(fit.values - np.array(truth)) < 1.96 * fit.errors for fit in fits], 0)
    print(f"{sum(bool(fit.converged) for fit in fits)} of {records} fits converged")
    for name, value, share in zip(fits[0].names, truth, covered, strict=True):
        print(f"{name:40} {value:6} {share:5.0%}")


def needless_terms(records: int = 40) -> None:
    """Both lists of error terms are chosen, on white noise."""
    terms, white = {"input_terms": "auto", "output_terms": "auto"}, eiv.Noise(STD**2, STD**2)
    fits = [eiv.fit_noise(*simulated(white, k), **terms, progress=False) for k in range(records)]
    plain = sum(not (fit.noise.input_terms or fit.noise.output_terms) for fit in fits)
    print(f"No term in {plain} of {records} records")


STUDIES = {
    "offset": offset_costs,
    "outliers": outlier_errors,
    "runs": run_errors,
    "harm": harm,
    "coverage": coverage,
    "auto": needless_terms,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES)
    jax.config.update("jax_enable_x64", True)
    STUDIES[parser.parse_args().study]()
