"""From time stamps to the lengths of the intervals between them.

Stamps are subtracted in the precision they came in, on the host where possible, so epoch seconds
keep their steps under float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from eivjax.continuous.stamps import SECOND, as_stamps, elapsed, require_ordered, resolution
from eivjax.model.arrays import Numbers, concrete
from eivjax.model.rounding import USE_FLOAT64
from eivjax.model.warning import warn
from eivjax.numerics.backend import on_host, running_on, xp
from eivjax.numerics.compilation import is_traced
from eivjax.numerics.literals import TRUE, literal


class Clock(NamedTuple):
    """Where a record ended."""

    time: Array  # (3,), the last stamp as a sum of parts, which survives rounding to float32
    dynamics: tuple[Array, ...] | None = None  # A, B and the density after it, if they vary


class Timeline(NamedTuple):
    """The intervals of a record. Entry `min(k, S - 1)` of `steps` is the one ending at sample k.

    The first reaches back to the end of the previous record, or has length zero. An even grid has
    S = 2 and any other S = T. Every leaf leads with the axes `batch`.
    """

    steps: Array
    valid: Array
    clock: Clock
    earlier_dynamics: tuple[Array, ...] | None = None  # `Clock.dynamics` of the previous record

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading axes; none if all records share their time stamps."""
        return self.steps.shape[:-1]


def as_timeline(
    t: object, length: int, previous: Clock | None, dtype: DTypeLike, clock_error: float = 0
) -> Timeline:
    """Check the time stamps `(..., T)` and take their differences. Traced faults clear `valid`.

    `clock_error` is how far the previous clock may have been rounded while it was stored.
    """
    if isinstance(t, Timeline):
        return t
    stamps = _checked_stamps(t, length)
    with running_on("host" if isinstance(stamps, np.ndarray) else "cpu"):
        steps, valid = elapsed(stamps[..., 1:], stamps[..., :-1]), TRUE
        if on_host():
            _require_usable(stamps)
            steps = _merge_even(steps.astype(float), np.asarray(resolution(stamps)))
        else:
            valid = _are_ordered(stamps) & ~_have_lost_steps(stamps)
        end = _parts(stamps[..., -1], dtype)
        first = literal(np.zeros((), dtype))
        if previous is not None:
            first = _pause(previous, stamps[..., 0], dtype, clock_error, steps)
    dynamics = None if previous is None else previous.dynamics
    batch = np.broadcast_shapes(stamps.shape[:-1], first.shape)
    with running_on("cpu" if is_traced((stamps, first)) else "host"):
        pieces = [xp.broadcast_to(a, (*batch, a.shape[-1])) for a in (first[..., None], steps)]
        return Timeline(
            xp.concatenate([piece.astype(dtype) for piece in pieces], -1),
            xp.broadcast_to(valid, batch) & xp.broadcast_to(first >= 0, batch),
            Clock(xp.broadcast_to(end, (*batch, 3))),
            jax.tree.map(lambda M: _repeated(M, batch), dynamics),
        )


def _repeated(matrix: Array, batch: tuple[int, ...]) -> Array | np.ndarray:
    shape, values = (*batch, *matrix.shape[-2:]), concrete(matrix)
    return jnp.broadcast_to(matrix, shape) if values is None else np.broadcast_to(values, shape)


def _checked_stamps(t: object, length: int) -> np.ndarray:
    if t is None:
        raise TypeError("A ContinuousStateSpace needs time stamps. Pass t=, one for each sample.")
    stamps = as_stamps("t", t)
    if stamps.ndim == 0 and length == 1:
        stamps = stamps[None]
    if stamps.shape[-1:] != (length,):
        raise ValueError(
            f"t has shape {stamps.shape}, but the record has {length} samples, so t should be "
            f"({length},), or (records, {length}). For an even grid pass step * arange({length})."
        )
    if stamps.dtype.kind == "b":
        raise TypeError("t holds booleans, but time stamps are numbers or datetimes.")
    return stamps


def _require_usable(stamps: np.ndarray) -> None:
    require_ordered("t", stamps)
    if _have_lost_steps(stamps).any():
        raise ValueError(
            f"t is {stamps.dtype} and reaches {np.abs(stamps).max():.4g}, where that type "
            "cannot tell its stamps apart. Pass the original stamps as NumPy float64 or as "
            "datetimes, or subtract the first one before rounding."
        )


def _are_ordered(stamps: Numbers) -> Array:
    return xp.all(xp.isfinite(stamps), -1) & xp.all(stamps[..., 1:] >= stamps[..., :-1], -1)


