"""Least squares on the signals that have unknown weights in each record.

These are the responses to a record's unknown start, its ramps and its cycles. Also, the first
outputs of a system with a dead time answer inputs that were never recorded, so each is an unknown
too. They may be hundreds. But they are impulses, so their normal matrix is block Toeplitz, and
their products with a signal are one inverse Fourier transform.
"""

import numpy as np
import scipy.linalg

from eivjax.identification.spectra import Batch, Spectra
from eivjax.identification.stacks import adjoint, product, real_rows

_RIDGE = 1e-13  # as a share of the diagonal; it lets regressors repeat each other


class WeightRegression:
    """Whitened regressors `(k, channels, F)`, and the first `early` samples of each output.

    The outputs are the last channels, and `whitening` whitens them.
    """

    def __init__(
        self, spectra: Spectra, basis: np.ndarray, whitening: np.ndarray, early: int
    ) -> None:
        self._size = len(basis)
        self._parts = [
            _BatchRegression(
                batch, batch.of(basis)[..., :1, :], batch.of(whitening)[..., 0, :], early
            )
            for batch in spectra.batches
        ]

    def remove(self, signals: np.ndarray) -> np.ndarray:
        """Subtract the best fit from each of `(s, channels, F)` in place.

        Returns the weights of the regressors for the first signal, repeated for each frequency of
        a record: `(k, F)`.
        """
        weights = np.zeros((self._size, signals.shape[-1]))
        for part in self._parts:
            part.batch.of(weights)[:] = part.remove(part.batch.of(signals))[0].T[..., None]
        return weights


class _BatchRegression:
    """The regression for records of one length, which share their regressors."""

    def __init__(self, batch: Batch, basis: np.ndarray, whitening: np.ndarray, early: int) -> None:
        self.batch, self._whitening, self._early = batch, whitening, min(early, 2 * batch.width)
        if self._early:
            precision = batch.to_time(product(adjoint(whitening), whitening)) / np.sqrt(
                batch.length
            )
            lags = np.subtract.outer(*[np.arange(self._early)] * 2)
            gram = precision[..., lags].swapaxes(1, 2).reshape(len(whitening) * self._early, -1)
            self._factor = scipy.linalg.lu_factor(_ridged(gram), check_finite=False)
            basis = basis.copy()
            self._remove_early(basis)
        self._rows = real_rows(basis)
        self._inverse_gram = np.linalg.inv(_ridged(self._rows @ self._rows.T))

    def remove(self, signals: np.ndarray) -> np.ndarray:
        """Fit `(s, channels, records, width)` in place. The weights are `(s, records, k)`."""
        if self._early:
            self._remove_early(signals)
        by_record = signals.swapaxes(1, 2)
        rows = real_rows(by_record.reshape(-1, *by_record.shape[2:]))
        weights = rows @ self._rows.T @ self._inverse_gram
        by_record -= (weights @ self._rows).view(complex).reshape(by_record.shape)
        return weights.reshape(*by_record.shape[:2], -1)

    def _remove_early(self, signals: np.ndarray) -> None:
        m = len(self._whitening)
        outputs = signals[:, -m:].swapaxes(1, 2)[..., None, :]
        sums = self.batch.to_time(product(adjoint(self._whitening), outputs))[..., : self._early]
        columns = sums.reshape(-1, m * self._early).T
        values = scipy.linalg.lu_solve(self._factor, columns, check_finite=False)
        outputs -= product(self._whitening, self.batch.to_frequency(values.T.reshape(sums.shape)))


def _ridged(gram: np.ndarray) -> np.ndarray:
    return gram + np.diag(_RIDGE * np.diag(gram) + np.finfo(float).tiny ** 0.5)
