"""Starting values: a first model from the data, and each new structure from a fitted one."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from eivjax.identification import autoregression, components
from eivjax.identification.delays import output_groups
from eivjax.identification.model import (
    LEAST_VARIANCE,
    CovariancePattern,
    Dynamics,
    JointModel,
    Parameters,
    Patterns,
    Structure,
    gramian_root,
    output_normal,
)
from eivjax.identification.regression import WeightRegression
from eivjax.identification.spectra import Spectra
from eivjax.identification.stacks import inverse, product, real_rows, resolvent, times
from eivjax.identification.whittle import Whittle, groups_of, output_regressors

_HORIZON = 20


class Modes(NamedTuple):
    """The part of a system that is not linear in its response."""

    A: np.ndarray
    C: np.ndarray


class Subspaces:
    """A and C of any order, from how the past explains the future outputs.

    This is MOESP with two choices of instruments: past inputs, which ignore coloured output noise,
    and past inputs and outputs, which do better on slow systems (Verhaegen, Identification of the
    deterministic part of MIMO state space models, 1994). Input noise biases both a little.
    """

    def __init__(self, records: Sequence[np.ndarray], inputs: int) -> None:
        self._records, self._inputs = records, inputs
        self._ranges = functools.cache(self._observability_ranges)

    def modes(self, structure: Structure) -> Iterator[Modes]:
        """One estimate for each choice of instruments, with `poles` states for each group."""
        shifts, poles = structure.dynamics.shifts, structure.dynamics.poles
        groups, periods = output_groups(shifts), tuple(structure.periods)
        ranges = []
        for outputs in groups:
            common = shifts[outputs].min(0)
            lags = np.r_[common, common[0] - shifts[outputs, 0]]
            ranges.append(self._ranges(tuple(outputs), tuple(lags - lags.min()), periods))
        for vectors in zip(*ranges, strict=True):
            blocks, C = [], np.zeros((len(shifts), 0))
            for outputs, singular_vectors in zip(groups, vectors, strict=True):
                m = len(outputs)
                seen = singular_vectors[:, : min(poles, len(singular_vectors) - m)]
                blocks.append(_stable(np.linalg.lstsq(seen[:-m], seen[m:])[0]))
                C = np.hstack([C, np.eye(len(shifts))[:, outputs] @ seen[:m]])
            if C.shape[1] >= poles:
                yield Modes(scipy.linalg.block_diag(*blocks), C)

    def _observability_ranges(
        self, outputs: tuple[int, ...], lags: tuple[int, ...], periods: tuple[float, ...]
    ) -> list[np.ndarray]:
        """For these outputs, once the inputs and they are late by `lags`."""
        r, channels, longest = self._inputs, len(lags), max(lags)
        columns = list(zip([*range(r), *(r + i for i in outputs)], lags, strict=True))
        aligned = [
            np.column_stack([z[longest - k : len(z) - k, j] for j, k in columns])
            for z in self._records
            if len(z) > longest
        ]
        aligned = components.without(aligned, periods) if periods else aligned
        lengths = [len(z) for z in aligned]
        horizon = max(2, min(_HORIZON, sum(lengths) // (8 * channels), max(lengths) // 4))
        products = autoregression.moments(aligned, 2 * horizon - 1)[0]
        past, future = np.arange(len(products)).reshape(2, horizon, channels)[::-1, ::-1]
        blocks = [future[:, :r], past[:, :r], past[:, r:], future[:, r:]]
        order = np.concatenate([block.ravel() for block in blocks])
        factor = autoregression.cholesky(products[np.ix_(order, order)])
        first, second, third = np.cumsum([block.size for block in blocks[:3]])
        ranges = (factor[third:, first:end] for end in (second, third))
        return [np.linalg.svd(spanned, full_matrices=False)[0] for spanned in ranges]


def first_model(structure: Structure, patterns: Patterns, data: Spectra) -> Whittle:
    """A model with no response yet."""
    r, m = len(data.u), len(data.y)
    plain = Spectra(components.without(data.records, structure.periods), r)
    covariances = plain.covariances(plain.u, plain.u, max(structure.memory) + 1)
    powers = np.maximum(np.mean(np.abs(plain.y) ** 2, (1, 2)), LEAST_VARIANCE)
    weights = np.zeros(0), patterns.output.below(powers)
    values = Parameters(
        np.zeros((m, r)), *_source(structure, covariances), *weights, np.ones((1, m)), np.zeros(m)
    )
    static = Dynamics(0, ((0,) * r,) * m)
    model = JointModel(structure._replace(dynamics=static, feedback=0), *patterns, values)
    model = model.with_values(input=_input_noise(model, plain))
    # Until there is a response all of the output is noise, whatever variance the caller fixed.
    as_noise = CovariancePattern(np.diag(powers), 0 * patterns.output.parts)
    fit = Whittle(model._replace(output_pattern=as_noise), data)
    fit.model = model
    return fit


def restructured(
    fit: Whittle, structure: Structure, subspaces: Subspaces | None
) -> Iterator[JointModel]:
    """Starts for this structure, the most promising first. What did not change keeps its values."""
    old, model = fit.model.structure, fit.model._replace(structure=structure)
    if (structure.memory, structure.coupled) != (old.memory, old.coupled):
        model = _with_source(model, fit)
    if structure.feedback != old.feedback:
        loop = np.zeros((structure.feedback, len(old.memory), len(old.colour)))
        loop[: old.feedback] = model.values.feedback[: len(loop)] if old.feedback else 0
        model = model.with_values(feedback=loop)
    if structure.colour != old.colour:
        model = _with_colour(model, fit)
    new = structure.dynamics
    if new == old.dynamics and fit.model.values.system.any():
        yield model
        return
    candidates = _resized(fit.model.values.system, len(structure.colour), new.poles)
    is_alike = new.poles == old.dynamics.poles and np.all(new.shifts == old.dynamics.shifts)
    for modes in subspaces.modes(structure) if subspaces and new.poles and not is_alike else ():
        if len(modes.A) > new.poles:
            larger = _with_gains(model, fit, modes)[1].values.system
            (modes,) = _resized(larger, len(modes.C), new.poles)
        candidates.append(modes)
    if subspaces and 0 < new.poles < old.dynamics.poles:
        candidates += _without_one_mode(fit.model, new.poles)
    fitted = [_with_gains(model, fit, _pinned(modes, new.integrators)) for modes in candidates]
    yield from (output_normal(start) for _, start in sorted(fitted, key=lambda pair: pair[0]))


def _pinned(modes: Modes, integrators: int) -> Modes:
    """Move the poles that are nearest to 1 there, and to the front of a block triangular A."""
    A, C = modes.A.copy(), modes.C.copy()
    for k in range(integrators):
        turn = np.linalg.svd(A[k:, k:] - np.eye(len(A) - k))[2][::-1].T
        A[:, k:], C[:, k:] = A[:, k:] @ turn, C[:, k:] @ turn
        A[k:] = turn.T @ A[k:]
        A[k:, k] = np.eye(len(A) - k)[0]
    return Modes(A, C)


def _stable(A: np.ndarray) -> np.ndarray:
    """Reflect the eigenvalues that lie outside the unit circle."""
    poles, vectors = np.linalg.eig(A)
    if np.abs(poles).max(initial=0) <= 1:
        return A
    return (vectors * (poles / np.maximum(np.abs(poles), 1) ** 2) @ np.linalg.pinv(vectors)).real


def _resized(system: np.ndarray, outputs: int, poles: int) -> list[Modes]:
    """Those of `[[A, B], [C, D]]`, with poles added or by balanced truncation."""
    n = len(system) - outputs
    A, B, C, extra = system[:n, :n], system[:n, n:], system[n:, :n], poles - n
    if not extra or not poles:
        return [Modes(A[:poles, :poles], C[:, :poles])]
    if extra > 0:
        wider = np.hstack([C, np.cos(np.outer(np.arange(len(C)), 1 + np.arange(extra)))])
        added = (np.linspace(first, first / 3, extra) for first in (0.9, -0.3))
        return [Modes(scipy.linalg.block_diag(A, np.diag(each)), wider) for each in added]
    seen, reached = gramian_root(A, C), gramian_root(A.T, B.T)
    left, _, right = np.linalg.svd(seen @ reached.T)
    forth = left[:, :poles].T @ seen
    back = np.linalg.qr(reached.T @ right[:poles].T)[0]
    return [Modes(_stable(np.linalg.lstsq(forth @ back, forth @ A @ back)[0]), C @ back)]


def _without_one_mode(model: JointModel, poles: int) -> Iterator[Modes]:
    """Each way to reach this order by leaving out one real pole or one complex pair."""
    A, _, C, _ = model.matrices
    values, vectors = np.linalg.eig(A.T)
    for value, vector in zip(values, vectors.T, strict=True):
        if value.imag >= 0 and len(A) - poles == 1 + (value.imag > 0):
            kept = np.linalg.svd(np.array([vector.real, vector.imag]))[2][-poles:].T
            yield Modes(kept.T @ A @ kept, C @ kept)


def _with_gains(model: JointModel, fit: Whittle, modes: Modes) -> tuple[float, JointModel]:
    """The misfit and the model when B and D are regressed on the fit's estimate of the input."""
    data, dynamics, (A, C) = fit.spectra, model.structure.dynamics, modes
    groups = groups_of(times(C, resolvent(A, data.z)), dynamics.shifts, fit.white, data)
    free = np.vstack([np.ones((len(A), len(data.u)), bool), dynamics.direct])
    i, j = np.nonzero(free)
    regressors = sum(part.fed[i] * (part.late * fit.true_input[:, 0])[j, None] for part in groups)
    signals = np.concatenate([regressors, product(fit.white, data.y).swapaxes(0, 1)])
    unknowns = output_regressors(model, groups, fit.white, data)
    WeightRegression(data, unknowns, fit.white, int(dynamics.shifts.max())).remove(signals)
    rows = real_rows(signals)
    gram, gains = rows @ rows.T, np.zeros(free.shape)
    gains[free] = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
    misfit = float(np.sum((rows[-1] - gains[free] @ rows[:-1]) ** 2))
    share = min(1.0, misfit / data.y.size)  # a much better response leaves much less noise
    noise = {name: getattr(model.values, name) * share for name in ("output", "colour_drive")}
    noise["output"] = np.maximum(noise["output"], model.floors().output)
    return misfit, model.with_values(system=np.hstack([np.vstack([A, C]), gains]), **noise)


