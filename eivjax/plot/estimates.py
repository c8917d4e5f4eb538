"""Estimated signals over their measurements."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from eivjax.continuous.stamps import TimeStamps
from eivjax.model.arrays import NumbersLike
from eivjax.model.columns import index_of, names_of
from eivjax.model.records import as_signal
from eivjax.model.results import Estimate, Simulation
from eivjax.plot.layout import (
    DOTS,
    GivenAxes,
    channel_names,
    channels_of,
    finish,
    isolated,
    panels,
    time_axis,
)
from eivjax.tables.names import Expected, matched_columns
from eivjax.tables.reading import require_same_index

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def signals(
    estimate: Estimate,
    u: NumbersLike | None = None,
    y: NumbersLike | None = None,
    *,
    t: TimeStamps = None,
    truth: Simulation | None = None,
    show: Sequence[str] = "uy",
    names: Sequence[str] | None = None,
    rows: slice = slice(None),
    level: float = 0.95,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Draw each estimated channel with its error band, over its measurements.

    Gaps are marked along the bottom edge, and rejected outliers along the top. Samples that the
    data do not determine are left out, which takes an estimate with covariances.

    Args:
        estimate: The result of `filter` or `smooth`, for one record.
        u, y: The measurements, if they are to be drawn.
        t: The horizontal axis. By default the index of a table, or the sample number.
        truth: A `Simulation`, whose true signals are drawn too.
        show: Which of the signals `u`, `y`, `x` and `d` to draw, in this order. In a list,
            also `"u_bias"` and `"y_bias"`.
        names: One name for each panel. By default the columns of a table.
        rows: The samples to draw.
        level: The probability that the band covers.
        axes: One axes for each channel. By default a new figure is made.

    Returns:
        The axes, as a 1-D array.

    Example:
        >>> import eivjax as eiv
        >>> u, y = [1, 0, -1], [1, float("nan"), 0]
        >>> estimate = eiv.smooth(eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1), u, y)
        >>> [ax.get_ylabel() for ax in eiv.plot.signals(estimate, u, y)]
        ['u[0]', 'y[0]']
    """
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but must lie between 0 and 1, such as 0.95.")
    channels = channels_of(estimate, show)
    time, time_name = time_axis(t, estimate)
    measured = {"u": _measured("u", u, estimate), "y": _measured("y", y, estimate)}
    names = channel_names(estimate.labels, channels) if names is None else names
    if len(names) != len(channels):
        raise ValueError(f"names has {len(names)} entries, but there are {len(channels)} panels.")
    drawn, order = np.arange(len(time))[rows], estimate.labels.order
    drawn = drawn if order is None else order[np.isin(order, drawn)]
    column, time = panels(axes, len(channels))[:, 0], time[drawn]
    for ax, name, (signal, channel) in zip(column, names, channels, strict=True):
        if (values := measured.get(signal)) is not None:
            weights = getattr(estimate, f"{signal}_weight")
            rejected = weights is not None and np.asarray(weights)[drawn, channel] < 0.5
            _draw_measured(ax, time, values[drawn, channel], np.broadcast_to(rejected, time.shape))
        if (values := getattr(truth, signal, None)) is not None:
            ax.plot(time, np.asarray(values)[drawn, channel], "k", linewidth=0.7, label="true")
        mean, std = (part[drawn] for part in _determined(estimate, signal, channel))
        ax.plot(time, mean, label="estimated", marker=".", markevery=isolated(mean))
        if not np.isnan(std).all():
            half, color = ndtri(0.5 + level / 2) * std, ax.lines[-1].get_color()
            band = {"color": color, "alpha": 0.25, "linewidth": 0}
            ax.fill_between(time, mean - half, mean + half, label=f"{100 * level:g}% band", **band)
        ax.set_ylabel(name)
    return finish(column, time_name)


def _measured(name: str, signal: NumbersLike | None, estimate: Estimate) -> np.ndarray | None:
    if signal is None:
        return None
    require_same_index(f"{name} and the estimate", estimate.labels.time, index_of(signal))
    shape = getattr(estimate, name).shape
    values = np.asarray(as_signal(name, signal, shape[1]), float)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, but its estimate has {shape}.")
    wanted = Expected(getattr(estimate.labels, name), "the estimate")
    return matched_columns(name, values, names_of(signal), wanted)[0]


def _determined(estimate: Estimate, signal: str, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean, NaN where it is undetermined, and the standard deviation, NaN if there is none."""
    mean = np.asarray(getattr(estimate, signal))[:, channel]
    cov = getattr(estimate, f"{signal}_cov")
    if cov is None:
        return mean, np.full_like(mean, np.nan)
    variance = np.asarray(cov)[:, channel, channel]
    unknown = np.isinf(variance)
    std = np.sqrt(np.where(unknown, np.nan, np.maximum(variance, 0)))
    if estimate.innovations is None:  # With `Weights`, known signals have infinite variances too.
        unknown &= signal == "x" or np.isinf(np.asarray(estimate.x_cov)).any(axis=(1, 2))
    return np.where(unknown, np.nan, mean), std


def _draw_measured(ax: "Axes", time: np.ndarray, values: np.ndarray, rejected: np.ndarray) -> None:
    missing = np.isnan(values)
    values = np.where(rejected, np.nan, values)  # An outlier must not set the scale.
    layer = 3 if missing.mean() > 0.5 else 0.5  # A few dots go on top, and a cloud behind.
    ax.plot(time, values, color="0.45", label="measured", zorder=layer, **DOTS)
    edge = functools.partial(ax.plot, transform=ax.get_xaxis_transform(), alpha=0.7, markersize=5)
    marks = {"missing": (missing, 0.03, "|C3"), "rejected": (rejected, 0.97, "xC3")}
    for label, (rows, height, style) in marks.items():
        if rows.any():
            edge(time[rows], np.full(rows.sum(), height), style, label=label)
