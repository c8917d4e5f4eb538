"""A system, its order and both noises, from two noisy logs.

Start reading in `call`, which goes through these stages.

1. `logs` and `limits` check the arguments, and `gaps` fills the gaps for the search.
2. `search` chooses the `structure` of the `model` by a `criterion`. It begins at a `first_guess`,
   and tries the `moves` from the best structure so far. It fits each from its `starts`, by
   Fisher `scoring` on the likelihood in the frequency domain (`whittle`).
3. `finish` takes the best model to the maximum for all samples, by the `exact` likelihood where
   that matters.
4. `uncertainty` and `checks` say how far to trust it, and `report` builds the `result`.
"""

from eivjax.identification.call import identify
from eivjax.identification.result import Identification

__all__ = ["Identification", "identify"]
