"""Sensor offsets on a long, complete record, at the speed of settled gains.

The variance of an unknown constant shrinks for ever, so its gains never settle. So the offsets are
found first, by regression of the innovations (de Jong, The diffuse Kalman filter, 1991). They are
subtracted, and the record is estimated once without them.

All else comes from a short *digest* of the record. Away from its ends every sample has the same
weight in that regression, so the digest keeps both ends, and of the middle only the sum.
"""

from typing import NamedTuple

import numpy as np

from eivjax.estimation.program import Options, Problem, estimate_records, score_records
from eivjax.model.noise import TERM_LISTS, Gaussian, Noise
from eivjax.model.results import Estimate
from eivjax.model.systems import DifferenceEquation
from eivjax.model.terms import Offset
from eivjax.numerics.compilation import is_plain_call
from eivjax.numerics.literals import empty_rows
from eivjax.sensors.arrays import Numbers, array_module, on_device
from eivjax.sensors.augmentation import Augmentation, without_terms
from eivjax.sensors.readout import read_signals

_SHORTEST = 2**14  # samples; a shorter record does not repay this
_ENDS = (128, 1024, 4096)  # the lengths tried for each of a digest's three parts
_SIGNALS = ("u", "y", "x", "d", "u_bias", "y_bias")


class _Regression(NamedTuple):
    """The offsets of a record, and what they do to an estimate that takes them as known."""

    layout: Augmentation
    digest: Problem
    head: Estimate  # the ordinary filter on the first part of the digest
    known: Estimate  # of the records that `_regressors` lists
    slopes: np.ndarray  # of the innovations, (head's rows, outputs, offsets); then the last holds
    offsets: np.ndarray
    log_volume: float  # what integrating over the offsets adds to the log-likelihood


def offset_likelihood(given: Problem, options: Options) -> np.ndarray | None:
    """The log-likelihood, or None if this call must take the ordinary way."""
    if (found := _regression(given, options._replace(task="smooth", covariances=False))) is None:
        return None
    value, _, ok = score_records(without_terms(_subtracted(given, found))[1], options)
    return np.asarray(float(value) + found.log_volume, value.dtype) if ok else None


def offset_estimate(given: Problem, options: Options) -> Estimate | None:
    """The estimate, or None if this call must take the ordinary way."""
    if (found := _regression(given, options)) is None:
        return None
    layout, problem = without_terms(_subtracted(given, found))
    whole = estimate_records(problem, options._replace(covariances=False))

    # The rows left out of the digest tell as much of the offsets as this prior does.
    length, end, slope = len(given.y), len(found.slopes), found.slopes[-1]
    prior = np.linalg.inv((length - 3 * end) * slope.T @ slope)
    short = estimate_records(_started(found.digest, found.layout, prior), options)
    residuals = np.asarray(whole.innovations)
    basis, shifts, variances = _running_estimates(found, residuals)
    if not (whole.ok and short.ok and _end_alike(whole, short, basis @ shifts[:, -1], found)):
        return None

    fields = read_signals(layout, whole, np)
    for name, placing in _placings(found.layout).items():
        if placing.any():
            bias = np.tile((placing @ found.offsets).astype(residuals.dtype), (length, 1))
            fields[name] = bias if (others := fields[name]) is None else bias + others
    if options.task == "smooth":
        covs = read_signals(found.layout, short, np).items()
        fields |= {k: _stretched(cov, length) for k, cov in covs if "cov" in k and cov is not None}
    else:
        fields |= _filtered(found, options, fields, basis, shifts[:, 1:], variances[:, 1:])
    innovations = empty_rows(residuals.shape, residuals.dtype)
    innovations[:end] = np.asarray(found.head.innovations)[:, : layout.measured]
    innovations[end:] = _innovations(
        residuals[end:], slope @ basis, shifts[:, :-1], variances[:, :-1]
    )
    fields["innovations"] = innovations[:, len(layout.observed) :]
    fields["log_likelihood"] = np.asarray(
        float(whole.log_likelihood) + found.log_volume, residuals.dtype
    )
    return Estimate.unchecked(**on_device(fields), cost=whole.cost, final=short.final, ok=whole.ok)


def _suits(given: Problem, options: Options) -> bool:
    """One long record of a constant discrete model with a sensor's offset, in a plain call."""
    if given.y.shape[-2] < _SHORTEST or not isinstance(given.noise, Noise):
        return False
    *errors, in_truth = (
        any(isinstance(term, Offset) for term in getattr(given.noise, role)) for role in TERM_LISTS
    )
    parts = [given.noise] if isinstance(given.system, DifferenceEquation) else given[:2]
    varies = any(getattr(M, "ndim", 0) > 2 for part in parts for M in vars(part).values())
    usual = options.method == "auto" and not (options.lag or options.steady or varies or in_truth)
    single = given.state is None and given.timeline is None and not given.batch
    return any(errors) and usual and single and is_plain_call(given) and array_module(given) is np


