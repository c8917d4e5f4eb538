"""A system, its order and both noises, from two noisy logs.

`search` chooses the structure by a `criterion`. It sets out from a `first_guess`, and tries the
`moves` from the best one so far. It fits each from subspace `starts` on the likelihood in the
frequency domain (`whittle`), with `gaps` filled. `finish` takes the best model to the maximum for
all samples, by the `exact` likelihood if that matters. `uncertainty` and `checks` say how far to
trust it, and `report` builds the result.
"""

from eivjax.identification.call import identify
from eivjax.identification.result import Identification

__all__ = ["Identification", "identify"]
