"""The likelihood in the frequency domain, with its gradient and its Fisher information.

The Fourier coefficients of a stationary record are nearly independent (Whittle, The analysis of
multiple stationary time series, 1953). At each frequency the density is that of the measured
input, times that of the measured output given it:

    U ~ N(0, S),  S = Phi + Vu                      Phi is the spectrum of the true input
    true U given U ~ N(U - K U, P),  K = Vu S^-1,  P = Vu - K Vu
    Y given U ~ N(G (U - K U) + transient, G P G* + N)      N is that of the output's noise

The transient is the response to the difference between a record's first and last states. It is
fitted by least squares, and removes the system's leakage exactly, so no taper is needed (Pintelon,
Schoukens and Vandersteen, Frequency domain system identification using arbitrary signals, 1997).
"""

from collections.abc import Sequence

import numpy as np

from eivjax.identification.model import JointModel
from eivjax.identification.stacks import (
    adjoint,
    inverse,
    product,
    real_rows,
    resolvent,
    sandwich,
    times,
    whitener,
)


class Spectra:
    """The Fourier coefficients of complete records `(T, r + m)`, without the mean's."""

    def __init__(self, records: Sequence[np.ndarray], inputs: int) -> None:
        kept = [np.arange(1, (len(record) + 1) // 2) for record in records]
        pairs = list(zip(records, kept, strict=True))
        both = np.concatenate([np.fft.rfft(z, axis=0, norm="ortho")[k] for z, k in pairs])
        both = np.ascontiguousarray(both.T)[:, None]
        self.u, self.y = both[:inputs], both[inputs:]  # columns, (channels, 1, F)
        self.z = np.exp(2j * np.pi * np.concatenate([k / len(z) for z, k in pairs]))
        ends = np.cumsum([len(k) for k in kept])
        self.records = [slice(end - len(k), end) for end, k in zip(ends, kept, strict=True)]
        self.longest = max(map(len, records))
        self._powers = np.ones((1, len(self.z)), complex)

    def powers(self, count: int) -> np.ndarray:
        """`z^-k` for the first `count` lags, `(count, F)`."""
        if count > len(self._powers):
            self._powers = np.exp(-1j * np.arange(2 * count)[:, None] * np.angle(self.z))
        return self._powers[:count]

    def polynomial(self, coefficients: np.ndarray) -> np.ndarray:
        """`sum_k coefficients[k] z^-k`."""
        columns = coefficients.reshape(len(coefficients), -1).T
        return (columns @ self.powers(len(coefficients))).reshape(*coefficients.shape[1:], -1)

    def covariances(self, left: np.ndarray, right: np.ndarray, count: int) -> np.ndarray:
        """`E[left[t] right[t-k]']` for the first `count` lags, from columns `(channels, 1, F)`."""
        cross = (left * adjoint(right)).reshape(-1, len(self.z))
        sums = (self.powers(count).conj() @ cross.T).real
        return sums.reshape(count, len(left), len(right)) / len(self.z)


class Transients:
    """The whitened responses to a record's unknown start, and least squares on them."""

    def __init__(self, spectra: Spectra, CR: np.ndarray, white: np.ndarray, shift: int) -> None:
        # What a delay line held at the start shows as free values of the first outputs.
        early = spectra.powers(shift)[:, None, None] * white.swapaxes(0, 1)
        basis = np.concatenate([CR.swapaxes(0, 1) * spectra.z, early.reshape(-1, *white.shape[1:])])
        self._fits = []
        for record in spectra.records if len(basis) else []:
            rows = real_rows(basis[..., record])
            gram = rows @ rows.T
            ridge = np.diag(1e-13 * np.diag(gram) + np.finfo(float).tiny ** 0.5)
            self._fits.append((record, rows, np.linalg.inv(gram + ridge)))
        self.count = len(basis) * len(spectra.records)

    def remove(self, signals: np.ndarray) -> list[tuple[slice, np.ndarray]]:
        """Subtract the best fit from each of `(k, m, F)` in place, and return its weights."""
        found = []
        for record, rows, inverse_gram in self._fits:
            part = signals[..., record]
            weights = real_rows(part) @ rows.T @ inverse_gram
            part -= (weights @ rows).view(complex).reshape(part.shape)
            found.append((record, weights))
        return found


class Whittle:
    """One model on these spectra.

    Attributes:
        log_likelihood: Less a constant; NaN if the model is singular.
        true_input: The mean of the true input given the measured one.
        white: What whitens the output given the input.
        response, residual: G, and the error of that prediction, both whitened.
        input_residual: The whitened input.
    """

    def __init__(self, model: JointModel, spectra: Spectra) -> None:
        self.model, self.spectra = model, spectra
        with np.errstate(all="ignore"):
            self.log_likelihood = self._of_input() + self._of_output()

    def _of_input(self) -> float:
        values, Vu = self.model.values, self.model.input_noise
        self._shaping = inverse(self.spectra.polynomial(values.source))
        self._Phi = product(self._shaping * values.drive[:, None], adjoint(self._shaping))
        self._input_white, log_determinant = whitener(self._Phi + Vu[..., None])
        self._open = self.spectra.u  # the part that does not come from the output
        if self.model.structure.feedback:
            loop = self.spectra.polynomial(values.feedback)
            self._open = self._open - product(loop, self.spectra.y)
        self.input_residual = product(self._input_white, self._open)
        self._S_inverse = product(adjoint(self._input_white), self._input_white)
        self._K = times(Vu, self._S_inverse)
        self.true_input = self.spectra.u - product(self._K, self._open)
        self._P = product(self._K, self._Phi)
        return -log_determinant - _energy(self.input_residual)

    def _of_output(self) -> float:
        model, spectra = self.model, self.spectra
        (A, B, C, D), shifts = model.matrices, model.structure.shifts
        self._late = spectra.powers(max(shifts) + 1)[list(shifts), None]
        self._R = resolvent(A, spectra.z)
        CR = times(C, self._R)
        G = (product(CR, B[..., None]) + D[..., None]) * self._late[:, 0]
        N = model.output_noise[..., None]
        if any(model.structure.colour):
            self._colouring = 1 / spectra.polynomial(model.values.colour)
            coloured = model.values.colour_drive[:, None] * np.abs(self._colouring) ** 2
            N = N + np.eye(len(C))[..., None] * coloured
        self.white, log_determinant = whitener(sandwich(G, self._P) + N)
        self._CR, self.response = product(self.white, CR), product(self.white, G)
        self.residual = product(self.white, spectra.y) - product(self.response, self.true_input)
        self.transients = Transients(spectra, self._CR, self.white, max(shifts))
        self._start = np.zeros((len(A), len(spectra.z)), complex)
        for record, weights in self.transients.remove(self.residual.swapaxes(0, 1)):
            self._start[:, record] = weights[0, : len(A), None] * spectra.z[record]
        return -log_determinant - _energy(self.residual)

    def score(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Fisher information in the free values.

        A change is told by `[mean, covariance]`, the whitened changes of a Gaussian's moments.
        """
        free = self.model.free()
        dPhi, dVu = self._source_changes(), self.model.input_pattern.parts[..., None]
        GK, weighted = product(self.response, self._K), product(self._S_inverse, self._open)
        GW = self.response - GK
        changes = np.concatenate(
            [
                self._system_changes()[free.system],
                product(product(GK, dPhi), np.concatenate([weighted, adjoint(GK)], 1)),
                product(product(GW, dVu), np.concatenate([-weighted, adjoint(GW)], 1)),
                self._noise_changes(),
                np.concatenate([fed_back := self._fed_back(GK), *[0 * fed_back] * len(GK)], 2),
            ]
        )
        self.transients.remove(changes[:, :, 0])
        changes[:, :, 0] *= np.sqrt(2)
        misfit = np.concatenate([np.sqrt(2) * self.residual, _excess(self.residual)], 1)
        rows = real_rows(changes)
        gradient, information = rows @ real_rows(misfit[None])[0], rows @ rows.T

        rows = real_rows(np.concatenate([sandwich(self._input_white, dS) for dS in (dPhi, dVu)]))
        own = slice(free.system.sum(), free.system.sum() + len(rows))
        gradient[own] += rows @ real_rows(_excess(self.input_residual)[None])[0]
        information[own, own] += rows @ rows.T
        if len(fed_back):
            rows, own = real_rows(self._fed_back(self._input_white)), slice(-len(fed_back), None)
            gradient[own] += 2 * rows @ real_rows(self.input_residual[None])[0]
            information[own, own] += 2 * rows @ rows.T
        return gradient, information

    def _fed_back(self, gain: np.ndarray) -> np.ndarray:
        """What each coefficient of the feedback adds to the input, seen through this gain."""
        lag, i, j = np.nonzero(self.model.free().feedback)
        late = self.spectra.powers(self.model.structure.feedback)[lag] * self.spectra.y[j, 0]
        return (gain.swapaxes(0, 1)[i] * late[:, None])[:, :, None]

    def _system_changes(self) -> np.ndarray:
        """For each entry of `[[A, B], [C, D]]`: what it feeds, times what feeds it."""
        B = self.model.matrices[1]
        inputs = np.concatenate([self.true_input, product(self._P, adjoint(self.response))], 1)
        inputs *= self._late
        driven = times(B, inputs)
        driven[:, 0] += self._start
        feeding = np.concatenate([product(self._R, driven), inputs])
        fed = np.concatenate([self._CR, self.white], 1).swapaxes(0, 1)
        changes = fed[:, None, :, None] * feeding[None, :, None]
        changes[..., 1:, :] += adjoint(changes[..., 1:, :])
        return changes

    def _source_changes(self) -> np.ndarray:
        """The derivatives of the true input's spectrum."""
        free, columns = self.model.free(), self._shaping.swapaxes(0, 1)[:, :, None]
        lag, i, j = np.nonzero(free.source)
        rows = self._Phi[j] * -self.spectra.powers(len(free.source))[lag, None]
        half, drives = columns[i] * rows[:, None], columns[free.drive]
        return np.concatenate([half + adjoint(half), drives * adjoint(drives)])

    def _noise_changes(self) -> np.ndarray:
        """For the output's white and coloured noise, which leave the mean alone."""
        free, values = self.model.free(), self.model.values
        changes = sandwich(self.white, self.model.output_pattern.parts[..., None])
        lag, i = np.nonzero(free.colour)
        if len(lag):
            shape = np.abs(self._colouring) ** 2
            slopes = -2 * (self.spectra.powers(len(free.colour))[lag] * self._colouring[i]).real
            slopes *= values.colour_drive[i, None] * shape[i]
            slopes = np.concatenate([slopes, shape[free.colour_drive]])[:, None, None]
            owners = np.concatenate([i, np.flatnonzero(free.colour_drive)])
            columns = self.white.swapaxes(0, 1)[owners, :, None]
            changes = np.concatenate([changes, slopes * columns * adjoint(columns)])
        return np.concatenate([np.zeros_like(changes[:, :, :1]), changes], 2)


def _energy(residual: np.ndarray) -> float:
    return float(np.vdot(residual, residual).real)


def _excess(residual: np.ndarray) -> np.ndarray:
    """By how much the whitened periodogram exceeds its expectation."""
    return residual * adjoint(residual) - np.eye(len(residual))[..., None]
