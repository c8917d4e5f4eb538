"""Predicted readings over the real ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from eivjax.model.columns import index_of, names_of
from eivjax.model.labels import Labels
from eivjax.model.records import as_signal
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
from eivjax.prediction import Prediction
from eivjax.tables.dates import dated_index
from eivjax.tables.names import Expected, matched_columns


def prediction(
    prediction: Prediction,
    y: ArrayLike | None = None,
    *,
    t: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Draw each output's prediction and its band over the readings, with the score in the legend.

    A forecast goes on from the record's last date, time stamp or sample number. Readings that the
    data do not determine are left out.

    Args:
        prediction: The result of `predict` or `forecast`, for one record.
        y: The readings to draw; by default those that `predict` was given. Beside a forecast they
            may be the record's, the future's or both together, or any table with dates.
        t: The horizontal axis of the prediction's rows. By default its index, or the sample number.
        names: One name for each panel. By default the columns of a table.
        level: The probability that the band covers.
        axes: One axes for each output. By default a new figure is made.

    Returns:
        The axes, as a 1-D array.

    Example:
        >>> import eivjax as eiv
        >>> model = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)
        >>> ahead = eiv.predict(*model, [1, 0, -1], [1, 2, 0])
        >>> eiv.plot.prediction(ahead)[0].get_legend_handles_labels()[1]
        ['measured', 'predicted, score 27.9%', '95% band']
    """
    if not isinstance(prediction, Prediction):
        raise TypeError(
            f"prediction is of type {type(prediction).__name__}, but must come from predict or "
            "forecast. Draw an Estimate with plot.signals."
        )
    channels = channels_of(prediction, "y")
    names = channel_names(prediction.labels, channels) if names is None else names
    if len(names) != len(channels):
        raise ValueError(f"names has {len(names)} entries, but there are {len(channels)} panels.")
    time, time_name = time_axis(t, prediction)
    read_at, readings = _readings(prediction, y, time)
    order = slice(None) if prediction.labels.order is None else prediction.labels.order
    low, high = (np.asarray(limit) for limit in prediction.interval(level))
    low, mean, high = (
        np.where(np.isfinite(high), part, np.nan)[order]
        for part in (low, np.asarray(prediction.y), high)
    )
    column = panels(axes, len(channels), size=(9, 2.4))[:, 0]
    for i, (ax, name) in enumerate(zip(column, names, strict=True)):
        if readings is not None:
            ax.plot(read_at, readings[:, i], color="0.45", label="measured", **DOTS)
        label = "forecast"
        if prediction.score is not None:
            score = np.asarray(prediction.score)[i]
            label = f"{name} predicted" if len(channels) > 1 else "predicted"
            label += f", score {score:.1f}%" if np.isfinite(score) else ""
        marks = {"marker": ".", "markevery": isolated(mean[:, i])}
        (line,) = ax.plot(time[order], mean[:, i], label=label, **marks)
        band = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(time[order], low[:, i], high[:, i], label=f"{100 * level:g}% band", **band)
        ax.set_ylabel(name)
    return finish(column, time_name)


def _readings(
    prediction: Prediction, y: ArrayLike | None, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Where the readings go on the axis, and their values."""
    if y is None:
        return time, None if prediction._measured is None else np.asarray(prediction._measured)
    values = np.asarray(as_signal("y", y, prediction.y.shape[1]), float)
    wanted = Expected(prediction.labels.y, "the prediction")
    values = matched_columns("y", values, names_of(y), wanted)[0]

    def axis_of(index: ArrayLike) -> np.ndarray:
        rows = Prediction.unchecked(y=np.zeros(len(index)), _labels=Labels(index))  # type: ignore[arg-type]
        return time_axis(None, rows)[0]

    if dated_index(index_of(y)) is not None and dated_index(prediction.labels.time) is not None:
        return axis_of(index_of(y)), values
    choices = [time]
    if (record := vars(prediction).get("_record_time")) is not None:
        choices = [axis_of(record), time, np.concatenate([axis_of(record), time])]
    for choice in choices:
        if values.shape[:-1] == choice.shape:
            return choice, values
    lengths = " or ".join(str(len(choice)) for choice in choices)
    raise ValueError(f"y has shape {values.shape}, but should be one record of {lengths} samples.")
