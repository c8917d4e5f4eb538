"""Say why a call failed.

The recursions only set `ok` to false. Looking for the cause afterwards spares every good call a
pass over its data.
"""

import jax
import numpy as np
from jax import Array

from eivjax.continuous.steady import weighted_steady_state
from eivjax.discrete import steady
from eivjax.estimation.program import Options, Problem, settle, singular_records
from eivjax.model.arrays import concrete
from eivjax.model.noise import Noise, Weights
from eivjax.model.records import require_no_infinity
from eivjax.model.resolved import require_valid
from eivjax.model.systems import System

_SINGULAR = (
    "noise makes the problem singular{where}: some combination of the measured outputs has zero "
    "variance, so the model predicts it exactly. Give those channels a positive variance in "
    "noise.output or noise.input, or leave out channels that repeat others."
)
_OVERFLOW = (
    "The measurements lie so far from the model's prediction{where} that the cost has outgrown "
    "{dtype}. An unstable system does that if no noise covers its growth. Check the model and the "
    "units, give the input or a disturbance a positive variance, or use float64."
)
_CHOLESKY_GAPS = (
    "u or y has missing values, but method='cholesky' needs a complete record. Use 'auto'."
)
_CHOLESKY_DIGITS = (
    "method='cholesky' would lose digits in {dtype}: the spectrum of the equation error nearly "
    "vanishes, as it does with poles near the unit circle and little input noise. Use 'auto'."
)
_WEIGHTED = (
    "The weighted problem has no finite solution in {dtype}{where}. "
    "Rescale the model and the weights, or use float64."
)


def raise_if_failed(ok: Array, problem: Problem, options: Options) -> None:
    """Raise the most specific error if `ok` is concrete and false for any record."""
    flags = concrete(ok)
    if flags is None or flags.all():
        return
    problem = jax.lax.stop_gradient(problem)  # under an eager `grad`, this uncovers the values
    require_no_infinity("u", problem.u)
    require_no_infinity("y", problem.y)
    if problem.state is not None and _has_nan(problem.state.mean):
        raise ValueError(
            "initial comes from an estimate that failed (ok=False), so it holds NaN. "
            "Resume from an earlier state, or start again with initial=None."
        )
    where = f" in record {np.argwhere(~flags)[0].tolist()}" if flags.ndim else ""
    require_valid(problem.system, problem.noise, problem.prior)
    if isinstance(problem.noise, Weights):
        if options.steady:
            weighted_steady_state(problem.system, problem.noise)  # raises if there is none
        raise ValueError(_WEIGHTED.format(where=where, dtype=problem.y.dtype))
    if options.steady:
        raise_if_unsettled(settle(problem.system, problem.noise).ok, problem.system, problem.noise)
        if options.task == "smooth" and (_has_nan(problem.u) or _has_nan(problem.y)):
            raise ValueError(steady.SMOOTHER_GAPS)
    if np.any(singular_records(problem, Options("likelihood", options.hold))):
        message = _SINGULAR
    elif options.method == "cholesky":
        message = _CHOLESKY_GAPS if _has_nan(problem.u) or _has_nan(problem.y) else _CHOLESKY_DIGITS
    elif options.steady and options.task == "smooth":
        message = steady.SINGULAR_START
    else:
        message = _OVERFLOW
    raise ValueError(message.format(where=where, dtype=problem.y.dtype))


def raise_if_unsettled(ok: Array, system: System, noise: Noise) -> None:
    """Raise if a concrete flag says that there is no steady state."""
    flag = concrete(ok)
    if flag is not None and not flag:
        require_valid(system, noise)
        raise ValueError(steady.NO_STEADY_STATE)


def _has_nan(array: Array) -> bool:
    values = concrete(array)
    return values is not None and bool(np.isnan(values).any())
