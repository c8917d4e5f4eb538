"""The errors of the free entries, as changes of the model."""

import jax

from eivjax.learning.objective import Objective
from eivjax.learning.parameters import CandidateModel
from eivjax.learning.report.verdict import Verdict
from eivjax.numerics.backend import xp


def deviations(objective: Objective, verdict: Verdict) -> CandidateModel:
    """Independent changes of `(system, noise, prior)` by one standard deviation, on a first axis.

    An entry without a standard error does not change.
    """
    units = objective.parameters.units
    errors = xp.where(xp.isfinite(verdict.errors), verdict.errors, 0)
    variances, axes = xp.linalg.eigh(xp.nan_to_num(verdict.correlation, posinf=0, neginf=0))
    root = (errors / units)[:, None] * axes * xp.sqrt(xp.maximum(variances, 0))
    slopes = objective.model_slopes(verdict.values / units)
    # The infinite variance of an unknown start has no slope.
    finite = jax.tree.map(lambda slope: xp.where(xp.isfinite(slope), slope, 0), slopes)
    return jax.tree.map(lambda slope: xp.moveaxis(slope @ root, -1, 0), finite)
