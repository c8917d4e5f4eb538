"""The rough size of each noise, which frees the search from the units of the records."""

import numpy as np

from eivjax.learning.arrays import Array
from eivjax.learning.parameters.pattern import FIXED, FreePattern
from eivjax.learning.records import FitRecords, channel_means
from eivjax.model.systems import DifferenceEquation, System
from eivjax.numerics.backend import xp


def rough_scale(system: System, records: FitRecords, disturbances: int) -> Array:
    """For each input, output and disturbance, a standard deviation that errs on the large side."""
    measured, output = _spread(records.u), _spread(records.y)
    r = len(measured)
    output = xp.where(output > 0, output, 1)
    reach = 1 / _gains(system, records.step, output)[: r + disturbances]
    input = xp.where(measured > 0, xp.minimum(measured, reach[:r]), reach[:r])
    variance = xp.concatenate([input, output, reach[r:]])
    return xp.where(xp.isfinite(variance) & (variance > 0), variance, 1) ** 0.5


def fitted_to_pattern(scale: Array, fixed: Array, pattern: FreePattern) -> Array:
    """Scales that agree with the fixed entries, and are equal where a variance is shared."""
    labels = pattern.labels.diagonal()
    scale = xp.where(xp.diagonal(fixed) > 0, xp.diagonal(fixed) ** 0.5, scale)
    if not pattern.factorises:
        needed = len(scale) * (xp.abs(fixed) / scale).max(1)
        scale = xp.where(labels == FIXED, scale, xp.maximum(scale, needed))
    tied = (labels[:, None] == labels) & (labels != FIXED) | np.eye(len(labels), dtype=bool)
    return xp.where(tied, scale, 0).max(1)


def _spread(signal: Array) -> Array:
    """The variance of each channel if it were white: from its steps, or failing that its size."""
    steps = channel_means((signal[..., 1:, :] - signal[..., :-1, :]) ** 2) / 2
    deviations = channel_means((signal - channel_means(signal)) ** 2)
    return xp.where(steps > 0, steps, deviations)


def _gains(system: System, step: Array | None, output: Array) -> Array:
    """The share of the outputs' spread that unit noise on each input or disturbance explains."""
    n, m = system.n_states, system.n_outputs
    if isinstance(system, DifferenceEquation):  # the response to an impulse, and to each state
        lags, inverse = n // m + 1, xp.linalg.inv(system.a[0])
        starts = np.eye(lags * m, n).reshape(lags, m, n)
        responses: list[Array] = []
        for k in range(lags):
            b = inverse @ system.b[min(k, len(system.b) - 1)] * (k < len(system.b))
            past = sum(a @ y for a, y in zip(inverse @ system.a[1:], responses[::-1], strict=False))
            responses.append(xp.concatenate([b, starts[k]], 1) - past)
        return _power(responses, output)
    A, B, C, D, G, H = system.A, system.B, system.C, system.D, system.G, system.H
    if G is None:
        G = xp.eye(n) if H is None else xp.zeros((n, H.shape[-1]))
    if step is not None:  # one implicit Euler step, which suits stiff models too
        A = xp.linalg.pinv(xp.eye(n) - step * A)
        B, G = A @ B * step, A @ G * step**0.5
    gains = []
    for drive, direct in ((B, D), (G, H)):
        responses = [xp.zeros((m, drive.shape[-1])) if direct is None else direct]
        for _ in range(n):
            responses.append(C @ drive)
            drive = A @ drive
        gains.append(_power(responses, output))
    return xp.concatenate(gains)


def _power(responses: list[Array], output: Array) -> Array:
    squares = [(response**2 / output[:, None]).sum(-2) for response in responses]
    return sum((square.mean(0) if square.ndim > 1 else square for square in squares), np.zeros(()))
