"""`predict` and `forecast`."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eivjax import estimators
from eivjax.estimation.arguments import in_precision, require_model
from eivjax.estimation.program import Options, Problem
from eivjax.estimators import prepare
from eivjax.interop import AnySystem
from eivjax.model.arrays import common_dtype, concrete
from eivjax.model.labels import NO_LABELS
from eivjax.model.noise import Gaussian, Noise, with_wrap, wrap_periods
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.records import require_no_infinity
from eivjax.model.results import FilterState
from eivjax.model.systems import System
from eivjax.nonlinear.calls import (
    NonlinearCall,
    expected_of,
    read_nonlinear,
    require_fitting_noise,
    require_start,
    skeleton,
    state_width,
)
from eivjax.nonlinear.faults import raise_if_faulty
from eivjax.nonlinear.functions import Widths, checked_functions
from eivjax.nonlinear.samples import nearest_turn
from eivjax.numerics.compilation import is_plain_call, is_traced
from eivjax.numerics.precision import full_precision
from eivjax.prediction import nonlinear
from eivjax.prediction.free_run import free_run
from eivjax.prediction.future import after_record
from eivjax.prediction.horizon import ahead
from eivjax.prediction.plans import Plan, read_plan
from eivjax.prediction.readings import Readings, marked, shared_gaps
from eivjax.prediction.result import Prediction
from eivjax.prediction.sampling import discrete_call, with_merged_levels
from eivjax.sensors.arrays import Numbers, array_module, each_record, on_device
from eivjax.tables.reading import read_batch
from eivjax.tables.rows import as_given

# A horizon is taken for a mistake if it exceeds both this many samples and this many records.
_PLAUSIBLE_SAMPLES, _PLAUSIBLE_RECORDS = 1000, 10


def predict(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    u: ArrayLike | None,
    y: ArrayLike,
    horizon: int | None = 1,
    *,
    initial: Gaussian | FilterState | None = None,
    t: ArrayLike | None = None,
    hold: str = "zero",
) -> Prediction:
    """Predict each reading of a record from earlier ones, to see how good the model is.

    Row `k` is the reading at sample `k`, given `u` up to `k` and `y` up to `k - horizon`. A reading
    is what the output's sensor shows, with its terms and its white noise. Time and memory are
    linear in the length, at any horizon. For a nonlinear system the time also grows in proportion
    to the horizon.

    Args:
        system, u, y, initial, t, hold: As in `filter`.
        noise: A `Noise`.
        horizon: How many samples ahead to predict. None gives a free run on `u`, in which `y` only
            fixes what has no prior: the start, the offsets and missing inputs.

    Returns:
        A `Prediction`, with a `score` and a `coverage` for each output.

    Example:
        >>> import eivjax as eiv
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1), eiv.Noise(input=1, output=1)
        >>> ahead = eiv.predict(system, noise, [1, 0, -1], [1, 2, 0], initial=eiv.Gaussian(0, 1))
        >>> print(f"{ahead.y[1, 0]:.2f}, variance {ahead.y_cov[1, 0, 0]:.3f}")
        1.25, variance 2.125
    """
    if isinstance(system, NonlinearSystem):
        call = read_nonlinear(system, noise, u, y, initial, t, Options("filter", hold))
        _require_horizon(horizon, call.problem.y.shape[-2])
        return _nonlinear_prediction(call, horizon)
    system = _checked_system(system, noise)
    problem, labels = prepare(system, noise, u, y, initial, t, Options("filter", hold))
    _require_horizon(horizon, problem.y.shape[-2])
    xp = _back_end(problem)

    def readings(problem: Problem) -> Readings:
        call = with_merged_levels(discrete_call(problem, hold, xp), problem)
        return free_run(call) if horizon is None else ahead(call, int(horizon))

    shared = _shares_model(problem, gaps_count=horizon is not None)
    compute = readings if shared else functools.partial(each_record, readings)
    y_mean, y_cov = _computed(lambda: compute(problem), problem, problem.batch, hold, xp)
    measured = _repeated(problem.y, problem.batch, 2)
    rows = as_given(Prediction.unchecked(y=y_mean, y_cov=y_cov, _measured=measured), labels)
    return rows._scored()


def forecast(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    u: ArrayLike | None,
    y: ArrayLike,
    future: ArrayLike,
    *,
    initial: Gaussian | FilterState | None = None,
    t: ArrayLike | None = None,
    t_future: ArrayLike | None = None,
    hold: str = "zero",
) -> Prediction:
    """Forecast the readings after the end of a record, under a planned input.

    Row `k` is the reading `k + 1` samples after the record's last. A reading is what the output's
    sensor will show, with its terms and its white noise.

    Args:
        system, u, y, initial, t, hold: As in `filter`. A matrix that varies in time needs an entry
            for each sample of the record and then for each of the future.
        noise: A `Noise`.
        future: The planned true input, `(..., H, r)`. It is exact, and says nothing of the past.
            Where it is NaN the input follows its `true_input`, and is undetermined without one. An
            integer `H` means `H` rows of NaN.
        t_future: The future's time stamps, for a continuous system only. A dated table brings its
            own, and by default evenly spaced stamps go on as they were.

    Returns:
        A `Prediction`, whose dates continue the record's.

    Example:
        >>> import eivjax as eiv
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1), eiv.Noise(input=1, output=1)
        >>> coming = eiv.forecast(system, noise, [1, 0, -1], [1, 2, 0], future=[2, 2])
        >>> low, high = coming.interval(0.95)
        >>> print(f"{coming.y[1, 0]:.2f}, between {low[1, 0]:.2f} and {high[1, 0]:.2f}")
        1.60, between -0.62 and 3.82
    """
    return planned_readings(
        system, noise, u, y, future, initial=initial, hold=hold, t=t, t_future=t_future
    )


def planned_readings(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    u: ArrayLike | None,
    y: ArrayLike,
    future: ArrayLike,
    *,
    initial: Gaussian | FilterState | None,
    hold: str,
    t: ArrayLike | None,
    t_future: ArrayLike | None,
    has_levels: bool = False,
) -> Prediction:
    """`forecast`, whose plan with `has_levels` is at the level of the measured input."""
    options = Options("filter", hold)
    if isinstance(system, NonlinearSystem):
        return _nonlinear_forecast(system, noise, (u, y, future), initial, (t, t_future), options)
    system = _checked_system(system, noise)
    plan = read_plan(system, noise, (u, y, future), initial, (t, t_future), options)
    past, later = plan.past, plan.future
    xp, batch = _back_end(past, later), np.broadcast_shapes(past.batch, later.batch)

    def readings() -> Readings:
        if _shares_model(past, gaps_count=False) and _shares_model(later, gaps_count=True):
            return after_record(past, later, hold, xp, has_levels)

        def of_one_record(past: Problem, u: jax.Array, *stamps: jax.Array) -> Readings:
            timeline = later.timeline and later.timeline._replace(steps=stamps[0], valid=stamps[1])
            return after_record(past, later._replace(u=u, timeline=timeline), hold, xp, has_levels)

        own = [_repeated(later.u, batch, 2)]
        if later.timeline is not None:
            own.append(_repeated(later.timeline.steps, batch, 1))
            own.append(_repeated(later.timeline.valid, batch, 0))
        return each_record(of_one_record, past._replace(y=_repeated(past.y, batch, 2)), *own)

    return _as_forecast(*_computed(readings, past, batch, hold, xp), plan)


def _as_forecast(y_mean: Numbers, y_cov: Numbers, plan: Plan) -> Prediction:
    fields = on_device({"y": y_mean, "y_cov": y_cov})
    result = as_given(Prediction.unchecked(**fields), plan.labels)
    return result.unchecked(**vars(result), _record_time=plan.record_time)


def _nonlinear_prediction(call: NonlinearCall, horizon: int | None) -> Prediction:
    functions, problem, options, labels = call
    if horizon is None:
        has_unknowns = nonlinear.has_unknowns(problem)
        found, fault = nonlinear.free_run(functions, problem, has_unknowns, options.hold)
    else:
        found, fault = nonlinear.ahead(functions, problem, int(horizon), options.hold)
    raise_if_faulty(fault, functions, problem, labels)
    y_mean, y_cov = _finished(found, problem)
    periods = wrap_periods(problem.random_noise.wrap, y_mean.shape[-1])
    measured = nearest_turn(_repeated(problem.y, problem.batch, 2), y_mean, periods)
    rows = Prediction.unchecked(y=y_mean, y_cov=y_cov, _measured=measured)
    return as_given(rows, labels)._scored()


def _nonlinear_forecast(
    system: NonlinearSystem,
    noise: Noise,
    signals: tuple[ArrayLike | None, ArrayLike, ArrayLike],
    initial: Gaussian | FilterState | None,
    stamps: tuple[ArrayLike | None, ArrayLike | None],
    options: Options,
) -> Prediction:
    require_start(noise, initial)
    record = read_batch(*signals[:2], stamps[0], expected_of(system, noise, initial))
    widths = Widths(state_width(initial), record.u.shape[-1], record.y.shape[-1])
    dtype = common_dtype(system, noise, getattr(initial, "belief", initial), signals[:2])
    blank = in_precision(skeleton(system, widths), dtype).labelled(system.labels)
    plan = read_plan(blank, with_wrap(noise, None), signals, initial, stamps, options)
    past = plan.past._replace(noise=with_wrap(plan.past.random_noise, noise.wrap))
    require_fitting_noise(past)
    functions = checked_functions(system, widths, past.y.dtype)
    found, fault = nonlinear.after_record(functions, past, plan.future, options.hold)
    raise_if_faulty(fault, functions, past, NO_LABELS)
    return _as_forecast(*_finished(found, past), plan)


def _finished(found: Readings, problem: Problem) -> tuple[Numbers, Numbers]:
    """`_computed`, for readings whose failures have been reported already."""
    xp = _back_end(problem) if not is_traced(found) else jnp
    found = Readings._make(map(xp.asarray, found))
    return _computed(lambda: found, problem, found.ok.shape, "zero", xp)


def _checked_system(system: AnySystem, noise: Noise) -> System:
    system = require_model(system, noise)
    if not isinstance(noise, Noise):
        raise TypeError(
            "noise is a Weights, which defines a cost but says nothing of how a reading scatters. "
            "Pass a Noise, with the variance of one sample of each sensor."
        )
    return system


def _require_horizon(horizon: int | None, length: int) -> None:
    if horizon is None:
        return
    if isinstance(horizon, bool) or not isinstance(horizon, int | np.integer):
        raise TypeError(
            f"horizon is {horizon!r}, but must be a plain integer that counts samples, or None for "
            "a free run. Under jit, make it a static argument."
        )
    if horizon < 1:
        raise ValueError(
            f"horizon is {horizon}, but must be at least 1. For an estimate that uses each "
            "sample's own reading, call filter."
        )
    if horizon > max(_PLAUSIBLE_SAMPLES, _PLAUSIBLE_RECORDS * length):
        raise ValueError(
            f"horizon is {horizon:,}, but it counts samples and the record has only {length:,}. "
            "Pass horizon=None for a free run, or call forecast for the time after the record."
        )


def _back_end(*problems: Problem) -> ModuleType:
    """NumPy for a plain call, in which each operation of JAX would be compiled by itself."""
    return array_module(problems) if is_plain_call(problems) else jnp


def _shares_model(problem: Problem, gaps_count: bool) -> bool:
    """Whether all the records have one discrete model, which may depend on the input's gaps."""
    batches = problem.batches()
    if problem.timeline is not None and (batches["timeline"] or batches["state"]):
        return False
    return (
        not (gaps_count and problem.random_noise.true_input) or shared_gaps(problem.u) is not None
    )


