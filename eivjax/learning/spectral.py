"""The likelihood of a noise in the frequency domain, which is quick in NumPy for any terms.

For a known system the equation error `E = Y - G U` is stationary noise, plus the responses to the
unknown starts and to the missing values, which are fitted by least squares. Its Fourier
coefficients are then independent (Whittle, The analysis of multiple stationary time series, 1953).
An input whose true value has a prior is a further row beside `E`. The frequencies lie halfway
between the usual ones. None is zero, so integrators and drifts stay finite, and offsets still show.

This likelihood is an approximation. It ranks candidate terms, and starts the exact search.

Shapes: `F` frequencies, `p` rows (the outputs, then those inputs), and `R` records.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from eivjax.learning.arrays import Array, jacobian
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.search.loss import Evaluation, LossFunction
from eivjax.learning.search.maximum import maximise, second_maxima
from eivjax.learning.search.start import SearchStart, best_start
from eivjax.model.noise import TERM_LISTS, Noise, joint_covariance
from eivjax.model.resolved import system_matrices, varies_in_time
from eivjax.model.systems import DifferenceEquation, StateSpace
from eivjax.model.terms import Coloured, Cycle, Drift, Term, term_channels

_FEWEST_SAMPLES, _MOST_ENTRIES = 500, 2**24
_MOST_MISSING = 0.1  # as a share of the equations
_MOST_GAP_PRODUCTS = 2**28  # the multiplications that fitting the missing values may take
_BAND = 0.01  # While a noise is fitted, the frequencies within this share are averaged.
_MOST_ROUNDS, _STEPS_A_ROUND = 8, 25
MOST_STEPS = _MOST_ROUNDS * _STEPS_A_ROUND
_SETTLED = 0.3  # A round that changes the log-likelihood by less is the last.
_DEPENDENT = 1e-9  # a singular value of regressors of unit length that counts as zero
_LEAST_CURVATURE = 1e-3  # relative; a flatter direction would send the exact search far away


class _Source(NamedTuple):
    """One channel of a term. It adds `variance * |shaping|^2 * column column*` to the spectrum."""

    role: str  # the list that the term is in
    number: int  # its place in that list
    channel: int
    term: Term
    column: np.ndarray  # (F, p)
    shaping: np.ndarray  # (F,)
    variance: float


class _Frequencies(NamedTuple):
    """Some frequencies, and the response of the rows to each noise there."""

    z: np.ndarray  # (F,)
    input: np.ndarray  # (F, p, r), to an error of the input
    output: np.ndarray  # (F, p, m)
    disturbance: np.ndarray  # (F, p, q)
    true_input: np.ndarray  # (F, p, r)

    def white_spectrum(self, noise: Noise) -> np.ndarray:
        """The spectrum `(F, p, p)` of the white part of a noise in full."""
        r, m = self.input.shape[-1], self.output.shape[-1]
        measured = np.concatenate([self.input, self.output], -1)
        assert noise.cross is not None
        V = joint_covariance(noise.input, noise.output, noise.cross, r, m)
        spectrum = measured @ V @ _adjoint(measured)
        if noise.disturbance is None:
            return spectrum
        return spectrum + self.disturbance @ noise.disturbance @ _adjoint(self.disturbance)

    def sources(self, noise: Noise) -> Iterator[_Source]:
        """Each channel of each term."""
        responses = self.input, self.output, self.true_input
        for role, columns in zip(TERM_LISTS, responses, strict=True):
            for i, term in enumerate(getattr(noise, role)):
                for index, channel in enumerate(term_channels(term, columns.shape[-1], role, role)):
                    shaping, variance = 0 * self.z, 0.0
                    if isinstance(term, Coloured | Drift):
                        shaping = 1 / np.polyval(_polynomial(term, index)[::-1], self.z.conj())
                        variance = float(_of_channel(term.variance, index, 0))
                    yield _Source(role, i, channel, term, columns[..., channel], shaping, variance)


class SpectralResidual(NamedTuple):
    """The records under one noise, once the unknown starts and the missing values are fitted."""

    whitening: np.ndarray  # (F, p, p), the inverse of a root of the spectrum
    values: np.ndarray  # (R, F, p), whitened
    weights: np.ndarray  # (R, regressors), the fitted starts
    undetermined: np.ndarray  # (R,), how many of those the record leaves open
    counts: np.ndarray  # (F,), the records, less the share that the missing values use up
    log_likelihood: float  # less a constant, and less what the fitted starts gain by chance
    # The fitted start of a `Coloured` rings on, so a change `d` of the entries also changes the
    # residual. That adds `slope @ d + d @ curvature @ d / 2` to the loss, by Gauss and Newton.
    entries: np.ndarray  # (k,)
    slope: np.ndarray  # (k,)
    curvature: np.ndarray  # (k, k)


def suits(objective: Objective) -> bool:
    """Whether the records are long and nearly complete, and the system constant and bounded."""
    (system, noise, _), records = objective.outline, objective.records
    if not isinstance(objective.parameters, NoiseParameters):
        return False
    if not isinstance(system, StateSpace | DifferenceEquation):
        return False
    if not (isinstance(records.u, np.ndarray) and isinstance(records.y, np.ndarray)):
        return False
    terms = [term for role in TERM_LISTS for term in getattr(noise, role)]
    if any(isinstance(term, Cycle) and np.any(term.variance) for term in terms):
        return False
    if varies_in_time(system, noise):
        return False
    (length, m), n, r = records.y.shape[-2:], system.n_states, system.n_inputs
    count, width = math.prod(records.batch), objective.augmentation.size + r + m
    if length < _FEWEST_SAMPLES or length * width * max(n, r + m, count) > _MOST_ENTRIES:
        return False
    signals = _side_by_side(objective)
    missing = np.isnan(signals).sum((1, 2))
    if missing.max() > _MOST_MISSING * length * m or np.isinf(signals).any():
        return False
    if length * (r + m) * np.sum(missing**2) > _MOST_GAP_PRODUCTS:
        return False
    A, *_ = system_matrices(system, False, float)
    return bool(np.isfinite(A).all() and np.all(np.abs(np.linalg.eigvals(A)) < 1 + 1 / length))


class SpectralLikelihood:
    """The transformed records of an objective that `suits`.

    They serve every objective that differs from it in its terms alone, if the same inputs have a
    prior.
    """

    def __init__(
        self, objective: Objective, report: Callable[[float], None] = lambda loss: None
    ) -> None:
        system, noise, _ = objective.outline
        matrices = system_matrices(system, noise.disturbance is not None, float)
        A, B, C, D, G, H = map(np.asarray, matrices)
        signals = _side_by_side(objective)
        described = list(objective.augmentation.observed)
        self._batch, self._length, self._report = objective.records.batch, signals.shape[1], report
        z = np.exp(2j * np.pi * (np.arange(self._length // 2) + 0.5) / self._length)

        # The rows are the equation errors, and then the inputs that have a prior.
        (m, r), p = D.shape, len(D) + len(described)
        to_errors = np.eye(p, m)
        to_inputs = np.eye(p)[:, m:] @ np.eye(r)[described]
        resolvent = to_errors @ C @ np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A)
        self._of_state = resolvent * z[:, None, None]
        self._grid = grid = _Frequencies(
            z,
            input=to_inputs - resolvent @ B - to_errors @ D,
            output=np.broadcast_to(to_errors, (len(z), p, m)),
            disturbance=resolvent @ G + to_errors @ H,
            true_input=np.broadcast_to(to_inputs, (len(z), p, r)),
        )
        self._of_signals = np.concatenate([grid.input, grid.output], -1)
        missing = np.isnan(signals)
        coefficients = self._to_frequency(np.where(missing, 0, signals))
        self._rows = (self._of_signals @ coefficients[..., None])[..., 0]
        self._groups: dict[tuple[int, ...], list[int]] = {}  # the records that have the same gaps
        for record, mask in enumerate(missing):
            self._groups.setdefault(tuple(np.flatnonzero(mask).tolist()), []).append(record)

        edges = [0]
        while edges[-1] < len(z):
            edges.append(min(edges[-1] + 1 + 2 * int(_BAND * edges[-1] / 2), len(z)))
        self._edges = np.array(edges)
        middle = (self._edges[:-1] + self._edges[1:]) // 2
        self._bands = _Frequencies._make(field[middle] for field in grid)

    def maximum(
        self, objective: Objective, starts: np.ndarray
    ) -> tuple[SearchStart, SpectralResidual]:
        """Fit the noise and the unknowns in turn, at first from each row of `starts`.

        This raises `LinAlgError` for a model that leaves some output without noise.
        """
        first = self.residual(objective, starts[0])
        layout = objective.parameters.layout
        # A parabola about one start says nothing of the others.
        first = first._replace(slope=0 * first.slope, curvature=0 * first.curvature)
        best = best_start(self.loss_function(objective, first), starts, layout)
        residual = self.residual(objective, best.guess.point)
        for _ in range(_MOST_ROUNDS):
            loss = self.loss_function(objective, residual)
            start = best_start(loss, best.guess.point[None], layout)
            optimum = maximise(loss, start.guess, _STEPS_A_ROUND)
            following = self.residual(objective, optimum.point)
            gain = following.log_likelihood - residual.log_likelihood
            if gain > -_SETTLED:
                best = start._replace(guess=start.guess._replace(point=optimum.point))
                residual = following
            if not gain > _SETTLED:
                break
        return best, residual

    def search_start(self, objective: Objective, starts: np.ndarray) -> SearchStart:
        """The `maximum`, with what else an exact search from there can use."""
        start, residual = self.maximum(objective, starts)
        loss = self.loss_function(objective, residual)
        optimum = maximise(loss, start.guess, _STEPS_A_ROUND)
        eigenvalues = optimum.curvature.eigenvalues
        if not np.isfinite(eigenvalues).all():
            return start
        safe = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
        return start._replace(
            curvature=optimum.curvature._replace(eigenvalues=safe),
            untried=second_maxima(loss, optimum, objective.parameters.layout),
        )

    def residual(self, objective: Objective, point: Array) -> SpectralResidual:
        """Whiten the rows by the noise at this point, and fit the unknowns by least squares."""
        entries = np.asarray(objective.parameters.entries(point))
        noise = objective.model(entries).noise
        sources = list(self._grid.sources(noise))
        spectrum = self._grid.white_spectrum(noise) + sum(map(_spectrum, sources))
        whitening = np.linalg.inv(np.linalg.cholesky(spectrum))
        if not np.isfinite(whitening).all():
            raise np.linalg.LinAlgError("The spectrum is not finite.")
        of_terms = [source.column[..., None] * self._starts(source)[:, None] for source in sources]
        responses = whitening @ np.concatenate([self._of_state, *of_terms], -1)
        ends = np.cumsum([part.shape[-1] for part in (self._of_state, *of_terms)])
        coloured = [
            (source, slice(*ends[i : i + 2]))
            for i, source in enumerate(sources)
            if isinstance(source.term, Coloured) and source.term.order
        ]
        regressors = _real_rows(responses)
        targets = _real_rows(whitening @ np.moveaxis(self._rows, 0, -1))
        sizes = _lengths(regressors)

        R, F, p = self._rows.shape
        pivots = np.diagonal(whitening, axis1=1, axis2=2).real
        weights = np.zeros((R, len(sizes)))
        ranks = np.zeros(R, int)
        counts = np.full(F, float(R))
        slope, curvature = np.zeros(len(entries)), np.zeros((len(entries),) * 2)
        log_norm = 2 * R * np.log(pivots).sum()
        for places, records in self._groups.items():
            gaps, log_volume = self._span_of_gaps(whitening, places)
            span, strengths, axes = _decomposed(_without(gaps, regressors / sizes))
            rest, root = _without(gaps, targets[:, records]), axes.T / strengths
            solution = root @ (span.T @ rest)
            weights[records], ranks[records] = solution.T / sizes, len(strengths)
            targets[:, records] = _without(span, rest)
            counts -= len(records) * np.sum(gaps**2, 1).reshape(2, F, p).mean((0, 2))
            log_norm -= len(records) * (log_volume + len(strengths) / 2)
            log_norm -= sum(_price_of_start(solution[at], root[at]) for _, at in coloured)
            for record in records if coloured else ():
                ringing = self._ringing(objective, coloured, responses * weights[record])
                J = _without(span, _without(gaps, ringing))
                slope = slope - 2 * targets[:, record] @ J
                curvature = curvature + 2 * J.T @ J
        real, imaginary = targets.T.reshape(R, 2, F, p).swapaxes(0, 1)
        return SpectralResidual(
            whitening,
            values=real + 1j * imaginary,
            weights=weights,
            undetermined=len(sizes) - ranks,
            counts=counts,
            log_likelihood=float(log_norm - np.sum(targets**2)),
            entries=entries,
            slope=slope,
            curvature=curvature,
        )

    def innovations(self, objective: Objective, point: Array) -> np.ndarray:
        """The whitened residual `(..., T, p)`, which is white noise if the model is right."""
        return self._to_time(self.residual(objective, point).values)

    def input_bias(self, objective: Objective, point: Array) -> np.ndarray:
        """The input's error terms `(..., T, r)`: what Wiener's filter gives, plus their starts."""
        found = self.residual(objective, point)
        noise = objective.model(found.entries).noise
        weighted = (_adjoint(found.whitening) @ found.values[..., None])[..., 0]
        bias = np.zeros((*weighted.shape[:-1], self._grid.input.shape[-1]), complex)
        weights = found.weights[:, self._of_state.shape[-1] :]
        for source in self._grid.sources(noise):
            if source.role == "input_terms":
                starts = self._starts(source)
                of_starts, weights = np.split(weights, [starts.shape[1]], axis=1)
                power = source.variance * np.abs(source.shaping) ** 2
                bias[..., source.channel] += power * (source.column.conj() * weighted).sum(-1)
                bias[..., source.channel] += of_starts @ starts.T
        return self._to_time(bias)

    def loss_function(self, objective: Objective, residual: SpectralResidual) -> LossFunction:
        """Minus the log-likelihood of a residual as the noise varies, over bands of frequencies."""
        parameters, bands = objective.parameters, self._bands
        assert isinstance(parameters, NoiseParameters)
        errors = np.linalg.solve(residual.whitening, np.moveaxis(residual.values, 0, -1))
        periodogram, counts = (
            np.add.reduceat(each, self._edges[:-1])
            for each in (errors @ _adjoint(errors), residual.counts)
        )
        linear = parameters.linear
        units = np.eye(linear + 1, len(parameters.names), k=-1)  # no entries, then each white one
        fixed, *parts = (
            bands.white_spectrum(parameters.model(unit).in_full().noise) for unit in units
        )
        white_parts = np.reshape(parts, (linear, fixed.size)) - fixed.ravel()
        entry_units = np.r_[np.ones(linear), parameters.terms.units]

        def evaluate(point: Array) -> Evaluation:
            entries = parameters.entries(point)
            listed = bands.sources(parameters.model(entries).noise)
            sources = {(source.role, source.number, source.channel): source for source in listed}
            S = fixed + (entries[:linear] @ white_parts).reshape(fixed.shape)
            S = S + sum(map(_spectrum, sources.values()))
            determinants = np.linalg.det(S).real if S.shape[1] > 1 else S[:, 0, 0].real
            if not np.all((determinants > 0) & np.isfinite(determinants)):
                return Evaluation.of(np.inf, 0 * point)
            inverse = np.linalg.inv(S) if S.shape[1] > 1 else 1 / S
            value = counts @ np.log(determinants) + np.vdot(inverse, periodogram).real
            # The slopes of the log determinant and of the cost by each band's spectrum.
            by_S = np.array([counts[:, None, None] * inverse, -inverse @ periodogram @ inverse])
            slopes = [(by_S.reshape(2, -1).conj() @ white_parts.T).real]
            for free in parameters.terms.open:
                source = sources[free.role, free.term, free.channel]
                along = np.einsum("fi,sfij,fj->sf", source.column.conj(), by_S, source.column).real
                along = along * np.abs(source.shaping) ** 2
                if free.field == "variance":
                    slopes.append(along.sum(1, keepdims=True))
                else:
                    late = _slopes_of_log_shaping(source, bands.z)
                    slopes.append(2 * source.variance * along @ late.real)
            of_determinant, of_cost = np.hstack(slopes) * entry_units
            change = entries - residual.entries
            value += (residual.slope + residual.curvature @ change / 2) @ change
            of_cost = of_cost + residual.slope + residual.curvature @ change
            to_point = jacobian(parameters.entries, point)
            by_entries = of_determinant + of_cost
            return Evaluation(
                value=np.asarray(value),
                gradient=by_entries @ to_point,
                entry_gradient=by_entries,
                determinant_gradient=of_determinant,
                shares=point * (of_determinant @ to_point),
                log_likelihood=np.asarray(-value),
            )

        samples, eps = 2.0 * self._rows.size, float(np.finfo(float).eps)
        return LossFunction(evaluate, samples, eps, self._report, is_costly=True).remembering()

    def _ringing(
        self, objective: Objective, coloured: list[tuple[_Source, slice]], fitted: np.ndarray
    ) -> np.ndarray:
        """How the responses to the starts change with the entries, `(2 F p, k)`.

        `fitted` is `(F, p, regressors)`, and each coloured source comes with its columns there.
        """
        assert isinstance(objective.parameters, NoiseParameters)
        slopes = np.zeros((*fitted.shape[:-1], len(objective.parameters.names)), complex)
        places = {
            (free.role, free.term, free.channel): where
            for free, where in objective.parameters.coefficient_places()
        }
        for source, columns in coloured:
            if (where := places.get((source.role, source.number, source.channel))) is not None:
                late = _slopes_of_log_shaping(source, self._grid.z)[:, None]
                slopes[..., where] = fitted[..., columns].sum(-1, keepdims=True) * late
        return _real_rows(slopes)

    def _span_of_gaps(
        self, whitening: np.ndarray, places: tuple[int, ...]
    ) -> tuple[np.ndarray, float]:
        """An orthonormal basis of what missing values can add to the whitened rows.

        `places` are flat indices into `(T, r + m)`. The second result is the log volume that those
        values span, which integrating over them takes from the log-likelihood.
        """
        times, channels = np.divmod(np.array(places, int), self._of_signals.shape[-1])
        impulses = self._grid.z[:, None] ** -times
        effects = _real_rows(whitening @ self._of_signals[..., channels] * impulses[:, None])
        sizes = _lengths(effects)
        basis, strengths, _ = _decomposed(effects / sizes)
        return basis, np.log(sizes).sum() + np.log(strengths).sum()

    def _starts(self, source: _Source) -> np.ndarray:
        """`(F, k)`: the transforms of what a term's unknown start can add to it."""
        term, time = source.term, np.arange(self._length)[:, None]
        if isinstance(term, Coloured):
            return source.shaping[:, None] / self._grid.z[:, None] ** np.arange(term.order or 0)
        if isinstance(term, Cycle):
            angles = 2 * np.pi * time * np.arange(1, term.harmonics + 1) / float(term.period)
            return self._to_frequency(np.hstack([np.cos(angles), np.sin(angles)]))
        return self._to_frequency((time / self._length) ** np.arange(getattr(term, "order", 1)))

    def _to_frequency(self, signal: np.ndarray) -> np.ndarray:
        turned = signal * np.exp(-1j * np.pi * np.arange(self._length) / self._length)[:, None]
        return scipy.fft.fft(turned, axis=-2, norm="ortho")[..., : self._length // 2, :]

    def _to_time(self, coefficients: np.ndarray) -> np.ndarray:
        turned = scipy.fft.ifft(coefficients, self._length, axis=-2, norm="ortho")
        signal = turned * np.exp(1j * np.pi * np.arange(self._length) / self._length)[:, None]
        return 2 * signal.real.reshape(*self._batch, *signal.shape[-2:])


def _side_by_side(objective: Objective) -> np.ndarray:
    """The inputs and the outputs of every record, `(R, T, r + m)`."""
    u, y, _ = records = objective.records
    signals = [np.broadcast_to(s, records.batch + s.shape[-2:]) for s in (u, y)]
    return np.concatenate(signals, -1, dtype=float).reshape(
        -1, y.shape[-2], u.shape[-1] + y.shape[-1]
    )


def _real_rows(columns: np.ndarray) -> np.ndarray:
    """Complex columns `(F, p, k)` as real ones, `(2 F p, k)`."""
    F, p, k = columns.shape
    return np.concatenate([columns.real, columns.imag]).reshape(2 * F * p, k)


def _decomposed(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition of columns of unit length, without the dependent part."""
    basis, strengths, axes = np.linalg.svd(columns, full_matrices=False)
    kept = strengths > _DEPENDENT
    return basis[:, kept], strengths[kept], axes[kept]


def _without(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns less their projection on an orthonormal basis."""
    return columns - basis @ (basis.T @ columns)


def _price_of_start(weights: np.ndarray, root: np.ndarray) -> float:
    """What a large start of a `Coloured` takes from the log-likelihood, beyond a chance gain.

    That start is random, not free. Its prior is taken to have the size that suits it best. The
    weights `(order, records)` have errors of covariance `root @ root.T / 2`.
    """
    squares = 2 * np.sum(np.linalg.lstsq(root, weights)[0] ** 2, axis=0)
    return len(root) / 2 * np.log(np.maximum(squares / len(root), 1)).sum()


def _slopes_of_log_shaping(source: _Source, z: np.ndarray) -> np.ndarray:
    """The derivatives `(F, order)` of the logarithm of the shaping by the coefficients."""
    lags = 1 + np.arange(getattr(source.term, "order", 0))
    return source.shaping[:, None] * z.conj()[:, None] ** lags


def _lengths(columns: np.ndarray) -> np.ndarray:
    """The length of each column, or 1 for a column of zeros."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1)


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
