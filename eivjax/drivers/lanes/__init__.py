"""The textbook steps for all groups side by side, on trial.

The loops hold only the recursions. The checks and the readouts follow for all samples at once, and
each function says in which groups its result can be trusted. A segment may be cut into *chunks*,
which run side by side too: `composition.py` gives their starts, and the joins are checked.
"""

from eivjax.drivers.lanes.filtering import forward
from eivjax.drivers.lanes.readout import after_textbook_steps
from eivjax.drivers.lanes.smoothing import smooth

__all__ = ["after_textbook_steps", "forward", "smooth"]
