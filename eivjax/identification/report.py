"""From the conclusion to an `Identification`, with its warnings and notes."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from eivjax.estimators import log_likelihood
from eivjax.identification import checks
from eivjax.identification.conclusion import Conclusion
from eivjax.identification.entries import entries_of, title
from eivjax.identification.logs import Logs
from eivjax.identification.model import JointModel
from eivjax.identification.public import PublicModel
from eivjax.identification.result import Identification
from eivjax.identification.search import StructureSearch
from eivjax.identification.structure import RAMP
from eivjax.identification.whittle import Whittle
from eivjax.model.checks import count
from eivjax.model.noise import Noise
from eivjax.model.warning import warn
from eivjax.tables.names import with_names

_MOST_STATES = 24  # The exact likelihood of a larger system would take longer than its search.
_PLACES = {
    "input_terms": "on the sensor of {}, and is in noise.input_terms",
    "output_terms": "on the sensor of {}, and is in noise.output_terms",
    "true_input": "in the true {} and passes through the system, and is in noise.true_input",
}


def build_result(
    found: Conclusion, search: StructureSearch, logs: Logs, noise_names: tuple[str, ...]
) -> Identification:
    """The result in the user's units. `noise_names` names the free entries of the white noise."""
    maximum, model = found.maximum, found.maximum.model
    dynamics, fit = model.structure.dynamics, Whittle(model, search.spectra)
    order = max(dynamics.order, search.limits.order or 0)
    obstacles = [*found.obstacles, *_spare_states(found, order)]
    reason = _reason(found, search, logs)
    doubts = (
        [] if found.interrupted else [*checks.doubtful_poles(found.response, fit.spectra.longest)]
    )
    for sentence in obstacles or ([reason] if reason else doubts):
        warn(sentence)

    public = PublicModel(model, found.components, found.response, order)
    system, noise = public.checked()
    is_affordable = order <= _MOST_STATES and not found.interrupted
    value = _exact_likelihood(public, logs) if is_affordable else _whittle_likelihood(fit, logs)
    entries = entries_of(model, found.spread, found.response, noise_names, order - dynamics.order)
    names = [entry.name for entry in entries]
    changes = [entry.changes for entry in entries]
    covariance = np.inner(changes, changes)
    errors = np.sqrt(np.nan_to_num(covariance.diagonal(), nan=np.inf))
    np.fill_diagonal(covariance, errors**2)
    return Identification.from_covariance(
        names,
        [entry.value for entry in entries],
        covariance,
        log_likelihood=value,
        samples=sum(int(np.isfinite(z[:, logs.inputs :]).sum()) for z in logs.z),
        converged=maximum.converged,
        nonnegative=[entry.is_variance for entry in entries],
        history=np.array(maximum.history) + value - maximum.history[-1],
        notes=[*obstacles, *doubts, *checks.remarks(fit, logs), *_remarks(found, logs, search)],
        identifiable=np.asarray(not obstacles and np.isfinite(errors).all()),
        system=with_names(system, logs.labels),
        noise=with_names(noise, logs.labels),
        stderr=_white_errors(model, [errors[names.index(name)] for name in noise_names]),
        delay=tuple(dynamics.dead_times.min(0).tolist()),
        orders=search.table(),
        _dead_times=tuple(map(tuple, dynamics.dead_times.tolist())),
        _deviations=public.deviations(found.spread),
        _titles=tuple(title(name, logs.labels) for name in names),
        _response=found.response._asdict(),
        _parameters=model.size,
        _reason=reason,
    )


def _exact_likelihood(public: PublicModel, logs: Logs) -> float:
    signals = logs.stacked(centred=[]) * logs.scale
    u, y = np.split(signals[0] if len(signals) == 1 else signals, [logs.inputs], -1)
    with jax.enable_x64(True):
        return float(np.sum(np.asarray(log_likelihood(*public.checked(), u, y))))


def _whittle_likelihood(fit: Whittle, logs: Logs) -> float:
    """The likelihood in the frequency domain, for all measured values and in the user's units."""
    measured = np.isfinite(np.concatenate(logs.z)).sum(0)
    each = fit.log_likelihood / (2 * len(fit.spectra.z) * len(measured)) - np.log(2 * np.pi) / 2
    return float(measured @ (each - np.log(logs.scale)))


def _reason(found: Conclusion, search: StructureSearch, logs: Logs) -> str | None:
    if found.interrupted:
        return "Not converged: the search was interrupted, and this is its best model so far."
    if found.maximum.converged:
        return None
    options = checks.remedies(search.limits, logs, found.maximum.model.values.input.size > 0)
    cause = "Not converged: the likelihood shows no maximum where the search ended."
    return f"{cause} {checks.either(options)}"


def _spare_states(found: Conclusion, order: int) -> Iterator[str]:
    needed = found.maximum.model.structure.dynamics.order
    if order > needed and not found.interrupted:
        yield (
            f"order={order} is too high: the records support {count(needed, 'state')}, and zeros "
            f"would cancel any further poles. The estimate is that of order {needed}, with "
            f"{count(order - needed, 'idle state')}. Use order={needed}."
        )


def _remarks(found: Conclusion, logs: Logs, search: StructureSearch) -> Iterator[str]:
    structure = found.maximum.model.structure
    in_order = sorted(
        structure.components,
        key=lambda component: (-component.period, component.role, component.channel),
    )
    for (period, role), alike in itertools.groupby(
        in_order, lambda component: (component.period, component.role)
    ):
        first = logs.inputs * (role == "output_terms")
        place = _PLACES[role].format(
            " and ".join(logs.name(first + component.channel) for component in alike)
        )
        if period == RAMP:
            yield f"A trend (a ramp) is {place} as a Drift."
        else:
            yield f"A cycle with a period of {period:.5g} samples is {place} as a Cycle."
    if structure.dynamics.integrators:
        yield (
            f"The system has {count(structure.dynamics.integrators, 'integrator')}, and so no "
            "finite gain. A time constant far longer than the record would look the same."
        )
    if found.alternatives:
        others = {
            (other.dynamics.order, int(other.dynamics.dead_times.min()))
            for other in found.alternatives
        }
        listed = "; ".join(f"order {order}, delay {delay}" for order, delay in sorted(others))
        yield (
            f"The records leave the structure in doubt, so the error bars of the response and of "
            f"the gain also cover other models ({listed}). A broader input would decide."
        )
    if search.criterion_of(search.best) > search.criterion + 1:
        yield "A lower order fits nearly as well, so this one may be too high."
    if logs.rejected:
        yield f"Left out as outliers: {logs.rejected} values. Pass robust=True to smooth too."
    if search.limits.order is None and structure.dynamics.poles == search.limits.max_order:
        yield "The search ended at max_order. Raise it to try more poles."
    if structure.coupled:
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
