"""What is learned: maps from a point without units or constraints to a model."""

from eivjax.learning.parameters.base import CandidateModel, Parametrisation
from eivjax.learning.parameters.limits import Positive, bounded, positive
from eivjax.learning.parameters.noise import NoiseParameters
from eivjax.learning.parameters.tree import TreeParameters

__all__ = [
    "CandidateModel",
    "NoiseParameters",
    "Parametrisation",
    "Positive",  # Stored files may name it here, or in `tree`.
    "TreeParameters",
    "bounded",
    "positive",
]
