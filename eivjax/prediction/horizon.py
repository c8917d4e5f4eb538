"""Each reading, from the input up to its own sample and the readings up to `horizon` before it.

The filter gives the state after sample `k - horizon`. The samples from there to `k` form a window
in which only the input is measured, and which takes that state to the reading.

An input that has a `true_input` is a measurement of some states, which are called *watched*. If it
is exact, it carries infinite information about the state before its window. So each step subtracts
a covariance, `reserve`, from the state that it passes on, and the next step adds it again. That
changes no result, and keeps the information finite.
"""

from collections.abc import Callable

import numpy as np

from eivjax.estimation.program import Options
from eivjax.numerics.backend import stop_gradient, xp
from eivjax.prediction import readings
from eivjax.prediction.readings import DiscreteCall, Readings, gaps, may_be_true, shared_gaps
from eivjax.prediction.windows import Windows, join, sliding, times
from eivjax.sensors.arrays import Numbers, block_diagonal, joined, padded

# Gives `rows @ x[k + 1]` for each sample `k` of a call, from the samples up to `k`.
NextState = Callable[[DiscreteCall, Numbers], Readings]

_GOLDEN = (5**0.5 - 1) / 2


def _filtered(call: DiscreteCall, rows: Numbers) -> Readings:
    """The `NextState` of the filter."""
    model = call.model
    # A power of two brings each probe to about unit size, and rounds nothing.
    size = xp.abs(stop_gradient(rows)).max(-1, initial=0)
    _, exponent = xp.frexp(size)
    scale = xp.ldexp(xp.ones_like(size), xp.maximum(exponent - 1, 0))
    probes = rows / scale[..., None] @ joined([model.A, model.B, model.G], -1)
    found = readings.estimate(call, Options("filter"), probes)
    scaled = readings.last_outputs(found, rows.shape[-2])
    cov = scaled.cov * scale[..., None] * scale[..., None, :]
    return scaled._replace(mean=scaled.mean * scale, cov=cov)


def ahead(call: DiscreteCall, horizon: int, next_state: NextState = _filtered) -> Readings:
    """The readings of a whole record. Those of the first `horizon` rows rest on the input alone."""
    length = call.y.shape[-2]
    head = readings.from_input_alone(call.first(min(horizon, length)))
    if horizon >= length:
        return head
    rest = _after_windows(call, horizon, next_state)
    batch = np.broadcast_shapes(head.ok.shape, rest.mean.shape[:-2])

    def whole(name: str, rank: int) -> Numbers:
        parts = getattr(head, name), getattr(rest, name)
        return xp.concatenate([xp.broadcast_to(a, batch + a.shape[-rank:]) for a in parts], -rank)

    return Readings(whole("mean", 2), whole("cov", 3), whole("undetermined", 2), head.ok & rest.ok)


def _after_windows(call: DiscreteCall, horizon: int, next_state: NextState) -> Readings:
    """The rows from `horizon` on."""
    watched, n = call.watched, call.model.A.shape[-1]
    reserve = _reserve(call)
    to_state, to_reading = _steps(call, reserve)
    window = last = to_reading.at(slice(horizon, None))
    terms = xp.abs(last.b[1:])
    if horizon > 1:
        before = sliding(to_state.at(slice(1, -1)), horizon - 1, watched)
        window = join(before, last, watched)
        terms = terms + times(xp.abs(last.F), xp.abs(before.b[1:]))
    # The effect of a missing input counts unless it is only the rounding of terms that cancel.
    undetermined = (xp.abs(window.b[1:]) > 8 * n * np.finfo(call.dtype).eps * terms).any(0)

    # An unstable system can overflow within the window. Its reading is then undetermined.
    overflows = ~(xp.abs(window.F) < np.finfo(call.dtype).max).all(-1)
    wanted = joined([np.eye(n)[watched], xp.where(overflows[..., None], 0, window.F)], -2)
    found = next_state(call.first(call.y.shape[-2] - horizon), wanted)
    mean = found.mean
    cov = found.cov
    p = len(watched)
    if p:
        # The window's inputs cannot be weighed against a watched state of infinite variance.
        unknown = found.undetermined[..., :p].sum(-1, keepdims=True) > 0
        cov = xp.where(unknown[..., None], 0, cov - wanted @ reserve @ wanted.mT)
        undetermined = undetermined | unknown
        weight = np.eye(p) + window.J @ cov[..., :p, :p]
        gain = xp.linalg.solve(weight.mT, cov[..., :p, p:]).mT
        information = window.eta[0] - times(window.J, mean[..., :p])
        mean = mean[..., p:] + times(gain, information)
        cov = cov[..., p:, p:] - gain @ window.J @ cov[..., :p, p:]
        cov = (cov + cov.mT) / 2
    undetermined = undetermined | overflows | found.undetermined[..., p:]
    return Readings(mean + window.b[0], cov + window.Q, undetermined, found.ok)


