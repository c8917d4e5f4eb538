"""What a forward pass writes down, for its caller and for the backward pass."""

from typing import NamedTuple

from jax import Array

from eivjax.discrete import maps
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.passes import Request
from eivjax.drivers.data import blank_covariances
from eivjax.drivers.sequential import periods, samples
from eivjax.drivers.sequential.periods import Memory, Pattern
from eivjax.drivers.sequential.samples import with_row
from eivjax.numerics.backend import read, xp
from eivjax.numerics.literals import FALSE, ZERO


class Track(NamedTuple):
    """The means of the records, or the regressors, and what is written of them at each sample.

    Attributes:
        latest: The coordinates before the next sample, `(n, K)`.
        rows: As in `Filtered`; None if they are not wanted.
        coordinates: Those before each sample, `(L, n, K)`; None unless a backward pass follows.
    """

    latest: Array
    rows: Array | None
    coordinates: Array | None

    def after(self, at: Array, following: Array, row: list[Array]) -> "Track":
        """With this sample written."""
        return Track(
            following,
            None if self.rows is None else with_row(self.rows, row, at),
            None if self.coordinates is None else with_row(self.coordinates, [self.latest], at),
        )


class History(NamedTuple):
    """The step of each sample, for the backward pass.

    Attributes:
        source: The sample whose step each one took. Only those rows of the rest are written.
        before: The uncertainty from which the step began.
    """

    source: Array
    before: Uncertainty
    is_textbook: Array


class ForwardWorkspace(NamedTuple):
    """The large arrays of a pass. Segments hand them on, since new ones would be filled."""

    regressors: Track
    history: History | None
    memory: Memory[Uncertainty, maps.Forward]


class Tape(NamedTuple):
    """A pass that a backward one can follow.

    Attributes:
        split: The sample before which the constants entered; the length if they did not.
        entered, at_entry: The coordinates that became constants, and the uncertainty just after.
    """

    coordinates: Array
    workspace: ForwardWorkspace
    pattern: Pattern
    split: Array
    entered: Array
    at_entry: Uncertainty


def forward_workspace(
    belief: Belief, length: int, request: Request, reports: bool = True, keeps: bool = False
) -> ForwardWorkspace:
    """For one group's pass that `reports` its rows, or `keeps` its steps, or both."""
    sizes, uncertainty, dtype = request.sizes, belief.uncertainty, belief.coordinates.dtype
    n = sizes.n
    m = sizes.m
    width = sizes.m + sizes.stacked * request.filter
    regressors = Track(
        belief.constants.regressors.T,
        xp.zeros((length, width + m + 1, n), dtype) if reports else None,
        xp.zeros((length, n, n), dtype) if keeps else None,
    )
    history = samples.blank_table(History(ZERO, uncertainty, FALSE), length) if keeps else None
    covs = blank_covariances(request, 1, dtype) if request.filter else None
    step = maps.Forward(
        after=uncertainty,
        matrix=samples.widened(xp.zeros((n + sizes.r + m, n + width), dtype)),
        implied=xp.zeros((n, m), dtype),
        covs=read(covs, ZERO),
        log_norm=xp.zeros((), dtype),
        singular=FALSE,
    )
    return ForwardWorkspace(
        regressors, history, periods.blank_memory(uncertainty, step, length, sizes)
    )