def _regression(given: Problem, options: Options) -> _Regression | None:
    """None with gaps, or unless the gains settle soon and every sample tells of every offset."""
    if not _suits(given, options):
        return None
    u, y = np.asarray(given.u), np.asarray(given.y)
    sums = [np.array([column.sum(dtype=float) for column in signal.T]) for signal in (u, y)]
    if not np.isfinite(np.concatenate(sums)).all():
        return None
    for end in (end for end in _ENDS if 3 * end < len(y)):
        short = given.with_data(_digest(u, sums[0], end), _digest(y, sums[1], end))
        layout, digest = without_terms(short, options.covariances)
        records = _started(digest, layout, 0).with_data(*_regressors(short, layout))
        known = estimate_records(records, Options(options.task))
        if _is_even_in_the_middle(known, layout):
            break
    else:
        return None
    head = estimate_records(digest._replace(u=digest.u[:end], y=digest.y[:end]), Options("filter"))
    innovations = np.asarray(known.innovations, float)[..., : layout.measured]
    X = _slopes(innovations)
    each, scale = X[end].T @ X[end], np.sqrt(np.mean(X**2, (0, 1)))
    if not (np.isfinite(np.asarray(head.x_cov)[-1]).all() and (scale > 0).all()):
        return None
    if np.linalg.eigvalsh(each / np.outer(scale, scale))[0] < np.finfo(y.dtype).eps ** (1 / 3):
        return None
    information = np.einsum("tij,tik->jk", X, X) + (len(y) - 3 * end) * each
    offsets = -np.linalg.solve(information, np.einsum("tij,ti->j", X, innovations[0]))
    log_volume = -np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    return _Regression(layout, digest, head, known, X[:end], offsets, log_volume)


def _digest(signal: np.ndarray, total: np.ndarray, end: int) -> np.ndarray:
    """Both ends, and between them as many equal rows, which add up to the whole middle."""
    first, last = signal[:end], signal[-end:]
    middle = (total - first.sum(0, float) - last.sum(0, float)) / end
    return np.concatenate([first, np.tile(middle, (end, 1)), last], dtype=signal.dtype)


def _placings(layout: Augmentation) -> dict[str, np.ndarray]:
    """The matrices that take the offsets to each bias."""
    roles = {"u_bias": "input_terms", "y_bias": "output_terms"}
    return {name: layout.sums(role)[:, list(layout.offsets)] for name, role in roles.items()}


def _regressors(short: Problem, layout: Augmentation) -> tuple[Numbers, Numbers]:
    """As records: the digest, zeros, and zeros less one unit of each offset."""
    signals = []
    for signal, placing in zip((short.u, short.y), _placings(layout).values(), strict=True):
        records = np.zeros((2 + len(layout.offsets), *signal.shape), signal.dtype)
        records[0], records[2:] = signal, -placing.T[:, None]
        signals.append(records)
    return layout.data(*signals)


def _slopes(rows: np.ndarray) -> np.ndarray:
    """From a result for each of those records, its derivative by the offsets, on the last axis."""
    return np.moveaxis(rows[2:] - rows[1], 0, -1)


def _started(problem: Problem, layout: Augmentation, cov: np.ndarray | float) -> Problem:
    """The larger model with a prior of zero mean on its offsets."""
    assert problem.prior is not None
    covs = np.array(problem.prior.cov)
    covs[np.ix_(layout.offsets, layout.offsets)] = cov
    return problem._replace(prior=Gaussian.unchecked(mean=problem.prior.mean, cov=covs))


def _subtracted(given: Problem, found: _Regression) -> Problem:
    """The call without its offsets."""
    rest = {
        role: tuple(term for term in getattr(given.noise, role) if not isinstance(term, Offset))
        or None
        for role in TERM_LISTS
    }
    signals: list[Numbers] = [given.u, given.y]
    for i, placing in enumerate(_placings(found.layout).values()):
        if placing.any():
            signal = signals[i] = np.array(signals[i])
            for column, offset in zip(signal.T, placing @ found.offsets, strict=True):
                column -= offset
    return given._replace(noise=Noise.unchecked(**vars(given.noise) | rest)).with_data(*signals)


