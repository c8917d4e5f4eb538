"""The discrete system that a continuous one becomes when it is sampled."""

import jax
import numpy as np
from jax import Array

from eivjax.continuous.sampled import check_sampled, hold_intervals, model_dynamics
from eivjax.continuous.stamps import SECOND, TimeStamps, as_stamps
from eivjax.interop import ForeignSystem, as_system, is_foreign
from eivjax.model.arrays import Numbers, cast, common_dtype, concrete
from eivjax.model.noise import Noise, has_terms, white_part
from eivjax.model.resolved import resolve
from eivjax.model.systems import ContinuousStateSpace, StateSpace, exact_fields
from eivjax.numerics.backend import running_on, xp
from eivjax.numerics.compilation import is_plain_call, tuned_jit
from eivjax.numerics.literals import literal
from eivjax.sensors.sampling import sampled_terms


def discretize(
    system: ContinuousStateSpace | ForeignSystem,
    noise: Noise | None,
    step: TimeStamps,
    *,
    hold: str = "zero",
) -> tuple[StateSpace, Noise | None]:
    """Sample a continuous system exactly, its disturbance included.

        x[k+1] = F x[k] + B0 u[k] + B1 u[k+1] + w[k],    F = exp(A step)

    With `hold="zero"`, `B1` is zero and the state is `x`. With `hold="first"`, the state is
    `x[k] - B1 u[k]`, as in `scipy.signal.cont2discrete`; with one step per sample it starts at
    `x[0]`. Pass `t=` to `filter` or `smooth` instead to keep the physical state with either hold.

    Args:
        system: The continuous system.
        noise: Its noise, whose `disturbance` is a spectral density; or None. Of its terms, an
            `Offset` and error terms of order 1 have a discrete form; others raise.
        step: The sampling interval, a number or a duration (counted in seconds). An array `(T,)`
            gives a time-varying system whose entry `k` spans `step[k]`.
        hold: The true input between samples: `"zero"` holds it, `"first"` interpolates linearly.

    Returns:
        The discrete system and its noise, whose `disturbance` is the covariance of `w`. The system
        remembers a single step as `labels.dt`, for dated rows to be checked against.

    Example:
        >>> import eivjax as eiv
        >>> lag = eiv.ContinuousStateSpace(-1, 1, 1)
        >>> system, noise = eiv.discretize(lag, eiv.Noise(0.1, 0.2, disturbance=1), 0.5)
        >>> system
        StateSpace(A=[[0.6065]], B=[[0.3935]], C=[[1]], D=[[0]])
        >>> noise
        Noise(input=0.1, output=0.2, disturbance=[[0.3161]])
    """
    given = as_system(system) if is_foreign(system) else system
    if not isinstance(given, ContinuousStateSpace) or not isinstance(noise, Noise | None):
        raise TypeError(
            "discretize takes a ContinuousStateSpace, then Noise or None, then the step, but got "
            f"{type(given).__name__} and {type(noise).__name__}."
        )
    check_sampled(given, noise, hold)
    steps, dtype = _as_steps(step), common_dtype(given, noise)
    if noise is not None and has_terms(noise):
        noise = Noise.unchecked(**vars(noise) | sampled_terms(given, noise, steps))
    *matrices, W = _sample(given, white_part(noise or Noise(0, 0)), steps, hold, dtype)
    fields = dict(zip("ABCD", matrices, strict=True))
    known = (concrete(M) for M in (fields["A"], fields["B"], W))
    if any(not np.isfinite(np.asarray(cast(M, dtype))).all() for M in known if M is not None):
        raise ValueError(
            f"The system grows beyond the range of {dtype} within one step. Use a shorter step."
        )
    if noise is not None and noise.disturbance is not None:
        W = jax.device_put(cast(W, dtype))
        noise = Noise.unchecked(**vars(noise) | {"disturbance": W})
    is_single = isinstance(steps, np.ndarray) and steps.ndim == 0 and steps > 0
    labels = given.labels._replace(dt=float(steps) if is_single else None)
    if isinstance(fields["A"], np.ndarray):
        return StateSpace(**fields)._in_precision(dtype).labelled(labels), noise
    return StateSpace.unchecked(**fields).labelled(labels), noise


def _sample(
    system: ContinuousStateSpace, noise: Noise, steps: np.ndarray, hold: str, dtype: np.dtype
) -> tuple[Numbers, ...]:
    """Plain calls work in float64 and round once, since squaring an exponential loses digits."""
    exact = exact_fields(system)
    if exact is None or not is_plain_call((noise, steps)):
        return _compiled(system, noise, cast(steps, dtype), hold)
    given = system.unchecked(**exact), jax.tree.map(lambda leaf: np.asarray(leaf, float), noise)
    with running_on("host"):
        return _discretize(*given, literal(steps.astype(float)), hold)


def _as_steps(step: TimeStamps) -> np.ndarray:
    steps = as_stamps("step", step)
    if steps.dtype.kind == "m":
        steps = np.asarray(steps / SECOND)
    if steps.dtype.kind == "M" or steps.ndim > 1 or steps.size == 0:
        raise ValueError(
            f"step is {steps.dtype} of shape {steps.shape}, but should be one interval, or one "
            "for each sample. For time stamps t, pass their differences."
        )
    if isinstance(steps, np.ndarray) and not (np.isfinite(steps) & (steps >= 0)).all():
        raise ValueError("step holds a negative or non-finite value, but must be zero or more.")
    return steps


def _discretize(
    system: ContinuousStateSpace, noise: Noise, step: Array, hold: str
) -> tuple[Array, ...]:
    """The matrices A, B, C and D of the sampled system, and the covariance of its disturbance."""
    model = resolve(system, noise, step.dtype)
    lengths = {len(M) for M in model if M.ndim == 3} | set(step.shape)
    if len(lengths) > 1:
        raise ValueError(
            "step and the time-varying matrices must be equally long, "
            f"but have the lengths {sorted(lengths)}."
        )
    dynamics = model_dynamics(model)
    varies = step.ndim == 1 or any(M.ndim == 3 for M in dynamics)
    steps = xp.broadcast_to(xp.where(step >= 0, step, xp.nan), (*lengths,) if varies else (1,))
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        F, B0, B1, W = hold_intervals(dynamics, steps, hold)
    if varies:
        B1 = xp.concatenate([xp.zeros_like(B1[:1]), B1[:-1]])
    else:
        F, B0, B1, W = F[0], B0[0], B1[0], W[0]
    if hold == "zero":
        return F, B0, model.C, model.D, W
    return F, B0 + F @ B1, model.C, model.D + model.C @ B1, W


_compiled = tuned_jit("hold", is_small=lambda _, __, step, ___: step.size <= 64)(_discretize)
