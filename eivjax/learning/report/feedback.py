"""Whether records were taken in a closed loop.

In open loop the innovations of a right model cannot predict the input. Those of a wrong model can,
if the input is smooth. So when the model is in doubt, the records must also show it without any
model: the output must predict the input better than it could by revealing the true input's past.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from eivjax.estimation.program import estimate_records
from eivjax.learning.arrays import Array
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import CandidateModel
from eivjax.learning.records import FitRecords, channel_means
from eivjax.learning.report.residuals import p_values
from eivjax.model.systems import DifferenceEquation
from eivjax.sensors.augmentation import Augmentation

FEEDBACK = (
    "The records suggest feedback from the measured output to the input, or else a feedthrough or "
    "a lag that the model lacks. With a noisy input the system's parameters are then biased, "
    "whatever their standard errors say. Try a richer model, fit a record taken in open loop, or "
    "use the controller's own command as an exact input."
)
_LEVEL = 1e-4
_LAGS, _LEADS = 10, 4
_MOST_ROWS = 50_000
_SAFETY = 1.6  # on what the output may reveal, since the input's spectrum is only estimated


def has_feedback(objective: Objective, point: Array) -> bool:
    """Whether the records show feedback, given the model at this point."""
    system, noise, initial = objective.model(objective.parameters.entries(point))
    u, y, timeline = objective.records
    if not u.shape[-1] or y.shape[-2] < 3 * _LAGS:
        return False
    if noise.true_input:  # with a prior, the output rightly predicts the input
        noise = noise.unchecked(**vars(noise) | {"true_input": None})
        initial = None
    layout = Augmentation.of(system, noise)
    larger = CandidateModel(*layout.model(system, noise, initial)).in_full()
    problem = objective.problem(larger, FitRecords(*layout.data(u, y), timeline))
    estimate = estimate_records(
        problem, objective.options._replace(task="filter", covariances=False)
    )
    innovations = np.asarray(estimate.innovations)[..., len(layout.observed) :]

    direct = system.b[0] if isinstance(system, DifferenceEquation) else system.D
    delay = int(objective.options.hold != "zero" or np.any(direct) or np.any(noise.cross))
    covariance = np.reshape(noise.input, (-1, *noise.input.shape[-2:])).mean(0)
    return shows_feedback(innovations, u, y, covariance, delay, bool(noise.input_terms))


def shows_feedback(
    innovations: np.ndarray,
    u: Array,
    y: Array,
    covariance: np.ndarray,
    delay: int,
    has_input_terms: bool,
) -> bool:
    """The test itself, given the `covariance` of the input's noise.

    `delay` is 1 if an output may rightly share noise with the input of its own sample, and else 0.
    """
    u, y = (
        np.broadcast_to(s - channel_means(s), (*innovations.shape[:-1], s.shape[-1]))
        for s in (u, y)
    )
    # A constant input, such as a column of ones for a bias, cannot depend on the output.
    rows = u.reshape(-1, u.shape[-1])
    varies = np.fmax.reduce(rows) > np.fmin.reduce(rows)
    u = u[..., varies]
    if not varies.any() or not _predicts_input(innovations, u, delay):
        return False
    # Innovations of a wrong model predict the input too. They suffice only if they look white.
    tests = p_values(innovations)
    trusted = min(tests["colour"].min(), tests["offset"].min()) > 0.01 and not has_input_terms
    return trusted or _exceeds_open_loop(u, y, covariance[np.ix_(varies, varies)], delay)


def _predicts_input(innovations: np.ndarray, u: np.ndarray, delay: int) -> bool:
    """Whether a regression of some innovation on the inputs from `delay` ahead is significant."""
    later = _windows(np.nan_to_num(u), _LEADS)[..., delay:].reshape(
        -1, (_LEADS + 1 - delay) * u.shape[-1]
    )
    for channel in _windows(innovations, _LEADS)[..., 0].T:
        seen = np.isfinite(channel) & (channel != 0)
        if seen.sum() > 10 * later.shape[1]:
            z = channel[seen] - channel[seen].mean()
            _, left = _regress(z[:, None], later[seen])
            explained = len(z) * (1 - left.item() / z.var())
            if chdtrc(later.shape[1], explained) < _LEVEL:
                return True
    return False


def _exceeds_open_loop(u: np.ndarray, y: np.ndarray, noise: np.ndarray, delay: int) -> bool:
    """Granger's test, with an allowance for the largest input noise that the spectrum permits."""
    inputs = _windows(u, _LAGS)
    outputs = np.nan_to_num(_windows(y, _LAGS))
    r = u.shape[-1]
    whole = np.isfinite(inputs).all((1, 2))
    now, past, outputs = inputs[whole, :, -1], inputs[whole, :, :-1], outputs[whole]
    outputs = outputs[..., : _LAGS + 1 - delay].reshape(
        len(now), outputs.shape[1] * (_LAGS + 1 - delay)
    )
    if len(now) < 5 * (r * _LAGS + outputs.shape[1]):
        return False
    weights, alone = _regress(now, past.reshape(len(now), -1))
    _, helped = _regress(now, np.hstack([past.reshape(len(now), -1), outputs]))
    scale = np.sqrt(alone.diagonal())
    if not scale.all() or not np.linalg.cond(helped / np.outer(scale, scale)) < 1e12:
        return False  # The past determines some input, so the output has nothing to add.
    waves = np.exp(1j * np.outer(np.linspace(0, np.pi, 200), np.arange(-_LAGS, 0)))
    response = np.linalg.pinv(
        np.eye(r) - np.einsum("ikj,wk->wji", weights.reshape(r, -1, r), waves)
    )
    spectrum = response @ alone @ response.conj().mT
    if noise.any():
        noise = 0.99 * noise / np.linalg.eigvals(np.linalg.solve(spectrum, noise)).real.max()
    # Kolmogorov's formula for the true input's innovation, and Minkowski's inequality.
    true, white, before, after = (
        np.linalg.slogdet(M).logabsdet.mean() for M in (spectrum - noise, noise, alone, helped)
    )
    allowed = max(before - r * np.logaddexp(true / r, white / r), 0)
    return (
        chdtrc(r * outputs.shape[1], len(now) * max(before - after - _SAFETY * allowed, 0)) < _LEVEL
    )


def _windows(signal: np.ndarray, lags: int) -> np.ndarray:
    """Stretches `(rows, channels, lags + 1)` from all the records, the oldest sample first."""
    records = signal.reshape(-1, *signal.shape[-2:])
    records = records[: 1 + _MOST_ROWS // records.shape[1], :_MOST_ROWS].astype(float)
    return sliding_window_view(records, lags + 1, axis=1).reshape(-1, signal.shape[-1], lags + 1)


def _regress(targets: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least-squares weights, and the covariance of what they leave."""
    scale = np.where(columns.std(0) > 0, columns.std(0), 1)
    weights = np.linalg.lstsq(columns / scale, targets)[0] / scale[:, None]
    rest = targets - columns @ weights
    return weights, rest.T @ rest / len(rest)