def _repeated(array: Numbers, batch: tuple[int, ...], rank: int) -> jax.Array:
    """An array of this rank for each record."""
    xp = array_module(array)
    return xp.broadcast_to(xp.asarray(array), batch + np.shape(array)[np.ndim(array) - rank :])


def _computed(
    readings: Callable[[], Readings],
    problem: Problem,
    batch: tuple[int, ...],
    hold: str,
    xp: ModuleType,
) -> tuple[Numbers, Numbers]:
    """The means and covariances as the user gets them. A failure raises where it can."""
    require_no_infinity("u", problem.u)
    require_no_infinity("y", problem.y)

    def finished() -> tuple[Numbers, Numbers]:
        mean, cov, undetermined, ok = readings()
        if (flags := concrete(ok)) is not None and not flags.all():
            _explain_failure(problem, hold)
        mean, cov = mean.astype(problem.y.dtype), cov.astype(problem.y.dtype)
        is_finite = xp.isfinite(mean) & xp.isfinite(xp.diagonal(cov, axis1=-2, axis2=-1))
        cov = xp.where(np.eye(cov.shape[-1], dtype=bool) & (cov < 0), 0, cov)
        cov = marked(cov, undetermined | ~is_finite, xp)
        ok = xp.broadcast_to(ok, batch)[..., None, None]
        mean = xp.where(xp.isfinite(mean), mean, 0)
        return xp.where(ok, mean, np.nan), xp.where(ok[..., None], cov, np.nan)

    with np.errstate(all="ignore"):
        return finished() if xp is np else full_precision(finished)()


def _explain_failure(problem: Problem, hold: str) -> NoReturn:
    """Raise the filter's error, which speaks of the caller's own arguments."""
    system, noise, prior, state, u, y, timeline = problem
    estimators.filter(system, noise, u, y, initial=state or prior, t=timeline, hold=hold)
    raise ValueError(
        f"The prediction leaves the range of {y.dtype}, as that of an unstable system does. Use a "
        "shorter horizon or a shorter record, or rescale the data."
    )
