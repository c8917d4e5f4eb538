"""Which entries of the noise are free, from the blocks that the user describes.

All blocks sit in one symmetric matrix over the channels (input, output, disturbance).
"""

import dataclasses
import functools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from eivjax.learning.arrays import Array
from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.checks import require_choice, require_finite, require_semidefinite
from eivjax.model.noise import expand
from eivjax.numerics.backend import running_on

FIXED = -1
Block: TypeAlias = str | ArrayLike | None  # a description, or an array with NaN where it is free


class Channels(NamedTuple):
    """How many channels each white noise has."""

    input: int
    output: int
    disturbance: int


class Places(NamedTuple):
    """Indices into the joint covariance, one for each free entry."""

    rows: np.ndarray
    columns: np.ndarray


@dataclasses.dataclass(frozen=True)
class FreePattern:
    """The structure of the joint covariance, without its values."""

    sizes: Channels
    given: tuple[str, ...]  # the blocks that are not None
    names: tuple[str, ...]  # of the free entries
    rows: tuple[tuple[int, ...], ...]  # for each entry, its number among the free ones, or FIXED
    factorises: bool  # whether the free entries form whole, separate covariance matrices

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """`rows` as a matrix. Tied entries share a number."""
        return np.array(self.rows)

    @functools.cached_property
    def places(self) -> Places:
        """Where each free entry first occurs in the lower triangle."""
        lower = np.where(np.tri(len(self.labels), dtype=bool), self.labels, FIXED)
        first = [np.argmax(lower == i) for i in range(len(self.names))]
        rows, columns = np.divmod(np.array(first, int), len(lower))
        return Places(rows, columns)

    @property
    def is_variance(self) -> np.ndarray:
        """Which free entries lie on the diagonal."""
        return np.equal(*self.places)

    @functools.cached_property
    def row_pivot(self) -> np.ndarray:
        """For each free entry the free variance in its row, or else the entry itself."""
        variance = self.labels.diagonal()[self.places.rows]
        untied = self.places.rows[variance] == self.places.rows
        return np.where((variance != FIXED) & untied, variance, np.arange(len(self.names)))


def block_slices(sizes: Channels) -> dict[str, tuple[slice, slice]]:
    """Where each block lies in the joint matrix."""
    r, m, q = sizes
    u = slice(0, r)
    y = slice(r, r + m)
    d = slice(r + m, r + m + q)
    return {"input": (u, u), "output": (y, y), "cross": (y, u), "disturbance": (d, d)}


def read_blocks(
    blocks: dict[str, Block], widths: tuple[int, int, int]
) -> tuple[FreePattern, Array, dict[str, Array]]:
    """The pattern, the joint matrix of the fixed entries, and the blocks that vary in time.

    `widths` counts the channels of the input, the output and the disturbance.
    """
    sizes = Channels(*widths)
    if blocks["input"] is None or blocks["output"] is None:
        raise TypeError("input and output cannot be None. Use 0 for an exact signal.")
    slices, k = block_slices(sizes), sum(sizes)
    known = np.zeros((k, k))  # NaN where free, and infinite where only a tracer knows the value
    given = tuple(name for name, block in blocks.items() if block is not None)
    traced = {}
    varying = dict[str, Array]()
    tied = []
    for name in given:
        rows, columns = slices[name]
        shape = known[rows, columns].shape
        block = _as_block(name, blocks[name], shape)
        values = concrete(block)
        if block.ndim == 3:
            (require_finite if name == "cross" else require_semidefinite)(name, block)
            varying[name] = expand(name, block, shape)
            continue
        if values is None:
            with running_on("cpu"):
                traced[name] = expand(name, block, shape)
        with running_on("host"):
            known[rows, columns] = expand(
                name, np.full(block.shape, np.inf) if values is None else values, shape
            )
        if values is not None:
            _require_valid_block(name, known[rows, columns].astype(values.dtype))
        known[columns, rows] = known[rows, columns].T
        tied += [name] * (block.ndim == 0)
    _require_consistent(known, sizes, given, varying)
    exact = known.diagonal() == 0
    known[exact], known[:, exact] = 0, 0  # an exact channel has no covariance left to learn
    names, labels = _numbered(np.isnan(known), {name: slices[name] for name in given}, tied)
    rows_of_labels = tuple(map(tuple, labels.tolist()))
    pattern = FreePattern(sizes, given, names, rows_of_labels, _factorises(known, labels))
    fixed: Array = np.where(np.isfinite(known), known, 0)
    for name, matrix in traced.items():
        where = slices[name]
        fixed = jnp.asarray(fixed).at[where[::-1]].set(matrix.T).at[where].set(matrix)
    return pattern, fixed, varying


