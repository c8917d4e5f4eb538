"""Fit the unknown initial values and the missing values by least squares, for a given noise."""

from typing import NamedTuple

import numpy as np

from eivjax.learning.arrays import Array
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.spectral.spectra import TermSource, adjoint
from eivjax.learning.spectral.transform import TransformedRecords
from eivjax.model.terms import Coloured, Cycle

_DEPENDENT = 1e-9  # A smaller singular value of regressors of unit length counts as zero.


class SpectralResidual(NamedTuple):
    """What remains of the records under one noise, once the unknowns are fitted."""

    whitening: np.ndarray  # (F, p, p), the inverse of the spectrum's Cholesky factor
    values: np.ndarray  # (R, F, p), whitened
    initial_values: np.ndarray  # (R, regressors), of the state and then of the terms
    undetermined: np.ndarray  # (R,), how many of them the record does not determine
    counts: np.ndarray  # (F,), the number of records, less the share that their gaps use up
    log_likelihood: float  # less a constant, and less what the initial values gain by chance
    # The transient of a `Coloured` depends on its coefficients. So a change `d` of the entries also
    # changes the residual, which adds about `slope @ d + d @ curvature @ d / 2` to the loss.
    entries: np.ndarray  # (k,)
    slope: np.ndarray  # (k,)
    curvature: np.ndarray  # (k, k)


def fit_unknowns(data: TransformedRecords, objective: Objective, point: Array) -> SpectralResidual:
    """Whiten the rows by the noise at this point, and fit the unknowns by least squares.

    This raises `LinAlgError` for a model that leaves some output without noise.
    """
    entries = np.asarray(objective.parameters.entries(point))
    noise = objective.model(entries).noise
    sources = list(data.responses.sources(noise))
    spectrum = data.responses.white_spectrum(noise) + sum(map(TermSource.spectrum, sources))
    whitening = np.linalg.inv(np.linalg.cholesky(spectrum))
    if not np.isfinite(whitening).all():
        raise np.linalg.LinAlgError("The spectrum is not finite.")
    of_terms = [term.response[..., None] * _transients(data, term)[:, None] for term in sources]
    transients = whitening @ np.concatenate([data.state_responses, *of_terms], -1)
    ends = np.cumsum([part.shape[-1] for part in (data.state_responses, *of_terms)])
    coloured = [
        (source, slice(*ends[i : i + 2]))
        for i, source in enumerate(sources)
        if isinstance(source.term, Coloured) and source.term.order
    ]
    regressors = _real_rows(transients)
    targets = _real_rows(whitening @ np.moveaxis(data.rows, 0, -1))
    sizes = _lengths(regressors)

    R, F, p = data.rows.shape
    initial_values, ranks = np.zeros((R, len(sizes))), np.zeros(R, int)
    counts = np.full(F, float(R))
    slope, curvature = np.zeros(len(entries)), np.zeros((len(entries),) * 2)
    log_norm = 2 * R * np.log(np.diagonal(whitening, axis1=1, axis2=2).real).sum()
    for places, records in data.gap_groups.items():
        gaps, log_volume = _span_of_gaps(data, whitening, places)
        span, singular_values, axes = _truncated_svd(_projected_off(gaps, regressors / sizes))
        rest = _projected_off(gaps, targets[:, records])
        root = axes.T / singular_values
        solution = root @ (span.T @ rest)
        initial_values[records], ranks[records] = solution.T / sizes, len(singular_values)
        targets[:, records] = _projected_off(span, rest)
        counts -= len(records) * np.sum(gaps**2, 1).reshape(2, F, p).mean((0, 2))
        log_norm -= len(records) * (log_volume + len(singular_values) / 2)
        log_norm -= sum(_transient_penalty(solution[at], root[at]) for _, at in coloured)
        for record in records if coloured else ():
            fitted = transients * initial_values[record]
            J = _transient_slopes(data, objective, coloured, fitted)
            J = _projected_off(span, _projected_off(gaps, J))
            slope = slope - 2 * targets[:, record] @ J
            curvature = curvature + 2 * J.T @ J
    real, imaginary = targets.T.reshape(R, 2, F, p).swapaxes(0, 1)
    return SpectralResidual(
        whitening,
        values=real + 1j * imaginary,
        initial_values=initial_values,
        undetermined=len(sizes) - ranks,
        counts=counts,
        log_likelihood=float(log_norm - np.sum(targets**2)),
        entries=entries,
        slope=slope,
        curvature=curvature,
    )


