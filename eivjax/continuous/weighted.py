"""The smoother and the filters of the continuous-time least-squares problem.

Reference:
    Markovsky, Willems, De Moor, Continuous-time errors-in-variables filtering, 2002.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from eivjax.continuous import start
from eivjax.continuous.clock import Timeline
from eivjax.continuous.flow import interval_flows
from eivjax.continuous.problem import ReducedProblem, check_problem, reduce_problem
from eivjax.continuous.readout import signal_covariances, split_signals
from eivjax.continuous.steady import steady_covariance
from eivjax.continuous.sweep import Sweep, map_rows, sweep
from eivjax.model.arrays import concrete
from eivjax.model.checks import is_finite, is_semidefinite
from eivjax.model.noise import Gaussian, Weights
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import ContinuousStateSpace, System
from eivjax.numerics.batching import nan_unless
from eivjax.numerics.small import product, squared_radius

# The poles are shifted by this much, over the duration, to find a reference covariance. Any value
# near 1 serves. It is not round, so that it is unlikely to cancel a pole that a user has typed.
_DISCOUNT = 0.83


class WeightedBelief(NamedTuple):
    """Where a record ended: the state at its last sample, and that sample's (u, y)."""

    mean: Array
    knowledge: start.Knowledge
    sample: Array


def check_weighted(
    system: System,
    weights: Weights,
    u: ArrayLike,
    y: ArrayLike,
    lag: int,
    initial: Gaussian | FilterState | None,
) -> None:
    """Raise on whatever is wrong with a call and is known before it runs."""
    check_problem(system, weights)
    if lag:
        raise ValueError(f"lag is {lag}, but must be 0 with Weights. Use smooth, or pass Noise.")
    if isinstance(initial, FilterState) and not isinstance(initial.belief, WeightedBelief):
        raise TypeError("initial comes from a call with Noise, and cannot resume one with Weights.")
    if isinstance(initial, Gaussian) and weights.initial is not None:
        raise ValueError("Both initial= and weights.initial describe the start. Give one of them.")
    for name, signal in {"u": u, "y": y}.items():
        values = concrete(signal)
        if values is not None and not np.isfinite(values).all():
            raise ValueError(
                f"{name} holds NaN or an infinite value, but with Weights the signals must be "
                "known throughout. Drop those samples to interpolate across them, or pass Noise, "
                "which treats gaps exactly."
            )


def run_weighted(
    system: ContinuousStateSpace,
    weights: Weights,
    u: Array,
    y: Array,
    timeline: Timeline,
    initial: Gaussian | FilterState | None = None,
    *,
    smooth: bool,
    steady: bool = False,
    covariances: bool = True,
    method: str = "auto",
) -> Estimate:
    """Estimate one record, whose `u` and `y` are linear between their samples."""
    problem = reduce_problem(system, weights, y.dtype)
    z = jnp.hstack([u, y])
    belief = _initial_belief(initial, problem, z[0])
    steps, data = _intervals(jnp.asarray(timeline.steps), belief.sample, z)
    if steady:
        reference = steady_covariance(problem)
        known = start.certain_knowledge(belief.mean, reference)
    else:
        reference = _reference(problem, jnp.sum(steps) + (len(data) - len(steps)) * steps[-1])
        known = start.widen(belief.knowledge, reference)

    flows = interval_flows(problem, reference, steps)
    known = start.advance(known, jax.tree.map(lambda M: M[0], flows), reference, data[0])
    flows = jax.tree.map(lambda M: M[1:], flows)
    passes, cost = sweep(flows, known.centre, data[1:], smooth=smooth, steady=steady, method=method)
    P = reference + passes.excess
    first = P[0]
    last = start.posterior(known, first, passes.information[-1], passes.score[-1])

    def read_row(row: Sweep, P: Array, forgotten: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        posterior = last
        if not (smooth or steady):
            posterior = _posterior_unless(
                forgotten, last, (known, first, row.information, row.score)
            )
        x, costate, x_cov, unknown = _states(row, P, posterior)
        return x, costate, signal_covariances(problem, x_cov, unknown) if covariances else ()

    samples = jax.tree.map(lambda rows: rows[: len(z)], (passes, P, _has_forgotten(passes)))
    x, costate, covs = map_rows(read_row, method, *samples)
    signals = jnp.hstack([x, z, costate]) @ problem.signals.T
    rows = dict(zip("uydx", [*split_signals(problem, signals, 1), x], strict=True))
    rows |= {f"{name}_cov": cov for name, cov in zip("uydx", covs, strict=covariances)}
    if weights.disturbance is None:
        rows = {name: value for name, value in rows.items() if name not in ("d", "d_cov")}
    cost = jnp.maximum(cost - last.saving, 0)
    ok = problem.valid & timeline.valid & is_semidefinite(_prior_cov(initial, belief))
    ok &= is_finite((z, x, signals, cost))
    final = WeightedBelief(x[-1], _final_knowledge(passes, P[-1], last), z[-1])
    rows, cost, final = nan_unless(ok, (rows, cost, final))
    state = FilterState(final, None, timeline.clock)
    return Estimate.unchecked(**rows, cost=cost, final=state, ok=ok)


def _initial_belief(
    initial: Gaussian | FilterState | None, problem: ReducedProblem, sample: Array
) -> WeightedBelief:
    if not isinstance(initial, FilterState):
        knowledge = start.prior_knowledge(initial, problem.Gamma)
        return WeightedBelief(knowledge.centre, knowledge, sample)
    sizes = len(initial.belief.mean), len(initial.belief.sample)
    if sizes != problem.B.shape:
        raise ValueError(
            f"initial comes from a model with (states, measured channels) = {sizes}, but this one "
            f"has {problem.B.shape}. Resume with a model of the same size."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, sample.dtype), initial.belief)


