"""Pictures of the diagnostics: innovations and fault scores."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from eivjax.continuous.stamps import TimeStamps
from eivjax.diagnostics import FaultScores, diagnose
from eivjax.model.results import Estimate
from eivjax.plot.layout import (
    DOTS,
    LIMIT,
    Z95,
    GivenAxes,
    channel_names,
    channels_of,
    finish,
    panels,
    time_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def innovations(
    estimate: Estimate, *, t: TimeStamps = None, lags: int = 10, axes: GivenAxes = None
) -> np.ndarray:
    """Draw each output's innovations, their autocorrelation and their normal quantile plot.

    If the model is right, 95% of the points lie between the dashed lines, and the quantiles
    follow the diagonal. The p-values are those of `diagnose`.

    Args:
        estimate, t: As in `signals`.
        lags: As in `diagnose`.
        axes: Three axes for each output. By default a new figure is made.

    Returns:
        The axes, with the shape `(m, 3)`.
    """
    channels = channels_of(estimate, "y")
    diagnosis = diagnose(estimate, lags=lags)
    time, time_name = time_axis(t, estimate)
    grid = panels(axes, len(channels), widths=(2, 1, 1))
    for channel, name in enumerate(channel_names(estimate.labels, channels)):
        series, memory, quantiles = grid[channel]
        z = np.asarray(estimate.innovations)[:, channel]
        usable = ~np.isnan(z) & (z != 0)
        series.plot(time[usable], z[usable], **DOTS)
        _draw_limits(series, Z95)
        series.set_ylabel(f"{name} innovation")
        memory.bar(np.arange(1, lags + 1), np.asarray(diagnosis.autocorrelation[channel]), 0.5)
        _draw_limits(memory, Z95 / np.sqrt(max(usable.sum(), 1)))
        memory.set_ylabel("autocorrelation")
        memory.locator_params(axis="x", integer=True)
        expected = ndtri((np.arange(usable.sum()) + 0.5) / usable.sum())
        quantiles.plot(expected, np.sort(z[usable]), **DOTS)
        quantiles.axline((0, 0), slope=1, **LIMIT)
        quantiles.set_ylabel("quantile")
        for ax, test in zip(grid[channel], ("variance", "whiteness", "outlier"), strict=True):
            p_value = getattr(diagnosis, f"{test}_p")[channel]
            ax.set_title(f"{test}: p = {p_value:.2g}", fontsize="medium")
    finish(grid[:, 0], time_name)
    grid[-1, 1].set_xlabel("lag")
    grid[-1, 2].set_xlabel("normal quantile")
    return grid


def faults(scores: FaultScores, *, t: TimeStamps = None, axes: GivenAxes = None) -> np.ndarray:
    """Draw the fault scores of each channel, and ring the worst if it crosses the dashed limits.

    With no fault, at least 95% of records stay within the limits on every channel.

    Args:
        scores: The result of `fault_scores`, for one record.
        t, axes: As in `signals`.

    Returns:
        The axes, as a 1-D array.
    """
    channels, worst = channels_of(scores, "uy"), scores.worst()
    time, time_name = time_axis(t, scores)
    values = np.hstack([scores.u, scores.y])
    column = panels(axes, len(channels))[:, 0]
    limit = -ndtri(0.025 / np.count_nonzero(~np.isnan(values)))
    for ax, name, series in zip(
        column, channel_names(scores.labels, channels), values.T, strict=True
    ):
        ax.plot(time, series, **DOTS)
        _draw_limits(ax, limit)
        reach = 1.15 * max(limit, abs(worst.score))
        ax.set(ylabel=f"{name} score", ylim=(-reach, reach))
    if abs(worst.score) > limit:
        ax = column[channels.index((worst.signal, worst.channel))]
        ax.plot(time[worst.sample], worst.score, "oC3", markersize=10, fillstyle="none")
    return finish(column, time_name)


def _draw_limits(ax: "Axes", limit: float) -> None:
    for height in (-limit, limit):
        ax.axhline(height, **LIMIT)