def _is_even_in_the_middle(known: Estimate, layout: Augmentation) -> bool:
    """Whether neither end of the digest reaches into its middle part."""
    innovations = np.asarray(known.innovations)[..., : layout.measured]
    means = _slopes(np.concatenate([innovations, known.u, known.x], -1))
    variances = np.diagonal(np.asarray(known.x_cov)[0], axis1=1, axis2=2)
    end, tolerance = len(means) // 3, np.finfo(means.dtype).eps ** 0.7
    return bool(np.isfinite(variances[end - 1 :]).all()) and all(
        (np.ptp(rows[end - 1 : 2 * end + 1], 0) <= tolerance * scale).all()
        for rows, scale in ((means, np.abs(means).max(0)), (variances, variances[end]))
    )


def _end_alike(whole: Estimate, short: Estimate, left: np.ndarray, found: _Regression) -> bool:
    """Whether the digest ends where the record does, with nothing `left` of the offsets.

    A slow mode that the offsets do not excite could still remember the middle.
    """
    last, states = np.asarray(short.x)[-1], list(found.layout.offsets)
    scale = np.abs(last) + np.sqrt(np.diagonal(np.asarray(found.head.x_cov)[-1]))
    expected = np.zeros(len(last))
    expected[np.delete(np.arange(len(last)), states)] = np.asarray(whole.x)[-1]
    expected[states] = found.offsets + left
    return bool((np.abs(last - expected) <= np.finfo(last.dtype).eps ** 0.6 * scale).all())


def _stretched(rows: Numbers, length: int) -> np.ndarray:
    """Rows of the digest as those of the record."""
    result, end = empty_rows((length, *rows.shape[1:]), rows.dtype), len(rows) // 3
    result[:end], result[end:-end], result[-end:] = rows[:end], rows[end], rows[-end:]
    return result


def _running_estimates(
    found: _Regression, residuals: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets as known at the end of the head and after each later sample, less the final ones.

    In the returned basis their errors are independent. The means and the variances of those
    coordinates follow, each `(offsets, rows)`.
    """
    X, end = found.slopes, len(found.slopes)
    root = np.linalg.inv(np.linalg.cholesky(np.einsum("tij,tik->jk", X, X))).T
    growth, turn = np.linalg.eigh((X[-1] @ root).T @ (X[-1] @ root))
    basis = root @ turn
    pulls = np.empty((len(basis), len(residuals) - end + 1))
    pulls[:, 0] = -np.einsum("tij,ti->j", X @ basis, residuals[:end])
    np.matmul(-(X[-1] @ basis).T, residuals[end:].T, out=pulls[:, 1:])
    variances = 1 / (1 + np.outer(growth, np.arange(pulls.shape[1], dtype=float)))
    return basis, np.cumsum(pulls, 1, out=pulls) * variances, variances


def _innovations(
    residuals: np.ndarray, slope: np.ndarray, shifts: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Whiten the errors of predicting with the offsets as known so far, one output at a time."""
    errors, outputs = slope @ shifts + residuals.T, range(len(slope))
    cov = {
        (i, j): (slope[i] * slope[j]) @ variances + (i == j)
        for i in outputs
        for j in outputs[: i + 1]
    }
    for j in outputs:
        for i in outputs[j + 1 :]:
            share = cov[i, j] / cov[j, j]
            errors[i] -= share * errors[j]
            for k in outputs[j + 1 : i + 1]:
                cov[i, k] -= share * cov[k, j]
        errors[j] /= np.sqrt(cov[j, j])
    return errors.T


def _filtered(
    found: _Regression,
    options: Options,
    fixed: dict[str, Numbers | None],
    basis: np.ndarray,
    shifts: np.ndarray,
    variances: np.ndarray,
) -> dict[str, np.ndarray]:
    """Each row with the offsets as known then, and with their uncertainty added to its own."""
    layout, end, fields = found.layout, len(found.slopes), {}
    head, known = (
        read_signals(layout, own if options.covariances else own.replace(x_cov=None), np)
        for own in (found.head, found.known)
    )
    weights = np.vstack([variances, np.ones(variances.shape[1])]).T
    for name in _SIGNALS:
        if (rows := fixed[name]) is None:
            continue
        slope = (_slopes(np.asarray(known[name])[:, end]) + _placings(layout).get(name, 0)) @ basis
        mean = fields[name] = empty_rows(rows.shape, rows.dtype)
        mean[:end] = head[name]
        np.matmul(shifts.T, slope.T, out=mean[end:])
        mean[end:] += rows[end:]
        if (settled := known[f"{name}_cov"]) is not None:
            parts = np.array([*(np.outer(own, own) for own in slope.T), settled[0, end]])
            cov = fields[f"{name}_cov"] = empty_rows((len(rows), *parts.shape[1:]), rows.dtype)
            cov[:end] = head[f"{name}_cov"]
            flat = cov[end:].reshape(len(weights), parts[0].size)
            np.matmul(weights, parts.reshape(len(parts), parts[0].size), out=flat)
    return fields
