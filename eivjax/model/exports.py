"""Systems for python-control and SciPy, from `(A, B, C, D)` or from `(b, a)` with lag 0 first."""

from typing import Any

import numpy as np

from eivjax.model import forms
from eivjax.model.labels import Labels, Names

_SCIPY_TAKES_FOR_ZERO = 1e-13


def to_control(parts: tuple[np.ndarray, ...], dt: float | bool, labels: Labels) -> Any:
    """A python-control system; `dt` is 0 in continuous time, and True if it is not known."""
    try:
        import control
    except ImportError as error:
        raise ImportError("to_control needs python-control: pip install control") from error
    names = {"inputs": _signal_names(labels.u), "outputs": _signal_names(labels.y)}
    names = {kind: own for kind, own in names.items() if own}
    if len(parts) == 2:
        return control.tf(*_equally_long(parts), dt, **names)
    return control.ss(*parts, dt, remove_useless_states=False, **names)


def _signal_names(names: Names | None) -> list[str] | None:
    """python-control keeps the dot for the signals of subsystems."""
    return [str(name).replace(".", "_") for name in names] if names else None


def to_scipy(parts: tuple[np.ndarray, ...], dt: float | bool) -> Any:
    """A `scipy.signal` system, likewise."""
    import scipy.signal

    if len(parts) == 2:
        b, a = _equally_long(parts)
        numerator = np.trim_zeros(b, "f")
        if len(numerator) and abs(numerator[0] / a[0]) > _SCIPY_TAKES_FOR_ZERO:
            return scipy.signal.dlti(numerator, a, dt=dt)
        parts = forms.observer_matrices(a[:, None, None], b[:, None, None], np)
    return scipy.signal.dlti(*parts, dt=dt) if dt else scipy.signal.lti(*parts)


def _equally_long(polynomials: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Ascending lags of one length are also descending powers."""
    return [np.pad(own, (0, max(map(len, polynomials)) - len(own))) for own in polynomials]
