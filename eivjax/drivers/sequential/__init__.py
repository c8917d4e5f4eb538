"""One group's samples in turn, each by the textbook step if that holds and else by elimination.

A step whose result has settled serves a whole *run* of samples with the same gaps, as one matrix.
The loops have no fixed length and decide at every sample, so this driver suits a CPU and the host,
and it has no derivative.
"""

from eivjax.drivers.sequential.filtering import forward
from eivjax.drivers.sequential.smoothing import smooth

__all__ = ["forward", "smooth"]
