"""Systems for python-control and SciPy, from `(A, B, C, D)` or from `(b, a)` with lag 0 first."""

from typing import Protocol

import numpy as np

from eivjax.model import forms
from eivjax.model.labels import Labels, Names

_SCIPY_TAKES_FOR_ZERO = 1e-13


class ForeignSystem(Protocol):
    """A linear system of python-control or `scipy.signal`."""

    @property
    def dt(self) -> float | None:
        """Its sampling period."""


def to_control(parts: tuple[np.ndarray, ...], dt: float | bool, labels: Labels) -> ForeignSystem:
    """A python-control system; `dt` is 0 in continuous time, and True if it is not known."""
    try:
        import control
    except ImportError as error:
        raise ImportError("to_control needs python-control: pip install control") from error
    names = {"inputs": _signal_names(labels.u), "outputs": _signal_names(labels.y)}
    names = {kind: given for kind, given in names.items() if given}
    if len(parts) == 2:
        return control.tf(*_equally_long(parts), dt, **names)
    A, B, C, D = parts
    if D.shape[1]:
        return control.ss(A, B, C, D, dt, remove_useless_states=False, **names)
    # The constructor reads a matrix of shape (1, 0) as (0, 0), and then refuses it. So a system
    # without inputs is built with one, which is removed afterwards.
    unused_B, unused_D = np.zeros((len(B), 1)), np.zeros((len(D), 1))
    system = control.ss(A, unused_B, C, unused_D, dt, remove_useless_states=False, **names)
    system.B, system.D = B, D
    system.set_inputs(0)
    return system


def _signal_names(names: Names | None) -> list[str] | None:
    """Distinct labels without dots, which python-control keeps for the signals of subsystems.

    A name that is a valid label stays as it is. One that would repeat another gets a number.
    """
    if not names:
        return None
    labels: list[str] = []
    for name in names:
        label = stem = str(name).replace(".", "_")
        number = 1
        while label in labels or (label != name and label in names):
            number += 1
            label = f"{stem}_{number}"
        labels.append(label)
    return labels


def to_scipy(parts: tuple[np.ndarray, ...], dt: float | bool) -> ForeignSystem:
    """A `scipy.signal` system, likewise."""
    import scipy.signal

    if len(parts) == 2:
        b, a = _equally_long(parts)
        numerator = np.trim_zeros(b, "f")
        if len(numerator) and abs(numerator[0] / a[0]) > _SCIPY_TAKES_FOR_ZERO:
            return scipy.signal.dlti(numerator, a, dt=dt)
        parts = forms.observer_realisation(a[:, None, None], b[:, None, None])
    return scipy.signal.dlti(*parts, dt=dt) if dt else scipy.signal.lti(*parts)


def _equally_long(polynomials: tuple[np.ndarray, ...]) -> list[np.ndarray]:
    """Ascending lags of one length are also descending powers."""
    return [np.pad(row, (0, max(map(len, polynomials)) - len(row))) for row in polynomials]
