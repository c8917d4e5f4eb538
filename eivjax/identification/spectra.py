"""Records in the frequency domain."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from eivjax.identification.stacks import adjoint
from eivjax.identification.structure import RAMP


class Batch(NamedTuple):
    """Records of one length, whose frequencies follow each other in a stack."""

    start: int
    records: int
    length: int

    @property
    def width(self) -> int:
        """The frequencies of one record: those between zero and half the sampling rate."""
        return (self.length - 1) // 2

    def of(self, stack: np.ndarray) -> np.ndarray:
        """A view of this part of a stack `(..., F)`, as `(..., records, width)`."""
        part = stack[..., self.start : self.start + self.records * self.width]
        return part.reshape(*stack.shape[:-1], self.records, self.width)

    def to_frequency(self, signals: np.ndarray) -> np.ndarray:
        """The unitary transform of `(..., samples)`, which are padded with zeros to the length."""
        return scipy.fft.rfft(signals, self.length, norm="ortho")[..., 1 : self.width + 1]

    def to_time(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `to_frequency`, for a signal of zero mean."""
        padded = np.zeros((*coefficients.shape[:-1], self.length // 2 + 1), complex)
        padded[..., 1 : self.width + 1] = coefficients
        return scipy.fft.irfft(padded, self.length, norm="ortho")


class Spectra:
    """The Fourier coefficients of complete records `(T, r + m)`, without the mean's."""

    def __init__(self, records: Sequence[np.ndarray], inputs: int) -> None:
        self.records = sorted((z for z in records if len(z) > 2), key=len)
        self.batches: list[Batch] = []
        start = 0
        parts = []
        angles = []
        for length, alike in itertools.groupby(self.records, len):
            signals = np.stack([record.T for record in alike], 1)
            self.batches.append(batch := Batch(start, signals.shape[1], length))
            parts.append(batch.to_frequency(signals).reshape(len(signals), 1, -1))
            angles += [2 * np.pi * np.arange(1, batch.width + 1) / length] * batch.records
            start += batch.records * batch.width
        both = np.concatenate(parts, -1)
        self.u, self.y = both[:inputs], both[inputs:]  # columns, (channels, 1, F)
        self.angles, self.longest = np.concatenate(angles), len(self.records[-1])
        self.z = np.exp(1j * self.angles)
        self._power = functools.lru_cache(64)(lambda lag: np.exp(-1j * lag * self.angles))
        self.waves = functools.lru_cache(32)(self._waves)

    def to_time(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """The records `(T, ...)` of a stack `(..., F)`, in the order of `records`."""
        parts = (batch.to_time(batch.of(coefficients)) for batch in self.batches)
        return [record for part in parts for record in np.moveaxis(part, (-2, -1), (0, 1))]

    def to_frequency(self, signals: Sequence[np.ndarray]) -> np.ndarray:
        """The inverse of `to_time`, for one channel."""
        return np.concatenate([Batch(0, 1, len(z)).to_frequency(z) for z in signals])

    def powers(self, lags: np.ndarray | int) -> np.ndarray:
        """`z^-k` for each lag, `(*lags.shape, F)`."""
        rows = [self._power(lag) for lag in np.ravel(lags).tolist()]
        return np.array(rows, complex).reshape(*np.shape(lags), len(self.z))

    def polynomial(self, coefficients: np.ndarray) -> np.ndarray:
        """`sum_k coefficients[k] z^-k`."""
        columns = coefficients.reshape(len(coefficients), -1).T
        values = columns @ self.powers(np.arange(len(coefficients)))
        return values.reshape(*coefficients.shape[1:], -1)

    def covariances(self, left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
        """`E[left[t] right[t-k]']` for the first `count` lags, from columns `(channels, 1, F)`."""
        sums = self.lag_sums(left * adjoint(right), np.arange(count))
        return np.moveaxis(sums, -1, 0) / len(self.z)

    def lag_sums(self, cross: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """The real part of `sum_f cross[..., f] z^k` for each lag `k`, which may be negative."""
        return np.sum(
            [
                batch.to_time(batch.of(cross).sum(-2))[..., lags % batch.length]
                * (np.sqrt(batch.length) / 2)
                for batch in self.batches
            ],
            axis=0,
        )

    def _waves(self, period: float) -> np.ndarray:
        """The transforms of `waveforms`, `(k, F)`."""
        parts = (batch.to_frequency(waveforms(period, batch.length)) for batch in self.batches)
        pairs = zip(parts, self.batches, strict=True)
        return np.concatenate([np.tile(part, batch.records) for part, batch in pairs], -1)


def waveforms(period: float, length: int) -> np.ndarray:
    """A ramp, or a cosine and a sine, as rows."""
    time = np.arange(length)
    if period == RAMP:
        return time[None] / length
    return np.array([np.cos(2 * np.pi * time / period), np.sin(2 * np.pi * time / period)])
