"""The readings of a free run, in which `y` only fixes what has no prior.

The state is the sum of two parts. One is the response to the unknowns that have no prior: the
start, the starts of the sensors' terms, and missing inputs. The smoother estimates that part from
the whole record. The other is the response to all the rest, and is predicted from the input alone.
"""

import numpy as np

from eivjax.estimation.program import Options
from eivjax.model.noise import Gaussian
from eivjax.model.resolved import Model
from eivjax.prediction import readings
from eivjax.prediction.readings import DiscreteCall, Readings, gaps, may_be_true
from eivjax.sensors.arrays import Numbers, array_module, block_diagonal, joined, padded


def free_run(call: DiscreteCall) -> Readings:
    """The sum of both parts, whose covariances add up too."""
    if not isinstance(call.start, Gaussian):  # the earlier samples have fixed the start
        return readings.from_input_alone(call)
    xp, o, start_xp = call.xp, call.z.shape[-1], array_module(call.start)
    # The start of a `true_input` needs no reading, since the measured input shows it.
    unknown = start_xp.isinf(start_xp.diagonal(call.start.cov)) & ~call.of_true_input
    missing = gaps(call.u)
    if not may_be_true(unknown) and not may_be_true(missing):
        return readings.from_input_alone(call)
    known = Gaussian.unchecked(
        mean=start_xp.where(unknown, 0, call.start.mean),
        cov=start_xp.where(unknown[:, None] | unknown, 0, call.start.cov),
    )
    rest = call._replace(start=known, u=xp.where(missing, 0, call.u))
    fixed = response_to_unknowns(rest, unknown, missing)
    run = readings.from_input_alone(rest._replace(z=call.z - fixed.mean[..., :o]))
    undetermined = fixed.undetermined[..., o:] | fixed.undetermined[..., :o].any(-1, keepdims=True)
    return Readings(
        run.mean + fixed.mean[..., o:],
        run.cov + fixed.cov[..., o:, o:],
        run.undetermined | undetermined,
        run.ok & fixed.ok,
    )


def response_to_unknowns(rest: DiscreteCall, unknown: Numbers, missing: Numbers) -> Readings:
    """Smooth a model with both parts as states, and probe what the second adds to the outputs."""
    A, B, C, D, G, H, V, Vd = rest.model
    xp, (n, r), q = rest.xp, B.shape[-2:], G.shape[-1]
    assert isinstance(rest.start, Gaussian)
    # Further exact inputs, ahead of the others, are unknown in the gaps and zero elsewhere.
    k = r * may_be_true(missing)
    in_gaps = xp.where(missing, np.nan, xp.zeros_like(rest.u))[..., :k]
    both = Model._make(
        (
            block_diagonal([A, A]),
            block_diagonal([B[..., :k], B]),
            joined([C, C], -1),
            joined([D[..., :k], D], -1),
            padded(G, (n, 0), (0, 0)),
            H,
            padded(V, (k, 0), (k, 0)),
            Vd,
        )
    )
    start = Gaussian.unchecked(
        mean=xp.concatenate([xp.zeros_like(rest.start.mean), rest.start.mean]),
        cov=block_diagonal([xp.diag(xp.where(unknown, np.inf, 0)), rest.start.cov]),
    )
    parts = padded(C, (0, 0), (0, n)), padded(D[..., :k], (0, 0), (0, r + q))
    call = rest._replace(model=both, start=start, u=joined([in_gaps, rest.u], -1))
    found = readings.estimate(call, Options("smooth"), joined(parts, -1))
    return readings.last_outputs(found, C.shape[-2], xp)
