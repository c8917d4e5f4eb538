"""A call on a discrete model without terms, and how readings are got from the estimators.

The estimators report the mean and the covariance of every output, measured or not, and decide
exactly whether the data determine it. So any linear function of one sample's state, input and
disturbance can be asked for as a further output that is never measured. That is called a probe.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np

from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.model.arrays import cast, concrete
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.resolved import Model
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import StateSpace
from eivjax.numerics.backend import running_on, xp
from eivjax.numerics.compilation import is_plain_call
from eivjax.sensors.arrays import Numbers, array_module, block_diagonal, joined, padded, running_for


class DiscreteCall(NamedTuple):
    """A record with its model. An input that has a `true_input` is an output of that model.

    Attributes:
        model: In full matrices, with the terms as states.
        start: The prior on the first state, or the state of an earlier filter.
        u: The measured inputs that have no prior, `(..., T, r)`.
        z: The measured inputs that have one, `(..., T, o)`. They are the model's first outputs.
        y: The readings, `(..., T, m)`. They are its other outputs.
        dtype: The precision of the estimators.
        watched: The indices of the states that `z` depends on. They depend on no other state.
        of_true_input: Whether each state belongs to a `true_input`.
    """

    model: Model
    start: Gaussian | FilterState
    u: Numbers
    z: Numbers
    y: Numbers
    dtype: np.dtype
    watched: np.ndarray = np.zeros(0, int)
    of_true_input: np.ndarray = np.zeros((), bool)

    def first(self, count: int) -> "DiscreteCall":
        """The same call on the first samples alone."""
        u, z, y = (signal[..., :count, :] for signal in (self.u, self.z, self.y))
        return self._replace(model=entries(self.model, slice(count)), u=u, z=z, y=y)


class Readings(NamedTuple):
    """Means `(..., T, m)` and covariances `(..., T, m, m)`, with zero for an infinite entry."""

    mean: Numbers
    cov: Numbers
    undetermined: Numbers  # (..., T, m)
    ok: Numbers  # (...), false for a record that the estimators refused


def back_end_for(values: object) -> AbstractContextManager[None]:
    """NumPy for a plain call on the CPU, in which JAX would compile each operation by itself."""
    return running_for(values) if is_plain_call(values) else running_on("cpu")


def changed(model: Model, **matrices: Numbers) -> Model:
    """The model with other matrices, which may be NumPy's."""
    return Model._make((model._asdict() | matrices).values())


def entries(model: Model, rows: slice | np.ndarray) -> Model:
    """The model for some of the samples."""
    return Model._make(M[rows] if M.ndim == 3 else M for M in model)


def gaps(signal: Numbers) -> Numbers:
    """Where a signal is missing. It is a NumPy array whenever that is known, even inside `jit`."""
    values = concrete(signal)
    return signal != signal if values is None else np.isnan(values)


def shared_gaps(signal: Numbers) -> Numbers | None:
    """The gaps as `(k,)` if all samples have the same, `(T, k)` if all records do, or else None."""
    mask = gaps(signal)
    if isinstance(mask, np.ndarray):
        for pattern in (mask[(0,) * (mask.ndim - 1)], mask[(0,) * (mask.ndim - 2)]):
            if (mask == pattern).all():
                return pattern
    return mask if mask.ndim == 2 else None


def may_be_true(mask: Numbers) -> bool:
    """False only if no entry is true, and that is known before the call runs."""
    values = concrete(mask)
    return bool(mask.size if values is None else values.any())


def as_problem(call: DiscreteCall) -> Problem:
    """The call as the estimators take it."""
    model, r = call.model, call.u.shape[-1]
    V, is_disturbed = model.measurement, bool(model.G.shape[-1])
    system = StateSpace.unchecked(
        **{name: getattr(model, name) for name in ("ABCDGH" if is_disturbed else "ABCD")}
    )
    noise = Noise.unchecked(
        input=V[..., :r, :r],
        output=V[..., r:, r:],
        cross=V[..., r:, :r],
        disturbance=model.disturbance if is_disturbed else None,
    )
    prior, state = (None, call.start) if isinstance(call.start, FilterState) else (call.start, None)
    parts = system, noise, prior, call.u, joined([call.z, call.y], -1)
    system, noise, prior, u, y = jax.tree.map(lambda leaf: cast(leaf, call.dtype), parts)
    return Problem(system, noise, prior, state, u, y, None)


def estimate(call: DiscreteCall, options: Options, probes: Numbers | None = None) -> Estimate:
    """Run an estimator. `probes` is `(k, n + r + q)`, or has that shape for each sample."""
    if probes is not None:
        model = call.model
        n, r = call.model.B.shape[-2:]
        k = probes.shape[-2]
        pairs = zip("CDH", xp.split(probes, [n, n + r], -1), strict=True)
        rows = {name: joined([getattr(model, name), more], -2) for name, more in pairs}
        model = changed(model, **rows, measurement=block_diagonal([model.measurement, np.eye(k)]))
        unread = np.full((call.y.shape[-2], k), np.nan, call.dtype)
        call = call._replace(model=model, y=joined([call.y, unread], -1))
    return estimate_records(as_problem(call), options)


def last_outputs(found: Estimate, count: int) -> Readings:
    """The last outputs of an estimate."""
    mean = xp.asarray(found.y)[..., -count:]
    cov = xp.asarray(found.y_cov)[..., -count:, -count:]
    undetermined = xp.isinf(xp.diagonal(cov, axis1=-2, axis2=-1))
    return Readings(mean, xp.where(xp.isinf(cov), 0, cov), undetermined, xp.asarray(found.ok))


def with_noise_as_input(call: DiscreteCall, rows: slice) -> DiscreteCall:
    """The call in which these outputs, which must be missing, include their white noise.

    That noise becomes the noise of further inputs, ahead of the others, which are measured as zero.
    Their true values are then minus the noise, with all its correlations.
    """
    model, r = call.model, call.u.shape[-1]
    outputs = np.arange(model.C.shape[-2])
    chosen, k = outputs[rows], len(outputs[rows])
    order = np.concatenate([r + chosen, np.arange(r + len(outputs))])
    is_spare = np.pad(np.isin(outputs, chosen), (k + r, 0))
    V = xp.where(
        is_spare[:, None] | is_spare,
        np.eye(len(order), dtype=model.measurement.dtype),
        model.measurement[..., order[:, None], order],
    )
    D = joined([-np.eye(len(outputs), dtype=model.D.dtype)[:, chosen], model.D], -1)
    model = changed(model, B=padded(model.B, (0, 0), (k, 0)), D=D, measurement=V)
    return call._replace(model=model, u=padded(call.u, (0, 0), (k, 0)))


def from_input_alone(call: DiscreteCall) -> Readings:
    """Each reading, given the input up to its sample and no reading at all."""
    length, m = call.y.shape[-2:]
    unread = call._replace(y=np.full((length, m), np.nan, call.dtype))
    found = estimate(with_noise_as_input(unread, slice(-m, None)), Options("filter"))
    return last_outputs(found, m)


def marked(cov: Numbers, undetermined: Numbers) -> Numbers:
    """Give the entries `(..., k)` an infinite variance in `(..., k, k)`, and no covariance."""
    marks = np.diag(np.full(cov.shape[-1], np.inf, cov.dtype))
    is_marked = undetermined[..., None] | undetermined[..., None, :]
    return array_module(cov, undetermined).where(is_marked, marks, cov)
