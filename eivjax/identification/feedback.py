"""Whether the input depends on the output's noise, which would bias the estimate."""

import numpy as np
from scipy.special import chdtri

from eivjax.identification.moves import changed_dynamics
from eivjax.identification.search import StructureSearch
from eivjax.identification.whittle import Whittle

_FALSE_ALARM = 1e-5
_CLEARLY_BETTER = 6  # a difference of the search's criterion
_LAGS, _STEPS = 15, 10
_FEWEST_CHANGES = 25  # a controller that passes noise on moves the input at many samples


def has_feedback(search: StructureSearch) -> bool:
    """A controller that acts within a sample passes for feedthrough, and leaves white residuals.

    So a model with feedthrough has to beat the best closed loop.
    """
    if _changes(search.best) < _FEWEST_CHANGES:
        return False
    if not (_predicts_input(search.best) or _has_clear_feedthrough(search)):
        return False
    search = search.again(order=None, source_is_free=True)  # or a poor model would get the blame
    if search.best.model.values.drive.min() < 1e-6:  # no noise was fed into so regular an input
        return False
    return _predicts_input(search.best) or (
        _has_clear_feedthrough(search)
        and search.again(closed_loop=True).criterion < search.criterion - _CLEARLY_BETTER
    )


def tested_lags(fit: Whittle) -> int:
    """How many lags of the residuals' correlations are tested."""
    return min(_LAGS, fit.spectra.longest // 5)


def excess(correlations: np.ndarray, samples: int) -> float:
    """Their chi-square statistic over the value that white noise hardly ever exceeds."""
    return float(samples * np.sum(correlations**2) / chdtri(correlations.size, _FALSE_ALARM))


def _has_clear_feedthrough(search: StructureSearch) -> bool:
    """Whether the search chose feedthrough, and the fit is much worse without it."""
    structure = search.best.model.structure
    if search.limits.delays is not None or structure.dynamics.dead_times.min() > 0:
        return False
    is_direct = np.array(structure.dynamics.lateness) == 0
    fit = search.fitted(search.best, changed_dynamics(structure, lateness=1 * is_direct), _STEPS)
    return fit is None or search.criterion_of(fit) > search.criterion + _CLEARLY_BETTER


def _changes(fit: Whittle) -> float:
    """Over how many samples the residual of the liveliest input is spread. A step has one."""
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
