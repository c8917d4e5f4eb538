"""The readings of a free run, in which `y` only fixes what has no prior.

The state is the sum of two parts. One is the response to the unknowns that have no prior: the
start, the starts of the sensors' terms, and missing inputs. The smoother estimates that part from
the whole record. The other is the response to all the rest, and is predicted from the input alone.
"""

import numpy as np

from eivjax.estimation.program import Options
from eivjax.model.noise import Gaussian
from eivjax.numerics.backend import on_host, xp
from eivjax.prediction import readings
from eivjax.prediction.readings import DiscreteCall, Readings, gaps, may_be_true
from eivjax.sensors.arrays import Numbers, array_module, block_diagonal, joined, padded


def free_run(call: DiscreteCall) -> Readings:
    """The sum of both parts, whose covariances add up too."""
    if not isinstance(call.start, Gaussian):  # The earlier samples have fixed the start.
        return readings.from_input_alone(call)
    # NumPy keeps the pattern of a constant prior known, even inside `jit`.
    variances = array_module(call.start).diagonal(call.start.cov)
    # The start of a `true_input` needs no reading, since the measured input shows it.
    unknown, missing = (variances == np.inf) & ~call.of_true_input, gaps(call.u)
    if not may_be_true(unknown) and not may_be_true(missing):
        return readings.from_input_alone(call)
    rest = call._replace(start=known_at(call.start, unknown, 0), u=xp.where(missing, 0, call.u))
    fixed, o = response_to_unknowns(rest, unknown, missing), call.z.shape[-1]
    rest, _ = _without_idle_states(rest._replace(z=call.z - fixed.mean[..., :o]))
    run = readings.from_input_alone(rest)
    undetermined = fixed.undetermined[..., o:] | fixed.undetermined[..., :o].any(-1, keepdims=True)
    return Readings(
        run.mean + fixed.mean[..., o:],
        run.cov + fixed.cov[..., o:, o:],
        run.undetermined | undetermined,
        run.ok & fixed.ok,
    )


def known_at(prior: Gaussian, states: Numbers, values: Numbers | float) -> Gaussian:
    """A prior in full, in which the marked `states` `(n,)` have exactly these values."""
    where = array_module(prior, states, values).where
    return Gaussian.unchecked(
        mean=where(states, values, prior.mean), cov=where(states[:, None] | states, 0, prior.cov)
    )


def response_to_unknowns(rest: DiscreteCall, unknown: Numbers, missing: Numbers) -> Readings:
    """Smooth a model with both parts as states, and probe what the unknowns add to the outputs.

    Args:
        rest: The call in which the unknowns are zero.
        unknown: The states whose start is one of them, `(n,)`.
        missing: The inputs that are, shaped like `rest.u`.
    """
    model, prior = rest.model, rest.start
    assert isinstance(prior, Gaussian)
    n, r = model.B.shape[-2:]
    q = model.G.shape[-1]
    # Further exact inputs, ahead of the others, are unknown in the gaps and zero elsewhere.
    k = r * may_be_true(missing)
    in_gaps = xp.where(missing, np.nan, xp.zeros_like(rest.u))[..., :k]
    both = readings.changed(
        model,
        A=block_diagonal([model.A, model.A]),
        B=block_diagonal([model.B[..., :k], model.B]),
        C=joined([model.C, model.C], -1),
        D=joined([model.D[..., :k], model.D], -1),
        G=padded(model.G, (n, 0), (0, 0)),
        measurement=padded(model.measurement, (k, 0), (k, 0)),
    )
    start = Gaussian.unchecked(
        mean=xp.concatenate([xp.zeros_like(prior.mean), prior.mean]),
        cov=block_diagonal([xp.diag(xp.where(unknown, np.inf, 0)), prior.cov]),
    )
    call, kept = _without_idle_states(
        rest._replace(model=both, start=start, u=joined([in_gaps, rest.u], -1))
    )
    of_states = padded(model.C, (0, 0), (0, n))[..., kept]
    probes = joined([of_states, padded(model.D[..., :k], (0, 0), (0, r + q))], -1)
    found = readings.estimate(call, Options("smooth"), probes)
    return readings.last_outputs(found, model.C.shape[-2])


def _without_idle_states(call: DiscreteCall) -> tuple[DiscreteCall, np.ndarray | slice]:
    """The call without the states that stay exactly zero, and the indices of the others.

    Each term usually belongs to only one of the two parts, and a smaller model is much faster.
    """
    model, prior = call.model, call.start
    assert isinstance(prior, Gaussian)
    if not on_host():
        return call, slice(None)
    links, drives = (
        (M != 0).any(0) if M.ndim == 3 else M != 0
        for M in (model.A, joined([model.B, model.G], -1))
    )
    active = drives.any(1) | (prior.mean != 0) | (np.diagonal(prior.cov) != 0)
    for _ in active:
        active = active | links @ active
    kept = np.flatnonzero(active)
    B, G = model.B[..., kept, :], model.G[..., kept, :]
    model = model._replace(A=model.A[..., kept[:, None], kept], B=B, C=model.C[..., kept], G=G)
    prior = Gaussian.unchecked(mean=prior.mean[kept], cov=prior.cov[kept[:, None], kept])
    return call._replace(model=model, start=prior), kept
