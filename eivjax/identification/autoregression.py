"""Autoregressions `sum_k polynomial[k] z[t-k] = white noise`, of one channel or several."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from eivjax.identification.model import LEAST_VARIANCE, JointModel, radius

_GRID = 2**14  # the number of frequencies over which a spectrum is integrated
_MARGIN = 1e-6  # by which the roots stay inside the unit circle


def moments(records: Sequence[np.ndarray], lags: int) -> tuple[np.ndarray, int]:
    """The mean products of `(z[t], z[t-1], ..., z[t-lags])`, and how many rows were averaged."""
    width = (lags + 1) * records[0].shape[1]
    total, count = np.zeros((width, width)), 0
    for record in records:
        if len(record) > lags:
            windows = sliding_window_view(record, lags + 1, axis=0)[..., ::-1]
            rows = windows.swapaxes(1, 2).reshape(-1, width)
            total, count = total + rows.T @ rows, count + len(rows)
    return total / max(count, 1), count


def regress(products: np.ndarray, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares polynomial and variances for these `moments`.

    Lag 0 is a unit lower triangle, which makes the channels of the white noise independent.
    """
    # Reversed, each value is regressed on everything before it by one Cholesky factorisation.
    size = len(products)
    order = np.r_[np.arange(channels, size), np.arange(channels)]
    factor = cholesky(products[np.ix_(order, order)])
    last = np.eye(size)[:, -channels:]
    rows = scipy.linalg.solve_triangular(factor, last, lower=True, trans="T").T
    deviations = np.diag(factor)[-channels:]
    rows = (deviations[:, None] * rows)[:, np.argsort(order)]
    return rows.reshape(channels, -1, channels).swapaxes(0, 1), deviations**2


def cholesky(products: np.ndarray) -> np.ndarray:
    """The factor of the products of standardised signals, which may be exactly dependent."""
    rounding = 10 * LEAST_VARIANCE * len(products) * max(np.diag(products).max(), 1)
    return np.linalg.cholesky(products + rounding * np.eye(len(products)))


def yule_walker(covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stationary autoregression that has the covariances `E[z[t] z[t-k]']`."""
    count, channels = covariances.shape[:2]
    both_ways = np.concatenate([covariances[:0:-1].swapaxes(1, 2), covariances])
    blocks = both_ways[count - 1 + np.arange(count) - np.arange(count)[:, None]]
    size = np.trace(covariances[0]) or 1.0
    products = blocks.swapaxes(1, 2).reshape(count * channels, -1) / size
    polynomial, variances = regress(products, channels)
    return polynomial, variances * size


def autocovariances(polynomial: np.ndarray, variances: np.ndarray, count: int) -> np.ndarray:
    """The covariances that go with an autoregression's spectrum, wherever its roots lie."""
    angles = np.pi * (np.arange(_GRID) + 0.5) / _GRID
    powers = np.exp(-1j * angles[:, None] * np.arange(max(count, len(polynomial))))
    shaping = np.linalg.inv(np.tensordot(powers[:, : len(polynomial)], polynomial, 1))
    spectrum = (shaping * variances) @ shaping.conj().swapaxes(1, 2)
    return np.tensordot(powers[:, :count].conj().T, spectrum, 1).real / _GRID


def companion(polynomial: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """A and G for the state `(z[t], ..., z[t-lags+1])`, driven by the white noise."""
    channels = polynomial.shape[1]
    lead = np.linalg.inv(polynomial[0])
    A = np.eye(lags * channels, k=-channels, dtype=polynomial.dtype)
    later = polynomial[1:].swapaxes(0, 1).reshape(channels, -1)
    A[:channels, : later.shape[1]] = -lead @ later
    return A, np.eye(lags * channels, channels) @ lead


def is_stationary(polynomial: np.ndarray, margin: float = 0) -> bool:
    """Whether all roots lie inside the unit circle."""
    A, _ = companion(polynomial, len(polynomial))
    return radius(A) < 1 - margin


def is_stationary_model(model: JointModel, margin: float = 0) -> bool:
    """Whether the true input and the coloured noise are stationary."""
    colours = model.values.colour.T[np.array(model.structure.colour) > 0, :, None, None]
    return all(
        is_stationary(polynomial, margin)
        for polynomial in (model.values.input_polynomial, *colours)
    )


def made_stationary(polynomial: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An autoregression with nearly this spectrum that is stationary, even in float32."""
    if not is_stationary(polynomial):
        polynomial, variances = yule_walker(autocovariances(polynomial, variances, len(polynomial)))
    damping, lags = _MARGIN, np.arange(len(polynomial))[:, None, None]
    while not all(
        is_stationary(polynomial.astype(dtype).astype(float), _MARGIN) for dtype in (float, "f4")
    ):
        polynomial, damping = polynomial * (1 - damping) ** lags, 2 * damping
    return polynomial, variances


def made_stationary_model(model: JointModel) -> JointModel:
    """The same spectra from stationary autoregressions, which the search does not insist on."""
    input_polynomial = model.values.input_polynomial.copy()
    drive = model.values.input_drive.copy()
    colour = model.values.colour.copy()
    colour_drive = model.values.colour_drive.copy()
    structure, channels = model.structure, range(len(drive))
    for group in [slice(None)] if structure.coupled else [slice(j, j + 1) for j in channels]:
        polynomial = input_polynomial[: max(structure.input_lags[group]) + 1, group, group]
        polynomial[:], drive[group] = made_stationary(polynomial, drive[group])
    for i, lags in enumerate(structure.colour):
        polynomial = colour[: lags + 1, i, None, None]
        polynomial[:], gain = made_stationary(polynomial, np.ones(1))
        colour_drive[i] *= gain[0]
    return model.with_values(
        input_polynomial=input_polynomial,
        input_drive=drive,
        colour=colour,
        colour_drive=colour_drive,
    )
