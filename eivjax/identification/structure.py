"""The whole numbers of a model, which the search chooses: orders, delays, ramps and cycles.

There are `r` inputs and `m` outputs. A *path* leads from one input to one output.
"""

from typing import NamedTuple

import numpy as np

from eivjax.identification import delay_lines

LEVEL, RAMP = 0.0, np.inf  # the periods that stand for a constant and for a straight line


class Component(NamedTuple):
    """A level, a ramp or a sinusoid in one channel, whose size is unknown in each record."""

    role: str  # the list of a `Noise` that it belongs in, such as "output_terms"
    channel: int
    period: float

    @property
    def has_level(self) -> bool:
        """Whether it includes an unknown constant."""
        return self.period in (LEVEL, RAMP)

    @property
    def size(self) -> int:
        """The number of its unknowns, apart from a level."""
        return 0 if self.period == LEVEL else 1 if self.period == RAMP else 2


class Dynamics(NamedTuple):
    """The order and the delays of the system.

    The search delays a path in half steps. One half step sets the path's entry of D to zero. The
    next one shifts the whole path by a sample, and frees that entry again.
    """

    poles: int  # the size of A
    half_steps: tuple[tuple[int, ...], ...]  # (m, r): twice the shift, plus 1 if D is zero
    integrators: int = 0  # A is block triangular, and its first poles are exactly 1

    @property
    def shifts(self) -> np.ndarray:
        """`(m, r)`: the pure delay of each path in samples, apart from the dynamics of A."""
        return np.array(self.half_steps) // 2

    @property
    def direct(self) -> np.ndarray:
        """Which entries of D are free."""
        return np.array(self.half_steps) % 2 == 0

    @property
    def dead_times(self) -> np.ndarray:
        """`(m, r)`: the first lag at which each input acts on each output."""
        return (np.array(self.half_steps) + 1) // 2

    @property
    def order(self) -> int:
        """The states of a realisation, those of the delays included."""
        return delay_lines.state_count(self.poles, self.shifts)

    def with_half_steps(self, half_steps: np.ndarray) -> "Dynamics":
        """A copy with other delays."""
        return self._replace(half_steps=tuple(map(tuple, half_steps.tolist())))


class Structure(NamedTuple):
    """Everything of a model that the search chooses."""

    dynamics: Dynamics
    input_lags: tuple[int, ...]  # the order of each true input's autoregression
    coupled: bool  # whether the true inputs are correlated
    colour: tuple[int, ...]  # the order of each output's coloured noise; 0 for none
    components: frozenset[Component] = frozenset()  # the ramps and cycles
    feedback: int = 0  # how many lags of the measured output drive the true input
    learns_input_model: bool = True  # False for exact inputs, which need only a rough one

    @property
    def periods(self) -> list[float]:
        """The periods of the components, longest first."""
        return sorted({component.period for component in self.components}, reverse=True)
