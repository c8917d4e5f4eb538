"""Systems from python-control and scipy.signal. Neither is imported until the user has done so."""

import re
import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from eivjax.model.arrays import as_numbers, common_dtype
from eivjax.model.exports import ForeignSystem as ForeignSystem
from eivjax.model.labels import NO_LABELS, Labels, Names
from eivjax.model.rounding import USE_FLOAT64
from eivjax.model.systems import ContinuousStateSpace, DifferenceEquation, StateSpace, System
from eivjax.model.warning import warn
from eivjax.numerics.conditioning import TOLERATED_ROUNDINGS, better_basis, sensitivity
from eivjax.numerics.realisation import (
    Ratio,
    Realisation,
    balance,
    balancing_scales,
    cascade,
    realise,
)

_ROUNDING = 1e-6  # by which a conjugate may be off, relative to its size; float32 passes
_WIDEST_SPAN = 2.0**30  # between the sizes of states whose variances float32 can still hold


AnySystem: TypeAlias = System | ForeignSystem
LibraryObject: TypeAlias = Any  # of a class that `_is_a` has checked, whose library is optional


def as_system(obj: AnySystem) -> System:
    """Convert a python-control or `scipy.signal` system. Every call that takes a system does this.

    A state-space model keeps its states. A discrete transfer function with one input and one
    output becomes a `DifferenceEquation`, delayed by its relative degree. Any other transfer
    function is realised in state space, where a pole that several entries share appears once.
    Zeros and poles become a chain of small sections.

    Where the working precision could not hold that form, as under fast sampling, the result is a
    triangular state-space form instead. The sampling period and the names of the signals are kept
    in `labels`, for data to be checked against.

    Args:
        obj: A `control.StateSpace` or `control.TransferFunction`, or a `scipy.signal.lti` or
            `scipy.signal.dlti` in any of its three forms. A system of this package is returned
            as it is.

    Returns:
        A `StateSpace`, a `DifferenceEquation` or a `ContinuousStateSpace`.

    Example:
        >>> import eivjax as eiv, scipy.signal
        >>> eiv.as_system(scipy.signal.dlti([2], [1, -0.5]))  # 2 / (z - 0.5)
        DifferenceEquation(a=[[[1]], [[-0.5]]], b=[[[0]], [[2]]])
    """
    if isinstance(obj, System):
        return obj
    if _is_a(obj, "scipy.signal", "lti", "dlti"):
        return _labelled(_from_scipy(obj), obj)
    if _is_a(obj, "control", "InputOutputSystem"):
        return _labelled(_from_control(obj), obj)
    hint = ""
    if isinstance(obj, tuple | list):
        hint = " A sequence does not say which form it holds: wrap it in scipy.signal.lti or dlti."
    raise TypeError(
        f"obj is a {type(obj).__name__}, but should be a linear system of python-control or "
        f"scipy.signal.{hint}"
    )


def with_time_base(obj: AnySystem, t: object) -> AnySystem:
    """A system with no time base, such as `control.tf(2, 1)`, is continuous if `t` is given."""
    if t is not None and _is_a(obj, "control", "InputOutputSystem"):
        return _labelled(_from_control(obj, timed=True), obj)
    return obj


def is_foreign(obj: object) -> bool:
    """Whether this is a system of python-control or `scipy.signal`."""
    return _is_a(obj, "scipy.signal", "lti", "dlti") or _is_a(obj, "control", "InputOutputSystem")


def _labelled(system: System, obj: LibraryObject) -> System:
    dt = None if obj.dt is True or not obj.dt else float(obj.dt)
    labels = Labels(u=_names(obj, "input", "u"), y=_names(obj, "output", "y"), dt=dt)
    return system if labels == NO_LABELS else system.labelled(labels)


def _names(obj: LibraryObject, kind: str, letter: str) -> Names | None:
    """The names of python-control's signals, unless they are those that it makes up."""
    names = tuple(getattr(obj, f"{kind}_labels", ()))
    return None if all(re.fullmatch(rf"{letter}\[\d+\]", name) for name in names) else names


def _is_a(obj: object, module: str, *classes: str) -> bool:
    return isinstance(obj, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))


def _from_scipy(obj: LibraryObject) -> System:
    discrete = _is_a(obj, "scipy.signal", "dlti")
    if _is_a(obj, "scipy.signal", "StateSpace"):
        return _state_space(obj.A, obj.B, obj.C, obj.D, discrete=discrete)
    if _is_a(obj, "scipy.signal", "ZerosPolesGain"):
        return _from_roots(obj.zeros, obj.poles, obj.gain, discrete=discrete)
    entries = [[_ratio(numerator, obj.den)] for numerator in np.atleast_2d(obj.num)]
    return _from_transfer_matrix(entries, discrete=discrete)


def _from_control(obj: LibraryObject, timed: bool = False) -> System:
    discrete = not timed if obj.dt is None else obj.dt != 0
    if _is_a(obj, "control", "StateSpace"):
        system = _state_space(obj.A, obj.B, obj.C, obj.D, discrete=discrete)
    elif _is_a(obj, "control", "TransferFunction"):
        rows = zip(obj.num, obj.den, strict=True)
        entries = [[_ratio(*entry) for entry in zip(*row, strict=True)] for row in rows]
        system = _from_transfer_matrix(entries, discrete=discrete)
    elif _is_a(obj, "control", "FrequencyResponseData"):
        raise TypeError(
            "obj is frequency response data, which has no difference or differential equation. "
            "Fit a transfer function to it first."
        )
    else:
        raise TypeError(
            f"obj is a {type(obj).__name__}, which may be nonlinear, but only linear systems are "
            "accepted. Linearise it with control.linearize."
        )
    if obj.dt is None and system.n_states:
        raise ValueError(
            "obj has dt=None, so it could be continuous or discrete. Build it with dt=0 for "
            "continuous time, or with dt=True or the sampling period for discrete time."
        )
    return system


