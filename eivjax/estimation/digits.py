"""Warn when a call in float32 rounds its data, its start or its system by more than the noise."""

import weakref
from typing import NamedTuple

import numpy as np
from jax import Array

from eivjax.model.arrays import concrete
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise, Weights, has_terms
from eivjax.model.results import FilterState
from eivjax.model.rounding import NOTICEABLE, NOTICEABLE_IF_EXACT, USE_FLOAT64, warn_if_rounded
from eivjax.model.systems import (
    ContinuousStateSpace,
    DifferenceEquation,
    System,
    exact_fields,
    realisation,
)
from eivjax.model.terms import term_channels
from eivjax.model.warning import warn
from eivjax.numerics.conditioning import entry_scales, probes, response

_OPEN_ENDED = 4096  # the horizon, in samples, of a filter that is resumed


class Distortion(NamedTuple):
    """What rounding does to a system, at a few frequencies `F`."""

    change: np.ndarray  # (F, m), the relative change in the response of each output
    from_input: np.ndarray  # (F, m, r), the gains
    from_disturbance: np.ndarray  # (F, m, q)


# These caches spare a loop of calls the analysis, and drop an entry when its system is deleted.
# The first has a distortion for each horizon, which is a power of four. The second has the largest
# sample that needs no check, for each noise.
_distortions: weakref.WeakKeyDictionary[System, dict[int, Distortion | None]]
_distortions = weakref.WeakKeyDictionary()
_harmless: weakref.WeakKeyDictionary[System, weakref.WeakKeyDictionary[Noise | Weights, float]]
_harmless = weakref.WeakKeyDictionary()


def warn_of_lost_digits(
    system: System,
    noise: Noise | Weights,
    start: Gaussian | FilterState | None,
    u: Array | np.ndarray,
    y: Array | np.ndarray | None,
    labels: Labels,
) -> None:
    """Give at most one warning. `y` is None in a simulation; whatever is traced goes unchecked."""
    if isinstance(start, FilterState) and _is_harmless_step(system, noise, start, u, y):
        return
    if (Vu := _variances(noise, "input")) is None or (Vy := _variances(noise, "output")) is None:
        return
    widths = (Vu, system.n_inputs), (Vy, system.n_outputs)
    if any(V.ndim and V.shape[-1] != channels for V, channels in widths):
        return  # the call is about to be refused
    if has_terms(noise) and not isinstance(system, ContinuousStateSpace):
        Vu = Vu + _term_variances(system, noise, "input")
        Vy = Vy + _term_variances(system, noise, "output")
    if (
        warn_if_rounded("y", y, np.sqrt(Vy), np.float32, labels.y)
        or warn_if_rounded("u", u, np.sqrt(Vu), np.float32, labels.u)
        or _warn_of_rounded_start(system, start, Vy)
    ):
        return
    length = _OPEN_ENDED if isinstance(start, FilterState) else 1
    if distortion := _known_distortion(system, max(length, u.shape[-2])):
        _warn_of_distortion(system, noise, distortion, u, y, Vu, Vy, labels)


def _is_harmless_step(
    system: System, noise: Noise | Weights, state: FilterState, u: object, y: object
) -> bool:
    """A quick test of one sample against a magnitude below which no warning can arise."""
    if not (isinstance(u, np.ndarray) and isinstance(y, np.ndarray)) or y.size > y.shape[-1]:
        return False
    values = np.concatenate([u, y], axis=None)
    return state.belief[0].dtype == np.float32 and is_harmless_sample(system, noise, values)


def is_harmless_sample(system: System, noise: Noise | Weights, values: np.ndarray) -> bool:
    """Whether the measured (u, y) of a step are all below that magnitude."""
    if system not in _harmless:
        _harmless[system] = weakref.WeakKeyDictionary()
    if (limit := _harmless[system].get(noise)) is None:
        limit = _harmless[system][noise] = _harmless_magnitude(system, noise)
    return not any(abs(value) >= limit for value in values.tolist())


def _harmless_magnitude(system: System, noise: Noise | Weights) -> float:
    if (Vu := _variances(noise, "input")) is None or (Vy := _variances(noise, "output")) is None:
        return 0
    variances = np.append(Vu, Vy)
    limit = NOTICEABLE * np.sqrt(variances[variances > 0].min(initial=np.inf)) * 2**24
    if (distortion := _known_distortion(system, _OPEN_ENDED)) and distortion.change.any():
        gain = max(distortion.from_input.max(0).sum(-1).max(), 1)
        limit = min(limit, NOTICEABLE * np.sqrt(Vy.min()) / distortion.change.max() / gain)
    return float(limit)


