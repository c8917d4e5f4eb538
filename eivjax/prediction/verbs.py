"""`predict` and `forecast`."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from eivjax.estimation.arguments import in_precision, require_model
from eivjax.estimation.program import Options, Problem
from eivjax.estimators import prepare
from eivjax.interop import AnySystem
from eivjax.model.arrays import common_dtype
from eivjax.model.labels import NO_LABELS
from eivjax.model.noise import Gaussian, Noise, Weights, with_wrap, wrap_periods
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import FilterState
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
from eivjax.nonlinear.periods import nearest_turn
from eivjax.prediction import nonlinear, weighted
from eivjax.prediction.batches import (
    as_prediction,
    broadcast_records,
    each_plan,
    predicted,
    shares_model,
)
from eivjax.prediction.free_run import free_run
from eivjax.prediction.future import after_record
from eivjax.prediction.horizon import ahead
from eivjax.prediction.plans import Plan, read_plan
from eivjax.prediction.readings import Readings
from eivjax.prediction.result import Prediction
from eivjax.prediction.sampling import discrete_call, with_merged_levels
from eivjax.sensors.arrays import each_record, on_device
from eivjax.tables.reading import read_batch
from eivjax.tables.rows import as_given

# A horizon is refused if it exceeds both this many samples and this multiple of the record.
_PLAUSIBLE_SAMPLES, _PLAUSIBLE_RECORDS = 1000, 10


def predict(
    system: AnySystem | NonlinearSystem,
    noise: Noise | Weights,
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
        system, noise, u, y, initial, t, hold: As in `filter`. With `Weights`, a reading holds the
            mean of the white noise over one interval.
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
    options = Options("filter", hold)
    if isinstance(system, NonlinearSystem):
        call = read_nonlinear(system, noise, u, y, initial, t, options)
        return _nonlinear_prediction(call, _checked_horizon(horizon, call.problem))
    problem, labels = prepare(system, noise, u, y, initial, t, options)
    horizon = _checked_horizon(horizon, problem)

    def of_one_model(problem: Problem) -> Readings:
        if isinstance(problem.noise, Weights):
            return weighted.within_record(problem, horizon)
        call = with_merged_levels(discrete_call(problem, hold), problem)
        return free_run(call) if horizon is None else ahead(call, horizon)

    is_shared = shares_model(problem, depends_on_gaps=horizon is not None)
    compute = of_one_model if is_shared else functools.partial(each_record, of_one_model)
    found = predicted(compute, hold, problem)
    measured = broadcast_records(problem.y, problem.batch, 2)
    return as_given(found._with(_measured=measured), labels)._scored()


def forecast(
    system: AnySystem | NonlinearSystem,
    noise: Noise | Weights,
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
        system, noise, u, y, initial, t, hold: As in `predict`. A matrix that varies in time needs
            an entry for each sample of the record and then for each of the future.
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
    noise: Noise | Weights,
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
    """`forecast`. With `has_levels`, the plan includes the offset of the input's sensor."""
    options = Options("filter", hold)
    if isinstance(system, NonlinearSystem):
        return _nonlinear_forecast(system, noise, (u, y, future), initial, (t, t_future), options)
    system = require_model(system, noise)
    plan = read_plan(system, noise, (u, y, future), initial, (t, t_future), options)

    def of_one_model(past: Problem, later: Problem) -> Readings:
        if isinstance(past.noise, Weights):
            return weighted.after_record(past, later)
        return after_record(past, later, hold, has_levels)

    is_shared = shares_model(plan.past, depends_on_gaps=False)
    is_shared &= shares_model(plan.future, depends_on_gaps=True)
    compute = of_one_model if is_shared else functools.partial(each_plan, of_one_model)
    return _as_forecast(predicted(compute, hold, plan.past, plan.future), plan)


def _as_forecast(found: Prediction, plan: Plan) -> Prediction:
    return as_given(on_device(found), plan.labels)._with(_record_time=plan.record_time)


def _nonlinear_prediction(call: NonlinearCall, horizon: int | None) -> Prediction:
    functions, problem = call.functions, call.problem
    run = nonlinear.within_record(functions, problem, horizon, call.options.hold)
    raise_if_faulty(run.fault, functions, problem, call.labels)
    found = as_prediction(run.readings, problem.y.dtype)
    periods = wrap_periods(problem.random_noise.wrap, found.y.shape[-1])
    measured = nearest_turn(broadcast_records(problem.y, problem.batch, 2), found.y, periods)
    return as_given(found._with(_measured=measured), call.labels)._scored()


def _nonlinear_forecast(
    system: NonlinearSystem,
    noise: Noise | Weights,
    signals: tuple[ArrayLike | None, ArrayLike, ArrayLike],
    initial: Gaussian | FilterState | None,
    stamps: tuple[ArrayLike | None, ArrayLike | None],
    options: Options,
) -> Prediction:
    require_start(noise, initial)
    assert isinstance(noise, Noise)
    u, y, _ = signals
    t, _ = stamps
    record = read_batch(u, y, t, expected_of(system, noise, initial))
    widths = Widths(state_width(initial), record.u.shape[-1], record.y.shape[-1])
    dtype = common_dtype(system, noise, getattr(initial, "belief", initial), u, y)
    blank = in_precision(skeleton(system, widths), dtype).labelled(system.labels)
    plan = read_plan(blank, with_wrap(noise, None), signals, initial, stamps, options)
    past = plan.past._replace(noise=with_wrap(plan.past.random_noise, noise.wrap))
    require_fitting_noise(past)
    functions = checked_functions(system, widths, past.y.dtype)
    run = nonlinear.after_record(functions, past, plan.future, options.hold)
    raise_if_faulty(run.fault, functions, past, NO_LABELS)
    return _as_forecast(as_prediction(run.readings, past.y.dtype), plan)


def _checked_horizon(horizon: int | None, problem: Problem) -> int | None:
    if horizon is None:
        return None
    length = problem.y.shape[-2]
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
    return int(horizon)
