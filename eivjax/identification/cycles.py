"""The periods that a fitted model suggests: of further cycles, and better ones for its own."""

import functools
from collections.abc import Iterator

import numpy as np

from eivjax.identification import components, moves
from eivjax.identification.structure import RAMP, Structure
from eivjax.identification.whittle import Whittle
from eivjax.learning.periods import is_near, peaks

_MOST_HARMONICS = 6
_PERIOD_STEP = 0.02  # of a finite difference, in turns over the record


def in_residuals(fit: Whittle, excitation: list[float]) -> list[float]:
    """The strongest line in each residual, as a known period or its harmonic if it is near."""
    data, periods = fit.spectra, []
    known = [
        fundamental / k
        for k in range(1, _MOST_HARMONICS + 1)
        for fundamental in fit.model.structure.periods
    ]
    for residual in np.concatenate([fit.input_residual, fit.residual]):
        for period in peaks(data.to_time(residual[0]), 1):
            if not is_near(period, excitation, data.longest):
                periods.append(components.nearest(period, known, data.longest))
    return list(dict.fromkeys(periods))


def improvements(here: Whittle, period: float, tolerance: float) -> Iterator[Structure]:
    """A Newton step on one period if it gains over `tolerance`, then simpler numbers near it."""
    spectra, step = here.spectra, _PERIOD_STEP / here.spectra.longest
    changed = functools.partial(moves.with_period, here.model.structure, period)
    below, above = (
        Whittle(here.model._replace(structure=changed(1 / (1 / period + h))), spectra)
        for h in (-step, step)
    )
    slope = (above.log_likelihood - below.log_likelihood) / 2
    curvature = 2 * here.log_likelihood - above.log_likelihood - below.log_likelihood
    if curvature > 0 and slope**2 > 2 * tolerance * curvature:
        yield changed(1 / (1 / period + step * float(np.clip(slope / curvature, -10, 10))))
    longer = [other for other in here.model.structure.periods if period < other < RAMP]
    for simple in [*(other / round(other / period) for other in longer), float(round(period))]:
        if simple > 2 and is_near(period, [simple], 4 * spectra.longest):
            yield changed(simple)
