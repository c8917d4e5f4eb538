"""How it is learned: starting values, the climb, and the check that it has arrived.

Nothing here knows of systems or noise. It sees a `Landscape`: a loss and its gradient.
"""

from eivjax.learning.search.landscape import Evaluation, Landscape, Layout, Outset
from eivjax.learning.search.maximum import Optimum, maximise

__all__ = ["Evaluation", "Landscape", "Layout", "Optimum", "Outset", "maximise"]