def _reserve(call: DiscreteCall) -> Numbers:
    """What the disturbances add to the watched states in as many steps as there are such states."""
    model = call.model
    chosen = np.diag(np.isin(np.arange(model.A.shape[-1]), call.watched) * 1.0)
    total = xp.zeros(chosen.shape, model.A.dtype)
    if not len(call.watched):
        return total
    drive = chosen @ model.G @ model.disturbance @ model.G.mT @ chosen
    A, drive = (M.mean(0) if M.ndim == 3 else M for M in (chosen @ model.A, drive))
    for _ in call.watched:
        total = A @ total @ A.T + drive
    return total


def _steps(call: DiscreteCall, reserve: Numbers) -> tuple[Windows, Windows]:
    """Each sample as a window that ends in the next state, and as one that ends in its reading.

    Their vectors lead with the axis of `_with_test_input`.
    """
    model, n, o = call.model, call.model.A.shape[-1], call.z.shape[-1]
    # The noises join the disturbance: the true input is the measured one less its noise, and a
    # reading is the output plus its noise.
    outputs = model.C.shape[-2]
    W = block_diagonal([model.disturbance, model.measurement])
    noise_to_state = joined([model.G, padded(-model.B, (0, 0), (0, outputs))], -1)
    noise_to_output = joined([model.H, -model.D, np.eye(outputs)], -1)
    pairs = (model.A, model.C), (model.B, model.D), (noise_to_state, noise_to_output)
    # These rows give (z, next state, reading).
    F, B, G = (
        joined([to_output[..., :o, :], to_state, to_output[..., o:, :]], -2)
        for to_state, to_output in pairs
    )
    Q = F @ reserve @ F.mT + G @ W @ G.mT
    u, z = _with_test_input(call.u, call.z)
    b = times(B, u)[..., o:]
    J = xp.zeros((0, 0), F.dtype)
    eta = z
    if o:
        missing = shared_gaps(call.z)
        assert missing is not None
        seen = ~missing[..., None] & ~missing[..., None, :]
        S = Q[..., :o, :o]
        link = Q[..., o:, :o]
        precision = xp.where(seen, xp.linalg.inv(xp.where(seen, S, np.eye(o))), 0)
        gain, sensed = link @ precision, F[..., :o, call.watched]
        F = F[..., o:, :] - gain @ F[..., :o, :]
        Q = Q[..., o:, o:] - gain @ link.mT
        J, eta = sensed.mT @ precision @ sensed, times(sensed.mT @ precision, z)
        b = b + times(gain, z)
    time = max(F.shape[:-2], Q.shape[:-2])
    F, Q, J = (xp.broadcast_to(M, time + M.shape[-2:]) for M in (F, Q, J))
    return (
        Windows(F[..., :n, :], Q[..., :n, :n] - reserve, J, b[..., :n], eta),
        Windows(F[..., n:, :], Q[..., n:, n:], J, b[..., n:], eta),
    )


def _with_test_input(u: Numbers, z: Numbers) -> tuple[Numbers, Numbers]:
    """The inputs as entry 0 of a new first axis, with zeros in their gaps.

    If an input without a prior may be missing, entry 1 holds arbitrary values in its gaps and
    zeros elsewhere. A reading that responds to them is undetermined.
    """
    missing = gaps(u)
    u, z = xp.where(missing, 0, u), xp.where(gaps(z), 0, z)
    if not may_be_true(missing):
        return u[None], z[None]
    length, r = u.shape[-2:]
    arbitrary = 1 + (np.arange(length * r).reshape(length, r) ** 1.5 * _GOLDEN) % 1
    return xp.stack([u, missing * arbitrary.astype(u.dtype)]), xp.stack([z, xp.zeros_like(z)])