def wiener_input_bias(data: TransformedRecords, objective: Objective, point: Array) -> np.ndarray:
    """The input's error terms `(..., T, r)`: the Wiener filter's estimate plus the transients."""
    residual = fit_unknowns(data, objective, point)
    weighted = (adjoint(residual.whitening) @ residual.values[..., None])[..., 0]
    bias = np.zeros((*weighted.shape[:-1], data.responses.input.shape[-1]), complex)
    remaining = residual.initial_values[:, data.state_responses.shape[-1] :]
    for source in data.responses.sources(objective.model(residual.entries).noise):
        if source.role == "input_terms":
            transients = _transients(data, source)
            initial_values, remaining = np.split(remaining, [transients.shape[1]], axis=1)
            power = source.variance * np.abs(source.shaping) ** 2
            bias[..., source.channel] += power * (source.response.conj() * weighted).sum(-1)
            bias[..., source.channel] += initial_values @ transients.T
    return data.to_time(bias)


def _transients(data: TransformedRecords, source: TermSource) -> np.ndarray:
    """The transform of a term's response to each of its `k` unknown initial values, `(F, k)`."""
    term, time = source.term, np.arange(data.length)[:, None]
    if isinstance(term, Coloured):
        return source.shaping[:, None] / data.responses.z[:, None] ** np.arange(term.order or 0)
    if isinstance(term, Cycle):
        angles = 2 * np.pi * time * np.arange(1, term.harmonics + 1) / float(term.period)
        return data.to_frequency(np.hstack([np.cos(angles), np.sin(angles)]))
    return data.to_frequency((time / data.length) ** np.arange(getattr(term, "order", 1)))


def _transient_slopes(
    data: TransformedRecords,
    objective: Objective,
    coloured: list[tuple[TermSource, slice]],
    fitted: np.ndarray,
) -> np.ndarray:
    """The derivatives of the fitted transients by the entries, `(2 F p, k)`.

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
            relative = source.log_shaping_slopes(data.responses.z)[:, None]
            slopes[..., where] = fitted[..., columns].sum(-1, keepdims=True) * relative
    return _real_rows(slopes)


def _transient_penalty(initial_values: np.ndarray, root: np.ndarray) -> float:
    """What large initial values of a `Coloured` take from the log-likelihood.

    They are random, and not free. Their prior is given the size that makes them most likely. The
    estimates `(order, records)` have errors of covariance `root @ root.T / 2`.
    """
    squares = 2 * np.sum(np.linalg.lstsq(root, initial_values)[0] ** 2, axis=0)
    return len(root) / 2 * np.log(np.maximum(squares / len(root), 1)).sum()


def _span_of_gaps(
    data: TransformedRecords, whitening: np.ndarray, places: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """An orthonormal basis of what missing values can add to the whitened rows.

    `places` are flat indices into `(T, r + m)`. The second result is the log volume that those
    values span. Integrating over them takes that much from the log-likelihood.
    """
    responses = data.responses.measured
    times, channels = np.divmod(np.array(places, int), responses.shape[-1])
    impulses = data.responses.z[:, None] ** -times
    effects = _real_rows(whitening @ responses[..., channels] * impulses[:, None])
    sizes = _lengths(effects)
    basis, singular_values, _ = _truncated_svd(effects / sizes)
    return basis, np.log(sizes).sum() + np.log(singular_values).sum()


def _real_rows(columns: np.ndarray) -> np.ndarray:
    """Complex columns `(F, p, k)` as real ones, `(2 F p, k)`."""
    F, p, k = columns.shape
    return np.concatenate([columns.real, columns.imag]).reshape(2 * F * p, k)


def _truncated_svd(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition of columns of unit length, without its null space."""
    basis, singular_values, axes = np.linalg.svd(columns, full_matrices=False)
    kept = singular_values > _DEPENDENT
    return basis[:, kept], singular_values[kept], axes[kept]


def _projected_off(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The columns less their projection on an orthonormal basis."""
    return columns - basis @ (basis.T @ columns)


def _lengths(columns: np.ndarray) -> np.ndarray:
    """The length of each column, or 1 for a column of zeros."""
    lengths = np.linalg.norm(columns, axis=0)
    return np.where(lengths > 0, lengths, 1)
