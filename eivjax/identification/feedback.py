"""Whether the input depends on the output's noise, which would bias the estimate."""

import numpy as np
from scipy.special import chdtri

from eivjax.identification.moves import changed_dynamics
from eivjax.identification.search import StructureSearch
from eivjax.identification.whittle import Whittle

_FALSE_ALARM = 1e-5  # the level of each test on the residuals' correlations
_CLEARLY_BETTER = 6  # a difference of the search's criterion that decides between two models
_LAGS = 15  # of the correlations that are tested
_STEPS = 10  # of the fit without feedthrough
_FEWEST_CHANGES = 25  # A controller that passes noise on moves the input at many samples.


def has_feedback(search: StructureSearch) -> bool:
    """Whether the output's residual predicts later inputs, or a closed loop fits better.

    A controller that acts within a sample looks like feedthrough, and leaves white residuals. So a
    model with feedthrough is also compared with the best model of a closed loop.
    """
    if _changes(search.best) < _FEWEST_CHANGES:
        return False
    if not (_predicts_input(search.best) or _has_clear_feedthrough(search)):
        return False
    # A model that the caller has restricted may fit poorly, and that could look like feedback.
    search = search.again(order=None, learns_input_model=True)
    if (
        search.best.model.values.input_drive.min() < 1e-6
    ):  # no noise was fed into so regular an input
        return False
    return _predicts_input(search.best) or (
        _has_clear_feedthrough(search)
        and search.again(closed_loop=True).criterion < search.criterion - _CLEARLY_BETTER
    )


def tested_lags(fit: Whittle) -> int:
    """How many lags of the residuals' correlations are tested."""
    return min(_LAGS, fit.spectra.longest // 5)


def excess(correlations: np.ndarray, samples: int) -> float:
    """The correlations' chi-square statistic over its critical value; over 1 is significant."""
    return float(samples * np.sum(correlations**2) / chdtri(correlations.size, _FALSE_ALARM))


def _has_clear_feedthrough(search: StructureSearch) -> bool:
    """Whether the search chose feedthrough, and the fit is much worse without it."""
    structure = search.best.model.structure
    if search.limits.delays is not None or structure.dynamics.dead_times.min() > 0:
        return False
    is_direct = np.array(structure.dynamics.half_steps) == 0
    fit = search.fitted(search.best, changed_dynamics(structure, half_steps=1 * is_direct), _STEPS)
    return fit is None or search.criterion_of(fit) > search.criterion + _CLEARLY_BETTER


def _changes(fit: Whittle) -> float:
    """The most samples over which the residual of an input is spread. For a step that is one."""
    squares = np.concatenate(fit.spectra.to_time(fit.input_residual[:, 0])) ** 2
    return float(np.max(squares.sum(0) ** 2 / (squares**2).sum(0)))


def _predicts_input(fit: Whittle) -> bool:
    """Feedback makes the output's residual predict later inputs, and a poor model the reverse."""
    data, lags = fit.spectra, tested_lags(fit)
    signals = [
        z / np.sqrt(np.mean(np.abs(z) ** 2, -1, keepdims=True))
        for z in (fit.input_residual, fit.residual)
    ]
    later, earlier = (data.covariances(a, b, lags + 1)[1:] for a, b in (signals, signals[::-1]))
    samples = 2 * len(data.z)
    evidence = max(excess(later[:count], samples) for count in (2, lags))
    return bool(evidence > 1 and np.sum(later**2) > np.sum(earlier**2))