def _have_lost_steps(stamps: Numbers) -> Array:
    """Whether single precision has merged stamps: some repeat, and the rest barely differ."""
    if stamps.dtype.kind != "f" or stamps.dtype.itemsize > 4:
        return xp.zeros(stamps.shape[:-1], bool)
    steps, spacing = stamps[..., 1:] - stamps[..., :-1], resolution(stamps)
    moving = (steps > 0).sum(-1)
    mostly_one_spacing = 2 * ((steps > 0) & (steps <= 2 * spacing)).sum(-1) > moving
    beyond_whole_numbers = spacing[..., 0] > 2
    return xp.any(steps == 0, -1) & xp.where(moving > 0, mostly_one_spacing, beyond_whole_numbers)


def _merge_even(steps: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """One step for all, if they differ by no more than the rounding of the stamps."""
    if steps.shape[-1] < 2:
        return steps
    mean = steps.mean(-1, keepdims=True)
    spread = np.ptp(steps, axis=-1, keepdims=True)
    return mean if (spread <= np.minimum(4 * spacing, mean / 16)).all() else steps


def _parts(stamp: np.ndarray, dtype: DTypeLike) -> Array:
    """Three numbers of this type whose exact sum is the stamp, largest first.

    Each fits float32, so a clock that was stored in float64 can be opened without it.
    """
    if stamp.dtype.kind in "Mm":
        whole = stamp.astype(f"{stamp.dtype.kind}8[s]")
        coarse = whole.astype(np.int64).astype(float)
        fine = (stamp - whole) / SECOND
    elif stamp.dtype.kind in "iu":
        stamp = stamp.astype(int) if stamp.dtype.itemsize < 4 else stamp
        coarse = (stamp - stamp % 4096).astype(float)
        fine = (stamp % 4096).astype(float)
    else:
        coarse, fine = stamp, np.zeros(stamp.shape, stamp.dtype)
    high = _rounded(coarse + fine)
    rest = (coarse - high) + fine
    middle = _rounded(rest)
    return xp.stack([high, middle, rest - middle], -1).astype(dtype)


def _rounded(value: Numbers) -> Numbers:
    """Keep 24 bits, behind a barrier: the compiler would simplify the remainder to zero."""
    if value.dtype.itemsize <= 4:
        return jax.lax.optimization_barrier(value) if isinstance(value, jax.Array) else value
    if isinstance(value, jax.Array):
        return jax.lax.optimization_barrier(jax.lax.reduce_precision(value, 11, 23))
    fraction, exponent = np.frexp(value)
    return np.ldexp(fraction.astype(np.float32).astype(value.dtype), exponent)


def _pause(
    previous: Clock, stamp: np.ndarray, dtype: DTypeLike, clock_error: float, steps: np.ndarray
) -> Array:
    """The time from the end of the previous record to the start of this one."""
    start, end = _parts(stamp, previous.time.dtype), concrete(previous.time)
    if end is None or not on_host():
        high, middle, low = jnp.moveaxis(jnp.subtract(*_broadcast(start, previous.time)), -1, 0)
        return (high + middle + low).astype(dtype)
    pause = np.asarray((np.asarray(start, float) - end).sum(-1))
    if clock_error:
        pause = _restored(pause, clock_error, steps)
    if (pause < 0).any():
        raise ValueError(
            f"t starts {-pause.min():.6g} before the record that initial= ended, but time stamps "
            "must not decrease. Go on counting from the same origin."
        )
    shared = previous.dynamics is None and (pause == pause.flat[0]).all()
    return literal(np.asarray(pause.flat[0] if shared else pause, dtype))


def _broadcast(*arrays: Array | np.ndarray) -> list[Array]:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [jnp.broadcast_to(array, shape) for array in arrays]


def _restored(pause: np.ndarray, clock_error: float, steps: np.ndarray) -> np.ndarray:
    """The time since a clock that was rounded by up to `clock_error`.

    If the record's usual step lies within that error of the pause, it is taken as the pause.
    """
    usual = np.median(steps, -1) if steps.size else np.maximum(pause, 0)
    if (
        (clock_error < 1e-3 * np.maximum(usual, pause)).all()
        or (pause == usual).all()
        and steps.size
    ):
        return pause
    fits = np.abs(pause - usual) <= clock_error
    taken = " This record is taken to follow it by its usual step." * bool(
        steps.size and fits.any()
    )
    warn(
        "initial was stored by an early release, and opening it in float32 may have moved its "
        f"clock by up to {clock_error:.3g}.{taken} To keep the clock, {USE_FLOAT64}, "
        "before opening it."
    )
    return np.where(fits, usual, pause)
