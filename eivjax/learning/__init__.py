"""Learning noise and parameters from records, and saying how far to trust the result.

`parameters` is what is learned, `search` is how, and `report` is what is said of the result.
`objective` joins the first two, and `procedure` runs all three.
"""

from eivjax.learning.fits import fit, fit_noise
from eivjax.learning.parameters import bounded, positive
from eivjax.learning.planning import identifiability
from eivjax.learning.result import Fit

__all__ = ["Fit", "bounded", "fit", "fit_noise", "identifiability", "positive"]
