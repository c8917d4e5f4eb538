"""Tests of a fitted model's innovations. They run in NumPy, after a fit outside `jit`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, erfc

from eivjax.learning.arrays import Array
from eivjax.learning.objective import Objective
from eivjax.model.labels import Labels
from eivjax.model.noise import TERM_LISTS
from eivjax.model.terms import Coloured, term_channels

_LEVEL = 1e-3  # the probability that the tests reject a correct model
_LAGS = 10


def p_values(innovations: np.ndarray) -> dict[str, np.ndarray]:
    """For each channel, tests of an outlier, an offset and correlation in time, at any scale."""
    found = []
    for channel in np.moveaxis(innovations, -1, 0):
        # An innovation is zero where its output only served to determine an unknown.
        z = channel[np.isfinite(channel) & (channel != 0)].astype(float)
        if len(z) <= 2 * _LAGS or not z.std() > 0:
            found.append([1, 1, 1])
            continue
        z, size, lags = z / np.sqrt(np.mean(z**2)), len(z), np.arange(1, _LAGS + 1)
        centred = (z - z.mean()) / z.std()
        sums = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
        ljung_box = (size + 2) / size * np.sum(sums**2 / (size - lags))
        largest, mean = np.abs(z).max(), abs(z.mean()) * size**0.5
        found.append([size * erfc(largest / 2**0.5), erfc(mean / 2**0.5), chdtrc(_LAGS, ljung_box)])
    return dict(zip(("outlier", "offset", "colour"), np.transpose(found), strict=True))


def contradictions(objective: Objective, point: Array, labels: Sequence[Labels]) -> list[str]:
    """A sentence for each way in which the innovations are not those of the model."""
    innovations = np.asarray(objective.innovations(point))
    names = [labels[0].name("u", i) for i in objective.augmentation.observed]
    names += [labels[0].name("y", i) for i in range(objective.augmentation.m)]
    tests, found = p_values(innovations), []
    failed = {test: p * len(tests) * len(p) < _LEVEL for test, p in tests.items()}
    for i in np.flatnonzero(failed["outlier"]):
        sizes = np.nan_to_num(np.abs(innovations[..., i]))
        *record, row = np.unravel_index(sizes.argmax(), sizes.shape)
        where = labels[record[0] if len(labels) > 1 else 0].row(row)
        where += f" of record {', '.join(map(str, record))}" if record else ""
        found.append(
            f"{names[i]} shows an outlier at {where}, in itself or in an input just before. Set "
            "it to NaN, or pass robust=True; fault_scores tells which signal it is in."
        )
    found += [
        f"{names[i]} has an offset. Add eivjax.Offset() to the noise's input_terms or output_terms."
        for i in np.flatnonzero(failed["offset"])
    ]
    found += [
        f"The innovations of {names[i]} are correlated in time. Check the dynamics, and look for "
        'an offset, drift or coloured noise; fit_noise tries those with output_terms="auto".'
        for i in np.flatnonzero(failed["colour"] & ~failed["outlier"])
    ]
    if objective.criterion == "likelihood" and not failed["outlier"].any():
        squares = innovations[np.isfinite(innovations) & (innovations != 0)].astype(float) ** 2
        above = chdtrc(squares.size, squares.sum())
        if min(above, 1 - above) < _LEVEL / 2:
            found.append(
                f"They have the variance {squares.mean():.3g} in place of 1. Check the parts of "
                "the noise that are held fixed."
            )
    warning = "The innovations contradict the model, so the estimates are not to be trusted."
    return [warning, *found] if found else []


def undetermined_terms(objective: Objective, point: Array) -> list[str]:
    """The terms whose unknown start the records leave open, as they do two offsets of one gain."""
    layout = objective.augmentation
    noise = objective.parameters.outline_model().noise
    owners = [
        (f"{role}[{i}]", not isinstance(term, Coloured))
        for role in TERM_LISTS
        for i, term in enumerate(getattr(noise, role))
        for _ in term_channels(term, layout.m if role == "output_terms" else layout.r, role, "")
    ]
    if not any(is_unknown for _, is_unknown in owners):
        return []
    prior = objective.problem_at(point).prior
    if prior is not None and np.isfinite(np.asarray(prior.cov)).all():
        return []
    cov = np.asarray(objective.smooth(point, covariances=True).x_cov)
    open = np.isinf(np.diagonal(cov, axis1=-2, axis2=-1)).reshape(-1, layout.size).any(0)
    pairs = zip(owners, layout.places, strict=True)
    names = list(dict.fromkeys(name for (name, _), (*_, state) in pairs if open[state]))
    return [*names, "the system's state"] if len(names) == 1 and open[: layout.n].any() else names
