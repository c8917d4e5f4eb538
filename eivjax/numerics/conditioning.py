"""How far rounding its matrices moves a system's response, and a basis in which it hardly does."""

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from eivjax.numerics.realisation import Realisation, balance

_PROBED_POLES = 8
_HORIZON = 256  # samples; over longer ones, even a single pole at 1 is sensitive
TOLERATED_ROUNDINGS = 2.0**13  # about 1e-3 in float32


def probes(A: np.ndarray, discrete: bool, horizon: float = _HORIZON) -> np.ndarray:
    """Complex frequencies at rest and at the sharpest resonances, damped over this horizon."""
    poles = np.linalg.eigvals(A).astype(complex)
    poles = poles[poles.imag >= 0]
    if discrete:
        sharpest = np.argsort(np.abs(np.abs(poles) - 1))[:_PROBED_POLES]
        return np.exp(1j * np.append(0, np.angle(poles[sharpest])) + (1 + 0.3j) / horizon)
    rates = np.abs(poles)
    slowest = rates[rates > 1e-9 * rates.max(initial=0)].min(initial=rates.max(initial=0)) or 1
    sharpest = np.argsort(np.abs(poles.real))[:_PROBED_POLES]
    return 1j * np.append(0, poles[sharpest].imag) + slowest * (1 + 0.3j) / horizon


def response(system: Realisation, points: np.ndarray) -> np.ndarray:
    """The transfer matrix at each point."""
    A, B, C, D = system
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None]) + D


def entry_scales(transfer: np.ndarray) -> np.ndarray:
    """The peak of each entry. One that cancels is held against its row and its column."""
    peak = np.abs(transfer).max(0)
    if not peak.any():
        return np.ones_like(peak)
    scale = np.maximum(peak, 1e-3 * np.outer(peak.max(1), peak.max(0)) / peak.max())
    return np.where(scale > 0, scale, np.inf)


def sensitivity(system: Realisation, discrete: bool) -> float:
    """A first-order bound on the relative change of the response, in units of one rounding.

    Entries that are short in binary, such as 1 and 0.5, are not rounded and do not count.
    """
    A, B, C, _ = system
    if not B.size:
        return 0.0
    points = probes(A, discrete)
    resolvent = np.linalg.inv(points[:, None, None] * np.eye(len(A)) - A)
    left, right = np.abs(C @ resolvent), np.abs(resolvent @ B)
    with np.errstate(over="ignore"):
        dA, dB, dC = (np.abs(M) * (M.astype(np.float32) != M) / 2 for M in (A, B, C))
    bound = left @ dA @ right + left @ dB + dC @ right
    return float((bound / entry_scales(response(system, points))).max())


def better_basis(system: Realisation, discrete: bool, dtype: DTypeLike) -> Realisation | None:
    """The real Schur form, if this type cannot hold the system as it is, but can in that form.

    There each pole is an entry of its own, so rounding moves it no more than any other number.
    """
    if np.dtype(dtype).itemsize > 4:  # the change of basis would itself round as much
        return None
    if (present := sensitivity(system, discrete)) <= TOLERATED_ROUNDINGS:
        return None
    A, B, C, D = balance(*system)
    T, Q = scipy.linalg.schur(A)
    triangular = _with_even_states((T, Q.T @ B, C @ Q, D), discrete)
    return triangular if 10 * sensitivity(triangular, discrete) < present else None


def _with_even_states(system: Realisation, discrete: bool) -> Realisation:
    """Scale the states, by powers of two, to respond to the input about equally."""
    A, B, C, D = system
    reach = np.abs(response((A, B, np.eye(len(A)), B * 0), probes(A, discrete))).max((0, 2))
    scale = 2.0 ** np.round(np.log2(np.where(reach > 0, reach, 1)))
    return A / scale[:, None] * scale, B / scale[:, None], C * scale, D
