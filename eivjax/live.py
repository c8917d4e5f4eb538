"""Filtering one sample at a time, in a control loop or inside `lax.scan`."""

import jax
import numpy as np
from jax.typing import DTypeLike

from eivjax.continuous.stamps import TimeStamps
from eivjax.drivers import plain
from eivjax.estimation import textbook_step
from eivjax.estimation.arguments import assemble, require_model, require_robust
from eivjax.estimation.program import (
    Options,
    Problem,
    estimate_records,
    runs_on_host,
    starting_state,
)
from eivjax.estimators import prepare
from eivjax.interop import AnySystem, with_time_base
from eivjax.model.arrays import common_dtype
from eivjax.model.labels import NO_LABELS
from eivjax.model.noise import Gaussian, Noise, has_terms
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import Estimate, FilterState, Rows
from eivjax.nonlinear.live import nonlinear_start, nonlinear_step
from eivjax.nonlinear.unwrapping import unwrapped
from eivjax.numerics.compilation import is_plain_call, tuned_jit
from eivjax.numerics.internals import is_untransformed
from eivjax.sensors.arrays import array_module
from eivjax.sensors.augmentation import without_terms
from eivjax.sensors.estimation import explain_failure
from eivjax.sensors.readout import read_estimate
from eivjax.sensors.robust_filter import robust_start, robust_step
from eivjax.tables.reading import SignalLike, expectations
from eivjax.tables.rows import remembering
from eivjax.tables.samples import read_sample


def start(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    initial: Gaussian | None = None,
    *,
    lag: int = 0,
    t: TimeStamps = None,
    dtype: DTypeLike | None = None,
    robust: bool = False,
) -> FilterState:
    """The state of a filter before its first sample, for `step`.

    Args:
        system: The system. Only its sizes matter here; each step may bring other values.
        noise: A `Noise`, likewise.
        initial: None for an unknown start, or a `Gaussian` prior on `x[0]`, which a nonlinear
            system needs.
        lag: How many steps each estimate waits for later samples.
        t: The time stamp of the first sample, for a continuous system only.
        dtype: The precision of the state and of all steps; by default that of the model.
        robust: Whether the steps from this state withstand outliers, as in `filter`.

    Returns:
        A `FilterState`, whose structure no step changes.

    Example:
        >>> import eivjax as eiv
        >>> eiv.start(eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1), eiv.Gaussian(2, 1)).mean
        Array([2.], dtype=float32)
    """
    if isinstance(system, NonlinearSystem):
        return nonlinear_start(system, noise, initial, t, Options("filter", lag=lag), dtype, robust)
    system = require_model(with_time_base(system, t), noise)
    if not isinstance(noise, Noise) or isinstance(initial, FilterState):
        raise TypeError(
            "start takes a Noise, and a Gaussian or None as initial. "
            "To go on from an earlier estimate, pass its .final straight to step."
        )
    options = Options("filter", lag=lag)
    dtype = common_dtype((system, noise, initial) if dtype is None else np.zeros((), dtype))
    u, y = (np.zeros((1, width), dtype) for width in (system.n_inputs, system.n_outputs))
    require_robust(robust, noise)
    problem, _ = prepare(system, noise, u, y, initial, t, options, dtype)
    layout, problem = without_terms(problem, options.covariances)
    if robust:
        return robust_start(problem, options, layout.measured)
    return starting_state(problem, options)


