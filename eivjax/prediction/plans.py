"""From the arguments of `forecast` to two checked calls: the record's, and the future's."""

import math
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from eivjax.continuous.clock import Timeline, as_timeline
from eivjax.continuous.stamps import as_stamps, is_calendar
from eivjax.estimation.memory import require_memory
from eivjax.estimation.program import Options, Problem
from eivjax.estimators import prepare
from eivjax.model.arrays import as_numbers, cast, concrete
from eivjax.model.checks import count
from eivjax.model.columns import is_table
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise, Weights
from eivjax.model.records import as_signal
from eivjax.model.results import FilterState
from eivjax.model.systems import DifferenceEquation, System
from eivjax.prediction.index import Index, continued
from eivjax.sensors.augmentation import Augmentation
from eivjax.tables.dates import dated_index
from eivjax.tables.names import Expected, matched_noise
from eivjax.tables.reading import Record, expectations, read_batch

Part = TypeVar("Part", bound=System | Noise | Weights)

_COPIES = 4  # This many copies of the future's covariances are in memory at one time.


class Plan(NamedTuple):
    """A call of `forecast`, checked."""

    past: Problem
    future: Problem  # its `u` is the plan, and its `y` is missing
    labels: Labels  # of the future's rows
    record_time: "Index | None"  # of the record's rows


def read_plan(
    system: System,
    noise: Noise | Weights,
    signals: tuple[ArrayLike | None, ArrayLike, ArrayLike],
    initial: Gaussian | FilterState | None,
    stamps: tuple[ArrayLike | None, ArrayLike | None],
    options: Options,
) -> Plan:
    """`signals` are `(u, y, future)`, and `stamps` are `(t, t_future)`."""
    u, y, future = signals
    t, t_future = stamps
    varying = _varying(system) | _varying(noise)
    length = read_batch(u, y, t, expectations(system, noise)).y.shape[-2] if varying else 0
    early = _entries(system, slice(length)), _entries(noise, slice(length))
    past, labels = prepare(*early, u, y, initial, t, options)
    length, dtype = past.y.shape[-2], past.y.dtype
    if t_future is not None and past.timeline is None:
        raise ValueError(
            "t_future= is for a ContinuousStateSpace, but this system is discrete and takes one "
            "step a sample. Leave it out; a dated table as future gives the rows its dates."
        )

    planned = _read_future(future, t_future, past, labels)
    rows = planned.u.shape[-2]
    for name, entries in varying.items():
        if entries != length + rows:
            raise ValueError(
                f"{name} varies over {count(entries, 'sample')}, but a forecast needs it for the "
                f"record's {length} and the future's {rows}. Give {length + rows} matrices."
            )
    record_time = _record_time(labels, t, length)
    time = _future_time(planned.labels.time, t_future, record_time, rows)
    timeline = past.timeline and _future_timeline(past.timeline, planned, rows, dtype)
    late = (
        _entries(part, slice(length - 1, None)) for part in (system, matched_noise(noise, labels))
    )
    late_system, late_noise = jax.tree.map(lambda leaf: cast(leaf, dtype), tuple(late))
    unread = cast(np.full((rows, system.n_outputs), np.nan), dtype)
    later = Problem(late_system, late_noise, None, None, cast(planned.u, dtype), unread, timeline)
    try:
        np.broadcast_shapes(past.batch, later.batch)
    except ValueError:
        raise ValueError(
            f"The records have the leading axes {past.batch} and future has {later.batch}, but "
            "they must agree. Give one future for each record, or a single one for all."
        ) from None
    names = Labels(time, labels.u, labels.y, planned.labels.order, labels.dt)
    return Plan(past, later, names, record_time)


def _varying(part: System | Noise | Weights) -> dict[str, int]:
    """The length of each matrix that varies in time, by its name in messages."""
    if isinstance(part, DifferenceEquation | Weights):
        return {}
    owner = "noise" if isinstance(part, Noise) else "system"
    return {f"{owner}.{k}": len(M) for k, M in vars(part).items() if getattr(M, "ndim", 0) == 3}


