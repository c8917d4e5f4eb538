"""The estimate in the user's units, as named entries with their covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.identification.model import JointModel, Parameters
from eivjax.identification.response import UncertainSystem
from eivjax.model.labels import Labels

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
    white: tuple[str, ...],
    spare: int,
) -> list[NamedValue]:
    """The coefficients of the transfer function, the white noise's entries, then the terms'.

    The coefficients of `spare` further poles are zero, and undetermined.
    """
    scale, r = response.scale, len(model.structure.memory)
    entries = list(_coefficients(model, response._replace(spread=spread.system), spare))
    names = iter(white)
    for pattern, block, channel_scales in (
        (model.input_pattern, "input", scale[:r]),
        (model.output_pattern, "output", scale[r:]),
    ):
        units = (pattern.parts * np.outer(channel_scales, channel_scales)).max((1, 2))
        values = getattr(model.values, block) * units
        changes = getattr(spread, block) * units
        entries += map(
            NamedValue, [next(names) for _ in units], values, changes.T, pattern.is_variance
        )
    for term, i in enumerate(np.flatnonzero(model.structure.colour).tolist()):
        parts = [
            (each.colour[..., i], each.colour_drive[..., i]) for each in (model.values, spread)
        ]
        entries += _term(
            f"output_terms[{term}]", i, model.structure.colour[i], scale[r + i], *parts
        )
    for j in range(r) if model.free().drive.all() and not model.structure.coupled else ():
        parts = [(each.source[..., j, j], each.drive[..., j]) for each in (model.values, spread)]
        entries += _term(f"true_input[{j}]", j, model.structure.memory[j], scale[j], *parts)
    return entries


def title(name: str, labels: Labels) -> str:
    """An entry's name, with the user's names for the channels in its last brackets."""
    stem, _, last = name.removesuffix("]").rpartition("[")
    sides = next((sides for start, sides in _CHANNELS.items() if stem.startswith(start)), "")
    indices = last.split(",")
    for k, side in enumerate(sides[: len(indices)]):
        indices[k] = labels.name(side, int(indices[k])) if getattr(labels, side) else indices[k]
    return f"{stem}[{','.join(indices)}]" if sides else name


def _term(
    name: str,
    channel: int,
    lags: int,
    unit: float,
    values: tuple[np.ndarray, np.ndarray],
    changes: tuple[np.ndarray, np.ndarray],
) -> Iterator[NamedValue]:
    """Those of a `Coloured`, from its polynomial and its variance."""
    for k in range(lags):
        yield NamedValue(
            f"{name}.coefficients[{channel},{k}]", -values[0].item(k + 1), -changes[0][:, k + 1]
        )
    yield NamedValue(
        f"{name}.variance[{channel}]", unit**2 * float(values[1]), unit**2 * changes[1], True
    )


def _coefficients(model: JointModel, response: UncertainSystem, spare: int) -> Iterator[NamedValue]:
    """Those of `sum_k a[k] y[t-k] = sum_k b[k] u[t-k]`, with one scalar `a` for all outputs."""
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
