"""Whole trajectories from the posterior.

Add fresh noise to the target of every equation of the least-squares problem, and its solution is a
draw. To reach all the equations through the data, the disturbance becomes an input that was
measured as zero, and the prior an output that was measured once. Nothing is ever simulated forward,
so an unstable system cannot run away.
"""

import functools
import math

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from eivjax.discretization import discretize
from eivjax.estimation.arguments import signal_widths
from eivjax.estimation.memory import require_memory
from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.estimators import prepare
from eivjax.interop import AnySystem
from eivjax.model.labels import Labelled, Labels
from eivjax.model.noise import Gaussian, Noise, expand
from eivjax.model.results import Estimate
from eivjax.model.systems import ContinuousStateSpace, DifferenceEquation, StateSpace
from eivjax.numerics.backend import on_host, running_on, xp
from eivjax.numerics.compilation import is_plain_call, tuned_jit
from eivjax.numerics.gaussian import gaussian_rows
from eivjax.sensors.arrays import (
    Numbers,
    block_diagonal,
    each_record,
    joined,
    on_device,
    padded,
    running_for,
)
from eivjax.sensors.augmentation import Augmentation, full_matrices, without_terms
from eivjax.sensors.estimation import estimate_with_sensors
from eivjax.sensors.outliers import measurement_cov
from eivjax.sensors.readout import read_means
from eivjax.tables.rows import take_rows


class Draws(Labelled):
    """Trajectories from the posterior, each signal `(draws, ..., T, k)`.

    Attributes:
        u, y, x: The true input, output and state.
        d: The disturbance of a discrete system, or None.
        u_bias, y_bias: The sums of the error terms, or None.
        ok: For each record; False under `jit` if it was bad, or if the data leave part of `u`, `y`
            or `x` undetermined. What could not be drawn is then NaN.
    """

    u: Array
    y: Array
    x: Array
    d: Array | None
    u_bias: Array | None
    y_bias: Array | None
    ok: Array


def sample(
    key: Array,
    system: AnySystem,
    noise: Noise,
    u: ArrayLike | None,
    y: ArrayLike,
    draws: int,
    *,
    initial: Gaussian | None = None,
    t: ArrayLike | None = None,
    hold: str = "zero",
) -> Draws:
    """Draw whole trajectories of the true signals, given the record.

    Each obeys the system. Together they have the means and covariances that `smooth` gives, and
    also the right correlations between samples, so any function of a trajectory, such as its peak
    or its integral, gets its distribution.

    Args:
        key: A JAX random key.
        system, noise, u, y, t, hold: As in `smooth`.
        draws: How many trajectories to draw for each record.
        initial: None for an unknown start, or a `Gaussian` prior on `x[0]`.

    Returns:
        An object with `u`, `y`, `x`, `d`, `u_bias` and `y_bias`, each led by an axis of `draws`.
        A value that the data leave undetermined raises; under `jit` it is NaN, and `ok` is False.

    Example:
        >>> import eivjax as eiv, jax
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1), eiv.Noise(input=1, output=1)
        >>> paths = eiv.sample(jax.random.key(0), system, noise, [1, 0, -1], [1, 2, 0], 100)
        >>> following = 0.5 * paths.x[:, 0] + paths.u[:, 0]
        >>> paths.x.shape, bool(abs(paths.x[:, 1] - following).max() < 1e-5)
        ((100, 3, 1), True)
    """
    _require_drawable(noise, draws, initial)
    options = Options("smooth", hold)
    problem, labels = prepare(system, noise, u, y, initial, t, options)
    smoothed = estimate_with_sensors(problem, options)
    with running_for(smoothed):
        undetermined = _undetermined(smoothed)
        if problem.timeline is not None:
            undetermined.pop("d", None)  # White noise has no value at an instant.
        if on_host():
            _require_determined(undetermined, labels)
            width = sum(signal_widths(problem.system, problem.noise))
            size = draws * math.prod(smoothed.y.shape[:-1]) * width * smoothed.y.dtype.itemsize
            require_memory("draws", 4 * size, "Draw fewer at a time.")

    layout, problem = without_terms(problem)
    batch = smoothed.ok.shape
    keys = jax.random.split(key, batch) if batch else key
    one_record = functools.partial(_draw_record, layout=layout, draws=int(draws), hold=hold)
    signals = each_record(one_record, problem, keys)
    with running_for(signals, smoothed):
        return _as_draws(signals, undetermined, smoothed.ok, labels)


def _as_draws(
    signals: dict[str, Array], undetermined: dict[str, Array], ok: Array, labels: Labels
) -> Draws:
    """Signals `(..., draws, T, k)` in the caller's order, with NaN where they are undetermined."""
    given_order = None if labels.order is None else np.argsort(labels.order)
    ok, fields = xp.asarray(ok), {}
    for name, unknown in undetermined.items():
        paths = xp.moveaxis(signals[name], ok.ndim, 0)
        if not on_host() or unknown.any():
            paths = xp.where(xp.broadcast_to(unknown, paths.shape), np.nan, paths)
        fields[name] = take_rows(paths, given_order)
        ok = ok & ~unknown.any((-2, -1)) if name in "uyx" else ok
    return on_device(Draws.unchecked(**fields, ok=xp.asarray(ok))).labelled(labels)