def _build(matrices: Realisation, discrete: bool) -> System:
    return (StateSpace if discrete else ContinuousStateSpace)(*matrices)


def _state_space(*given: np.ndarray, discrete: bool) -> System:
    A, B, C, D = map(_real, given)
    is_rounded = A.dtype == np.float64 and common_dtype() == np.float32
    if is_rounded and len(A) > 1 and np.isfinite(A).all() and _is_companion(A):
        scales = balancing_scales(A)
        if scales.max() > _WIDEST_SPAN * scales.min():
            A, B, C, D = balance(A, B, C, D)
    system = _build((A, B, C, D), discrete)
    if A.dtype != np.float64 or not (
        better := better_basis((A, B, C, D), discrete, common_dtype())
    ):
        return system
    if not _is_companion(A):  # whose states mean nothing, since it came from a transfer function
        warn(
            "Rounding this system's matrices to float32 would change its response, so it is given "
            f"other states, in which it does not. To keep its own states, {USE_FLOAT64}."
        )
    return _build(better, discrete)


def _is_companion(A: np.ndarray) -> bool:
    """Whether all but one outer row or column only shifts the states."""
    off_shift = ~np.eye(len(A) - 1, len(A), dtype=bool)
    return any(not M[1:][off_shift].any() for M in (A, A.T, A[::-1, ::-1], A.T[::-1, ::-1]))


def _from_transfer_matrix(entries: list[list[Ratio]], *, discrete: bool) -> System:
    matrices = realise(entries)
    better = better_basis(matrices, discrete, common_dtype())
    if discrete and not better and len(entries) == len(entries[0]) == 1:
        numerator, denominator = entries[0][0]
        return DifferenceEquation(denominator, numerator)
    return _build(better or matrices, discrete)


def _from_roots(
    zeros: np.ndarray, poles: np.ndarray, gains: ArrayLike, *, discrete: bool
) -> System:
    """One chain of sections for each output, unless a difference equation holds the roots too."""
    poles = _conjugated(poles)
    rows = [_conjugated(row) for row in np.atleast_2d(zeros)]
    gains = np.broadcast_to(as_numbers("obj", _real(gains)), len(rows))
    entries = [
        [_ratio(gain * np.real(np.poly(row)), np.real(np.poly(poles)))]
        for row, gain in zip(rows, gains, strict=True)
    ]
    if (discrete or len(rows) > 1) and (
        sensitivity(realise(entries), discrete) <= TOLERATED_ROUNDINGS
    ):
        return _from_transfer_matrix(entries, discrete=discrete)
    A, B, C, D = zip(
        *(cascade(row, poles, gain, discrete) for row, gain in zip(rows, gains, strict=True)),
        strict=True,
    )
    return _build((block_diag(*A), np.vstack(B), block_diag(*C), np.vstack(D)), discrete)


def _conjugated(roots: np.ndarray) -> np.ndarray:
    """Roots whose conjugate pairs, which may be off by rounding, are made exact."""
    rest, paired = list(np.asarray(roots, complex).ravel()), []
    if not np.isfinite(rest).all():
        raise ValueError("obj has NaN or infinite zeros or poles. Fix them.")
    floor = 1e-9 * np.abs(rest).max(initial=0)
    while rest:
        root = rest.pop(int(np.argmax(np.abs(np.imag(rest)))))
        tolerance = _ROUNDING * max(abs(root), floor)
        distances = np.abs(np.conj(rest) - root)
        if distances.min(initial=np.inf) <= min(tolerance, abs(root.imag)):
            mean = (root + np.conj(rest.pop(int(distances.argmin())))) / 2
            paired += [mean, mean.conjugate()]
        elif abs(root.imag) <= tolerance:
            paired.append(root.real)
        else:
            raise TypeError(
                f"obj has the complex root {root:.6g} without its conjugate, but only real "
                "systems are accepted. Add the conjugate."
            )
    return np.array(paired, complex)


def _real(values: ArrayLike) -> np.ndarray:
    """Drop imaginary parts that are only rounding. Larger ones stay, and are refused later."""
    values = np.asarray(values)
    if values.dtype.kind != "c":
        return values
    size = np.abs(values)
    rounding = _ROUNDING * size + 1e-12 * size.max(initial=0)
    return values.real if (np.abs(values.imag) <= rounding).all() else values


def _ratio(top: ArrayLike, bottom: ArrayLike) -> Ratio:
    """Descending powers of equal length, which in discrete time are also ascending lags."""
    numerator, denominator = (
        np.trim_zeros(np.array(as_numbers("obj", _real(polynomial)), float, ndmin=1), "f")
        for polynomial in (top, bottom)
    )
    if not (len(denominator) and np.isfinite(np.r_[numerator, denominator]).all()):
        raise ValueError("obj has a zero denominator, or NaN or infinite coefficients. Fix them.")
    delay = len(denominator) - len(numerator)
    if delay < 0:
        raise ValueError(
            f"obj is improper: a numerator has degree {len(numerator) - 1} and its denominator "
            f"{len(denominator) - 1}, so the output needs future inputs or derivatives of the "
            "input. Add poles, or swap the roles of input and output."
        )
    return np.pad(numerator, (delay, 0)) / denominator[0], denominator / denominator[0]
