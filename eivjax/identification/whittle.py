"""The likelihood in the frequency domain, with its gradient and its Fisher information.

The Fourier coefficients of a stationary record are nearly independent (Whittle, The analysis of
multiple stationary time series, 1953). At each frequency the density is that of the measured
input, times that of the measured output given it:

    U ~ N(0, S),  S = Phi + Vu                      Phi is the spectrum of the true input
    true U given U ~ N(U - K U, P),  K = Vu S^-1,  P = Vu - K Vu
    Y given U ~ N(G (U - K U), G P G* + N)          N is that of the output's noise

What keeps them from being independent is a transient: the response to the difference between a
record's first and last states. The transients of the system, of the true input and of the coloured
noise are fitted by least squares, together with the ramps and cycles. That removes the leakage
exactly, so no taper is needed (Pintelon, Schoukens and Vandersteen, Frequency domain system
identification using arbitrary signals, 1997). Their coefficients are called the *weights*.

The last axis of an array is the frequency, of length `F`, and `*` is the conjugate transpose.
"""

import math
from typing import NamedTuple

import numpy as np

from eivjax.identification.delay_lines import output_groups
from eivjax.identification.model import JointModel
from eivjax.identification.regression import WeightRegression
from eivjax.identification.scoring import ScoreAndInformation
from eivjax.identification.spectra import Spectra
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

_LEAST_SHARE = 0.05  # The weights are taken to leave at least this share of the degrees of freedom.


class Group(NamedTuple):
    """Outputs that share a copy of the states, since their inputs arrive in the same order."""

    delay: np.ndarray  # (r, F), the delay of each input
    left: np.ndarray  # (n + m, m, F), the whitened [C R, I], transposed; R is (zI - A)^-1
    start: np.ndarray  # (F,), the delay of the transient, which follows the unknown outputs


def groups_of(
    CR: np.ndarray, shifts: np.ndarray, whitening: np.ndarray, data: Spectra
) -> list[Group]:
    """The groups of a system with these shifts. `CR` is `C (zI - A)^-1`."""
    groups = []
    for outputs in output_groups(shifts):
        common = shifts[outputs].min(0)
        further = shifts[outputs, 0] - common[0]
        columns = np.zeros_like(whitening)
        columns[:, outputs] = whitening[:, outputs] * data.powers(further)
        left = np.concatenate([product(columns[:, outputs], CR[outputs]), columns], 1).swapaxes(
            0, 1
        )
        start = data.powers(shifts.max() - further.max() - 1)
        groups.append(Group(data.powers(common), left, start))
    return groups


def output_regressors(
    model: JointModel, groups: list[Group], whitening: np.ndarray, data: Spectra
) -> np.ndarray:
    """Whitened, `(k, m, F)`: the transients of the system and the colour, then the components."""
    structure, columns = model.structure, whitening.swapaxes(0, 1)
    rows = [group.left[: -len(whitening)] * group.start for group in groups]
    if any(structure.colour):
        channels, transients = _colour_transients(model, data)
        rows.append(columns[channels] * transients[:, None])
    for role, channel, period in sorted(structure.components):
        if role == "output_terms":
            rows.append(columns[channel] * data.waves(period)[:, None])
    return np.concatenate(rows)


