"""The spectrum of a noise and of its terms, as the equation error shows it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.learning.arrays import Array
from eivjax.model.noise import TERM_LISTS, Noise, joint_covariance
from eivjax.model.terms import Coloured, Drift, Term, term_channels


class TermSource(NamedTuple):
    """One channel of a term: white noise of some variance, passed through a shaping filter."""

    role: str  # the name of the list that the term is in
    number: int  # its place in that list
    channel: int
    term: Term
    response: np.ndarray  # (F, p), from the term to the rows
    shaping: np.ndarray  # (F,), the frequency response of the shaping filter
    variance: float

    def spectrum(self) -> np.ndarray:
        """What the term adds to the spectrum of the rows, `(F, p, p)`."""
        column = self.response * self.shaping[:, None]
        return self.variance * column[:, :, None] * column[:, None].conj()

    def log_shaping_slopes(self, z: np.ndarray) -> np.ndarray:
        """The derivatives `(F, order)` of `log(shaping)` by the term's coefficients."""
        lags = 1 + np.arange(getattr(self.term, "order", 0))
        return self.shaping[:, None] * z.conj()[:, None] ** lags


class NoiseResponses(NamedTuple):
    """The frequency responses from each noise to the rows, at the points `z` of the unit circle."""

    z: np.ndarray  # (F,)
    input: np.ndarray  # (F, p, r), from an error of the input
    output: np.ndarray  # (F, p, m)
    disturbance: np.ndarray  # (F, p, q)
    true_input: np.ndarray  # (F, p, r)

    @property
    def measured(self) -> np.ndarray:
        """The responses to the measured input and output side by side, `(F, p, r + m)`."""
        return np.concatenate([self.input, self.output], -1)

    def white_spectrum(self, noise: Noise) -> np.ndarray:
        """The spectrum `(F, p, p)` of the white part of a noise whose blocks are full matrices."""
        r, m = self.input.shape[-1], self.output.shape[-1]
        assert noise.cross is not None
        V = joint_covariance(noise.input, noise.output, noise.cross, r, m)
        spectrum = self.measured @ V @ adjoint(self.measured)
        if noise.disturbance is None:
            return spectrum
        return spectrum + self.disturbance @ noise.disturbance @ adjoint(self.disturbance)

    def sources(self, noise: Noise) -> Iterator[TermSource]:
        """Each channel of each term of the noise."""
        responses = self.input, self.output, self.true_input
        for role, columns in zip(TERM_LISTS, responses, strict=True):
            for i, term in enumerate(getattr(noise, role)):
                for index, channel in enumerate(term_channels(term, columns.shape[-1], role, role)):
                    shaping, variance = 0 * self.z, 0.0
                    if isinstance(term, Coloured | Drift):
                        shaping = 1 / np.polyval(_denominator(term, index)[::-1], self.z.conj())
                        variance = float(_of_channel(term.variance, index, 0))
                    response = columns[..., channel]
                    yield TermSource(role, i, channel, term, response, shaping, variance)


def adjoint(stack: np.ndarray) -> np.ndarray:
    """The conjugate transpose of each matrix."""
    return stack.mT.conj()


def _denominator(term: Coloured | Drift, index: int) -> np.ndarray:
    """The coefficients of the shaping filter's denominator, with that of lag 0 first."""
    if isinstance(term, Drift):
        return np.poly(np.ones(term.order))
    return np.r_[1, -_of_channel(term.coefficients, index, 1)]


def _of_channel(values: Array | None, index: int, rank: int) -> np.ndarray:
    """A term's values for one channel. Values that all channels share have `rank` axes."""
    array = np.asarray(values, float)
    return array[index] if array.ndim > rank else array
