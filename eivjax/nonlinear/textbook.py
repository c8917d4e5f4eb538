"""The linear filter and smoother in their textbook form, which compiles and runs much faster.

The general form decides at each sample how to keep its digits. This one takes no missing input, no
unknown start and no lag, and it can lose digits. So it is only a trial: it clears `ok` in all those
cases, and the record is then estimated again in the general form.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.discrete import smoother
from eivjax.discrete.kalman import Equations, Gain, equations, gain_step, log_norm, mean_step
from eivjax.discrete.stages import Sizes, make_stages
from eivjax.estimation.program import Options, Problem
from eivjax.model.resolved import resolve
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import StateSpace
from eivjax.nonlinear.samples import LinearForm, lean_scan
from eivjax.numerics.small import diagonal, product

# A smoothed variance must exceed the rounding of its terms this many times. Its error reaches no
# other sample and no mean, and the linearisation's own error is larger.
_SMOOTHED_ROUNDINGS = 1000
_LIBRARY_TERMS = 600  # in a product


class MeanAndCovariance(NamedTuple):
    """What the textbook filter knows of the state."""

    mean: Array
    cov: Array


def _start(problem: Problem, options: Options) -> FilterState:
    assert problem.prior is not None
    return FilterState(MeanAndCovariance(problem.prior.mean, problem.prior.cov))


def _run(problem: Problem, options: Options) -> Estimate:
    """Condition `z = (x, u, d)` on the outputs, and then map it to the next state.

    The last input is the exact one of `linear_sample`. `d` is part of `z` if it reaches the
    outputs.
    """
    system, noise, u, y = problem.system, problem.random_noise, problem.u[0, :-1], problem.y[0]
    assert isinstance(system, StateSpace) and problem.state is not None
    assert system.D is not None and noise.cross is not None
    (x, P), W = problem.state.belief, noise.disturbance
    n, r, seen = len(x), len(u), ~jnp.isnan(y)
    blocks = [
        (x, P, system.A, system.C),
        (u, noise.input[:r, :r], system.B[:, :r], system.D[:, :r]),
    ]
    if system.H is not None:
        assert W is not None and system.G is not None
        blocks.append((jnp.zeros(len(W), x.dtype), W, system.G, system.H))
    means, covs, to_state, to_output = zip(*blocks, strict=True)
    z, Pz = jnp.concatenate(means), jax.scipy.linalg.block_diag(*covs)
    F, C = jnp.hstack(to_state), jnp.hstack(to_output)

    # The true input is the measured one less its noise, which is correlated with the output's.
    with_noise = jnp.pad(-noise.cross[:, :r], ((0, 0), (n, len(z) - n - r)))
    link = _product(C, Pz) + with_noise
    S = _product(link, C.T) + _product(C, with_noise.T) + noise.output
    filtered_cov, gain = _conditioned(jnp.block([[S, link], [link.T, Pz]]), seen)
    innovation = _product(gain.W, jnp.where(seen, y - _product(C, z) - system.D[:, -1], 0))
    z = z + _product(gain.K, innovation)
    following = _congruence(F, filtered_cov)
    if W is not None and system.G is not None and system.H is None:
        following += _congruence(system.G, W)

    # Each variance must keep a fair share of the terms from which it was computed.
    before, precisions = diagonal(Pz), diagonal(gain.W) ** 2
    least = _least_share(x.dtype)
    of_outputs = _product(C**2, before) + diagonal(noise.output)
    keeps_digits = [
        ~seen
        | (least * of_outputs * precisions < 1) & (diagonal(noise.output) * precisions > least),
        diagonal(filtered_cov) >= least * before,
        diagonal(following) >= least * _product(F**2, before * (before < np.inf)),
    ]
    cost = jnp.sum(innovation**2)
    rows = {"x": z[:n], "u": jnp.append(z[n : n + r], 1), "y": _product(C, z) + system.D[:, -1]}
    if W is not None:
        rows["d"] = jnp.zeros(len(W), x.dtype) if system.H is None else z[n + r :]
    if options.covariances:
        rows["x_cov"], rows["y_cov"] = filtered_cov[:n, :n], _congruence(C, filtered_cov)
        rows["u_cov"] = jnp.pad(filtered_cov[n : n + r, n : n + r], (0, 1))
        if W is not None:
            rows["d_cov"] = W if system.H is None else filtered_cov[n + r :, n + r :]
    return Estimate.unchecked(
        **{name: row[None] for name, row in rows.items()},
        innovations=jnp.where(seen, innovation, np.nan)[None],
        log_likelihood=log_norm(gain) - cost / 2,
        cost=cost,
        final=FilterState(MeanAndCovariance(_product(F, z) + system.B[:, -1], following)),
        ok=jnp.concatenate(keeps_digits).all(),
    )


def _conditioned(joint: Array, seen: Array) -> tuple[Array, Gain]:
    """The Riccati step for a model without a state, whose noise is all that is uncertain."""
    empty = np.zeros((len(joint), 0), joint.dtype)
    model = Equations._make([jnp.asarray(empty)] * len(Equations._fields))._replace(Q=joint)
    return gain_step(model, jnp.asarray(empty[:0]), seen)


def _smooth(problem: Problem, options: Options) -> Estimate:
    """One record of a system whose matrices all vary in time, from a prior."""
    assert problem.prior is not None
    A, B, C, D, G, H, V, W = resolve(problem.system, problem.random_noise, problem.y.dtype)
    (n, r), (m, q), least = B.shape[1:], H.shape[-2:], _least_share(A.dtype)
    G, H, W = (jnp.broadcast_to(M, (len(A), *M.shape[-2:])) for M in (G, H, W))
    sizes, seen = Sizes(n, r, m, q, n), ~jnp.isnan(problem.y)
    measured = jnp.hstack([problem.u, jnp.where(seen, problem.y, 0)])[..., None]
    maps = jnp.concatenate([C, D, H], 2), jnp.concatenate([A, B, G], 2), V, W

    def equations_of(output: Array, dynamics: Array, V: Array, W: Array) -> Equations:
        stages = make_stages(output, dynamics, jnp.eye(n, n + r + q, dtype=A.dtype), V, W)
        return equations(jax.tree.map(lambda stack: stack[0], stages), sizes)

    def forward(belief: MeanAndCovariance, sample: tuple) -> tuple[MeanAndCovariance, tuple]:
        maps, measured, seen = sample
        model = equations_of(*maps)
        P, gain = gain_step(model, belief.cov, seen)
        x, innovation = mean_step(model, gain, belief.mean, measured)
        terms = product(model.F**2, diagonal(belief.cov)) + product(model.E**2, diagonal(model.V))
        precisions = diagonal(gain.W) ** 2
        is_new = (least * terms[:m] * precisions < 1) & (
            diagonal(model.V)[r : r + m] * precisions > least
        )
        holds = (~seen | is_new).all() & (diagonal(P) >= least * terms[m:]).all()
        return MeanAndCovariance(x, P), (belief, gain, innovation, holds)

    def backward(later: tuple[Array, Array], sample: tuple) -> tuple[tuple[Array, Array], tuple]:
        maps, measured, (x, P), gain, innovation = sample
        model = equations_of(*maps)
        alpha, M = (
            smoother.adjoint(gain, innovation, later[0]),
            smoother.adjoint_cov(gain, later[1]),
        )
        a, N = smoother.earlier_adjoint(model, alpha), smoother.earlier_adjoint_cov(model, M)
        covs = smoother.signal_covariances(model, P, M, sizes)
        terms = jnp.sum(jnp.abs(P) * product(jnp.abs(N), jnp.abs(P)), 0)
        holds = (diagonal(covs["x"]) >= _SMOOTHED_ROUNDINGS * np.finfo(A.dtype).eps * terms).all()
        return (a, N), (smoother.signals(model, P, x, measured, alpha)[:, 0], covs, holds)

    first = MeanAndCovariance(problem.prior.mean[:, None], problem.prior.cov)
    *kept, holds = lean_scan(forward, first, (maps, measured, seen))[1]
    last = jnp.zeros_like(first.mean), jnp.zeros_like(first.cov)
    means, covs, still_holds = lean_scan(backward, last, (maps, measured, *kept), reverse=True)[1]
    names = "xuyd" if q else "xuy"
    return Estimate.unchecked(
        **{name: means[:, sizes.signals[name]] for name in names},
        **{f"{name}_cov": covs[name] for name in names},
        cost=jnp.sum(kept[-1] ** 2),
        ok=holds.all() & still_holds.all() & jnp.isfinite(means).all(),
    )


def _product(a: Array, b: Array) -> Array:
    """`a @ b`. A loop with a user's function is seldom one kernel, so a library call pays early."""
    return a @ b if b.ndim == 2 and a.size * b.shape[1] > _LIBRARY_TERMS else product(a, b)


def _congruence(rows: Array, cov: Array) -> Array:
    result = _product(_product(rows, cov), rows.T)
    return (result + result.T) / 2


def _least_share(dtype: np.dtype) -> float:
    """The share of its terms that a variance must keep, so that nearly half its digits are left."""
    return float(np.finfo(dtype).eps) ** 0.55


TEXTBOOK = LinearForm(_start, _run, _smooth, is_trial=True)
