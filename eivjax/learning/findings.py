"""The checks after a fit outside `jit`, which add notes and the names of the user's channels."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from eivjax.learning.arrays import fitting, to_host
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.procedure import Solution
from eivjax.learning.reading import FitCall
from eivjax.learning.records import FitRecords
from eivjax.learning.report import feedback, residuals
from eivjax.learning.result import Fit
from eivjax.model.arrays import concrete
from eivjax.model.noise import Noise
from eivjax.model.rounding import warn_if_rounded
from eivjax.model.terms import Cycle, Drift
from eivjax.model.warning import warn
from eivjax.numerics.compilation import is_traced
from eivjax.tables.names import with_names


def annotated(fit: Fit, solution: Solution, call: FitCall) -> Fit:
    """The fit with its notes. It warns of faults that the estimates themselves do not show."""
    objective, point, labels = solution.objective, solution.optimum.point, call.labels
    if is_traced(fit):
        return fit
    fit = fit.noting(noise=with_names(fit.noise, labels))
    if isinstance(objective.parameters, NoiseParameters):
        fit = fit.noting(_titles=objective.parameters.titles(labels))
    if fit.system is not None:
        fit = fit.noting(system=with_names(fit.system, labels))
    is_sharded = any(
        concrete(signal) is None for signal in (objective.records.u, objective.records.y)
    )
    if is_sharded or not to_host(fit).ok or to_host(fit).unbounded:
        return fit
    _warn_if_rounded(fit, call)
    notes: list[str] = []
    with _optional_check("the innovations", notes):
        notes += residuals.contradictions(
            objective, point, [record.labels for record in call.given]
        )
    with _optional_check("the levels of the terms", notes):
        if names := residuals.undetermined_terms(objective, point):
            fit = fit.noting(identifiable=jax.device_put(np.False_))
            notes.insert(
                0,
                f"Not identifiable: the data cannot separate the levels of {' and '.join(names)}, "
                "so the true signals stay undetermined. Drop one term, or give a prior in initial.",
            )
    with _optional_check("feedback", notes):
        if call.checks_feedback and feedback.has_feedback(objective, point):
            warn(feedback.FEEDBACK)
            notes.insert(0, feedback.FEEDBACK)
    u, y = np.subtract(_count_missing(objective.records), _count_missing(call.records))
    if u or y:
        notes.append(f"Left out as outliers: {u:,} input values and {y:,} output values.")
    return fit.noting(_notes=(*notes, *_ramps_and_cycles(fit.noise)))


def _count_missing(records: FitRecords) -> list[int]:
    """The numbers of missing input values and output values, over all the records."""
    gaps = [np.isnan(np.asarray(signal)).sum((-2, -1)) for signal in (records.u, records.y)]
    return [int((np.zeros(records.batch, int) + count).sum()) for count in gaps]


def _ramps_and_cycles(noise: Noise) -> Iterator[str]:
    """These terms have no value to fit, so the table of entries does not show them."""
    for signal in ("input", "output"):
        for term in getattr(noise, f"{signal}_terms"):
            if isinstance(term, Cycle):
                yield f"The error of the {signal} has a cycle of period {float(term.period):.4g}."
            elif isinstance(term, Drift) and term.order == 2 and not np.any(term.variance):
                yield f"The error of the {signal} has a ramp."


@contextlib.contextmanager
def _optional_check(subject: str, notes: list[str]) -> Iterator[None]:
    """A check that fails on degenerate records leaves a note, so that the fit is not lost."""
    try:
        with fitting():
            yield
    except (np.linalg.LinAlgError, ArithmeticError, ValueError, MemoryError) as error:
        notes.append(f"The check of {subject} could not be made on these records: {error}")


def _warn_if_rounded(fit: Fit, call: FitCall) -> None:
    for signal, block in (("u", fit.noise.input), ("y", fit.noise.output)):
        variances = np.diagonal(np.asarray(block), axis1=-2, axis2=-1)
        std = np.sqrt(np.atleast_2d(variances).max(0))
        names = getattr(call.labels, signal)
        for record in call.given:
            if warn_if_rounded(signal, getattr(record, signal), std, block.dtype, names):
                return
