"""Pictures of estimates, predictions, diagnostics and fits.

Each function draws on axes and returns them.
They need matplotlib, which is imported only when something is drawn.
"""

from eivjax.plot.bode import bode
from eivjax.plot.estimates import signals
from eivjax.plot.fits import profile, progress
from eivjax.plot.predictions import prediction
from eivjax.plot.residuals import faults, innovations

__all__ = ["bode", "faults", "innovations", "prediction", "profile", "progress", "signals"]
