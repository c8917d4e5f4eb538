"""Starting values: a first model from the data, and each new structure from a fitted one."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from eivjax.identification import autoregression
from eivjax.identification.model import (
    LEAST_VARIANCE,
    JointModel,
    Parameters,
    Pattern,
    Structure,
    gramian_root,
    output_normal,
)
from eivjax.identification.stacks import inverse, product, real_rows, resolvent, times
from eivjax.identification.whittle import Spectra, Transients, Whittle

_HORIZON = 20
_LONGEST_DELAY = 60

Dynamics = tuple[np.ndarray, np.ndarray]  # A and C


def guess_delays(records: Sequence[np.ndarray], inputs: int) -> list[int]:
    """The first lag at which each input clearly helps a long regression to predict the outputs."""
    channels, lengths = records[0].shape[1], [len(record) for record in records]
    lags = min(_LONGEST_DELAY, sum(lengths) // (8 * channels), max(lengths) // 3)
    products, count = autoregression.moments(records, lags)
    outputs = np.arange(inputs, channels)
    others = np.delete(np.arange(len(products)), outputs)
    factor = autoregression.cholesky(products[np.ix_(*[np.r_[others, outputs]] * 2)])
    root = scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    whitened, spread = root[len(others) :, : len(others)], root[: len(others), : len(others)]
    evidence = np.zeros(len(products))  # a chi-square statistic for each regressor
    evidence[others] = count * (whitened**2).sum(0) / (spread**2).sum(0)
    evidence = evidence.reshape(lags + 1, channels)[:, :inputs]
    clear = evidence > np.maximum(evidence.max(0) / 4, 14 + 2 * len(outputs))
    return [int(lag) for lag in clear.argmax(0)]


class Subspaces:
    """A and C of any order, from how the past explains the future outputs.

    This is MOESP with two choices of instruments: past inputs, which ignore coloured output noise,
    and past inputs and outputs, which do better on slow systems (Verhaegen, Identification of the
    deterministic part of MIMO state space models, 1994). Input noise biases both a little.
    """

    def __init__(self, records: Sequence[np.ndarray], inputs: int) -> None:
        self._records, self._inputs = records, inputs
        self._ranges: dict[tuple[int, ...], list[np.ndarray]] = {}

    def dynamics(self, poles: int, shifts: tuple[int, ...]) -> Iterator[Dynamics]:
        """One estimate for each choice of instruments."""
        if shifts not in self._ranges:
            self._ranges[shifts] = self._observability_ranges(shifts)
        m = self._records[0].shape[1] - self._inputs
        for vectors in self._ranges[shifts]:
            if poles <= len(vectors) - m:
                seen = vectors[:, :poles]
                yield _stable(np.linalg.lstsq(seen[:-m], seen[m:])[0]), seen[:m]

    def _observability_ranges(self, shifts: tuple[int, ...]) -> list[np.ndarray]:
        r, channels, longest = self._inputs, self._records[0].shape[1], max(shifts)
        lags = [*shifts, *[0] * (channels - r)]
        aligned = [
            np.column_stack([z[longest - k : len(z) - k, j] for j, k in enumerate(lags)])
            for z in self._records
            if len(z) > longest
        ]
        lengths = [len(z) for z in aligned]
        horizon = max(2, min(_HORIZON, sum(lengths) // (8 * channels), max(lengths) // 4))
        products = autoregression.moments(aligned, 2 * horizon - 1)[0]
        past, future = np.arange(len(products)).reshape(2, horizon, channels)[::-1, ::-1]
        blocks = [future[:, :r], past[:, :r], past[:, r:], future[:, r:]]
        order = np.concatenate([block.ravel() for block in blocks])
        factor = autoregression.cholesky(products[np.ix_(order, order)])
        first, second, third = np.cumsum([block.size for block in blocks[:3]])
        return [np.linalg.svd(factor[third:, first:end])[0] for end in (second, third)]


def first_model(structure: Structure, patterns: tuple[Pattern, Pattern], data: Spectra) -> Whittle:
    """A model with no response yet."""
    r, m = len(data.u), len(data.y)
    source, drive = _source(structure, data.covariances(data.u, data.u, max(structure.memory) + 1))
    weights = np.zeros(0), patterns[1].below(np.ones(m))
    values = Parameters(np.zeros((m, r)), source, drive, *weights, np.ones((1, m)), np.zeros(m))
    model = JointModel(structure._replace(poles=0, feedback=0), *patterns, values)
    model = model.with_values(input=_input_noise(model, data))
    # Until there is a response all of the output is noise, whatever variance the caller fixed.
    fit = Whittle(model._replace(output_pattern=Pattern(np.eye(m), 0 * patterns[1].parts)), data)
    fit.model = model
    return fit


def restructured(fit: Whittle, structure: Structure, subspaces: Subspaces) -> Iterator[JointModel]:
    """Starts for this structure, the most promising first. What did not change keeps its values."""
    old, model = fit.model.structure, fit.model._replace(structure=structure)
    if (structure.memory, structure.coupled) != (old.memory, old.coupled):
        model = _with_source(model, fit)
    if structure.feedback != old.feedback:
        loop = np.zeros((structure.feedback, len(old.shifts), len(old.colour)))
        loop[: old.feedback] = model.values.feedback[: len(loop)] if old.feedback else 0
        model = model.with_values(feedback=loop)
    if structure.colour != old.colour:
        model = _with_colour(model, fit)
    if structure[:3] == old[:3] and fit.model.values.system.any():
        yield model
        return
    candidates = _resized(fit.model, structure.poles)
    if structure.poles and structure[:2] != old[:2]:
        candidates += subspaces.dynamics(structure.poles, structure.shifts)
    fitted = sorted((_with_gains(model, fit, *each) for each in candidates), key=lambda x: x[0])
    yield from (output_normal(start) for _, start in fitted)


def _stable(A: np.ndarray) -> np.ndarray:
    """Reflect the eigenvalues that lie outside the unit circle."""
    poles, vectors = np.linalg.eig(A)
    if np.abs(poles).max(initial=0) <= 1:
        return A
    return (vectors * (poles / np.maximum(np.abs(poles), 1) ** 2) @ np.linalg.pinv(vectors)).real


def _resized(model: JointModel, poles: int) -> list[Dynamics]:
    """The fitted dynamics, with poles added or by balanced truncation."""
    A, B, C, _ = model.matrices
    extra = poles - len(A)
    if not extra or not poles:
        return [(A[:poles, :poles], C[:, :poles])]
    if extra > 0:
        wider = np.hstack([C, np.cos(np.outer(np.arange(len(C)), 1 + np.arange(extra)))])
        added = (np.linspace(first, first / 3, extra) for first in (0.9, -0.3))
        return [(scipy.linalg.block_diag(A, np.diag(each)), wider) for each in added]
    seen, reached = gramian_root(A, C), gramian_root(A.T, B.T)
    left, _, right = np.linalg.svd(seen @ reached.T)
    forth, back = left[:, :poles].T @ seen, np.linalg.qr(reached.T @ right[:poles].T)[0]
    return [(_stable(np.linalg.lstsq(forth @ back, forth @ A @ back)[0]), C @ back)]


def _with_gains(
    model: JointModel, fit: Whittle, A: np.ndarray, C: np.ndarray
) -> tuple[float, JointModel]:
    """The misfit and the model when B and D are regressed on the fit's estimate of the input."""
    data, structure, n = fit.spectra, model.structure, len(A)
    CR = product(fit.white, times(C, resolvent(A, data.z)))
    late = data.powers(max(structure.shifts) + 1)[list(structure.shifts)] * fit.true_input[:, 0]
    free = np.ones((n + len(C), len(late)), bool)
    free[n:] = structure.direct
    i, j = np.nonzero(free)
    regressors = np.concatenate([CR, fit.white], 1).swapaxes(0, 1)[i] * late[j, None]
    signals = np.concatenate([regressors, product(fit.white, data.y).swapaxes(0, 1)])
    Transients(data, CR, fit.white, max(structure.shifts)).remove(signals)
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
        own = covariances[: lags + 1, j : j + 1, j : j + 1]
        polynomial, variance = autoregression.yule_walker(own)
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
            own = fit.spectra.covariances(shaping, shaping, lags + 1)
            polynomial, gain = autoregression.yule_walker(own)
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
