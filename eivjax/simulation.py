"""Draw records from a model."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.continuous.sampled import sampled_intervals
from eivjax.continuous.stamps import TimeStamps
from eivjax.estimation.arguments import (
    checked_timeline,
    in_precision,
    require_length,
    require_model,
    signal_widths,
)
from eivjax.estimation.digits import warn_of_lost_digits
from eivjax.estimation.memory import require_memory
from eivjax.estimation.program import Problem
from eivjax.interop import AnySystem, with_time_base
from eivjax.model.arrays import NumbersLike, cast, common_dtype, concrete
from eivjax.model.noise import Gaussian, Noise, white_part, wrap_periods
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.resolved import (
    Model,
    is_valid,
    require_valid,
    resolve,
    resolve_prior,
    varies_in_time,
)
from eivjax.model.results import Simulation
from eivjax.model.systems import DifferenceEquation, System
from eivjax.nonlinear.calls import (
    channel_count,
    require_fitting_noise,
    require_start,
    skeleton,
    state_width,
)
from eivjax.nonlinear.faults import raise_if_faulty
from eivjax.nonlinear.functions import Widths, checked_functions, output_width
from eivjax.nonlinear.simulation import with_functions
from eivjax.numerics.backend import xp
from eivjax.numerics.batching import nan_unless
from eivjax.numerics.compilation import is_plain_call, tuned_jit
from eivjax.numerics.gaussian import gaussian_rows
from eivjax.numerics.literals import literal
from eivjax.numerics.recurrence import applied, linear_recurrence
from eivjax.sensors.arrays import on_device, running_for
from eivjax.sensors.augmentation import error_model
from eivjax.sensors.listing import require_values
from eivjax.tables.names import matched_noise
from eivjax.tables.reading import expectations, read_input
from eivjax.tables.rows import as_given, model_in_time_order

_SHARED_LENGTH = 2**14  # records up to this length share one program
_SHARED_VARYING_LENGTH = 2**8
_TERMS_STREAM = 2**31 - 1  # beyond the keys that are split off for records
_INTERVALS_STREAM = _TERMS_STREAM - 1
_MOST_PADDED = 2**20  # samples; more than these repay a program of their own


def simulate(
    key: Array,
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    u: NumbersLike,
    *,
    initial: Gaussian | None = None,
    t: TimeStamps = None,
    hold: str = "zero",
) -> Simulation:
    """Drive a system with a true input, and measure input and output with Gaussian noise.

    For a fixed key the result is differentiable in the model and the input. Covariances may be
    singular. A continuous linear system is sampled exactly. For a `ContinuousNonlinear`, the
    disturbance over each interval is that of the system linearised along it.

    Args:
        key: A JAX random key.
        system: A `StateSpace`, `DifferenceEquation`, `ContinuousStateSpace`, `Nonlinear` or
            `ContinuousNonlinear`.
        noise: A `Noise`. Its error terms are drawn too; an `Offset` with no prior is zero,
            and a `Drift` or a `Cycle` starts at zero. Its `true_input` has no effect.
            With `wrap`, `y_measured` lies between zero and the period.
        u: The true input, `(..., T, r)`, without gaps; `(T, 0)` for a system with no input.
            Leading axes are records, each with its own draws.
        initial: The distribution of `x[0]`. By default a linear system starts at rest.
        t, hold: As in `filter`.

    Returns:
        A `Simulation`: the true `u`, `y`, `x` and `d`, `u_measured` and `y_measured`, and with
        terms `u_bias` and `y_bias`.

    Example:
        >>> import eivjax as eiv, jax
        >>> system, noise = eiv.StateSpace(0.5, 1, 1), eiv.Noise(input=0.1, output=0.2)
        >>> run = eiv.simulate(jax.random.key(0), system, noise, u=[1, 0, 0])
        >>> run.y.ravel().tolist(), run.y_measured.shape
        ([0.0, 1.0, 0.5], (3, 1))
    """
    functions = None
    if isinstance(system, NonlinearSystem):
        require_start(noise, initial)
        _require_drawable(noise, u, initial)
        dtype = common_dtype(system, noise, initial, u)
        n, r = state_width(initial), channel_count("u", u)
        widths = Widths(n, r, output_width(system, n, r, dtype))
        functions = checked_functions(system, widths, dtype)
        system = skeleton(system, widths)
    else:
        system = require_model(with_time_base(system, t), noise)
        _require_drawable(noise, u, initial)
        dtype = common_dtype(system, noise, initial, u)
    periods = wrap_periods(noise.wrap, system.n_outputs)
    u, _, t, labels = read_input(u, t, expectations(system, noise))
    if is_plain := is_plain_call((key, system, noise, initial, u, t)):
        width = sum(signal_widths(system, noise)) + system.n_inputs + system.n_outputs
        needed = math.prod(u.shape[:-1]) * width * dtype.itemsize
        require_memory("u", needed, "Simulate fewer records or samples at a time.")
    require_length(system, noise, u.shape[-2])
    timeline = checked_timeline(system, noise, t, hold, u.shape[-2], None, dtype)
    ordered = in_precision(model_in_time_order(system, labels), dtype)
    noise = in_precision(model_in_time_order(matched_noise(noise, labels), labels), dtype)
    initial = in_precision(initial, dtype)
    if dtype == np.float32:
        warn_of_lost_digits(system, noise, initial, u, None, labels)
    require_values(ordered, noise)
    run: Callable[..., tuple[Simulation, Array]] = (
        _simulate_padded if is_plain else _simulate_records
    )
    simulation, ok = run(key, ordered, white_part(noise), initial, cast(u, dtype), timeline, hold)
    if noise.input_terms or noise.output_terms:
        nothing = np.zeros((*u.shape[:-1], 0), dtype)
        own_key = jax.random.fold_in(key, _TERMS_STREAM)
        errors, valid = run(own_key, *error_model(ordered, noise, dtype), nothing, timeline, hold)
        simulation, ok = _with_errors(simulation, errors.y, noise), ok & valid
    if concrete(ok) is not None and not ok:
        require_valid(system, noise, initial)
        raise ValueError(
            "u or initial.cov holds NaN or an infinite value, but a simulation needs every true "
            "input and a finite prior. For gaps, put NaN into the measured signals afterwards."
        )
    if functions is not None:
        problem = Problem(ordered, noise, initial, None, cast(u, dtype), simulation.y, timeline)
        require_fitting_noise(problem)
        own_key = jax.random.fold_in(key, _INTERVALS_STREAM)
        simulation, fault = with_functions(own_key, functions, problem, simulation, hold)
        raise_if_faulty(fault, functions, problem, labels)
    return as_given(_wrapped(simulation, periods), labels)


def _wrapped(simulation: Simulation, periods: np.ndarray) -> Simulation:
    """The measured outputs, modulo their periods."""
    if not periods.any():
        return simulation
    with running_for(simulation):
        y = xp.asarray(simulation.y_measured)
        periods = np.broadcast_to(periods.astype(y.dtype), y.shape)
        y = xp.where(periods > 0, y % np.where(periods > 0, periods, 1), y)
    return simulation.replace(y_measured=on_device(y))


def _with_errors(simulation: Simulation, errors: Array, noise: Noise) -> Simulation:
    """Add `(u_bias, y_bias)`, side by side in `errors`, to the measurements."""
    fields, r = dict[str, Array](), simulation.u.shape[-1]
    with running_for(simulation, errors):
        u_bias, y_bias = xp.split(xp.asarray(errors), [r], -1)
        if noise.input_terms:
            fields |= {"u_bias": u_bias, "u_measured": xp.asarray(simulation.u_measured) + u_bias}
        if noise.output_terms:
            fields |= {"y_bias": y_bias, "y_measured": xp.asarray(simulation.y_measured) + y_bias}
    return simulation.replace(**on_device(fields))


def _require_drawable(noise: object, u: object, initial: object) -> None:
    if not isinstance(noise, Noise):
        raise TypeError("noise is a Weights, which describes no distribution. Pass a Noise.")
    if u is None:
        raise TypeError("u is None, but it sets the length. With no inputs pass zeros((T, 0)).")
    if not isinstance(initial, Gaussian | None):
        raise TypeError(
            f"initial is of type {type(initial).__name__}, but must be a Gaussian or None. "
            "For a given start pass Gaussian(x0, 0)."
        )


def _simulate_padded(
    key: Array,
    system: System,
    noise: Noise,
    initial: Gaussian | None,
    u: Array,
    timeline: Timeline | None,
    hold: str,
) -> tuple[Simulation, Array]:
    """Simulate at one of a few lengths, so that a new length compiles nothing.

    The draws stay the same, because each depends only on the key and on its own place.
    """
    length = u.shape[-2]
    records = math.prod(u.shape[:-2]) * math.prod(timeline.batch if timeline else ())
    is_uneven = timeline is not None and timeline.steps.shape[-1] > 2
    varies = is_uneven or varies_in_time(system, noise)
    shared = _SHARED_VARYING_LENGTH if varies else _SHARED_LENGTH
    padded = 1 << (max(length, shared // records) - 1).bit_length()
    by_place = getattr(jax.config, "jax_threefry_partitionable", True) and "threefry" in str(
        jax.random.key_impl(key)
    )
    spread = isinstance(u, jax.Array) and len(u.sharding.device_set) > 1
    if spread or not by_place or records * padded > _MOST_PADDED:
        return _simulate_records(key, system, noise, initial, u, timeline, hold)

    def extend(array: Array, axis: int, size: int = padded) -> Array:
        return literal(np.asarray(array).take(np.arange(size), axis, mode="clip"))

    def lengthen(matrix: Array) -> Array:
        return extend(matrix, 0) if matrix.ndim == 3 else matrix

    noise = jax.tree.map(lengthen, noise)
    system = system if isinstance(system, DifferenceEquation) else jax.tree.map(lengthen, system)
    steps = timeline and timeline._replace(
        steps=extend(timeline.steps, -1, padded if is_uneven else 2)
    )
    # An unstable system may overflow in the padding.
    with jax.debug_nans(False), jax.debug_infs(False):
        simulation, ok = _simulate_records(key, system, noise, initial, extend(u, -2), steps, hold)
    return jax.tree.map(
        lambda rows: jax.device_put(np.array(np.asarray(rows)[..., :length, :])), simulation
    ), ok


def _is_short(
    key: Array, system: System, noise: Noise, initial: object, u: Array, *_: object
) -> bool:
    return math.prod(u.shape[:-1]) <= 4096


@tuned_jit("hold", is_small=_is_short)
def _simulate_records(
    key: Array,
    system: System,
    noise: Noise,
    initial: Gaussian | None,
    u: Array,
    timeline: Timeline | None,
    hold: str,
) -> tuple[Simulation, Array]:
    """Every record, NaN where the arguments are bad, and whether none was."""
    model = resolve(system, noise, u.dtype)
    mean, cov, unknown = resolve_prior(initial, system.n_states, u.dtype)
    valid = is_valid(system, noise, model, initial) & (initial is None or ~unknown.any())

    def one_record(key: Array, u: Array, timeline: Timeline | None) -> tuple[Simulation, Array]:
        start_key, key = jax.random.split(key)
        record = _simulate(
            key, model, mean + gaussian_rows(start_key, cov, (1,))[0], u, timeline, hold
        )
        ok = valid & jnp.isfinite(u).all()
        return nan_unless(ok, record), ok

    stamped = () if timeline is None else timeline.batch
    batch = np.broadcast_shapes(u.shape[:-2], stamped)
    if stamped:
        timeline = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape[len(stamped) :]), timeline
        )
    records: Callable[..., tuple[Simulation, Array]] = one_record
    for _ in batch:
        records = jax.vmap(records, (0, 0, 0 if stamped else None))
    keys = jax.random.split(key, batch) if batch else key
    simulation, ok = records(keys, jnp.broadcast_to(u, batch + u.shape[-2:]), timeline)
    return simulation, ok.all()


def _simulate(
    key: Array, model: Model, start: Array, u: Array, timeline: Timeline | None, hold: str
) -> Simulation:
    noise_key, disturbance_key = jax.random.split(key)
    length, r = u.shape
    if timeline is None:
        d = gaussian_rows(disturbance_key, model.disturbance, (length,))
        x, _ = linear_recurrence(model.A, applied(model.B, u) + applied(model.G, d), start)
        y = applied(model.C, x) + applied(model.D, u) + applied(model.H, d)
    else:
        d = None
        x = _sampled_states(disturbance_key, model, start, u, timeline, hold)
        y = applied(model.C, x) + applied(model.D, u)
    errors = gaussian_rows(noise_key, model.measurement, (length,))
    d = d if model.G.shape[-1] else None
    return Simulation(u, y, x, d, u + errors[:, :r], y + errors[:, r:])


def _sampled_states(
    key: Array, model: Model, start: Array, u: Array, timeline: Timeline, hold: str
) -> Array:
    if len(u) == 1:
        return start[None]
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        intervals = sampled_intervals(model, timeline, hold)  # entry 0 precedes the first sample
    F, B0, B1, W = (M[1] if len(M) == 2 else M[1:] for M in intervals)
    drive = applied(B0, u[:-1]) + applied(B1, u[1:]) + gaussian_rows(key, W, (len(u) - 1,))
    states, last = linear_recurrence(F, drive, start)
    return jnp.vstack([states, last])
