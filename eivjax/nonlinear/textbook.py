"""The steps of `discrete/kalman.py` and `discrete/smoother.py`, with no fallback.

The general estimators can turn to an elimination at every sample, and so take long to compile
inside a loop. These take no missing input, no unknown start and no lag, and can lose digits. So
they are only a trial: they clear `ok` in all those cases, and the caller then starts again.

They take the problems of `linearisation.py`, whose last input is exactly 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.discrete import kalman, smoother
from eivjax.discrete.kalman import Equations, Gain
from eivjax.discrete.stages import Sizes
from eivjax.estimation.problem import Options, Problem
from eivjax.model.resolved import resolve
from eivjax.model.results import Estimate, FilterState
from eivjax.nonlinear.arrays import concatenated
from eivjax.numerics.backend import recomputed
from eivjax.numerics.small import block_diagonal, congruence, diagonal, product

# A smoothed variance must exceed the rounding of its terms this many times. Its error reaches no
# other sample and no mean, and the linearisation's own error is larger.
_SMOOTHED_ROUNDINGS = 1000
_FEW_TERMS = 600  # A larger product is faster in a library, above all in a gradient.


class MeanAndCovariance(NamedTuple):
    """What the textbook filter knows of the state: `(n,)` and `(n, n)`."""

    mean: Array
    cov: Array


class _Sample(NamedTuple):
    """One sample as the steps take it, without the last input."""

    model: Equations
    measured: Array  # (r + m, 1), with zeros for the missing outputs
    seen: Array  # (m,)
    constant: Array  # (m + n,), what the last input adds to the outputs and the next state
    sizes: Sizes


class _Update(NamedTuple):
    """What the filter has made of one sample."""

    before: MeanAndCovariance
    gain: Gain
    innovation: Array  # (m, 1), standardised
    ok: Array


class _Adjoint(NamedTuple):
    a: Array  # (n, 1)
    N: Array  # (n, n)


def start(problem: Problem, options: Options) -> FilterState:
    """The state before the first sample, from a prior in full."""
    assert problem.prior is not None
    return FilterState(MeanAndCovariance(problem.prior.mean, problem.prior.cov))


def step(problem: Problem, options: Options) -> Estimate:
    """Filter one sample."""
    return _filtered(_sample(problem), problem, options)


def update(problem: Problem, options: Options) -> Estimate:
    """The same with the equations of the outputs alone, so that the next state is empty."""
    return _filtered(_sample(problem, with_dynamics=False), problem, options)


def smooth(problem: Problem, options: Options) -> Estimate:
    """Smooth one record of a model whose matrices all vary in time."""

    def forward(belief: MeanAndCovariance, row: Problem) -> tuple[MeanAndCovariance, _Update]:
        return _advance(_sample(row), belief)

    def backward(later: _Adjoint, given: tuple[Problem, _Update]) -> tuple[_Adjoint, Estimate]:
        row, done = given
        sample, P = _sample(row), done.before.cov
        alpha = smoother.adjoint(done.gain, done.innovation, later.a)
        M = smoother.adjoint_cov(done.gain, later.N)
        N = smoother.earlier_adjoint_cov(sample.model, M)
        found = _signals(sample, done, alpha, M)
        terms = jnp.sum(jnp.abs(P) * product(jnp.abs(N), jnp.abs(P)), 0)
        ok = (diagonal(found["x_cov"]) >= _SMOOTHED_ROUNDINGS * np.finfo(P.dtype).eps * terms).all()
        ok &= done.ok & jnp.isfinite(alpha).all()
        earlier = _Adjoint(smoother.earlier_adjoint(sample.model, alpha), N)
        return earlier, Estimate.unchecked(**found, ok=ok)

    first, rows = start(problem, options).belief, problem._replace(prior=None)
    _, updates = jax.lax.scan(recomputed(forward), first, rows)
    last = _Adjoint(jnp.zeros_like(first.mean[:, None]), jnp.zeros_like(first.cov))
    _, found = jax.lax.scan(recomputed(backward), last, (rows, updates), reverse=True)
    return found.replace(cost=jnp.sum(updates.innovation**2), ok=found.ok.all())


def _sample(problem: Problem, with_dynamics: bool = True) -> _Sample:
    """The equations of `kalman.py`. They change at every sample, so a `Stages` would not pay."""
    u, y = problem.u.ravel()[:-1], problem.y.ravel()
    model = resolve(problem.system, problem.random_noise, y.dtype)
    n, q = model.G.shape
    r = len(u)
    m = len(y)
    seen = ~jnp.isnan(y)
    F, of_inputs, H = (
        jnp.vstack([to_output, to_state]) if with_dynamics else to_output
        for to_output, to_state in ((model.C, model.A), (model.D, model.B), (model.H, model.G))
    )
    G, constant = of_inputs[:, :r], of_inputs[:, r]
    E = jnp.hstack([-G, jnp.eye(len(F), m, dtype=y.dtype), H])
    V = model.measurement
    V = jnp.block([[V[:r, :r], V[:r, r + 1 :]], [V[r + 1 :, :r], V[r + 1 :, r + 1 :]]])
    V = block_diagonal(V, model.disturbance)
    Q = E @ V @ E.T if E.size * len(E) > _FEW_TERMS else congruence(E, V)
    unit = np.eye(n + len(V), dtype=y.dtype)
    true_y = jnp.hstack([model.C, -G[:m], jnp.zeros((m, m), y.dtype), model.H])
    signals = jnp.vstack([unit[:n], -unit[n : n + r], true_y, unit[n + r + m :]])
    measured = concatenated(u, jnp.where(seen, y - constant[:m], 0))[:, None]
    return _Sample(
        Equations(F, G, E, V, Q, signals), measured, seen, constant, Sizes(n, r, m, q, n)
    )


def _filtered(sample: _Sample, problem: Problem, options: Options) -> Estimate:
    assert problem.state is not None
    following, done = _advance(sample, problem.state.belief)
    alpha = smoother.adjoint(done.gain, done.innovation, None)
    M = smoother.adjoint_cov(done.gain, None) if options.covariances else None
    found, ok = _signals(sample, done, alpha, M), done.ok
    if options.covariances:
        ok &= (diagonal(found["x_cov"]) >= _least_share(alpha) * diagonal(done.before.cov)).all()
    cost = jnp.sum(done.innovation**2)
    return Estimate.unchecked(
        **{name: row[None] for name, row in found.items()},
        innovations=jnp.where(sample.seen, done.innovation.T, np.nan),
        log_likelihood=kalman.log_norm(done.gain) - cost / 2,
        cost=cost,
        final=FilterState(following),
        ok=ok,
    )


def _advance(sample: _Sample, belief: MeanAndCovariance) -> tuple[MeanAndCovariance, _Update]:
    """The filter's step, and whether every variance has kept a fair share of its terms.

    `kalman.keeps_digits` asks for more, such as a covariance far from singular. A constraint among
    the states, like the unit length of a quaternion, would always fail that.
    """
    model, r, m = sample.model, sample.sizes.r, sample.sizes.m
    P, gain = kalman.gain_step(model, belief.cov, sample.seen)
    moved, innovation = kalman.mean_step(model, gain, belief.mean[:, None], sample.measured)
    x = moved[:, 0] + sample.constant[m:]
    least, precisions = _least_share(P), diagonal(gain.W) ** 2
    terms = product(model.F**2, diagonal(belief.cov)) + product(model.E**2, diagonal(model.V))
    keeps_digits = least * terms[:m] * precisions < 1
    is_noisy = diagonal(model.V)[r : r + m] * precisions > least
    of_outputs = (~sample.seen | keeps_digits & is_noisy) & jnp.isfinite(innovation[:, 0])
    of_states = (diagonal(P) >= least * terms[m:]) & jnp.isfinite(x + diagonal(P))
    done = _Update(belief, gain, innovation, of_outputs.all() & of_states.all())
    return MeanAndCovariance(x, P), done


def _signals(sample: _Sample, done: _Update, alpha: Array, M: Array | None) -> dict[str, Array]:
    """One row of an `Estimate`; with covariances if `M` is given."""
    model, sizes, P = sample.model, sample.sizes, done.before.cov
    at = {name: rows for name, rows in sizes.signals.items() if name != "d" or sizes.q}
    sources = smoother.sources(model, P, done.before.mean[:, None], sample.measured, alpha)[:, 0]
    # All the signals but `y` are sources themselves, which spares most of a product.
    found = {name: sources[rows] for name, rows in at.items()}
    found["u"] = jnp.append(-found["u"], 1)
    found["y"] = product(model.signals[at["y"]], sources) + sample.constant[: sizes.m]
    if M is not None:
        covs = smoother.signal_covariances(model, P, M, sizes)
        found |= {f"{name}_cov": covs[name] for name in at} | {"u_cov": jnp.pad(covs["u"], (0, 1))}
    return found


def _least_share(like: Array) -> float:
    """The share of its terms that a variance must keep, so that nearly half its digits are left."""
    return float(np.finfo(like.dtype).eps) ** 0.55
