"""Starting values: a first model from the data, and each new structure from a fitted one."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from eivjax.identification import autoregression, components
from eivjax.identification.model import (
    LEAST_VARIANCE,
    CovariancePattern,
    JointModel,
    Parameters,
    Patterns,
    gramian_root,
    output_normal,
)
from eivjax.identification.regression import WeightRegression
from eivjax.identification.spectra import Spectra
from eivjax.identification.stacks import inverse, product, real_rows, resolvent, times
from eivjax.identification.structure import Dynamics, Structure
from eivjax.identification.subspaces import Modes, Subspaces, stabilised
from eivjax.identification.whittle import Whittle, groups_of, output_regressors


def first_model(structure: Structure, patterns: Patterns, data: Spectra) -> Whittle:
    """A model whose response is zero, with the true input's autoregression fitted to the data."""
    r, m = len(data.u), len(data.y)
    plain = Spectra(components.without(data.records, structure.periods), r)
    covariances = plain.covariances(plain.u, plain.u, max(structure.input_lags) + 1)
    powers = np.maximum(np.mean(np.abs(plain.y) ** 2, (1, 2)), LEAST_VARIANCE)
    weights = np.zeros(0), patterns.output.below(powers)
    values = Parameters(
        np.zeros((m, r)),
        *_input_model(structure, covariances),
        *weights,
        np.ones((1, m)),
        np.zeros(m),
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
    if (structure.input_lags, structure.coupled) != (old.input_lags, old.coupled):
        model = _with_input_model(model, fit)
    if structure.feedback != old.feedback:
        loop = np.zeros((structure.feedback, len(old.input_lags), len(old.colour)))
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
            _, larger = _with_gains(model, fit, modes)
            (modes,) = _resized(larger.values.system, len(modes.C), new.poles)
        candidates.append(modes)
    if subspaces and 0 < new.poles < old.dynamics.poles:
        candidates += _without_one_mode(fit.model, new.poles)
    fitted = [
        _with_gains(model, fit, _with_integrators(modes, new.integrators)) for modes in candidates
    ]
    yield from (output_normal(start) for _, start in sorted(fitted, key=lambda pair: pair[0]))


def _with_integrators(modes: Modes, integrators: int) -> Modes:
    """Move the poles that are nearest to 1 there, and to the front of a block triangular A."""
    A, C = modes.A.copy(), modes.C.copy()
    for k in range(integrators):
        rotation = np.linalg.svd(A[k:, k:] - np.eye(len(A) - k))[2][::-1].T
        A[:, k:], C[:, k:] = A[:, k:] @ rotation, C[:, k:] @ rotation
        A[k:] = rotation.T @ A[k:]
        A[k:, k] = np.eye(len(A) - k)[0]
    return Modes(A, C)


def _resized(system: np.ndarray, outputs: int, poles: int) -> list[Modes]:
    """A and C of `[[A, B], [C, D]]` at another order, by added poles or balanced truncation."""
    n = len(system) - outputs
    A = system[:n, :n]
    B = system[:n, n:]
    C = system[n:, :n]
    extra = poles - n
    if not extra or not poles:
        return [Modes(A[:poles, :poles], C[:, :poles])]
    if extra > 0:
        wider = np.hstack([C, np.cos(np.outer(np.arange(len(C)), 1 + np.arange(extra)))])
        added = (np.linspace(first, first / 3, extra) for first in (0.9, -0.3))
        return [Modes(scipy.linalg.block_diag(A, np.diag(each)), wider) for each in added]
    observability, controllability = gramian_root(A, C), gramian_root(A.T, B.T)
    left, _, right = np.linalg.svd(observability @ controllability.T)
    to_new = left[:, :poles].T @ observability
    from_new = np.linalg.qr(controllability.T @ right[:poles].T)[0]
    return [
        Modes(
            stabilised(np.linalg.lstsq(to_new @ from_new, to_new @ A @ from_new)[0]), C @ from_new
        )
    ]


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
    data = fit.spectra
    dynamics = model.structure.dynamics
    A, C = modes
    groups = groups_of(times(C, resolvent(A, data.z)), dynamics.shifts, fit.whitening, data)
    free = np.vstack([np.ones((len(A), len(data.u)), bool), dynamics.direct])
    i, j = np.nonzero(free)
    regressors = sum(part.left[i] * (part.delay * fit.true_input[:, 0])[j, None] for part in groups)
    signals = np.concatenate([regressors, product(fit.whitening, data.y).swapaxes(0, 1)])
    unknowns = output_regressors(model, groups, fit.whitening, data)
    WeightRegression(data, unknowns, fit.whitening, int(dynamics.shifts.max())).remove(signals)
    rows = real_rows(signals)
    gram, gains = rows @ rows.T, np.zeros(free.shape)
    gains[free] = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0]
    misfit = float(np.sum((rows[-1] - gains[free] @ rows[:-1]) ** 2))
    share = min(1.0, misfit / data.y.size)  # a much better response leaves much less noise
    noise = {name: getattr(model.values, name) * share for name in ("output", "colour_drive")}
    noise["output"] = np.maximum(noise["output"], model.floors().output)
    return misfit, model.with_values(system=np.hstack([np.vstack([A, C]), gains]), **noise)


def _input_model(structure: Structure, covariances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The true input's autoregression that has these covariances."""
    if structure.coupled:
        return autoregression.yule_walker(covariances)
    input_polynomial = np.zeros_like(covariances)
    drive = np.zeros(len(structure.input_lags))
    for j, lags in enumerate(structure.input_lags):
        of_channel = covariances[: lags + 1, j : j + 1, j : j + 1]
        polynomial, variance = autoregression.yule_walker(of_channel)
        input_polynomial[: lags + 1, j, j], drive[j] = polynomial[:, 0, 0], variance[0]
    return input_polynomial, drive


def _with_input_model(model: JointModel, fit: Whittle) -> JointModel:
    """One step of expectation-maximisation, unless the old autoregression is a special case."""
    old, new, data = fit.model.structure, model.structure, fit.spectra
    count = max(new.input_lags) + 1
    if new.coupled >= old.coupled and np.all(np.array(new.input_lags) >= old.input_lags):
        input_polynomial = np.zeros((count, *model.values.input_polynomial.shape[1:]))
        input_polynomial[: len(model.values.input_polynomial)] = model.values.input_polynomial
        return model.with_values(input_polynomial=input_polynomial)
    shaping = (
        inverse(data.polynomial(model.values.input_polynomial))
        * np.sqrt(model.values.input_drive)[:, None]
    )
    covariances = [data.covariances(z, z, count) for z in np.split(shaping, len(shaping), axis=1)]
    input_polynomial, drive = _input_model(new, np.sum(covariances, axis=0))
    return model.with_values(input_polynomial=input_polynomial, input_drive=drive)


def _with_colour(model: JointModel, fit: Whittle) -> JointModel:
    """Share the residual of each changed output between white noise and an autoregression."""
    old, new, values = fit.model.structure.colour, model.structure.colour, model.values
    residual = product(inverse(fit.whitening), fit.residual)
    covariances = fit.spectra.covariances(residual, residual, max(new) + 1)
    colour = np.zeros((max(new) + 1, len(new)))
    drive = values.colour_drive.copy()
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
    alone = model.structure._replace(input_lags=(4,) * len(data.u), coupled=False)
    input_polynomial, drive = _input_model(alone, data.covariances(data.u, data.u, 5))
    floors = drive / (np.abs(np.diagonal(data.polynomial(input_polynomial))) ** 2).max(0)
    return model.input_pattern.below(floors / 2)
