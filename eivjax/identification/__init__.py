"""A system, its order and both noises, from two noisy logs.

`search` chooses the structure on the likelihood in the frequency domain (`whittle`), from subspace
`starts` and with `gaps` filled in. `finish` takes the best model to the maximum of the `exact`
likelihood. `entries`, `response` and `checks` then say what was found, and how far to trust it.
"""

from eivjax.identification.call import identify
from eivjax.identification.result import Identification

__all__ = ["Identification", "identify"]
