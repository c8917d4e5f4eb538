"""What all plots share: panels, their names, the time axis and the legend."""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy.special import ndtri

from eivjax.continuous.stamps import TimeStamps, as_stamps, first_entry, has_zone, is_calendar
from eivjax.diagnostics import FaultScores
from eivjax.model.labels import Labels
from eivjax.model.results import Estimate
from eivjax.prediction import Prediction
from eivjax.tables.dates import dated_index

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

Drawable = Estimate | FaultScores | Prediction
GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

DOTS: dict = {"linestyle": "none", "marker": ".", "markersize": 4}
LIMIT: dict = {"color": "C3", "linestyle": "--", "linewidth": 0.8}
Z95 = ndtri(0.975)


def channels_of(result: Drawable, show: Sequence[str]) -> list[tuple[str, int]]:
    """The signal and column of each panel."""
    if result.y.ndim != 2:
        raise ValueError(
            f"A plot shows one record, but y has shape {result.y.shape}. "
            "Pick a record with jax.tree.map(lambda field: field[i], result)."
        )
    signals = (*"uyxd", "u_bias", "y_bias")
    present = [signal for signal in signals if getattr(result, signal, None) is not None]
    show = [show] if isinstance(show, str) and show in present else show
    if not show or not set(show) <= set(present):
        letters = "".join(signal for signal in present if len(signal) == 1)
        raise ValueError(
            f"show is {show!r}, but must be made of the letters {letters!r}, or be a list of some "
            f"of {present}."
        )
    return [(signal, i) for signal in show for i in range(getattr(result, signal).shape[1])]


def channel_names(labels: Labels, channels: list[tuple[str, int]]) -> list[str]:
    """The name of each panel."""
    return [labels.name(signal[0], i) + signal[1:].replace("_", " ") for signal, i in channels]


def time_axis(t: TimeStamps, result: Drawable) -> tuple[np.ndarray, str]:
    """The position of each sample, and the name of the axis."""
    if t is None and (t := dated_index(result.labels.time)) is None:
        t = None if getattr(result.labels.time, "nlevels", 1) > 1 else result.labels.time
    if t is None:
        return np.arange(len(result.y)), "sample"
    name = str(getattr(t, "name", None) or "time")
    time = as_stamps("t", t) if is_calendar(t) else np.asarray(t)
    if has_zone(t):  # The axis should show the log's clock, and not UTC.
        zone, instants = first_entry(t).tzinfo, time.astype("M8[us]").tolist()
        time = np.array(
            [
                instant and instant.replace(tzinfo=datetime.UTC).astimezone(zone)
                for instant in instants
            ]
        )
    if time.shape != (len(result.y),):
        raise ValueError(f"t has shape {time.shape}, but the record has {len(result.y)} samples.")
    return (
        (time / np.timedelta64(1, "s"), f"{name} (s)") if time.dtype.kind == "m" else (time, name)
    )


def isolated(values: np.ndarray) -> np.ndarray:
    """The points with no neighbour, which a line would not show."""
    missing = np.pad(np.isnan(values), 1, constant_values=True)
    return missing[:-2] & ~missing[1:-1] & missing[2:]


def panels(
    axes: GivenAxes, rows: int, widths: tuple[int, ...] = (1,), size: tuple[float, float] = (9, 1.9)
) -> np.ndarray:
    """The given axes as a grid, or those of a new figure; `size` is that of one row."""
    shape = (rows, len(widths))
    if axes is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("eivjax.plot needs matplotlib: pip install matplotlib") from error
        figure = pyplot.figure(figsize=(size[0], rows * size[1] + 0.6), layout="constrained")
        axes = figure.subplots(*shape, sharex="col", width_ratios=widths)
    grid = np.asarray(axes)
    if grid.size != rows * len(widths):
        raise ValueError(f"axes has {grid.size} entries, but this plot needs the grid {shape}.")
    return grid.reshape(shape)


def finish(axes: np.ndarray, time_name: str) -> np.ndarray:
    """Name the time axis, keep its dates short, and put one legend above the column."""
    from matplotlib import dates

    axis = axes[-1].xaxis
    axis.set_label_text(time_name)
    if isinstance(locator := axis.get_major_locator(), dates.AutoDateLocator):
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, locator.tz))
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes[0].legend(entries.values(), entries, ncols=5, frameon=False, fontsize="small", **place)
    return axes