def _as_block(name: str, block: Block, shape: tuple[int, ...]) -> Array:
    """A description becomes the block of NaN that it stands for."""
    if isinstance(block, str):
        shapes = {"scalar": (), "diagonal": (min(shape),), "full": shape}
        require_choice(name, block, tuple(shapes))
        return np.full(shapes[block], np.nan)
    array = as_numbers(name, block)
    array = array if array.dtype.kind == "f" else array.astype(float)
    if array.ndim > 3:
        raise ValueError(
            f"{name} has shape {array.shape}, but should be a scalar, a diagonal, a matrix or "
            "one matrix per sample. Batch fits with jax.vmap."
        )
    return array


def _require_valid_block(name: str, matrix: np.ndarray) -> None:
    free = np.isnan(matrix)
    if np.isinf(matrix).any():
        raise ValueError(f"{name} holds an infinite value. Use NaN to mark a free entry.")
    if name == "cross":
        return
    if (free != free.T).any() or not np.allclose(matrix[~free], matrix.T[~free], atol=0):
        raise ValueError(f"{name} is not symmetric. Give [i, j] and [j, i] one value, or both NaN.")
    whole = ~free.any(1)
    require_semidefinite(name, matrix[np.ix_(whole, whole)])
    require_semidefinite(name, np.nan_to_num(matrix.diagonal()))


def _require_consistent(
    known: np.ndarray,
    sizes: Channels,
    given: tuple[str, ...],
    varying: dict[str, Array],
) -> None:
    if "cross" in given and varying.keys() - {"disturbance"}:
        measured = sizes.input + sizes.output
        if np.isnan(known[:measured]).any() or "cross" not in varying and known[:measured].any():
            raise ValueError(
                "cross can be combined with per-sample covariances only if it is given per sample "
                "too, and input and output are fixed. For anything else, use fit."
            )
    if (np.nan_to_num(known[known.diagonal() == 0], posinf=0) != 0).any():
        raise ValueError(
            "A channel whose variance is fixed at 0 has a nonzero covariance in input, output or "
            "cross, which is not positive semidefinite. Set that entry to 0, or free the variance."
        )


def _numbered(
    free: np.ndarray, slices: dict[str, tuple[slice, slice]], tied: list[str]
) -> tuple[tuple[str, ...], np.ndarray]:
    """Name and number the free entries, block by block."""
    numbers: dict[str, int] = {}
    labels = np.full(free.shape, FIXED)
    for block, where in slices.items():
        for i, j in np.argwhere(free[where] if block == "cross" else np.tril(free[where])):
            index = f"[{i}]" if i == j and block != "cross" else f"[{i},{j}]"
            name = block if block in tied else block + index
            labels[where][i, j] = numbers.setdefault(name, len(numbers))
    return tuple(numbers), np.maximum(labels, labels.T)


def _factorises(known: np.ndarray, labels: np.ndarray) -> bool:
    """Whether each group of correlated channels is wholly fixed, or wholly free and untied."""
    _, groups = connected_components(known != 0)
    occurrences = np.bincount(np.tril(labels + 1).ravel())[labels + 1]
    for group in np.unique(groups):
        block = np.ix_(groups == group, groups == group)
        free = labels[block] != FIXED
        if free.any() and free.size > 1 and not (free.all() and (occurrences[block] == 1).all()):
            return False
    return True
