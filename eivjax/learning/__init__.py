"""Learning noise and parameters from records, and saying how far to trust the result.

`parameters` is what is learned, `search` is how, and `report` is what is said of the result.
`objective` joins the first two, and `procedure` runs all three.
"""

import sys

from eivjax.learning.fits import fit, fit_noise
from eivjax.learning.parameters import positive
from eivjax.learning.planning import identifiability
from eivjax.learning.report import summary, verdict
from eivjax.learning.result import Fit

__all__ = ["Fit", "fit", "fit_noise", "identifiability", "positive"]

sys.modules[f"{__name__}.verdict"] = verdict  # the names that stored fits hold
sys.modules[f"{__name__}.summary"] = summary
