"""What the drivers take and give.

Records with the same model, the same uncertainty at the start and the same gaps form a *group*,
which shares its gains. Inside the drivers every array leads with the `G` groups, or with an axis of
length one if all share it. A segment's `L` samples follow, and each sample has one column for each
of the group's `K` records, as in `kalman.py`. So a step works on long runs of adjacent numbers.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax

from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.diffuse import Entry
from eivjax.discrete.elimination_smoother import Information
from eivjax.discrete.gramians import Gramians
from eivjax.discrete.kalman import Bounds
from eivjax.discrete.passes import Request
from eivjax.discrete.stages import Stages
from eivjax.numerics.backend import PyTree, entry, on_host, xp
from eivjax.numerics.literals import literal

T = TypeVar("T")


class Records(NamedTuple):
    """The problem. Outside the drivers every leaf leads with the records, or with a shared axis.

    Attributes:
        u, y: The measurements, with NaN for missing values.
        length: How many of the rows belong to the record.
    """

    stages: Stages
    belief: Belief
    u: Array
    y: Array
    length: Array


class Segment(NamedTuple):
    """Some successive samples of every group.

    Attributes:
        stages: Those of the whole record, and `stage` is the index of each sample's.
        seen: The measured channels of (u, y), `(G, L, r + m)`.
        measured: Their values, with zeros for the others, `(G, L, r + m, K)`.
        length: How many of the `L` samples belong to the segment. The others only fill it up.
        is_due: The samples at which unknown coordinates may become constants, by `entry`.
        has_constants: Whether the regressors of any group matter in this segment.
    """

    stages: Stages
    stage: Array
    seen: Array
    measured: Array
    length: Array
    is_due: Array
    entry: Entry
    bounds: Bounds
    has_constants: Array

    @property
    def scales(self) -> Gramians:
        """Those of the model."""
        return self.entry.reference.scales


class Filtered(NamedTuple):
    """A segment's forward pass.

    Attributes:
        rows: The innovations and then the signals, `(G, L, width, K)`; zero past the length.
        regressors: The same for each regressor, laid out as in `maps.regressor_columns`.
        kept: What the sequential driver hands to its next pass.
    """

    belief: Belief
    rows: Array
    regressors: Array
    covs: dict[str, Array] | None
    log_norm: Array
    singular: Array
    kept: PyTree = None


class BackwardState(NamedTuple):
    """What the later samples say of the coordinates that `uncertainty` defines.

    `evidence` has the rows of the records, and then those of the regressors.
    """

    information: Information
    evidence: tuple[Array, Array]
    uncertainty: Uncertainty


class Smoothed(NamedTuple):
    """A segment's backward pass. The rows are `Request.backward_width` wide."""

    earlier: BackwardState
    rows: Array
    regressors: Array
    covs: dict[str, Array] | None
    determinant: Array | None
    kept: PyTree = None


def records_first(rows: Array) -> Array:
    """`(G, K, L, width)`, as the results have it, from `(G, L, width, K)`."""
    return rows.transpose(0, 3, 1, 2)


def samples_to_lanes(matrices: Array) -> Array:
    """`(rows, columns, L, G)` from `(G, L, rows, columns)`."""
    return matrices.transpose(2, 3, 1, 0)


def samples_from_lanes(matrices: Array) -> Array:
    """The inverse of `samples_to_lanes`."""
    return matrices.transpose(3, 2, 0, 1)


def side_by_side(function: Callable[..., T], *groups: object) -> T:
    """Map a function of one group over all of them."""
    count = max(len(leaf) for leaf in jax.tree.leaves(groups))
    if count == 1 or on_host():
        return in_turn(function, *groups)
    axes = jax.tree.map(lambda a: 0 if len(a) == count else None, groups)
    return jax.vmap(function, axes)(*jax.tree.map(lambda a: a if len(a) == count else a[0], groups))


def in_turn(function: Callable[..., T], *groups: object) -> T:
    """The same, one group after another."""
    count = max(len(leaf) for leaf in jax.tree.leaves(groups))

    def one_group(index: Array) -> T:
        return function(*jax.tree.map(lambda a: a[0] if len(a) == 1 else entry(a, index), groups))

    indices = literal(np.arange(count, dtype=np.uint32))
    if count == 1:
        return jax.tree.map(lambda a: xp.asarray(a)[None], one_group(indices[0]))
    if on_host():
        return jax.tree.map(lambda *parts: np.array(parts), *map(one_group, indices))
    return lax.map(one_group, indices)


def blank_covariances(request: Request, length: int, dtype: np.dtype) -> dict[str, Array] | None:
    """Room for the covariances of so many samples, if they are wanted."""
    widths = {name: at.stop - at.start for name, at in request.sizes.signals.items()}
    return (
        {k: xp.zeros((length, w, w), dtype) for k, w in widths.items()} if request.spreads else None
    )


def repeated(tree: T, count: int, fill: Callable[[Array], Array] = lambda a: a) -> T:
    """`count` copies of every array, along a new first axis."""
    return jax.tree.map(lambda a: fill(xp.broadcast_to(a, (count, *np.shape(a)))), tree)