def _entries(part: Part, rows: slice) -> Part:
    """A system or a noise for some of its samples."""
    matrices = {name: vars(part)[name] for name in (key.split(".")[1] for key in _varying(part))}
    chosen = {k: (M if concrete(M) is None else np.asarray(M))[rows] for k, M in matrices.items()}
    return part.unchecked(**vars(part) | chosen) if chosen else part  # type: ignore[return-value]


def _read_future(
    future: ArrayLike, t_future: ArrayLike | None, past: Problem, labels: Labels
) -> Record:
    """The plan in time order, with its columns in the order of the record's."""
    r = past.system.n_inputs
    if isinstance(future, int | np.integer) and not isinstance(future, bool):
        if future < 1:
            raise ValueError(f"future is {future}, but a number of samples must be at least 1.")
        _require_memory(int(future), past)
        future = np.full((future, r), np.nan, past.y.dtype)
    elif future is None or not is_table(future) and not as_numbers("future", future).ndim:
        raise TypeError(
            f"future is {future!r}, but must be the planned input, (samples, {r}), or a plain "
            "integer that counts the samples. Under jit, make that integer a static argument."
        )
    shape = as_signal("future", future, r).shape
    _require_memory(shape[-2], past, shape[:-2])
    if (
        t_future is not None
        and (given := as_stamps("t_future", t_future).shape)[-1:] != shape[-2:-1]
    ):
        raise ValueError(
            f"t_future has shape {given}, but future has {count(shape[-2], 'sample')}. Give one "
            "time stamp for each."
        )
    if (values := concrete(as_signal("future", future, r))) is not None and np.isinf(values).any():
        raise ValueError(
            f"future{np.argwhere(np.isinf(values))[0].tolist()} is infinite, but a planned input "
            "must be finite. Use NaN where there is no plan."
        )
    expect = expectations(past.system)._replace(
        outputs=0, u=Expected(labels.u, "the record"), y=Expected(), earlier=labels.last_stamps
    )
    return read_batch(future, np.zeros((shape[-2], 0)), t_future, expect)


def _require_memory(rows: int, past: Problem, plans: tuple[int, ...] = ()) -> None:
    layout = Augmentation.of(past.system, past.noise)
    numbers = _COPIES * (layout.size + layout.q + layout.r + layout.m) ** 2
    records = max(math.prod(past.batch), math.prod(plans))
    needed = rows * records * numbers * past.y.dtype.itemsize
    require_memory(f"a future of {rows:,} samples", needed, "Forecast fewer samples.")


def _future_timeline(past: Timeline, planned: Record, rows: int, dtype: np.dtype) -> Timeline:
    """The intervals from the record's last stamp on. Without stamps, an even grid goes on."""
    if planned.t is not None:
        try:
            return as_timeline(planned.t, rows, past.clock, dtype)
        except ValueError as error:
            raise ValueError(
                "t_future must go on from the record's last time stamp, in the same units, and "
                "never decrease. Give the times themselves, and not the time since the record."
            ) from error
    steps = concrete(past.steps)
    if steps is None or steps.shape[-1] != 2:
        raise TypeError(
            "t_future is None, but the record's time stamps are uneven or traced, so they have no "
            "step to go on with. Pass t_future=, or a dated table as future."
        )
    return past._replace(steps=steps[..., [1, 1]])  # type: ignore[arg-type]


def _record_time(labels: Labels, t: ArrayLike | None, length: int) -> "Index | None":
    """What the record's rows are counted by: their dates, their stamps, or their numbers."""
    if t is None or dated_index(labels.time) is not None:
        return np.arange(length) if labels.time is None else labels.time
    return _as_index(t)


def _future_time(
    plan_time: "Index | None", t_future: ArrayLike | None, record_time: "Index | None", rows: int
) -> "Index | None":
    if dated_index(plan_time) is not None:
        return plan_time
    if t_future is not None:
        return _as_index(t_future)
    return plan_time if record_time is None else continued(record_time, rows)


def _as_index(t: ArrayLike) -> "Index | None":
    """Time stamps as an index; None if they are traced, or differ between the records."""
    if is_calendar(t) and hasattr(t, "nlevels"):
        return t  # A pandas index keeps its time zone.
    stamps = as_stamps("t", t)
    return stamps if isinstance(stamps, np.ndarray) and stamps.ndim == 1 else None
