"""A `Ranking` of error terms in the frequency domain, which runs in NumPy at any size of model.

For a known system the equation error `E = Y - G U` is stationary noise, plus the responses to the
unknown starts, which are fitted by least squares. Its Fourier coefficients are then independent
(Whittle, The analysis of multiple stationary time series, 1953). The frequencies lie halfway
between the usual ones. None is zero, so integrators and drifts stay finite, and offsets still show.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy.fft

from eivjax.learning.backend import Array, jacobian
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.search.lbfgs import minimise
from eivjax.learning.search.loss import Evaluation, LossFunction
from eivjax.learning.search.start import best_guess
from eivjax.model.noise import Noise, joint_covariance
from eivjax.model.systems import DifferenceEquation, StateSpace, System
from eivjax.model.terms import Coloured, Cycle, Drift, Term, term_channels
from eivjax.sensors.augmentation import full_matrices

_FEWEST_SAMPLES, _MOST_ENTRIES = 500, 2**24
_BAND = 0.01  # while a candidate is fitted, frequencies within this share are averaged
_LOOSELY, _STEPS = 1e-4, 200  # a fit ends with so much log-likelihood left to gain
_DEPENDENT = 1e-9  # a singular value of regressors of unit length that counts as zero


class _Source(NamedTuple):
    """One channel of a term. It adds `variance * |shaping|^2 * column column*` to the spectrum."""

    place: tuple[str, int, int]  # its list, its number there, and its channel
    term: Term
    column: np.ndarray  # (F, m)
    shaping: np.ndarray  # (F,)
    variance: float


class _Frequencies(NamedTuple):
    """Some frequencies, and the response of the equation error to each white noise there."""

    z: np.ndarray  # (F,)
    columns: np.ndarray  # (F, m, r + m + q), for the input, the output and the disturbance

    def white_spectrum(self, noise: Noise) -> np.ndarray:
        """`(F, m, m)`, for a noise in full."""
        m, r = noise.cross.shape  # type: ignore[union-attr]
        V = np.zeros((self.columns.shape[-1],) * 2)
        V[: r + m, : r + m] = joint_covariance(noise.input, noise.output, noise.cross, r, m, np)
        V[r + m :, r + m :] = 0 if noise.disturbance is None else noise.disturbance
        return self.columns @ V @ _adjoint(self.columns)

    def sources(self, noise: Noise, inputs: int) -> Iterator[_Source]:
        """Each channel of each error term."""
        for role, first in (("input_terms", 0), ("output_terms", inputs)):
            width = self.columns.shape[1] if role == "output_terms" else inputs
            for i, term in enumerate(getattr(noise, role)):
                for index, channel in enumerate(term_channels(term, width, role, role)):
                    shaping, variance = 0 * self.z, 0.0
                    if isinstance(term, Coloured | Drift):
                        shaping = 1 / np.polyval(_polynomial(term, index)[::-1], self.z.conj())
                        variance = float(_of_channel(term.variance, index, 0))
                    column = self.columns[..., first + channel]
                    yield _Source((role, i, channel), term, column, shaping, variance)


class _FittedStarts(NamedTuple):
    """The records, once the responses to a model's unknown starts are fitted."""

    white: np.ndarray  # (F, m, m), what whitens the equation error
    residual: np.ndarray  # (records, F, m), whitened
    weights: np.ndarray  # (records, regressors)
    undetermined: int

    @property
    def log_likelihood(self) -> float:
        """Less a constant, and less the half that each weight gains by chance."""
        pivots = np.diagonal(self.white, axis1=1, axis2=2).real
        fitted = self.weights.shape[1] - self.undetermined
        each = 2 * np.log(pivots).sum() - fitted / 2
        return float(len(self.residual) * each - np.sum(np.abs(self.residual) ** 2))