def _source(structure: Structure, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The true input's autoregression that has these covariances."""
    if structure.coupled:
        return autoregression.yule_walker(covariances)
    source, drive = np.zeros_like(covariances), np.zeros(len(structure.memory))
    for j, lags in enumerate(structure.memory):
        of_channel = covariances[: lags + 1, j : j + 1, j : j + 1]
        polynomial, variance = autoregression.yule_walker(of_channel)
        source[: lags + 1, j, j], drive[j] = polynomial[:, 0, 0], variance[0]
    return source, drive


def _with_source(model: JointModel, fit: Whittle) -> JointModel:
    """One step of expectation-maximisation, unless the old autoregression is a special case."""
    old, new, data = fit.model.structure, model.structure, fit.spectra
    count = max(new.memory) + 1
    if new.coupled >= old.coupled and np.all(np.array(new.memory) >= old.memory):
        source = np.zeros((count, *model.values.source.shape[1:]))
        source[: len(model.values.source)] = model.values.source
        return model.with_values(source=source)
    shaping = inverse(data.polynomial(model.values.source)) * np.sqrt(model.values.drive)[:, None]
    covariances = [data.covariances(z, z, count) for z in np.split(shaping, len(shaping), axis=1)]
    source, drive = _source(new, np.sum(covariances, axis=0))
    return model.with_values(source=source, drive=drive)


def _with_colour(model: JointModel, fit: Whittle) -> JointModel:
    """Share the residual of each changed output between white noise and an autoregression."""
    old, new, values = fit.model.structure.colour, model.structure.colour, model.values
    residual = product(inverse(fit.white), fit.residual)
    covariances = fit.spectra.covariances(residual, residual, max(new) + 1)
    colour, drive = np.zeros((max(new) + 1, len(new))), values.colour_drive.copy()
    kept = min(len(colour), len(values.colour))
    colour[:kept] = values.colour[:kept]
    white = np.diag(model.output_noise).copy()
    for i, (before, lags) in enumerate(zip(old, new, strict=True)):
        if lags == before or (lags > before and drive[i] > 0):
            continue
        colour[:, i] = 0
        if 0 < lags < before:
            shaping = 1 / fit.spectra.polynomial(values.colour[:, i, None, None])
            of_channel = fit.spectra.covariances(shaping, shaping, lags + 1)
            polynomial, gain = autoregression.yule_walker(of_channel)
            colour[: lags + 1, i], drive[i] = polynomial[:, 0, 0], drive[i] * gain[0]
            continue
        polynomial, variance = autoregression.yule_walker(covariances[: lags + 1, i, i, None, None])
        colour[: lags + 1, i], drive[i] = polynomial[:, 0, 0], variance[0] / 2 * (lags > 0)
        floor = variance[0] / np.abs(polynomial).sum() ** 2
        white[i] = max(floor / 2 if lags else floor, LEAST_VARIANCE)
    output = np.maximum(model.output_pattern.below(white), model.floors().output)
    model = model.with_values(colour=colour, colour_drive=drive, output=output)
    if np.count_nonzero(new) < np.count_nonzero(old):  # the colour may have stood for input noise
        model = model.with_values(input=np.maximum(values.input, _input_noise(model, fit.spectra)))
    return model


def _input_noise(model: JointModel, data: Spectra) -> np.ndarray:
    """Half of the floor of each input's smoothed spectrum."""
    alone = model.structure._replace(memory=(4,) * len(data.u), coupled=False)
    source, drive = _source(alone, data.covariances(data.u, data.u, 5))
    floors = drive / (np.abs(np.diagonal(data.polynomial(source))) ** 2).max(0)
    return model.input_pattern.below(floors / 2)
