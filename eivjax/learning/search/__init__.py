"""How it is learned: starting values, the minimisation, and the check that it has arrived.

Nothing here knows of systems or noise. It sees a `LossFunction`: a loss and its gradient.
"""

from eivjax.learning.search.loss import Evaluation, InitialGuess, Layout, LossFunction
from eivjax.learning.search.maximum import Optimum, maximise

__all__ = ["Evaluation", "InitialGuess", "Layout", "LossFunction", "Optimum", "maximise"]
