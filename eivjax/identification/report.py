"""From the maximum to an `Identification`, with its warnings and notes."""

from collections.abc import Iterator

import jax
import numpy as np

from eivjax.estimation import log_likelihood
from eivjax.identification import checks
from eivjax.identification.entries import entries_of, noise_of, response_of, title
from eivjax.identification.exact import Constants
from eivjax.identification.finish import Maximum
from eivjax.identification.logs import Logs
from eivjax.identification.model import JointModel
from eivjax.identification.result import Identification
from eivjax.identification.search import Search
from eivjax.identification.whittle import Whittle
from eivjax.model.noise import Noise
from eivjax.model.systems import StateSpace
from eivjax.model.warning import warn
from eivjax.tables.names import with_names

_NOT_CONVERGED = (
    "Not converged: the exact likelihood shows no maximum where the search ended. Give the order, "
    "or the input's noise variance; or look for outliers with robust=True."
)


def described(
    maximum: Maximum,
    search: Search,
    logs: Logs,
    white: tuple[str, ...],
    constants: Constants,
    obstacles: list[str],
) -> Identification:
    """The result in the user's units. `white` names the free entries of the white noise."""
    model, fit = maximum.model, Whittle(maximum.model, search.spectra)
    response = response_of(maximum, logs.scale)
    obstacles = obstacles or list(checks.vagueness(fit, response))
    for sentence in obstacles or [_NOT_CONVERGED] * (not maximum.converged):
        warn(sentence)

    def public_model() -> tuple[StateSpace, Noise]:
        """In the precision that JAX is set to."""
        matrices = response.realisation(model.structure.order)
        return StateSpace(*matrices), noise_of(model, constants, logs.scale)

    signals = logs.stacked(centred=[]) * logs.scale
    u, y = np.split(signals[0] if len(signals) == 1 else signals, [logs.inputs], -1)
    with jax.enable_x64(True):
        height = float(np.sum(np.asarray(log_likelihood(*public_model(), u, y))))
    system, noise = public_model()
    names, values, changes, is_variance = zip(*entries_of(maximum, response, white), strict=True)
    covariance = np.inner(changes, changes)
    errors = np.sqrt(np.nan_to_num(covariance.diagonal(), nan=np.inf))
    np.fill_diagonal(covariance, errors**2)
    return Identification.from_covariance(
        names,
        values,
        covariance,
        log_likelihood=height,
        samples=np.isfinite(y).sum(),
        converged=maximum.converged,
        nonnegative=is_variance,
        history=np.array(maximum.history) + height - maximum.history[-1],
        notes=[*obstacles, *checks.remarks(fit, logs), *_remarks(model, logs, search)],
        identifiable=np.asarray(not obstacles and np.isfinite(errors).all()),
        system=with_names(system, logs.labels),
        noise=with_names(noise, logs.labels),
        stderr=_white_errors(model, [errors[names.index(name)] for name in white]),
        delay=model.structure.delays,
        orders=search.table(),
        _titles=tuple(title(name, logs.labels) for name in names),
        _response=response._asdict(),
        _parameters=model.size,
        _reason=None if maximum.converged else _NOT_CONVERGED,
    )


def _remarks(model: JointModel, logs: Logs, search: Search) -> Iterator[str]:
    if logs.rejected:
        yield f"Left out as outliers: {logs.rejected} values. Pass robust=True to smooth too."
    if search.limits.order is None and model.structure.poles == search.limits.max_order:
        yield "The search ended at max_order. Raise it to try more poles."
    if model.structure.coupled:
        yield (
            "The true inputs are correlated. The system's estimate allows for that, but noise and "
            "log_likelihood keep only the spectrum of each."
        )


def _white_errors(model: JointModel, errors: list[float]) -> Noise:
    blocks = []
    for pattern in (model.input_pattern, model.output_pattern):
        blocks.append(np.zeros_like(pattern.fixed))
        for part in pattern.parts:
            blocks[-1][part != 0] = errors.pop(0)
    return Noise.unchecked(input=blocks[0], output=blocks[1])
