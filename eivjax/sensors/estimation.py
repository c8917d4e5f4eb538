"""Run a call that may have terms or outliers: enlarge the model, estimate, and read back."""

import jax
import numpy as np
from jax import Array

from eivjax.estimation.failures import raise_if_failed
from eivjax.estimation.program import Options, Problem, estimate_records, score_records
from eivjax.model.arrays import concrete
from eivjax.model.noise import has_terms
from eivjax.model.records import require_no_infinity
from eivjax.model.resolved import require_valid
from eivjax.model.results import Estimate
from eivjax.sensors.arrays import array_module, on_device
from eivjax.sensors.augmentation import Augmentation, without_terms
from eivjax.sensors.outliers import find_outliers, with_gaps
from eivjax.sensors.readout import read_estimate
from eivjax.sensors.rejections import warn_of_rejections
from eivjax.sensors.robust_filter import robust_filter
from eivjax.sensors.steady import settled_prior


def estimate_with_sensors(given: Problem, options: Options, robust: bool = False) -> Estimate:
    """The `Estimate` of a checked call. A failure raises where it can."""
    layout, problem = without_terms(given, options.covariances)
    if options.steady and (robust or has_terms(given.noise)):
        # The ordinary estimators stay at the settled covariance once they start there.
        prior = settled_prior(given)
        problem = problem._replace(prior=prior if problem.state is None else None)
        options = options._replace(steady=False)
    if not robust:
        estimate = estimate_records(_with_plain_state(problem), options)
    elif options.task == "filter":
        estimate = robust_filter(problem, options, layout.measured)
    else:
        estimate = _robust_smoother(layout, _with_plain_state(problem), options)
    explain_failure(estimate.ok, given, options)
    estimate = read_estimate(layout, estimate)
    if robust:
        warn_of_rejections(given, estimate)
    return estimate


def likelihood_with_sensors(given: Problem, options: Options) -> Array:
    """The log-likelihood of a checked call. A failure raises where it can."""
    _, problem = plain_problem(given)
    value, _, ok = score_records(problem, options)
    explain_failure(ok, given, options)
    return value


def plain_problem(given: Problem) -> tuple[Augmentation, Problem]:
    """The layout of the larger model, and the call on that model without covariances."""
    return without_terms(_with_plain_state(given))


def _with_plain_state(problem: Problem) -> Problem:
    """A call that is not robust resumes from the best hypothesis of a robust filter."""
    if problem.state is None or problem.state.rivals is None:
        return problem
    return problem._replace(state=problem.state.replace(rivals=None))


def explain_failure(ok: Array, given: Problem, options: Options) -> None:
    """Raise if `ok` is known to be false, in terms of the caller's own arguments."""
    flags = concrete(ok)
    if flags is None or flags.all():
        return
    if has_terms(given.noise):
        given = jax.lax.stop_gradient(given)  # under an eager `grad`, this uncovers the values
        require_no_infinity("u", given.u)
        require_no_infinity("y", given.y)
        require_valid(given.system, given.noise, given.prior)
    _, problem = plain_problem(given)
    raise_if_failed(ok, problem, options)


def _robust_smoother(layout: Augmentation, problem: Problem, options: Options) -> Estimate:
    rejected = find_outliers(problem, options, outputs=layout.measured)
    estimate = estimate_records(with_gaps(problem, rejected), options)
    xp, r = array_module(estimate.ok, rejected), problem.u.shape[-1]
    ok = xp.broadcast_to(xp.asarray(estimate.ok)[..., None, None], rejected.shape)
    weights = xp.where(ok, (~rejected).astype(problem.y.dtype), np.nan)
    weights = on_device({"u_weight": weights[..., :r], "y_weight": weights[..., r:]})
    return estimate.replace(**weights)
