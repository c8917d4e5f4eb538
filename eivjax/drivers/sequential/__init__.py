"""One group's samples in turn, each by the textbook step if that holds and else by elimination.

Once the gains have settled, or repeat with the period of the gaps, each sample costs one product
with a stored matrix. The loops have no fixed length and decide at every sample, so this driver
suits a CPU and the host, and it has no derivative.
"""

from eivjax.drivers.sequential.filtering import forward
from eivjax.drivers.sequential.smoothing import backward_workspace, smooth
from eivjax.drivers.sequential.tape import forward_workspace

__all__ = ["backward_workspace", "forward", "forward_workspace", "smooth"]
