"""Maximise Whittle's likelihood, by fitting the noise and the unknown values in turn."""

from collections.abc import Callable

import numpy as np

from eivjax.learning.arrays import Array, jacobian
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.search.loss import Evaluation, LossFunction
from eivjax.learning.search.maximum import maximise, second_maxima
from eivjax.learning.search.start import SearchStart, best_start
from eivjax.learning.spectral.residual import SpectralResidual, fit_unknowns
from eivjax.learning.spectral.spectra import TermSource, adjoint
from eivjax.learning.spectral.transform import TransformedRecords

_MOST_ROUNDS, _STEPS_A_ROUND = 8, 25
MOST_SPECTRAL_STEPS = _MOST_ROUNDS * _STEPS_A_ROUND
_SETTLED = 0.3  # A round that changes the log-likelihood by less is the last.
_LEAST_CURVATURE = 1e-3  # A flatter direction would send the exact search far away.


def spectral_start(objective: Objective, starts: np.ndarray) -> SearchStart:
    """A start for the exact search: Whittle's maximum, with its curvature and any second maxima."""
    data = TransformedRecords(objective)
    start, residual = whittle_maximum(data, objective, starts)
    loss = whittle_loss(data, objective, residual)
    optimum = maximise(loss, start.guess, _STEPS_A_ROUND)
    eigenvalues = np.asarray(optimum.curvature.eigenvalues)
    if not np.isfinite(eigenvalues).all():
        return start
    safe = np.maximum(np.abs(eigenvalues), _LEAST_CURVATURE)
    return start._replace(
        curvature=optimum.curvature._replace(eigenvalues=safe),
        untried=second_maxima(loss, optimum, objective.parameters.layout),
    )


def whittle_maximum(
    data: TransformedRecords,
    objective: Objective,
    starts: np.ndarray,
    report: Callable[[float], None] = lambda loss: None,
) -> tuple[SearchStart, SpectralResidual]:
    """The maximum that the best row of `starts` leads to, and the residual there.

    This raises `LinAlgError` for a model that leaves some output without noise.
    """

    def loss_given(residual: SpectralResidual) -> LossFunction:
        return whittle_loss(data, objective, residual)._replace(report=report)

    first = fit_unknowns(data, objective, starts[0])
    layout = objective.parameters.layout
    # The quadratic correction holds only near the first start, so the others must not use it.
    first = first._replace(slope=0 * first.slope, curvature=0 * first.curvature)
    best = best_start(loss_given(first), starts, layout)
    residual = fit_unknowns(data, objective, best.guess.point)
    for _ in range(_MOST_ROUNDS):
        loss = loss_given(residual)
        start = best_start(loss, best.guess.point[None], layout)
        optimum = maximise(loss, start.guess, _STEPS_A_ROUND)
        following = fit_unknowns(data, objective, optimum.point)
        gain = following.log_likelihood - residual.log_likelihood
        if gain > -_SETTLED:
            best = start._replace(guess=start.guess._replace(point=optimum.point))
            residual = following
        if not gain > _SETTLED:
            break
    return best, residual


def whittle_loss(
    data: TransformedRecords, objective: Objective, residual: SpectralResidual
) -> LossFunction:
    """Minus the log-likelihood of a fixed residual, as a function of the noise.

    It is the sum over the bands of `count log det S + tr(S^-1 periodogram)`, for the spectrum `S`.
    """
    parameters, bands = objective.parameters, data.band_responses
    assert isinstance(parameters, NoiseParameters)
    errors = np.linalg.solve(residual.whitening, np.moveaxis(residual.values, 0, -1))
    periodogram = np.add.reduceat(errors @ adjoint(errors), data.band_starts)
    counts = np.add.reduceat(residual.counts, data.band_starts)
    # The spectrum is affine in the white entries, so it is formed once at zero and once for each.
    white = parameters.linear
    fixed, *at_units = (
        bands.white_spectrum(parameters.model(entries).in_full().noise)
        for entries in np.eye(white + 1, len(parameters.names), k=-1)
    )
    white_slopes = np.reshape(at_units, (white, fixed.size)) - fixed.ravel()
    entry_units = np.r_[np.ones(white), parameters.terms.units]

    def evaluate(point: Array) -> Evaluation:
        entries = parameters.entries(point)
        listed = bands.sources(parameters.model(entries).noise)
        sources = {(source.role, source.number, source.channel): source for source in listed}
        S = fixed + (entries[:white] @ white_slopes).reshape(fixed.shape)
        S = S + sum(map(TermSource.spectrum, sources.values()))
        determinants = np.linalg.det(S).real if S.shape[1] > 1 else S[:, 0, 0].real
        if not np.all((determinants > 0) & np.isfinite(determinants)):
            return Evaluation.of(np.inf, 0 * point)
        inverse = np.linalg.inv(S) if S.shape[1] > 1 else 1 / S
        value = counts @ np.log(determinants) + np.vdot(inverse, periodogram).real
        # The derivatives of the log determinant and of the cost by each band's spectrum.
        by_S = np.array([counts[:, None, None] * inverse, -inverse @ periodogram @ inverse])
        slopes = [(by_S.reshape(2, -1).conj() @ white_slopes.T).real]
        for free in parameters.terms.open:
            source = sources[free.role, free.term, free.channel]
            by_power = np.einsum("fi,sfij,fj->sf", source.response.conj(), by_S, source.response)
            by_variance = by_power.real * np.abs(source.shaping) ** 2
            if free.field == "variance":
                slopes.append(by_variance.sum(1, keepdims=True))
            else:
                relative = source.log_shaping_slopes(bands.z).real
                slopes.append(2 * source.variance * by_variance @ relative)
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

    samples, eps = 2.0 * data.rows.size, float(np.finfo(float).eps)
    return LossFunction(evaluate, samples, eps, is_costly=True).cached()
