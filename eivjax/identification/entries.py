"""The estimate in the user's units, as named entries with their covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.identification.model import JointModel, Parameters
from eivjax.identification.response import UncertainSystem
from eivjax.model.labels import Labels

# For the start of an entry's name: the signals whose channels its last brackets count.
_CHANNELS = {"b[": "yu", "input": "uu", "output_terms": "y", "output": "yy", "true_input": "u"}


class NamedValue(NamedTuple):
    """A reported number. The products of the `changes` of two entries sum to their covariance."""

    name: str
    value: float
    changes: np.ndarray  # NaN if the data do not determine it
    is_variance: bool = False


def entries_of(
    model: JointModel,
    spread: Parameters,
    response: UncertainSystem,
    noise_names: tuple[str, ...],
    spare: int,
) -> list[NamedValue]:
    """The coefficients of the transfer function, the white noise's entries, then the terms'.

    The coefficients of `spare` further poles are zero, and undetermined.
    """
    scale, r = response.scale, len(model.structure.input_lags)
    entries = list(_coefficients(model, response._replace(spread=spread.system), spare))
    names = iter(noise_names)
    for pattern, block, channel_scales in (
        (model.input_pattern, "input", scale[:r]),
        (model.output_pattern, "output", scale[r:]),
    ):
        units = (pattern.parts * np.outer(channel_scales, channel_scales)).max((1, 2))
        weights = getattr(model.values, block) * units
        changes = getattr(spread, block) * units
        entries += map(
            NamedValue, [next(names) for _ in units], weights, changes.T, pattern.is_variance
        )
    structure, values = model.structure, model.values
    for term, i in enumerate(np.flatnonzero(structure.colour).tolist()):
        lags = slice(1, structure.colour[i] + 1)
        name, unit = f"output_terms[{term}]", scale[r + i] ** 2
        entries += _lag_entries(name, i, values.colour[lags, i], spread.colour[:, lags, i])
        entries.append(_variance(name, i, unit, values.colour_drive, spread.colour_drive))
    for j in range(r) if model.free().input_drive.all() and not structure.coupled else ():
        lags = slice(1, structure.input_lags[j] + 1)
        name, unit = f"true_input[{j}]", scale[j] ** 2
        entries += _lag_entries(
            name, j, values.input_polynomial[lags, j, j], spread.input_polynomial[:, lags, j, j]
        )
        entries.append(_variance(name, j, unit, values.input_drive, spread.input_drive))
    return entries


def title(name: str, labels: Labels) -> str:
    """An entry's name, with the user's names for the channels in its last brackets."""
    stem, _, last = name.removesuffix("]").rpartition("[")
    sides = next((sides for start, sides in _CHANNELS.items() if stem.startswith(start)), "")
    indices = last.split(",")
    for k, side in enumerate(sides[: len(indices)]):
        indices[k] = labels.name(side, int(indices[k])) if getattr(labels, side) else indices[k]
    return f"{stem}[{','.join(indices)}]" if sides else name


def _lag_entries(
    term: str, channel: int, polynomial: np.ndarray, changes: np.ndarray
) -> Iterator[NamedValue]:
    """The coefficients of a `Coloured`, from those of its polynomial after lag 0."""
    for k, value in enumerate(polynomial.tolist()):
        yield NamedValue(f"{term}.coefficients[{channel},{k}]", -value, -changes[:, k])


def _variance(
    term: str, channel: int, unit: float, values: np.ndarray, changes: np.ndarray
) -> NamedValue:
    """The variance of a `Coloured`, from the standardised ones of all channels."""
    name = f"{term}.variance[{channel}]"
    return NamedValue(name, unit * values[channel], unit * changes[:, channel], is_variance=True)


def _coefficients(model: JointModel, response: UncertainSystem, spare: int) -> Iterator[NamedValue]:
    """The entries of `sum_k a[k] y[t-k] = sum_k b[k] u[t-k]`, with one `a` for all outputs."""
    both, changes = response.deviations(response.coefficients)
    both = np.pad(both, [(0, 0), (0, spare), (0, 0), (0, 0)])
    changes = np.pad(changes, [(0, 0), (0, 0), (0, spare), (0, 0), (0, 0)], constant_values=np.nan)
    a, of_a = both[0, :, 0, 0], changes[:, 0, :, 0, 0]
    b, of_b = both[1], changes[:, 1]
    shifts, direct = model.structure.dynamics.shifts, model.structure.dynamics.direct
    for k in range(1, len(a)):
        yield NamedValue(f"a[{k}]", a[k], of_a[:, k])
    for i, j, k in np.ndindex(*b.shape[1:], len(b)):
        if k or direct[i, j]:
            name = f"b[{k + shifts[i, j]}]" + f"[{i},{j}]" * (b[0].size > 1)
            yield NamedValue(name, b[k, i, j], of_b[:, k, i, j])
