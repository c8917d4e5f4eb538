"""The Bode plot of an identified system."""

import numpy as np
from numpy.typing import ArrayLike

from eivjax.identification import Identification
from eivjax.plot.layout import Z95, GivenAxes, panels


def bode(
    fit: Identification,
    frequencies: ArrayLike | None = None,
    *,
    label: str | None = None,
    axes: GivenAxes = None,
) -> np.ndarray:
    """Draw the magnitude and the phase of an identified system, each with its 95% band.

    Args:
        fit: The result of `identify`.
        frequencies: In radians a sample. By default they reach from well below the slowest pole
            to the Nyquist frequency.
        label: A name for the legend, to tell several fits on the same axes apart.
        axes: A grid with two rows for each output and a column for each input. By default a new
            figure is made.

    Returns:
        The grid of axes.
    """
    if not isinstance(fit, Identification):
        raise TypeError(
            f"fit is a {type(fit).__name__}, but a Bode plot needs the result of identify."
        )
    if frequencies is None:
        slowest = np.abs(1 - fit.poles.value).min(initial=0.3)
        frequencies = np.geomspace(max(slowest / 20, 1e-5), np.pi, 400, endpoint=False)
    found, labels = fit.frequency_response(frequencies), fit.system.labels
    outputs, inputs = found.value.shape[1:]
    grid = panels(axes, 2 * outputs, (1,) * inputs, size=(3 + 3.5 * inputs, 2.0))
    magnitude = np.abs(found.value)
    phase = np.degrees(np.unwrap(np.angle(found.value), axis=0))
    # The band is that of the logarithm, so it stays above zero. An unknown one is drawn wide.
    factor = np.exp(np.minimum(Z95 * found.magnitude_stderr / magnitude, np.log(100)))
    turn = np.minimum(Z95 * np.degrees(found.phase_stderr), 180)
    curves = (
        (magnitude, magnitude / factor, magnitude * factor),
        (phase, phase - turn, phase + turn),
    )
    for i, j in np.ndindex(outputs, inputs):
        for ax, curve in zip(grid[2 * i : 2 * i + 2, j], curves, strict=True):
            middle, low, high = (each[:, i, j] for each in curve)
            (line,) = ax.semilogx(found.frequencies, middle, label=label)
            ax.fill_between(found.frequencies, low, high, color=line.get_color(), alpha=0.25, lw=0)
        grid[2 * i, j].set(yscale="log", ylabel="magnitude")
        grid[2 * i, j].set_title(
            f"{labels.name('u', j)} to {labels.name('y', i)}", fontsize="medium"
        )
        grid[2 * i + 1, j].set_ylabel("phase (degrees)")
        grid[-1, j].set_xlabel("frequency (radians a sample)")
    if label:
        grid[0, 0].legend(fontsize="small", frameon=False)
    return grid
