"""The estimate in the user's units: as a `Noise`, and as named entries with their covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.identification import autoregression
from eivjax.identification.exact import Constants
from eivjax.identification.finish import Maximum
from eivjax.identification.model import JointModel, Parameters
from eivjax.identification.response import Response
from eivjax.model.labels import Labels
from eivjax.model.noise import Noise
from eivjax.model.terms import Coloured, Offset, Term

_INVOLVED = 1e-4  # a value's share of a flat direction
_CHANNELS = {"b[": "yu", "input": "uu", "output_terms": "y", "output": "yy", "true_input": "u"}
_MARGINAL_LAGS = 2  # one of several correlated inputs needs this many more lags by itself


class Entry(NamedTuple):
    """A reported number. The products of the `changes` of two entries sum to their covariance."""

    name: str
    value: float
    changes: np.ndarray  # NaN if the data do not determine it
    is_variance: bool = False


def spread_of(maximum: Maximum) -> list[Parameters]:
    """A square root of the covariance, NaN in the values that the data do not determine."""
    model, free = maximum.model, maximum.model.free().flat()
    flat = np.abs(maximum.flat) / np.abs(maximum.flat).max(0, initial=0)
    rows = np.zeros((maximum.spread.shape[1], len(free)))
    rows[:, free] = np.where((flat > _INVOLVED).any(1), np.nan, maximum.spread.T)
    return [model.values.shaped(row) for row in rows]


def response_of(maximum: Maximum, scale: np.ndarray) -> Response:
    """The system, with as few rows of spread as it has entries."""
    matrix = maximum.model.values.system
    rows = np.array([row.system.ravel() for row in spread_of(maximum)])
    rows = rows[:1] * np.nan if np.isnan(rows).any() else np.linalg.qr(rows).R
    shifts = np.array(maximum.model.structure.shifts)
    return Response(matrix, rows.reshape(-1, *matrix.shape), shifts, scale)


def entries_of(maximum: Maximum, response: Response, white: tuple[str, ...]) -> list[Entry]:
    """The coefficients of the transfer function, the white noise's entries, then the terms'."""
    model, scale, r = maximum.model, response.scale, len(response.shifts)
    spread = Parameters(*map(np.array, zip(*spread_of(maximum), strict=True)))
    entries = list(_coefficients(model, response._replace(spread=spread.system)))
    names = iter(white)
    for pattern, block, own in (
        (model.input_pattern, "input", scale[:r]),
        (model.output_pattern, "output", scale[r:]),
    ):
        units = (pattern.parts * np.outer(own, own)).max((1, 2))
        values, changes = getattr(model.values, block) * units, getattr(spread, block) * units
        entries += map(Entry, [next(names) for _ in units], values, changes.T, pattern.is_variance)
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
) -> Iterator[Entry]:
    """Those of a `Coloured`, from its polynomial and its variance."""
    for k in range(lags):
        yield Entry(
            f"{name}.coefficients[{channel},{k}]", -values[0].item(k + 1), -changes[0][:, k + 1]
        )
    yield Entry(
        f"{name}.variance[{channel}]", unit**2 * float(values[1]), unit**2 * changes[1], True
    )


def _coefficients(model: JointModel, response: Response) -> Iterator[Entry]:
    """Those of `sum_k a[k] y[t-k] = sum_k b[k] u[t-k]`, with one scalar `a` for all outputs."""
    both, changes = response.deviations(response.coefficients)
    a, of_a = both[0, :, 0, 0], changes[:, 0, :, 0, 0]
    b, of_b = both[1], changes[:, 1]
    for k in range(1, len(a)):
        yield Entry(f"a[{k}]", a[k], of_a[:, k])
    for i, j, k in np.ndindex(*b.shape[1:], len(b)):
        if k or model.structure.direct[j]:
            name = f"b[{k + model.structure.shifts[j]}]" + f"[{i},{j}]" * (b[0].size > 1)
            yield Entry(name, b[k, i, j], of_b[:, k, i, j])


def noise_of(model: JointModel, constants: Constants, scale: np.ndarray) -> Noise:
    """The white noise and the terms. Correlated true inputs keep only their own spectra."""
    structure, values, r = model.structure, model.values, len(model.structure.shifts)
    sources = [
        (values.source[: p + 1, j, j], values.drive[j]) for j, p in enumerate(structure.memory)
    ]
    if structure.coupled:
        count = len(values.source) + _MARGINAL_LAGS
        covariances = autoregression.autocovariances(values.source, values.drive, count)
        alone = (autoregression.yule_walker(covariances[:, j, j, None, None]) for j in range(r))
        sources = [(polynomial.ravel(), drive[0]) for polynomial, drive in alone]
    true_input: list[Term] = [
        Coloured(-polynomial[1:], drive * scale[j] ** 2, channels=j)
        for j, (polynomial, drive) in enumerate(sources)
    ]
    output_terms: list[Term] = [
        Coloured(
            -values.colour[1 : lags + 1, i], values.colour_drive[i] * scale[r + i] ** 2, channels=i
        )
        for i, lags in enumerate(structure.colour)
        if lags
    ]
    for terms, channels in zip((true_input, output_terms), constants, strict=True):
        terms += [Offset(channels=channels)] if channels else []
    return Noise(
        model.input_noise * np.outer(scale[:r], scale[:r]),
        model.output_noise * np.outer(scale[r:], scale[r:]),
        output_terms=output_terms,
        true_input=true_input,
    )
