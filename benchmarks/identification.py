"""`identify` on a second-order system, beside SIPPY's subspace methods and an output-error fit.

Run with `python -m benchmarks.identification [records]`. The peers are told the order.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import freqz, lfilter, ss2tf

import eivjax as eiv

A, B, SOURCE = [1, -1.5, 0.7], [0, 2, 1], ([1, 0.7], [1, -0.5])
NAMES = "a[1]", "a[2]", "b[1]", "b[2]", "input[0]", "output[0]"
TRUTH = np.array([-1.5, 0.7, 2, 1, 1, 4])
SAMPLES, TRANSIENT = 2000, 500
ANGLES = np.linspace(0, np.pi, 200)

Polynomials = tuple[np.ndarray, np.ndarray]  # numerator and denominator, lag 0 first


def record(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    u = lfilter(*SOURCE, rng.normal(size=TRANSIENT + SAMPLES))
    y = lfilter(B, A, u)
    return u[TRANSIENT:] + rng.normal(0, 1, SAMPLES), y[TRANSIENT:] + rng.normal(0, 2, SAMPLES)


def bound(pole: float = 0.5, zero: float | None = -0.7) -> np.ndarray:
    """The Cramér-Rao bound by Whittle's formula, with the true input's pole and zero unknown."""
    angles = np.pi * (np.arange(4096) + 0.5) / 4096

    def spectrum(values: np.ndarray) -> np.ndarray:
        a1, a2, b1, b2, of_u, of_y, drive, d, *c = values
        G = freqz([0, b1, b2], [1, a1, a2], angles)[1]
        source = drive * np.abs(freqz([1, *c], [1, d], angles)[1]) ** 2
        rows = [source + of_u, source * G.conj()], [source * G, source * np.abs(G) ** 2 + of_y]
        return np.moveaxis(np.array(rows), -1, 0)

    values = np.r_[TRUTH, 1, -pole, [] if zero is None else -zero]
    steps = 1e-6 * np.eye(len(values))
    slopes = [(spectrum(values + h) - spectrum(values - h)) / 2e-6 for h in steps]
    relative = np.linalg.solve(spectrum(values), np.array(slopes))
    information = np.einsum("afij,bfji->ab", relative, relative).real * SAMPLES / 2 / len(angles)
    return np.sqrt(np.diag(np.linalg.inv(information)))[: len(TRUTH)]


def polynomials(*matrices: np.ndarray) -> Polynomials:
    numerator, denominator = ss2tf(*(np.asarray(M, float) for M in matrices))
    return numerator[0], denominator


def subspace(method: str) -> Callable[[np.ndarray, np.ndarray], Polynomials]:
    from sippy_unipi import system_identification

    def run(u: np.ndarray, y: np.ndarray) -> Polynomials:
        found = system_identification(y, u, method, SS_fixed_order=2)
        return polynomials(found.A, found.B, found.C, found.D)

    return run


def output_error(
    u: np.ndarray, y: np.ndarray, start: Polynomials = (B, A), delay: int = 1
) -> Polynomials:
    """Least squares on the simulated output, from the given system and a fitted first state."""
    b, a = (np.asarray(part, float) for part in start)

    def split(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own_b, own_a, state = np.split(values, np.cumsum([len(b) - delay, len(a) - 1]))
        return np.r_[np.zeros(delay), own_b], np.r_[1, own_a], state

    def residual(values: np.ndarray) -> np.ndarray:
        own_b, own_a, state = split(values)
        return y - lfilter(own_b, own_a, u, zi=state)[0]

    first = np.r_[b[delay:], a[1:], np.zeros(max(len(a), len(b)) - 1)]
    return split(least_squares(residual, first).x)[:2]


def response_error(found: Polynomials) -> float:
    own, true = freqz(*found, ANGLES)[1], freqz(B, A, ANGLES)[1]
    return np.linalg.norm(own - true) / np.linalg.norm(true)


def seconds(call: Callable[[], object]) -> float:
    """The time of a call that has been made before."""
    call()
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def main(count: int = 100) -> None:
    records, limits = [record(seed) for seed in range(count)], bound()
    started = time.perf_counter()
    eiv.identify(*records[0], progress=False)
    print(f"The first call takes {time.perf_counter() - started:.1f} s")
    fits = [eiv.identify(*each, progress=False) for each in records]
    told = [
        fit if fit.order == 2 else eiv.identify(*each, 2, progress=False)
        for fit, each in zip(fits, records, strict=True)
    ]
    peers = {
        "N4SID": subspace("N4SID"),
        "PARSIM-K": subspace("PARSIM-K"),
        "Output error": output_error,
    }
    found = {
        "identify": [polynomials(f.system.A, f.system.B, f.system.C, f.system.D) for f in fits]
    }
    found |= {name: [peer(*each) for each in records] for name, peer in peers.items()}

    # Coefficients of another order cannot be compared, so those records are told the order.
    places = [[fit.names.index(name) for name in NAMES] for fit in told]
    values, errors = (
        np.array([getattr(fit, field)[own] for fit, own in zip(told, places, strict=True)])
        for field in ("values", "errors")
    )
    print(
        f"\nRMS error over the bound\n{'':14}{''.join(f'{name:>10}' for name in NAMES)}  response"
    )
    print(f"{'The bound':14}{''.join(f'{limit:10.4f}' for limit in limits)}")
    for name, systems in found.items():
        own = values if name == "identify" else np.array([np.r_[a[1:], b[1:]] for b, a in systems])
        ratios = np.sqrt(np.mean((own - TRUTH[: own.shape[1]]) ** 2, 0)) / limits[: own.shape[1]]
        cells = "".join(f"{ratio:10.2f}" for ratio in ratios)
        print(f"{name:14}{cells:60}{np.mean([response_error(each) for each in systems]):10.1%}")
    covered = np.abs(values - TRUTH) < 1.96 * errors
    print(f"{'Coverage':14}{''.join(f'{share:10.0%}' for share in covered.mean(0))}")

    responses = [fit.frequency_response(ANGLES) for fit in fits]
    true = np.abs(freqz(B, A, ANGLES)[1])[:, None, None]
    band = np.mean([np.abs(np.abs(G.value) - true) < 1.96 * G.magnitude_stderr for G in responses])
    print(f"\nThe 95% intervals cover {covered.mean():.1%}, and the magnitude's band {band:.1%}")
    print(f"Order 2 in {sum(fit.order == 2 for fit in fits)} of {count} records")
    print(f"Order 2 and delay 1 in {sum((fit.order, fit.delay) == (2, (1,)) for fit in fits)}")
    print(f"Converged and identifiable in {sum(bool(f.converged & f.identifiable) for f in fits)}")

    calls = {"identify": lambda u, y: eiv.identify(u, y, progress=False), "N4SID": peers["N4SID"]}
    times = np.array(
        [[seconds(lambda c=c, r=r: c(*r)) for c in calls.values()] for r in records[:10]]
    )
    own, peer = np.median(times, 0)
    print(f"A repeated call takes {own:.3f} s, {own / peer:.1f} times N4SID's {peer:.3f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
