"""The search for outliers alone, without the estimate that follows it."""

from eivjax.estimation.program import Options
from eivjax.estimators import prepare
from eivjax.sensors.augmentation import without_terms
from eivjax.sensors.outliers import find_outliers


def outlier_weights(system, noise, u, y, *, initial=None, t=None, hold="zero", rescale=False):
    """The weights of `u` and `y`, `(..., T, k)` in time order: 0 if rejected, and else 1.

    With `rescale`, the noise of each channel is first scaled to suit most of its values. It may
    then be a rough guess, or one that the outliers have inflated.
    """
    options = Options("smooth", hold)
    layout, problem = without_terms(prepare(system, noise, u, y, initial, t, options)[0])
    rejected = find_outliers(problem, options, rescale)
    weights, r = (~rejected).astype(problem.y.dtype), problem.u.shape[-1]
    return layout.by_channel(weights[..., :r], weights[..., r:])
