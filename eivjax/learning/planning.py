"""What could be learned of the noise, before any data exist."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from eivjax.estimation.program import Options
from eivjax.interop import as_system
from eivjax.learning.arrays import fitting
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.parameters.pattern import Block
from eivjax.learning.reading import read_noise_call
from eivjax.learning.report import summary
from eivjax.learning.report.verdict import structural_flat_directions
from eivjax.learning.search.start import match_moments
from eivjax.model.arrays import common_dtype
from eivjax.model.noise import Gaussian
from eivjax.model.systems import System
from eivjax.numerics.backend import xp
from eivjax.numerics.compilation import is_plain_call


@dataclasses.dataclass(frozen=True)
class Identifiability:
    """The answer of `identifiability`. It is true if all the free entries can be learned."""

    identifiable: bool
    confounded: tuple[tuple[str, ...], ...]
    _text: str = dataclasses.field(repr=False)

    def __bool__(self) -> bool:
        return self.identifiable

    def summary(self) -> str:
        """The answer in words, with the combinations that cannot be learned."""
        return summary.Text(self._text)


def identifiability(
    system: System,
    *,
    input: Block = "diagonal",
    output: Block = "diagonal",
    cross: Block = None,
    disturbance: Block = None,
    initial: Gaussian | None = None,
    t: ArrayLike | None = None,
    hold: str = "zero",
    measured: ArrayLike | None = None,
) -> Identifiability:
    """Check whether records of this system could separate the free entries of its noise.

    This is the test behind `Fit.identifiable`. The covariance of the data is linear in the
    entries, and they are identifiable if that map has no null space. It says nothing of how long
    a record must be. It runs on concrete values, not under `jit`.

    Args:
        system, input, output, cross, disturbance, initial, hold: As in `fit_noise`.
        t: For a continuous system, the planned time stamps.
        measured: Which outputs will be measured when, as booleans `(T, m)`; by default all.

    Returns:
        An object with `identifiable`, `confounded` (the sets of entries that cannot be separated)
        and `summary()`.

    Example:
        >>> import eivjax as eiv
        >>> check = eiv.identifiability(eiv.StateSpace(A=0.5, B=1, C=1), disturbance="scalar")
        >>> check.identifiable, check.confounded
        (False, (('input[0]', 'disturbance'),))
    """
    system = as_system(system)
    blocks = {"input": input, "output": output, "cross": cross, "disturbance": disturbance}
    dtype = common_dtype(system)
    seen = np.ones((_length(system, blocks, t), system.n_outputs)) if measured is None else measured
    y = np.where(seen, 0, np.nan).astype(dtype)
    u = np.zeros((len(y), system.n_inputs), dtype)
    if isinstance(initial, Gaussian):  # with no values to explain, only the covariance counts
        initial = Gaussian(0 * initial.mean, initial.cov)
    call = read_noise_call(system, u, y, t, blocks, initial, Options("likelihood", hold))
    objective = call.objective_for(call.records)
    if not is_plain_call(objective):
        raise ValueError("identifiability needs concrete values. Call it outside jit and vmap.")
    parameters = objective.parameters
    assert isinstance(parameters, NoiseParameters)
    point, names = parameters.first_points[0], parameters.names
    if not names:
        raise ValueError("No entry of the noise is free, so there is nothing to learn or to check.")
    with fitting():
        loss_function = objective.loss_function()
        if xp.isinf(loss_function.evaluate(point).value):
            objective.raise_invalid(point)
        inflated = match_moments(loss_function, point, parameters.layout).inflated
        flat = structural_flat_directions(parameters, loss_function, inflated)
    groups = tuple(tuple(names[i] for i in group) for group, _ in summary.flat_groups(flat))
    sentences = summary.describe_flats(flat, names) or [f"Identifiable: {', '.join(names)}."]
    return Identifiability(not groups, groups, "\n".join(map(summary.wrapped, sentences)))


def _length(system: System, blocks: dict[str, Block], t: ArrayLike | None) -> int:
    """The length that the arguments imply, or one at which every lag has appeared many times."""
    matrices: list = [getattr(system, name, None) for name in "ABCDGH"] + list(blocks.values())
    lengths = [len(matrix) for matrix in matrices if np.ndim(matrix) == 3]
    if t is not None and np.ndim(t):
        lengths.append(np.shape(t)[0])
    return lengths[0] if lengths else 200 + 10 * system.n_states
