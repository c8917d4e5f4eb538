"""Leave the outliers out of a fit: fit, reject, and fit again, until the rejections repeat."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from eivjax.learning.backend import Array, constant, while_loop
from eivjax.learning.objective import Objective
from eivjax.learning.procedure import Settings, search
from eivjax.learning.records import Records
from eivjax.numerics.compilation import is_plain_call
from eivjax.sensors.outliers import find_outliers

_MOST_ROUNDS = 6


def without_outliers(
    pose: Callable[[Records], Objective], records: Records, settings: Settings
) -> Records:
    """The records with NaN for each outlier. `pose` gives the objective for any records."""
    whole = constant(pose(records))
    xp, r = np if is_plain_call(whole, settings.key) else jnp, whole.measurements.u.shape[-1]

    def review(state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
        left, masks = state
        objective, _, optimum, _ = search(pose(whole.records.without(*masks)), settings)
        model = objective.larger(objective.model(objective.parameters.entries(optimum.point)))
        # Scores count against their own spread, since the outliers may have inflated the noise.
        found = find_outliers(whole.problem(model, whole.measurements), whole.options, rescale=True)
        new = whole.augmentation.by_channel(found[..., :r], found[..., r:])
        changed = (new[0] != masks[0]).any() | (new[1] != masks[1]).any()
        return xp.where(changed, left - 1, 0), new

    u, y = (
        xp.broadcast_to(xp.isinf(own), records.batch + own.shape[-2:]) for own in whole.records[:2]
    )
    first = xp.asarray(_MOST_ROUNDS), (u, y)
    return records.without(*while_loop(lambda state: state[0] > 0, review, first)[1])
