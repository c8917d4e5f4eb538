"""A system and its noise as full matrices, which is what the algorithms take."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from eivjax.model import forms
from eivjax.model.checks import is_semidefinite
from eivjax.model.noise import (
    Gaussian,
    Noise,
    Weights,
    expand,
    joint_covariance,
    require_joint_covariance,
)
from eivjax.model.systems import DifferenceEquation, System
from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.literals import literal


class Model(NamedTuple):
    """Each field is 2-D, or 3-D if it varies in time. Without a disturbance, q = 0."""

    A: Array  # (n, n)
    B: Array  # (n, r)
    C: Array  # (m, n)
    D: Array  # (m, r)
    G: Array  # (n, q)
    H: Array  # (m, q)
    measurement: Array  # (r + m, r + m), the covariance of (input noise, output noise)
    disturbance: Array  # (q, q)


def disturbance_width(system: System) -> int:
    """The length of `d`, if the model has a disturbance."""
    matrices = (getattr(system, name, None) for name in "GH")
    return next((M.shape[-1] for M in matrices if M is not None), system.n_states)


def varies_in_time(system: System, noise: Noise) -> bool:
    """Whether some matrix has a time axis. The first axis of a difference equation holds lags."""
    matrices = [noise] if isinstance(system, DifferenceEquation) else [system, noise]
    return any(np.ndim(M) > 2 for M in jax.tree.leaves(matrices))


def system_matrices(system: System, disturbed: bool, dtype: DTypeLike) -> tuple[Array, ...]:
    """A, B, C, D, G, H with the absent ones filled in."""
    system = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), system)
    n, r, m = system.n_states, system.n_inputs, system.n_outputs
    D: Array | None
    if isinstance(system, DifferenceEquation):
        A, B, C, D = forms.observer_form(system.a, system.b)
        G = None
        H = None
    else:
        A, B, C, D, G, H = system.A, system.B, system.C, system.D, system.G, system.H
    if not disturbed:
        G, H = None, None
    elif G is None and H is None:
        G = xp.eye(n, dtype=dtype)
    q = disturbance_width(system) if disturbed else 0
    optional = [(D, (m, r)), (G, (n, q)), (H, (m, q))]
    return A, B, C, *(xp.zeros(shape, dtype) if M is None else M for M, shape in optional)


def resolve(system: System, noise: Noise, dtype: DTypeLike) -> Model:
    """Expand every default and shorthand. Raises if the noise does not fit the system."""
    A, B, C, D, G, H = system_matrices(system, noise.disturbance is not None, dtype)
    Vu, Vy, Vyu, Vd = (
        xp.asarray(0 if block is None else block, dtype)
        for block in (noise.input, noise.output, noise.cross, noise.disturbance)
    )
    q = G.shape[-1]
    measurement = joint_covariance(Vu, Vy, Vyu, system.n_inputs, system.n_outputs)
    return Model(A, B, C, D, G, H, measurement, expand("noise.disturbance", Vd, (q, q)))


def resolve_prior(initial: Gaussian | None, n: int, dtype: DTypeLike) -> tuple[Array, Array, Array]:
    """The mean `(n,)`, a finite covariance `(n, n)`, and which states have no prior."""
    if initial is None:
        return xp.zeros(n, dtype), xp.zeros((n, n), dtype), xp.ones(n, bool)
    if initial.mean.shape not in ((), (n,)):
        raise ValueError(
            f"initial.mean has shape {initial.mean.shape}, but should be ({n},), "
            "one entry for each state of the system."
        )
    cov = expand("initial.cov", xp.asarray(initial.cov, dtype), (n, n))
    unknown = xp.diagonal(cov).real == np.inf
    mean = xp.broadcast_to(xp.asarray(initial.mean, dtype), (n,))
    return mean, xp.where(xp.diag(unknown), 0, cov), unknown


def is_valid(system: System, noise: Noise, model: Model, initial: Gaussian | None = None) -> Array:
    """Whether the values would pass the constructors' checks, which tracers slip past."""
    measured = [noise.input, noise.output] if noise.cross is None else [model.measurement]
    covariances = [*measured, noise.disturbance]
    finite = [model.A, model.B, model.C, model.D, model.G, model.H]
    if initial is not None:
        mean, cov, _ = resolve_prior(initial, system.n_states, model.A.dtype)
        covariances, finite = [*covariances, cov], [*finite, mean]
    valid = xp.isfinite(xp.concatenate([matrix.ravel() for matrix in finite])).all()
    if isinstance(system, DifferenceEquation) and system.n_outputs > 1:
        leading = np.nan_to_num(system.a) if on_host() else jax.lax.stop_gradient(system.a)
        valid &= forms.is_invertible(literal(leading[0]))
    for block in covariances:
        if block is not None:
            valid &= is_semidefinite(xp.asarray(block, model.A.dtype))
    return valid


def require_valid(system: System, noise: Noise | Weights, initial: Gaussian | None = None) -> None:
    """Raise where `is_valid` is false, as it may be for a model that an optimiser has rebuilt."""
    for part in (system, noise, initial):
        if part is not None:
            part.replace()
    if isinstance(noise, Noise):
        require_joint_covariance(noise, system.n_inputs, system.n_outputs)