class SpectralRanking:
    """The `Ranking` for long, complete records of a constant discrete system that does not grow."""

    def __init__(self, objective: Objective, report: Callable[[float], None]) -> None:
        system, noise, _ = objective.parameters.outline_model()
        system = _state_space(system)
        A, B, C, D, G, H = (
            np.asarray(M, float) for M in full_matrices(system, noise.disturbance is not None)
        )
        records, self._report = objective.records, report
        self._batch, self._length, self._inputs = records.batch, records.y.shape[-2], B.shape[1]
        z = np.exp(2j * np.pi * (np.arange(self._length // 2) + 0.5) / self._length)
        self._CR = C @ np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A)
        identity = np.broadcast_to(np.eye(len(C)), (len(z), len(C), len(C)))
        columns = np.concatenate([-self._CR @ B - D, identity, self._CR @ G + H], -1)
        self._grid = _Frequencies(z, columns)
        u, y = (self._to_frequency(np.asarray(signal, float)) for signal in (records.u, records.y))
        error = y + (columns[..., : self._inputs] @ u[..., None])[..., 0]
        self._error = error.reshape(-1, *error.shape[-2:])

        edges = [0]
        while edges[-1] < len(z):
            edges.append(min(edges[-1] + 1 + 2 * int(_BAND * edges[-1] / 2), len(z)))
        self._edges = np.array(edges)
        middle = (self._edges[:-1] + self._edges[1:]) // 2
        self._bands = _Frequencies(z[middle], columns[middle])

    @staticmethod
    def suits(objective: Objective, given: dict[str, tuple[Term, ...]]) -> bool:
        """Whether this ranking holds for these records, with these terms and any further errors."""
        (system, noise, _), records = objective.parameters.outline_model(), objective.records
        if not isinstance(system, StateSpace | DifferenceEquation) or given.get("true_input"):
            return False
        parts = [noise] if isinstance(system, DifferenceEquation) else [system, noise]
        signals, length = (records.u, records.y), records.y.shape[-2]
        cycles = [term for listed in given.values() for term in listed if isinstance(term, Cycle)]
        if (
            any(np.ndim(M) > 2 for M in jax.tree.leaves(parts))
            or not all(
                isinstance(signal, np.ndarray) and np.isfinite(signal).all() for signal in signals
            )
            or any(cycle.variance is None or np.any(cycle.variance) for cycle in cycles)
        ):
            return False
        A = np.asarray(_state_space(system).A, float)
        is_bounded = np.abs(np.linalg.eigvals(A)).max(initial=0) < 1 + 1 / length
        return bool(is_bounded and _FEWEST_SAMPLES <= length < _MOST_ENTRIES / max(A.size, 1))

    def fit(self, objective: Objective, starts: np.ndarray) -> tuple[Array, float]:
        """Fit the unknown starts and the noise in turn."""
        point, layout = starts[0], objective.parameters.layout
        try:
            for _ in range(2 * bool(objective.parameters.names)):
                loss = self._loss(objective, self._regression(objective, point))
                guess = best_guess(loss, starts, layout)[0]
                limits = np.asarray(_LOOSELY), np.asarray(_STEPS)
                point = minimise(
                    loss, guess.point, np.diag(guess.widths), guess.size, *limits
                ).point
                starts = np.asarray(point)[None]
            return point, self._regression(objective, point).log_likelihood
        except np.linalg.LinAlgError:  # the model leaves an output without noise
            return point, -np.inf

    def innovations(self, objective: Objective, point: Array) -> np.ndarray:
        """The whitened residual, which is white noise if the model is right."""
        return self._to_time(self._regression(objective, point).residual)

    def input_bias(self, objective: Objective, point: Array) -> Array | None:
        """What Wiener's filter gives of each term, with its fitted start."""
        found, noise = self._regression(objective, point), _noise_at(objective, point)
        weighted = (_adjoint(found.white) @ found.residual[..., None])[..., 0]
        bias = np.zeros((*weighted.shape[:2], self._inputs), complex)
        weights = found.weights[:, self._CR.shape[-1] :]
        for source in self._grid.sources(noise, self._inputs):
            role, _, channel = source.place
            if role == "input_terms":
                starts = self._starts(source)
                of_starts, weights = np.split(weights, [starts.shape[1]], axis=1)
                power = source.variance * np.abs(source.shaping) ** 2
                bias[..., channel] += power * (source.column.conj() * weighted).sum(-1)
                bias[..., channel] += of_starts @ starts.T
        return self._to_time(bias)

    def undetermined(self, objective: Objective, point: Array) -> np.ndarray:
        """Those whose responses repeat others."""
        return np.array(self._regression(objective, point).undetermined)

    def _to_frequency(self, signal: np.ndarray) -> np.ndarray:
        turned = signal * np.exp(-1j * np.pi * np.arange(self._length) / self._length)[:, None]
        return scipy.fft.fft(turned, axis=-2, norm="ortho")[..., : self._length // 2, :]

    def _to_time(self, coefficients: np.ndarray) -> np.ndarray:
        turned = scipy.fft.ifft(coefficients, self._length, axis=-2, norm="ortho")
        signal = turned * np.exp(1j * np.pi * np.arange(self._length) / self._length)[:, None]
        return 2 * signal.real.reshape(*self._batch, *signal.shape[-2:])

    def _starts(self, source: _Source) -> np.ndarray:
        """`(F, k)`: the transforms of what a term's unknown start can add to it."""
        term, time = source.term, np.arange(self._length)[:, None]
        if isinstance(term, Coloured):
            return source.shaping[:, None] / self._grid.z[:, None] ** np.arange(term.order or 0)
        if isinstance(term, Cycle):
            angles = 2 * np.pi * time * np.arange(1, term.harmonics + 1) / float(term.period)
            return self._to_frequency(np.hstack([np.cos(angles), np.sin(angles)]))
        return self._to_frequency((time / self._length) ** np.arange(getattr(term, "order", 1)))

    def _regression(self, objective: Objective, point: Array) -> _FittedStarts:
        noise = _noise_at(objective, point)
        sources = list(self._grid.sources(noise, self._inputs))
        spectrum = self._grid.white_spectrum(noise) + sum(map(_spectrum, sources))
        white = np.linalg.inv(np.linalg.cholesky(spectrum))
        regressors = [self._CR * self._grid.z[:, None, None]]
        regressors += [
            source.column[..., None] * self._starts(source)[:, None] for source in sources
        ]
        X, errors = white @ np.concatenate(regressors, -1), (white @ self._error[..., None])[..., 0]
        rows = np.concatenate([X.real, X.imag]).reshape(2 * errors[0].size, -1)
        sizes = np.maximum(np.linalg.norm(rows, axis=0), np.finfo(float).tiny)
        targets = np.concatenate([errors.real, errors.imag], 1).reshape(len(errors), -1)
        weights, _, rank, _ = np.linalg.lstsq(rows / sizes, targets.T, rcond=_DEPENDENT)
        weights = weights.T / sizes
        residual = errors - np.moveaxis(X @ weights.T, -1, 0)
        return _FittedStarts(white, residual, weights, len(sizes) - int(rank))

    def _loss(self, objective: Objective, found: _FittedStarts) -> LossFunction:
        """Minus the log-likelihood of that residual, averaged over bands of frequencies."""
        parameters, bands = objective.parameters, self._bands
        assert isinstance(parameters, NoiseParameters)
        errors = np.linalg.solve(found.white, np.moveaxis(found.residual, 0, -1))
        periodogram = np.add.reduceat(errors @ _adjoint(errors), self._edges[:-1])
        counts, linear = np.diff(self._edges) * errors.shape[-1], parameters.linear
        units = np.eye(linear + 1, len(parameters.names), k=-1)  # no entries, then each white one
        fixed, *parts = (
            bands.white_spectrum(parameters.model(unit).in_full().noise) for unit in units
        )
        white_parts = np.reshape(parts, (linear, *fixed.shape)) - fixed

        def evaluate(point: Array) -> Evaluation:
            entries = parameters.entries(point)
            listed = bands.sources(parameters.model(entries).noise, self._inputs)
            sources = {source.place: source for source in listed}
            S = fixed + np.tensordot(entries[:linear], white_parts, 1)
            S = S + sum(map(_spectrum, sources.values()))
            determinants = np.linalg.det(S).real if S.shape[1] > 1 else S[:, 0, 0].real
            if not np.all((determinants > 0) & np.isfinite(determinants)):
                return Evaluation.of(np.inf, 0 * point)
            inverse = np.linalg.inv(S) if S.shape[1] > 1 else 1 / S
            value = counts @ np.log(determinants) + np.vdot(inverse, periodogram).real
            # The slopes of the log determinant and of the cost by each band's spectrum.
            by_S = np.array([counts[:, None, None] * inverse, -inverse @ periodogram @ inverse])
            slopes = [np.einsum("sfij,kfji->sk", by_S, white_parts).real]
            for free in parameters.terms.open:
                source = sources[free.role, free.term, free.channel]
                along = np.einsum("fi,sfij,fj->sf", source.column.conj(), by_S, source.column).real
                along = along * np.abs(source.shaping) ** 2
                if free.field == "variance":
                    slopes.append(along.sum(1, keepdims=True))
                else:
                    lags = np.arange(1, free.order + 1)
                    late = source.shaping[:, None] / bands.z[:, None] ** lags
                    slopes.append(2 * source.variance * along @ late.real)
            of_determinant, of_cost = (
                np.hstack(slopes) * np.r_[np.ones(linear), parameters.terms.units]
            )
            to_point, by_entries = jacobian(parameters.entries, point), of_determinant + of_cost
            return Evaluation(
                value=np.asarray(value),
                gradient=by_entries @ to_point,
                entry_gradient=by_entries,
                determinant_gradient=of_determinant,
                shares=point * (of_determinant @ to_point),
                log_likelihood=np.asarray(-value),
            )

        return LossFunction(
            evaluate, 2.0 * self._error.size, float(np.finfo(float).eps), self._report
        )


def _state_space(system: System) -> StateSpace:
    system = system.to_state_space() if isinstance(system, DifferenceEquation) else system
    assert isinstance(system, StateSpace)
    return system


def _noise_at(objective: Objective, point: Array) -> Noise:
    return objective.model(objective.parameters.entries(point)).noise


def _of_channel(values: Array | None, index: int, rank: int) -> np.ndarray:
    """A term's values for one channel, where they have this rank if all channels share them."""
    array = np.asarray(values, float)
    return array[index] if array.ndim > rank else array


def _polynomial(term: Coloured | Drift, index: int) -> np.ndarray:
    """What turns the term into white noise, lag 0 first."""
    if isinstance(term, Drift):
        return np.poly(np.ones(term.order))
    return np.r_[1, -_of_channel(term.coefficients, index, 1)]


def _spectrum(source: _Source) -> np.ndarray:
    column = source.column * source.shaping[:, None]
    return source.variance * column[:, :, None] * column[:, None].conj()


def _adjoint(stack: np.ndarray) -> np.ndarray:
    return stack.swapaxes(-1, -2).conj()