def _prior_cov(initial: Gaussian | FilterState | None, belief: WeightedBelief) -> Array:
    """The covariance that the user gave, which needs checking; a resumed one does not."""
    return belief.knowledge.cov * isinstance(initial, Gaussian)


def _intervals(steps: Array, earlier: Array, z: Array) -> tuple[Array, Array]:
    """The steps, and (z, dz/dt) at the start of each interval. There are at least two."""
    if len(z) == 1:
        steps, z = jnp.append(steps, jnp.zeros_like(steps)), jnp.vstack([z, z])
    lengths = steps[jnp.minimum(jnp.arange(len(z)), len(steps) - 1), None]
    before = jnp.vstack([earlier, z[:-1]])
    slope = jnp.where(lengths > 0, z - before, 0) / jnp.where(lengths > 0, lengths, 1)
    return steps, jnp.hstack([before, slope])


def _reference(problem: ReducedProblem, duration: Array) -> Array:
    """A covariance of the size that the filter reaches in this time.

    It keeps the flows well scaled. The estimates do not depend on it, except through rounding.
    """
    P = steady_covariance(*lax.stop_gradient((problem, _DISCOUNT / duration)))
    return jnp.where(jnp.isfinite(P).all() & (duration > 0), P, 0)


@jax.custom_jvp
def _posterior_unless(
    forgotten: Array, last: start.StartPosterior, given: tuple
) -> start.StartPosterior:
    """`start.posterior(*given)`, which is the last one once the start is forgotten."""
    return lax.cond(forgotten, lambda: last, lambda: start.posterior(*given))


@_posterior_unless.defjvp
def _differentiate_posterior(primals: tuple, tangents: tuple) -> tuple:
    """JAX cannot transpose a `cond` that a `vmap` has met after its differentiation."""
    return jax.jvp(lambda given: start.posterior(*given), primals[2:], tangents[2:])


def _has_forgotten(passes: Sweep) -> Array:
    """The rows for which the filter may take its start from the whole record, and skip a solve.

    Later data move the start in proportion to the sensitivity, and the start moves the row in
    proportion to it again. So the row is right to rounding if the squared sensitivity is below
    rounding there and at every later row.
    """
    X = lax.stop_gradient(passes.sensitivity)
    index = jnp.arange(len(X))
    return index > jnp.max(jnp.where(squared_radius(X) < jnp.finfo(X.dtype).eps / 100, 0, index))


def _states(row: Sweep, P: Array, posterior: start.StartPosterior) -> tuple[Array, ...]:
    """At one sample: the state, the costate, the state's covariance, and what is unknown of it."""
    X = row.sensitivity
    shift = product(X, posterior.shift)
    x, costate = row.mean + shift, jnp.zeros_like(shift)
    if row.later is not None:
        information, score = row.later
        costate = score - product(information, shift)
        x = x + product(P, costate)
        learned = product(P, information)
        X, P = X - product(learned, X), P - product(learned, P)
    cov = P + product(product(X, posterior.cov), X.mT)
    return x, costate, cov, start.clean_product(row.sensitivity, posterior.unknown)


def _final_knowledge(passes: Sweep, P: Array, posterior: start.StartPosterior) -> start.Knowledge:
    """Keep the coordinates of the start only until they can be solved for without losing digits."""
    mean, X, kept = passes.mean[-1], passes.sensitivity[-1], posterior.knowledge
    kept = kept._replace(
        centre=mean + X @ kept.centre, cov=P + X @ kept.cov @ X.T, basis=X @ kept.basis
    )
    solved = start.certain_knowledge(mean + X @ posterior.shift, P + X @ posterior.cov @ X.T)
    return jax.tree.map(functools.partial(jnp.where, posterior.well_determined), solved, kept)
