"""What is learned: maps from a point without units or constraints to a model."""

from eivjax.learning.parameters.base import CandidateModel, Parametrisation
from eivjax.learning.parameters.noise import NoiseParameters
from eivjax.learning.parameters.tree import Positive, TreeParameters, bounded, positive

__all__ = [
    "CandidateModel",
    "NoiseParameters",
    "Parametrisation",
    "Positive",
    "TreeParameters",
    "bounded",
    "positive",
]
