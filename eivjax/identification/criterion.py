"""What the search may choose, and the price of each choice in a criterion like Schwarz's."""

from typing import NamedTuple

import numpy as np

from eivjax.identification import components
from eivjax.identification.delays import output_groups
from eivjax.identification.model import RAMP, Component, JointModel, Structure, poles_near_one
from eivjax.identification.spectra import Spectra

MOST_MEMORY, MOST_COLOUR, _MOST_FEEDBACK, _MOST_FOUND_CYCLES = 8, 4, 5, 6
_SYSTEM_SHARE, _LATE_LAG_SHARE = 0.75, 0.4
# What a pole near 1 must gain over an integrator, in log-likelihood. That is more than for other
# parameters, since the likelihood ratio of a unit root has a long tail.
_NEARLY_INTEGRATING = 6.0
# The transient of a pole that decays fewer than `_SLOW` times within the record is nearly a free
# sinusoid, which can take the highest peak of the noise.
_SLOW, _SLOW_POLE = 20, 2.5
_FREE_EARLY, _CROWDING = 8, 25


class Limits(NamedTuple):
    """What the caller fixed of the structure; None leaves it to the search."""

    order: int | None  # the most states
    max_order: int
    delays: np.ndarray | None  # (r,) for the first of each input's paths, or (m, r)
    colour: tuple[int, ...] | None
    trend: bool | None = None
    cycles: tuple[float, ...] | None = None
    exact_inputs: tuple[bool, ...] = ()
    closed_loop: bool = False
    source_is_free: bool = True

    def required(self, outputs: int) -> frozenset[Component]:
        """The ramps and cycles that the caller asked for, which every output's sensor has."""
        periods = [*[RAMP] * bool(self.trend), *(self.cycles or ())]
        return frozenset(Component("output_terms", i, p) for i in range(outputs) for p in periods)

    def allow(self, structure: Structure, longest: int) -> bool:
        """Whether the search may choose this structure for records of up to this length."""
        dynamics = structure.dynamics
        most = self.max_order if self.order is None else self.order
        dead_times = dynamics.dead_times
        if self.delays is not None and self.delays.ndim == 1:
            dead_times = dead_times.min(0)
        return bool(
            0 <= dynamics.integrators <= dynamics.poles <= most
            and 0 <= dynamics.shifts.min() <= dynamics.shifts.max() < longest / 3
            and (dynamics.poles > 0 or dynamics.direct.all())
            and (self.order is None or dynamics.order <= self.order)
            and (self.delays is None or np.array_equal(self.delays, dead_times))
            and 0 <= min(structure.memory) <= max(structure.memory) <= MOST_MEMORY
            and 0 <= min(structure.colour) <= max(structure.colour) <= MOST_COLOUR
            and self.colour in (None, structure.colour)
            and (
                not self.closed_loop or dead_times.min() > 0 < structure.feedback <= _MOST_FEEDBACK
            )
            and structure.components >= self.required(len(structure.colour))
            and all(map(self.allow_component, structure.components))
            and len(set(structure.periods) - {RAMP, *(self.cycles or ())}) <= _MOST_FOUND_CYCLES
        )

    def within_order(self, structure: Structure) -> Structure:
        """The structure with no more poles than a given order leaves room for."""
        dynamics, most = structure.dynamics, self.order
        while most is not None and dynamics.poles > 0 and dynamics.order > most:
            dynamics = dynamics._replace(poles=dynamics.poles - 1)
        return structure._replace(dynamics=dynamics)

    def allow_component(self, component: Component) -> bool:
        """Whether a model may have this ramp or cycle."""
        if component.role == "true_input":
            return self.source_is_free
        if component.role == "input_terms" and self.exact_inputs[component.channel]:
            return False
        if component.period == RAMP:
            return self.trend is not False
        return (
            self.cycles is None
            or component.period in self.cycles
            or components.is_harmonic(component.period, self.cycles)
        )


def penalty(model: JointModel, data: Spectra, samples: float, limits: Limits) -> float:
    """Schwarz's price of half log N for each parameter, with discounts, and that of the weights.

    Leaving out a weak pole, or a late lag of the input's model, biases the response by more than
    its error bars show, while a needless one only widens them.
    """
    structure, free, records = model.structure, model.free(), len(data.records)
    dynamics = structure.dynamics
    copies = len(output_groups(structure.dynamics.shifts))
    of_system = model.size - (free.flat().sum() - free.system.sum())
    late = 0 if structure.coupled else free.source[2:].sum()
    discount = of_system * (1 - _SYSTEM_SHARE) + late * (1 - _LATE_LAG_SHARE)
    parameters = model.size - discount + copies - 1 + _SYSTEM_SHARE * dynamics.integrators
    # The likelihood allows for the mean of what the weights gain by chance, but not for its spread.
    transients = copies * dynamics.poles * records**0.75 / 2
    transients += (sum(structure.memory) + sum(structure.colour)) * (records**0.75 - 1) / 2
    # A model can also gain by claiming little noise at the frequencies that the weights take up.
    # That gain is the square of their number over that of the samples.
    weights = copies * dynamics.poles + sum(structure.memory) + sum(structure.colour)
    weights += sum(component.size for component in structure.components)
    transients += _CROWDING * weights * records**2 / (2 * len(data.z))
    early = dynamics.shifts.max() * len(data.y) * records  # the outputs that a dead time frees
    A = model.matrices[0]
    slow = (1 - np.abs(np.linalg.eigvals(A))) * data.longest < _SLOW
    near_one = poles_near_one(A, data.longest)
    return float(
        parameters * np.log(samples) / 2
        + transients
        + np.clip((early - _FREE_EARLY) / 2, 0, 2.5 * np.sqrt(early))
        + _SLOW_POLE * slow.sum()
        + _NEARLY_INTEGRATING * max(near_one - dynamics.integrators, 0)
        + components.price(structure.components, limits.cycles or (), records, data.longest)
    )