def _require_drawable(noise: object, draws: object, initial: object) -> None:
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ValueError(
            f"draws is {draws!r}, but must be a plain integer of at least 1. "
            "Under jit, make it a static argument."
        )
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise is a {type(noise).__name__}, which describes no distribution. Pass a Noise. "
            "The arguments come in the order key, system, noise, u, y, draws."
        )
    if not isinstance(initial, Gaussian | None):
        raise TypeError(
            f"initial is of type {type(initial).__name__}, but must be a Gaussian or None. "
            "To use earlier samples, pass the whole record."
        )


def _undetermined(smoothed: Estimate) -> dict[str, Array]:
    """For each signal that there is, where its variance is not finite."""
    names = "u", "y", "x", "d", "u_bias", "y_bias"
    covs = {name: getattr(smoothed, f"{name}_cov") for name in names}
    return {
        name: ~xp.isfinite(xp.diagonal(xp.asarray(cov), axis1=-2, axis2=-1))
        for name, cov in covs.items()
        if cov is not None
    }


def _require_determined(undetermined: dict[str, Array], labels: Labels) -> None:
    for name in "uyx":
        if undetermined[name].any():
            *record, row, channel = np.argwhere(undetermined[name])[0].tolist()
            raise ValueError(
                f"The data leave {labels.name(name, channel)} undetermined at row {row}"
                f"{f' of record {record}' if record else ''}: its variance is infinite, so it "
                "cannot be drawn. Give it a prior, with initial= for the start or true_input= for "
                "a missing input; or cut off rows that only pad the record, or drop a term that "
                "another duplicates."
            )


def _draw_record(problem: Problem, key: Array, layout: Augmentation, draws: int, hold: str) -> dict:
    """Smooth copies of one record, each with fresh noise added to all its measurements."""
    r, m = problem.u.shape[-1], problem.y.shape[-1]
    with running_on("host" if is_plain_call(problem) else "cpu"):
        system, V, measured = _all_measured(problem, hold)
    k = system.n_inputs
    noise = Noise.unchecked(input=V[..., :k, :k], output=V[..., k:, k:], cross=V[..., k:, :k])
    perturbed = _perturbed(key, V, measured, draws)
    with running_for(perturbed):
        inputs, outputs = xp.split(xp.asarray(perturbed), [k], -1)
    problem = Problem(system, noise, None, None, inputs, outputs, None)
    rows = estimate_records(problem, Options("smooth", covariances=False))
    with running_for(rows):
        u, y = xp.asarray(rows.u), xp.asarray(rows.y)
    signals = read_means(layout, u[..., :r], y[..., :m], y[..., m:])
    return signals | {"d": u[..., r : r + layout.q]}


@tuned_jit("draws", is_small=lambda key, V, measured, draws: draws * measured.size < 100_000)
def _perturbed(key: Array, V: Array, measured: Array, draws: int) -> Array:
    return measured[None] + gaussian_rows(key, V, (draws, len(measured)))


def _all_measured(problem: Problem, hold: str) -> tuple[StateSpace, Numbers, Numbers]:
    """A discrete system from `(u, d)` to `(y, x)`, its joint noise, and its measurements."""
    system, noise, prior, dtype = problem.system, problem.noise, problem.prior, problem.y.dtype
    if isinstance(system, DifferenceEquation):
        system = system.to_state_space()
    length, r = problem.u.shape
    n = system.n_states
    A, B, C, D, G, H = map(xp.asarray, full_matrices(system, noise.disturbance is not None))
    # The state is a further output, so that the prior can be its measurement at the first sample.
    C = xp.asarray(joined([C, np.eye(n)], -2))
    D, H = (xp.asarray(padded(M, (0, n), (0, 0))) for M in (D, H))
    W = noise.disturbance
    if problem.timeline is not None:
        steps = xp.asarray(problem.timeline.steps)  # entry 0 is the empty one before the record
        steps = steps[-1] if len(steps) <= 2 else xp.append(steps[1:], steps[-1])
        parts = {"A": A, "B": B, "C": C, "D": D, "G": None if W is None else G}
        flow = ContinuousStateSpace.unchecked(**jax.tree.map(lambda M: xp.asarray(M, dtype), parts))
        zero = np.zeros((), dtype)
        sampled, held = discretize(
            flow, Noise.unchecked(input=zero, output=zero, disturbance=W), steps, hold=hold
        )
        assert held is not None
        W = held.disturbance
        A, B, C, D, G, H = map(xp.asarray, full_matrices(sampled, W is not None))
    q = G.shape[-1]
    W = expand("noise.disturbance", xp.asarray(0 if W is None else W, dtype), (q, q))

    start, P = xp.full(n, np.nan), xp.zeros((n, n))
    if prior is not None:
        P = expand("initial.cov", xp.asarray(prior.cov), (n, n))
        unknown = xp.isinf(xp.diagonal(P))
        start = xp.where(unknown, np.nan, xp.asarray(prior.mean))
        P = xp.where(xp.isinf(P), 0, P)
    once = xp.concatenate([start[None], np.full((length - 1, n), np.nan)])
    measured = [xp.asarray(problem.u), xp.zeros((length, q)), xp.asarray(problem.y), once]
    V = block_diagonal([measurement_cov(problem), W, P])
    u, y, d, x = np.split(np.arange(V.shape[-1]), np.cumsum([r, problem.y.shape[-1], q]))
    order = np.concatenate([u, d, y, x])
    system = StateSpace.unchecked(A=A, B=joined([B, G], -1), C=C, D=joined([D, H], -1))
    result = system, V[..., order[:, None], order], xp.concatenate(measured, 1)
    return jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), result)