def step(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    state: FilterState,
    u: SignalLike,
    y: SignalLike,
    *,
    t: TimeStamps = None,
    hold: str = "zero",
) -> tuple[FilterState, Estimate]:
    """Use one more sample. Stepping through a record gives what `filter` gives.

    Steps are quickest if they all get the same `system` and `noise` objects. With terms, a lag,
    `robust=True` or in continuous time, one step waits for the compiler after some thousands.
    A loop with a deadline should then call `jax.jit(step)` once before it starts.

    Args:
        system: The system at this sample.
        noise: The noise at this sample.
        state: From `start`, from the previous step, or the `final` of an estimate. The step is
            robust if the call that gave the state was.
        u: The measured input, `(..., r)`, with NaN for missing values. One channel may be a scalar.
            A row of a table brings its names and its date.
        y: The measured output, `(..., m)`, likewise.
        t: The time stamp of this sample, for a continuous system only.
        hold: As in `filter`.

    Returns:
        The next state, and an `Estimate` with no time axis and no `final`. If the state has a lag,
        the signals and covariances are those of the sample `lag` steps back, and NaN until there
        is one. The innovations, log-likelihood and cost always belong to the new sample.

    Example:
        >>> import eivjax as eiv, jax, jax.numpy as jnp
        >>> system, noise = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)
        >>> u, y = jnp.array([1, 0, -1]), jnp.array([1, 2, 0])
        >>> def advance(state, sample):
        ...     return eiv.step(system, noise, state, *sample)
        >>> _, rows = jax.lax.scan(advance, eiv.start(system, noise, eiv.Gaussian(0, 1)), (u, y))
        >>> print(f"{rows.x[-1, 0]:.4f}")
        0.3862
    """
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state is of type {type(state).__name__}, but must be a FilterState. "
            "Get one from eivjax.start, or from the .final of an estimate."
        )
    is_usual = t is None and hold == "zero" and _is_plain_state(state) and is_untransformed()
    stepper = textbook_step.stepper_of(system, noise) if is_usual else None
    if stepper and (found := stepper.take(system, noise, state, u, y)):  # type: ignore[arg-type]
        return found
    options = Options("filter", hold, "sequential", state.lag)
    if isinstance(system, NonlinearSystem):
        return nonlinear_step(system, noise, state, u, y, t, options)
    system = require_model(with_time_base(system, t), noise)
    sample = read_sample(u, y, t, expectations(system, noise, state))
    problem = assemble(system, noise, sample, state, options, common_dtype(state.belief[0]))
    problem = unwrapped(problem, hold)
    state, estimate = _advance(problem, options)
    explain_failure(estimate.ok, problem, options)
    is_simple = not (has_terms(noise) or noise.wrap is not None or problem.batch)
    if is_usual and is_simple and sample.labels is NO_LABELS and runs_on_host(problem, options):
        textbook_step.admit(system, noise, problem)
    return remembering(state, sample.labels), remembering(estimate, sample.labels)


def _is_plain_state(state: FilterState) -> bool:
    is_bare = state.backlog is None and state.clock is None and state.rivals is None
    return is_bare and state.labels is NO_LABELS


def _advance(problem: Problem, options: Options) -> tuple[FilterState, Estimate]:
    """The first steps run in NumPy. Later ones are compiled whole, with their terms."""
    if not is_plain_call(problem):
        return _compiled_step(problem, options)
    kind = options, jax.tree.structure(problem), problem.system.n_states, problem.y.shape
    return plain.in_numpy_until_it_pays(
        kind,
        problem.system.n_states,
        lambda: jax.device_put(_one_step(problem, options)),
        lambda: _compiled_step(problem, options),
    )


def _one_step(problem: Problem, options: Options) -> tuple[FilterState, Estimate]:
    layout, problem = without_terms(problem, options.covariances)
    if problem.state is not None and problem.state.rivals is not None:
        estimate = robust_step(problem, options, layout.measured)
    else:
        estimate = estimate_records(problem, options)
    estimate = read_estimate(layout, estimate)
    time_axis, xp = estimate.ok.ndim, array_module(estimate.ok)
    rows = vars(estimate.revised or estimate)
    fields = {name: rows[name] for name in vars(Rows.unchecked())}
    fields["innovations"] = estimate.innovations
    first = (slice(None),) * time_axis + (0,)
    fields = jax.tree.map(lambda field: xp.asarray(field)[first], fields)
    return estimate.final, estimate.replace(**fields, final=None, revised=None)


_compiled_step = tuned_jit("options", is_small=lambda *_: False)(_one_step)  # It runs very often.
