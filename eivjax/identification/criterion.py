"""The penalty for a model's size, in a criterion like Schwarz's (BIC)."""

import numpy as np

from eivjax.identification import components
from eivjax.identification.delay_lines import output_groups
from eivjax.identification.limits import Limits
from eivjax.identification.model import JointModel, poles_near_one
from eivjax.identification.spectra import Spectra

# A parameter of the system, and a lag of the true input after the first, pay only these shares.
_SYSTEM_SHARE, _LATE_LAG_SHARE = 0.75, 0.4
# A pole near 1 must gain this much log-likelihood over an integrator. That is more than for other
# parameters, since the likelihood ratio of a unit root has a long tail.
_NEARLY_INTEGRATING = 6.0
# A pole is slow if the record holds fewer than `_SLOW` of its time constants. Its transient is then
# nearly a free sinusoid, which can fit the highest peak of the noise, so it pays `_SLOW_POLE` more.
_SLOW, _SLOW_POLE = 20, 2.5
_FREE_EARLY = 8  # A dead time may leave this many first outputs unknown at no cost.
_CROWDING = 25  # the factor of the penalty on many regression weights in a short record


def penalty(model: JointModel, data: Spectra, samples: float, limits: Limits) -> float:
    """In log-likelihood: half log N for each parameter, with discounts, plus that of the weights.

    The weights are those of the transients, ramps and cycles, which are fitted in each record.

    Leaving out a weak pole, or a late lag of the input's model, biases the response by more than
    its error bars show, while a needless one only widens them.
    """
    structure = model.structure
    free = model.free()
    records = len(data.records)
    dynamics = structure.dynamics
    copies = len(output_groups(structure.dynamics.shifts))
    of_system = model.size - (free.flat().sum() - free.system.sum())
    late = 0 if structure.coupled else free.input_polynomial[2:].sum()
    discount = of_system * (1 - _SYSTEM_SHARE) + late * (1 - _LATE_LAG_SHARE)
    parameters = model.size - discount + copies - 1 + _SYSTEM_SHARE * dynamics.integrators
    # The likelihood allows for the mean of what the weights gain by chance, but not for its spread.
    transients = copies * dynamics.poles * records**0.75 / 2
    transients += (sum(structure.input_lags) + sum(structure.colour)) * (records**0.75 - 1) / 2
    # A model can also gain by claiming little noise at the frequencies that the weights take up.
    # That gain is the square of their number over that of the samples.
    weights = copies * dynamics.poles + sum(structure.input_lags) + sum(structure.colour)
    weights += sum(component.size for component in structure.components)
    transients += _CROWDING * weights * records**2 / (2 * len(data.z))
    early = dynamics.shifts.max() * len(data.y) * records  # outputs with an unrecorded cause
    A = model.matrices.A
    slow = (1 - np.abs(np.linalg.eigvals(A))) * data.longest < _SLOW
    near_one = poles_near_one(A, data.longest)
    return float(
        parameters * np.log(samples) / 2
        + transients
        + np.clip((early - _FREE_EARLY) / 2, 0, 2.5 * np.sqrt(early))
        + _SLOW_POLE * slow.sum()
        + _NEARLY_INTEGRATING * max(near_one - dynamics.integrators, 0)
        + components.penalty(structure.components, limits.cycles or (), records, data.longest)
    )
