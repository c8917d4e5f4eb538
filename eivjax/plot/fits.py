"""Pictures of a fit: its progress and its likelihood profile."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from eivjax.learning import Fit
from eivjax.plot.layout import LIMIT, Z95, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def progress(fit: Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how far the objective was below its last value after each step of a fit.

    Args:
        fit: A `Fit`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    history = np.asarray(fit.history)
    if history.ndim != 1:
        raise ValueError(f"fit holds a batch of shape {history.shape[:-1]}. Pick one to draw.")
    steps, ax = np.flatnonzero(np.isfinite(history)), _panel(ax)
    ax.plot(steps, history[steps[-1:]] - history[steps], marker=".")
    ax.set_yscale("symlog", linthresh=0.01)  # Smaller gains in log-likelihood mean nothing.
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel=f"{_objective_name(fit)} still to gain", ylim=(-0.002, None))
    ax.set_title("converged" if fit.converged else "not converged", fontsize="medium")
    return ax


def profile(
    fit: Fit, name: str, *, values: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the likelihood against one entry of a fit, with the other entries fitted again.

    The values above the dashed line form a 95% interval, which need not be symmetric.

    Args:
        fit: A `Fit`.
        name: One of `fit.names` or of `fit.titles`.
        values: Where to evaluate it. By default, about three standard errors to each side.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    tried, heights = fit.profile(name, values)
    index, ax = fit.index(name), _panel(ax)
    best, error = float(fit.values[index]), float(fit.errors[index])
    top = np.nanmax(np.append(heights, fit.history))
    ax.plot(tried, heights - top, marker=".", label="profile")
    if np.isfinite(error):
        near = np.linspace(max(tried[0], best - 4 * error), min(tried[-1], best + 4 * error))
        ax.plot(near, -0.5 * ((near - best) / error) ** 2, ":", label="by standard error")
    ax.axvline(best, color="0.6", linewidth=0.8)
    ax.axhline(-(Z95**2) / 2, label="95% limit", **LIMIT)
    ax.set(xlabel=fit.titles[index], ylabel=f"{_objective_name(fit)} - maximum")
    ax.legend(fontsize="small", frameon=False)
    return ax


def _panel(ax: "Axes | None") -> "Axes":
    return panels(ax, 1, size=(5, 2.8))[0, 0]


def _objective_name(fit: Fit) -> str:
    return "objective" if fit.objective == "cost" else "log-likelihood"