def _colour_transients(model: JointModel, data: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """For each transient of the coloured noise: the output in which it shows, and its transform."""
    lag, i = np.nonzero(model.free().colour)
    early = model.structure.dynamics.shifts.max()
    return i, data.powers(early + lag - 1) / data.polynomial(model.values.colour)[i]


class Whittle:
    """One model on these spectra.

    Each fitted weight takes one degree of freedom from the residuals. They are scaled up to make
    good that loss, so the variances are unbiased, and structures can be compared.

    Attributes:
        log_likelihood: Less a constant; NaN if the model is singular.
        true_input: The mean of the true input given the measured one.
        random_input: The same without its transient, ramps and cycles.
        G: The frequency response, `(m, r, F)`.
        whitening: The inverse Cholesky factor of the covariance of the output given the input.
        response, residual: G, and the error of that prediction, both whitened.
        input_residual: The whitened input.
        weights: The number of weights for each channel of a record, on the side that has more.
        share: The share of the outputs' degrees of freedom that the weights leave.
    """

    def __init__(self, model: JointModel, spectra: Spectra) -> None:
        self.model, self.spectra = model, spectra
        with np.errstate(all="ignore"):
            log_determinant = self._form_input_density() + self._form_output_density()
            self.log_likelihood = np.nan
            if np.isfinite(log_determinant):
                self.log_likelihood = -log_determinant - self._form_residuals()

    def _form_input_density(self) -> float:
        """Form S, K and P, and return the sum of the log-determinants of S."""
        values, Vu = self.model.values, self.model.input_noise
        self._shaping = inverse(self.spectra.polynomial(values.input_polynomial))
        self._Phi = product(self._shaping * values.input_drive[:, None], adjoint(self._shaping))
        self._input_whitening, log_determinant = whitener(self._Phi + Vu[..., None])
        self._S_inverse = product(adjoint(self._input_whitening), self._input_whitening)
        self._K = times(Vu, self._S_inverse)
        self._P = product(self._K, self._Phi)
        return log_determinant

    def _form_output_density(self) -> float:
        """Form G and whiten the output. Returns the sum of the log-determinants of `G P G* + N`."""
        model, spectra = self.model, self.spectra
        A, B, C, D = model.matrices
        shifts = model.structure.dynamics.shifts
        self._R = resolvent(A, spectra.z)
        CR = times(C, self._R)
        self.G = (B.T @ CR + D[..., None]) * spectra.powers(shifts)
        N = model.output_noise[..., None]
        if any(model.structure.colour):
            self._colouring = 1 / spectra.polynomial(model.values.colour)
            coloured = model.values.colour_drive[:, None] * np.abs(self._colouring) ** 2
            N = N + np.eye(len(C))[..., None] * coloured
        self.whitening, log_determinant = whitener(sandwich(self.G, self._P) + N)
        self._groups = groups_of(CR, shifts, self.whitening, spectra)
        self.response = product(self.whitening, self.G)
        # The whitened change of both residuals for a change of the true input's mean.
        self._of_mean = np.concatenate([self._input_whitening, product(self.response, self._K)])
        return log_determinant

    def _form_residuals(self) -> float:
        """Fit the regressors, and return the energy of what they leave."""
        model = self.model
        data = self.spectra
        r = len(self._K)
        lag, j = np.nonzero(
            np.arange(max(model.structure.input_lags))[:, None] < model.structure.input_lags
        )
        transients = self._shaping.swapaxes(0, 1)[j] * data.powers(lag)[:, None]
        true, sensed = (self._input_waves(role) for role in ("true_input", "input_terms"))
        in_input = np.concatenate([transients, true, sensed])
        in_output = output_regressors(model, self._groups, self.whitening, data)
        basis = np.zeros((len(in_input) + len(in_output), *self._of_mean[:, 0].shape), complex)
        n_true = len(transients) + len(true)
        basis[: len(in_input)] = product(self._of_mean, in_input.swapaxes(0, 1)).swapaxes(0, 1)
        basis[n_true : len(in_input), r:] -= product(self.response, sensed[:, :, None])[:, :, 0]
        basis[len(in_input) :, r:] = in_output

        early = int(model.structure.dynamics.shifts.max())
        m = len(self.whitening)
        self.weights = max(len(in_input) / r, len(in_output) / m)
        self.share = self._share(len(in_output) / m + early)
        shares = np.repeat([self._share(len(in_input) / r), self.share], [r, m])
        self._scale = shares[:, None] ** -0.5
        self._regression = WeightRegression(data, basis * self._scale, self.whitening, early)

        self._open_loop = data.u  # the input without its feedback
        if model.structure.feedback:
            self._open_loop = self._open_loop - product(
                data.polynomial(model.values.feedback), data.y
            )
        residuals = product(self._of_mean, self._open_loop)
        residuals[r:] += product(self.whitening, data.y) - product(self.response, data.u)
        residuals *= self._scale[:, None]
        weights = self._regression.remove(residuals.swapaxes(0, 1))
        self.input_residual, self.residual = residuals[:r], residuals[r:]

        fitted = (weights[: len(in_input), None] * in_input)[:, :, None]
        self._input_transient, self._weights = fitted[: len(j)].sum(0), weights[len(in_input) :]
        self._open_loop = self._open_loop - fitted.sum(0)
        self.true_input = data.u - fitted[n_true:].sum(0) - product(self._K, self._open_loop)
        self.random_input = self.true_input - fitted[:n_true].sum(0)
        return float(np.vdot(residuals, residuals).real)

    def _share(self, weights: float) -> float:
        """The share of one channel's degrees of freedom that this many weights a record leave."""
        return max(
            1 - weights * len(self.spectra.records) / (2 * len(self.spectra.z)), _LEAST_SHARE
        )

    def _input_waves(self, wanted: str) -> np.ndarray:
        """The transforms of the components in one list, `(k, r, F)`."""
        rows = [np.zeros((0, *self._K.shape[1:]), complex)]
        for role, channel, period in sorted(self.model.structure.components):
            if role == wanted:
                rows.append(
                    np.eye(len(self._K))[channel, :, None] * self.spectra.waves(period)[:, None]
                )
        return np.concatenate(rows)

    def unexplained(self, in_output: np.ndarray) -> np.ndarray:
        """What the regressors leave of some whitened signals in the output, `(k, r + m, F)`."""
        signals = np.pad(in_output, ((0, 0), (len(self._K), 0), (0, 0))) * self._scale
        self._regression.remove(signals)
        return signals

    def score(self) -> ScoreAndInformation:
        """The gradient and the Fisher information in the free values."""
        changes = self._all_derivatives()
        self._regression.remove(changes.mean)
        rows, of_input = real_rows(changes.mean), self._input_values
        information = 2 * (rows @ rows.T) + changes.output @ changes.output.T
        information[of_input, of_input] += changes.input @ changes.input.T
        return ScoreAndInformation(self.gradient(changes), information)

    def gradient(self, changes: "_Derivatives | None" = None) -> np.ndarray:
        """The gradient alone. The weights are at their best, so their changes add nothing."""
        changes = changes or self._all_derivatives()
        residuals = np.concatenate([self.input_residual, self.residual])
        gradient = real_rows(changes.mean) @ real_rows(2 * residuals[None])[0]
        gradient[self._input_values] += changes.input @ _periodogram_excess(self.input_residual)
        return gradient + changes.output @ _periodogram_excess(self.residual)

    @property
    def _input_values(self) -> slice:
        """Which of the free values shape the input's density."""
        free = self.model.free()
        first = free.system.sum()
        return slice(
            first, first + free.input_polynomial.sum() + free.input_drive.sum() + free.input.sum()
        )

    def _all_derivatives(self) -> "_Derivatives":
        of_input = self._input_model_derivatives(), self._input_noise_derivatives()
        blocks = (
            self._system_derivatives(),
            *of_input,
            self._output_noise_derivatives(),
            self._feedback_derivatives(),
        )
        means = np.concatenate([block.mean for block in blocks])
        means *= self._scale
        return _Derivatives(
            means,
            np.concatenate([block.output for block in blocks]),
            np.concatenate([block.input for block in of_input]),
        )

    def _derivatives(self, mean: np.ndarray, covariance: np.ndarray) -> "_Derivatives":
        """The derivatives for values that do not change the density of the measured input."""
        both = np.zeros((len(mean), *self._of_mean[:, 0].shape), complex)
        both[:, -mean.shape[1] :] = mean
        return _Derivatives(both, _hermitian_rows(covariance), np.zeros((0, 0)))

    def _system_derivatives(self) -> "_Derivatives":
        """The derivatives for `M = [[A, B], [C, D]]`, by `dG = [C R, I] dM [R B; I]`.

        Here `R = (zI - A)^-1`. The left factor is in the groups.
        """
        B = self.model.matrices.B
        row, column = np.nonzero(self.model.free().system)
        inputs = np.concatenate([self.true_input, product(self._P, adjoint(self.response))], 1)
        changes = np.zeros(())
        for k, group in enumerate(self._groups):
            delayed = inputs * group.delay[:, None]
            driven = times(B, delayed)
            driven[:, 0] += self._weights[k * len(B) : (k + 1) * len(B)] * group.start
            right = np.concatenate([product(self._R, driven), delayed])
            changes = changes + group.left[row, :, None] * right[column, None]
        return self._derivatives(changes[:, :, 0], changes[:, :, 1:] + adjoint(changes[:, :, 1:]))

    def _input_model_derivatives(self) -> "_Derivatives":
        """The derivatives for the true input's autoregression.

        Each of its values changes the spectrum `Phi` by `left right + (left right)*`.
        """
        free, r = self.model.free(), len(self._K)
        lag, i, j = np.nonzero(free.input_polynomial)
        delayed = -self.spectra.powers(lag)[:, None]
        seen = product(self._of_mean, self._shaping)
        weighted = product(self._S_inverse, self._open_loop)
        targets = np.concatenate([weighted, adjoint(self._of_mean)], 1)
        of_source = product(adjoint(self._shaping), targets)
        right = np.concatenate(
            [delayed * product(self._Phi, targets)[j], of_source[free.input_drive] / 2]
        )
        channels = np.r_[i, np.flatnonzero(free.input_drive)]
        left = seen.swapaxes(0, 1)[channels]
        mean = np.zeros_like(left)
        mean[:, r:] = (
            left[:, r:] * right[:, :1] + right[:, 1 + r :].conj() * of_source[channels, :1]
        )
        mean[: len(lag)] += left[: len(lag)] * delayed * self._input_transient[j]
        of_input = left[:, :r, None] * right[:, None, 1 : 1 + r]
        of_output = left[:, r:, None] * right[:, None, 1 + r :]
        return _Derivatives(mean, *(_hermitian_rows(z + adjoint(z)) for z in (of_output, of_input)))

    def _input_noise_derivatives(self) -> "_Derivatives":
        parts = self.model.input_pattern.parts
        kept = self.response - self._of_mean[len(self._K) :]
        targets = np.concatenate([-product(self._S_inverse, self._open_loop), adjoint(kept)], 1)
        changes = _sum_of_parts(kept, parts, targets)
        of_input = _sum_of_parts(self._input_whitening, parts, adjoint(self._input_whitening))
        result = self._derivatives(changes[:, :, 0], changes[:, :, 1:])
        return result._replace(input=_hermitian_rows(of_input))

    def _output_noise_derivatives(self) -> "_Derivatives":
        """The derivatives for the output's noise. Only the colour's transient moves the mean."""
        free = self.model.free()
        values = self.model.values
        data = self.spectra
        changes = _sum_of_parts(
            self.whitening, self.model.output_pattern.parts, adjoint(self.whitening)
        )
        means = np.zeros_like(changes[:, 0])
        lag, i = np.nonzero(free.colour)
        if len(lag):
            shape = np.abs(self._colouring) ** 2
            slopes = -data.powers(lag) * self._colouring[i]
            powers = 2 * slopes.real * values.colour_drive[i, None] * shape[i]
            powers = np.concatenate([powers, shape[free.colour_drive]])[:, None, None]
            columns = self.whitening.swapaxes(0, 1)[np.r_[i, np.flatnonzero(free.colour_drive)]]
            outer = columns[:, :, None] * columns[:, None].conj()
            weights = self._weights[len(self._groups) * len(self._R) :][: len(lag)]
            _, transforms = _colour_transients(self.model, data)
            transient = (i[:, None] == i) @ (weights * transforms)
            columns[: len(lag)] *= (slopes * transient)[:, None]
            columns[len(lag) :] = 0
            changes = np.concatenate([changes, powers * outer])
            means = np.concatenate([means, columns])
        return self._derivatives(means, changes)

    def _feedback_derivatives(self) -> "_Derivatives":
        """Each coefficient of the feedback adds an earlier output to the true input's mean."""
        lag, i, j = np.nonzero(self.model.free().feedback)
        delayed = self.spectra.powers(lag) * self.spectra.y[j, 0]
        mean = self._of_mean.swapaxes(0, 1)[i] * delayed[:, None]
        return self._derivatives(mean, np.zeros((len(lag), *self.whitening.shape)))


class _Derivatives(NamedTuple):
    """The derivatives of the whitened means and covariances, with one row for each value."""

    mean: np.ndarray  # (values, r + m, F)
    output: np.ndarray  # the covariance of the output given the input, as `_hermitian_rows`
    input: np.ndarray  # that of the input


def _sum_of_parts(left: np.ndarray, parts: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left part right` for each of some constant matrices that are mostly zero."""
    products = np.zeros((len(parts), len(left), *right.shape[1:]), complex)
    for k, i, j in np.argwhere(parts):
        products[k] += parts[k, i, j] * left[:, i, None] * right[j]
    return products


def _hermitian_rows(stack: np.ndarray) -> np.ndarray:
    """Each item as a real vector, so that dot products are traces of the matrices' products."""
    return (stack.real + stack.imag).reshape(len(stack), math.prod(stack.shape[1:]))


def _periodogram_excess(residual: np.ndarray) -> np.ndarray:
    """By how much the whitened periodogram exceeds its expectation, as `_hermitian_rows`."""
    excess = residual * adjoint(residual) - np.eye(len(residual))[..., None]
    return _hermitian_rows(excess[None])[0]
