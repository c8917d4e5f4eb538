"""`identify` on random plants with the flaws of real logs, beside N4SID on detrended data.

Run with `python -m benchmarks.identification_plants [plants]`. Each plant has one or two inputs and
outputs, and lags of first or second order. Each flaw is mixed in at random. N4SID is SIPPY's. It is
told the order and the shortest dead time of each input, and `identify` is told nothing.
"""

import contextlib
import io
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy.signal import detrend, freqz, lfilter

import eivjax as eiv

SAMPLES, TRANSIENT = 2000, 600
ANGLES = np.linspace(0, np.pi, 201)[1:]
FAILURE = 4  # a response further from the truth than this many of its standard errors


class Plant(NamedTuple):
    """Its logs, and the truth."""

    u: np.ndarray
    y: np.ndarray
    response: np.ndarray  # (frequencies, outputs, inputs)
    poles: int
    dead_times: np.ndarray
    flaws: list[str]


def true_input(rng: np.random.Generator) -> np.ndarray:
    """An autoregression, or levels that are held for random times."""
    length = TRANSIENT + SAMPLES
    if rng.random() < 0.3:
        return rng.normal(size=length)[np.cumsum(rng.random(length) < 0.05)]
    signal = lfilter([1], [1, -rng.uniform(0.5, 0.95)], rng.normal(size=length))
    return signal / signal.std()


def random_plant(seed: int) -> Plant:
    rng, time = np.random.default_rng(seed), np.arange(-TRANSIENT, SAMPLES)
    r, m = rng.choice([1, 2], 2, p=[0.7, 0.3])
    flaws = []

    def has(flaw: str, chance: float) -> bool:
        flaws.extend([flaw] * (drawn := rng.random() < chance))
        return drawn

    def ramp() -> np.ndarray:
        return rng.choice([-1, 1]) * rng.uniform(2, 10) * time / SAMPLES

    def cycle() -> np.ndarray:
        return rng.uniform(0.5, 2) * np.sin(2 * np.pi * time / rng.uniform(10, 150) + rng.normal())

    u = np.column_stack([true_input(rng) for _ in range(r)])
    if has("true ramp", 0.15):
        u[:, 0] += ramp() / 2
    if has("true cycle", 0.15):
        u[:, 0] += cycle()
    longest = SAMPLES // 10 if has("long dead time", 0.4) else 5
    dead_times, poles = rng.integers(1, longest + 1, (m, r)), 0
    y, response = np.zeros((len(u), m)), np.zeros((len(ANGLES), m, r), complex)
    for i, j in np.ndindex(m, r):
        pair = rng.uniform(0.7, 0.93) * np.exp(np.array([1j, -1j]) * rng.uniform(0.1, 0.7))
        a = np.poly([rng.uniform(0.5, 0.95, 1), rng.uniform(0.3, 0.9, 2), pair][rng.integers(3)])
        b = np.r_[np.zeros(dead_times[i, j]), a.sum() * rng.choice([-1, 1]) * rng.uniform(0.7, 2)]
        y[:, i] += lfilter(b, a, u[:, j])
        response[:, i, j], poles = freqz(b, a, ANGLES)[1], poles + len(a) - 1

    z = np.hstack([u, y])
    sizes = detrend(z[TRANSIENT:], axis=0).std(0)
    errors = rng.uniform(0.1, 0.35, r + m) * rng.normal(size=z.shape)
    if has("coloured noise", 0.3):
        errors[:, -1] += lfilter([0.1], [1, -0.9], rng.normal(size=len(z)))
    for flaw, shape in (("sensor ramp", ramp), ("sensor cycle", cycle)):
        if has(flaw, 0.4):
            errors[:, rng.integers(r + m)] += shape()
    z = (z + sizes * (errors + rng.normal(0, 20, r + m)))[TRANSIENT:]
    return Plant(z[:, :r], z[:, r:], response, poles, dead_times, flaws)


def n4sid(plant: Plant) -> np.ndarray:
    """The response that it finds, once each input is shifted by its shortest dead time."""
    from sippy_unipi import system_identification

    shifts = plant.dead_times.min(0) - 1
    u, y = (detrend(signal, axis=0) for signal in (plant.u, plant.y))
    u = np.column_stack(
        [own[shifts.max() - k : SAMPLES - k] for own, k in zip(u.T, shifts, strict=True)]
    )
    order = min(plant.poles + (plant.dead_times - 1 - shifts).max(1).sum(), 15)
    with contextlib.redirect_stdout(io.StringIO()):
        found = system_identification(y[shifts.max() :].T, u.T, "N4SID", SS_fixed_order=int(order))
    z = np.exp(1j * ANGLES)[:, None, None]
    return (
        found.C @ np.linalg.inv(z * np.eye(len(found.A)) - found.A) @ found.B + found.D
    ) / z**shifts


def main(plants: int = 100, first: int = 0) -> None:
    rows = []
    for seed in range(first, first + plants):
        plant, started = random_plant(seed), time.process_time()
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", eiv.DataWarning)
            fit = eiv.identify(plant.u, plant.y, progress=False)
        seconds, found = time.process_time() - started, fit.frequency_response(ANGLES)
        miss, size = np.linalg.norm(found.value - plant.response), np.linalg.norm(plant.response)
        distance = miss / np.linalg.norm(found.stderr)
        peer = np.linalg.norm(n4sid(plant) - plant.response) / size
        rows.append([miss / size, peer, distance, bool(warned), seconds])
        if distance > FAILURE or warned:
            said = str(warned[0].message)[:50] if warned else "no warning"
            print(f"Plant {seed}: {miss / size:.1%}, {distance:.1f} standard errors off; {said}")
    error, peer, distance, warned, seconds = np.transpose(rows)
    for name, own in (("identify", error), ("N4SID", peer)):
        print(f"{name}: median error {np.median(own):.1%}, 90% within {np.quantile(own, 0.9):.1%}")
    silent = np.mean((distance > FAILURE) & (warned == 0))
    print(f"Over {FAILURE} standard errors off with no warning: {silent:.0%} of {plants} plants")
    print(f"With a warning: {warned.mean():.0%}")
    print(f"Processor time: median {np.median(seconds):.1f} s, at most {seconds.max():.1f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