def _known_distortion(system: System, length: int) -> Distortion | None:
    horizon = 4 ** (((length - 1).bit_length() + 1) // 2)  # the next power of four
    known = _distortions.setdefault(system, {})
    if horizon not in known:
        known[horizon] = _distortion(system, horizon)
    return known[horizon]


def _variances(noise: Noise | Weights, block: str) -> np.ndarray | None:
    """A scalar, `(k,)` or `(T, k)`; None while traced. Weights have no scale, and count as zero."""
    if isinstance(noise, Weights) or getattr(noise, block) is None:
        return np.zeros(())
    if (values := concrete(getattr(noise, block))) is None:
        return None
    return np.abs(values if values.ndim < 2 else np.diagonal(values, axis1=-2, axis2=-1))


def _term_variances(system: System, noise: Noise | Weights, signal: str) -> np.ndarray:
    """What the white parts of its error terms add to each channel of a sample."""
    total = np.zeros(getattr(system, f"n_{signal}s"))
    for i, term in enumerate(getattr(noise, f"{signal}_terms")):
        channels = term_channels(term, len(total), f"noise.{signal}_terms[{i}]", signal)
        variance = getattr(term, "variance", None)
        if variance is not None and (values := concrete(variance)) is not None:
            total[list(channels)] += np.abs(values)
    return total


def _warn_of_rounded_start(
    system: System, start: Gaussian | FilterState | None, Vy: np.ndarray
) -> bool:
    """Compare the rounding of a float64 start with the noise of the outputs that depend on it."""
    mean = None if start is None else start.mean
    if not isinstance(mean, np.ndarray) or mean.dtype != np.float64 or not mean.ndim:
        return False
    if (fields := exact_fields(system)) is None or mean.shape[-1] < system.n_states:
        return False
    C = np.abs(realisation(fields)[2] if "a" in fields else fields["C"])
    C, Vy = C[0] if C.ndim == 3 else C, Vy[0] if Vy.ndim == 2 else Vy
    std = np.sqrt(Vy).reshape(-1, 1)
    seen = np.where((C > 0) & (std > 0), std / np.where(C > 0, C, 1), np.inf).min(0)
    return warn_if_rounded("initial.mean", mean[..., : system.n_states], seen, np.float32)


def _distortion(system: System, horizon: int) -> Distortion | None:
    exact = exact_fields(system)
    if (
        exact is None
        or not system.n_states
        or any(exact[k].ndim == 3 for k in exact if k.isupper())
    ):
        return None
    with np.errstate(all="ignore"):
        rounded = {name: M.astype(np.float32).astype(float) for name, M in exact.items()}
        if all((rounded[k] == exact[k]).all() for k in exact) or not all(
            np.isfinite(M).all() for M in rounded.values()
        ):
            return None
        try:
            return _compare(exact, rounded, not isinstance(system, ContinuousStateSpace), horizon)
        except np.linalg.LinAlgError:  # a singular a[0], which the call reports
            return None


def _compare(
    exact: dict[str, np.ndarray], rounded: dict[str, np.ndarray], discrete: bool, horizon: int
) -> Distortion:
    """Evaluate the frequency responses of the exact and of the rounded system at a few points."""
    A, B, C, D = realisation(exact)
    after = realisation(rounded)
    points, identity = probes(A, discrete, horizon), np.eye(len(A))
    G = exact.get("G", np.zeros((len(A), exact["H"].shape[1])) if "H" in exact else identity)
    disturbed = response((A, G, C, exact.get("H", np.zeros((len(C), G.shape[1])))), points)
    wanted = driven = response((A, B, C, D), points)
    if not B.size:  # with no input, the response to the start is all there is
        rounded_A, _, rounded_C, _ = after
        wanted = response((A, identity, C, np.zeros(C.shape)), points)
        after = rounded_A, identity, rounded_C, np.zeros(C.shape)
    change = np.abs(response(after, points) - wanted) / entry_scales(wanted)
    return Distortion(change.max(-1), np.abs(driven), np.abs(disturbed))


def _warn_of_distortion(
    system: System,
    noise: Noise | Weights,
    distortion: Distortion,
    u: Array | np.ndarray,
    y: Array | np.ndarray | None,
    Vu: np.ndarray,
    Vy: np.ndarray,
    labels: Labels,
) -> None:
    """Compare the change in each output with all the noise that reaches it at that frequency."""
    size = _largest(y, system.n_outputs)
    if np.isnan(size).any():  # an output that was not measured is as large as the input makes it
        driven = distortion.from_input.max(0) @ np.nan_to_num(_largest(u, system.n_inputs))
        size = np.where(np.isnan(size), driven, size)
    error = distortion.change * size
    Vu, Vy = (V.mean(0) if V.ndim == 2 else V for V in (Vu, Vy))
    if (error <= NOTICEABLE * np.sqrt(Vy)).all():
        return
    Vd = _variances(noise, "disturbance")
    variance = Vy + (distortion.from_input**2 * Vu).sum(-1)
    if Vd is not None and Vd.shape[-1:] in ((), distortion.from_disturbance.shape[-1:]):
        variance += (distortion.from_disturbance**2 * (Vd.mean(0) if Vd.ndim == 2 else Vd)).sum(-1)
    limit = np.where(variance > 0, NOTICEABLE * np.sqrt(variance), NOTICEABLE_IF_EXACT * size)
    if not (lost := error > limit).any():
        return
    at = np.unravel_index(np.argmax(np.where(lost, distortion.change, 0)), lost.shape)
    remedy = "Use system.to_state_space(), or " * isinstance(system, DifferenceEquation)
    warn(
        f"Rounding the system to float32 changes its response in {labels.name('y', int(at[1]))} by "
        f"{distortion.change[at]:.2g} of its size, which matters beside the noise. "
        f"{remedy or 'Sample more slowly, subtract any large offset, or '}{USE_FLOAT64}."
    )


def _largest(signal: object, channels: int) -> np.ndarray:
    """The largest magnitude in each channel; NaN where none is known."""
    values = None if signal is None else concrete(signal)
    if values is None or not values.size:
        return np.full(channels, np.nan)
    return np.fmax.reduce(np.abs(values.reshape(-1, channels), dtype=float))
