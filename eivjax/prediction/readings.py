"""A call on a discrete model without terms, and how readings are got from the estimators.

The estimators report the mean and the covariance of every output, measured or not, and decide
exactly whether the data determine it. So any linear function of one sample's state, input and
disturbance can be asked for as a further output that is never measured. That is called a probe.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.model.arrays import cast, concrete
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.resolved import Model
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import StateSpace
from eivjax.sensors.arrays import Numbers, block_diagonal, joined, padded


class DiscreteCall(NamedTuple):
    """A record with its model. An input that has a `true_input` is an output of that model.

    Attributes:
        model: In full matrices, with the terms as states.
        start: The prior on the first state, or the state of an earlier filter.
        u: The measured inputs that have no prior, `(..., T, r)`.
        z: The measured inputs that have one, `(..., T, o)`. They are the model's first outputs.
        y: The readings, `(..., T, m)`. They are its other outputs.
        watched: The indices of the states that `z` depends on. They depend on no other state.
        of_true_input: Whether each state belongs to a `true_input`.
        dtype: The precision of the estimators.
        xp: NumPy in a plain call, and otherwise `jax.numpy`.
    """

    model: Model
    start: Gaussian | FilterState
    u: Numbers
    z: Numbers
    y: Numbers
    watched: np.ndarray
    of_true_input: np.ndarray
    dtype: np.dtype
    xp: ModuleType

    def first(self, count: int) -> "DiscreteCall":
        """The same call on the first samples alone."""
        u, z, y = (signal[..., :count, :] for signal in (self.u, self.z, self.y))
        return self._replace(model=entries(self.model, slice(count)), u=u, z=z, y=y)


class Readings(NamedTuple):
    """Means `(..., T, m)` and finite covariances `(..., T, m, m)`, apart from what is infinite."""

    mean: Numbers
    cov: Numbers
    undetermined: Numbers  # (..., T, m)
    ok: Numbers  # (...), false for a record that the estimators refused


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


def estimate(
    call: DiscreteCall,
    options: Options = Options("filter"),  # noqa: B008
    probes: Numbers | None = None,
) -> Estimate:
    """Run an estimator. `probes` has a row over (state, input, disturbance) for each probe."""
    A, B, C, D, G, H, V, Vd = call.model
    (n, r), xp = B.shape[-2:], call.xp
    signals = [call.z, call.y]
    if probes is not None:
        pairs = zip((C, D, H), xp.split(probes, [n, n + r], -1), strict=True)
        C, D, H = (joined(pair, -2) for pair in pairs)  # type: ignore[assignment]
        V = block_diagonal([V, np.eye(probes.shape[-2])])  # type: ignore[assignment]
        signals.append(np.full((call.y.shape[-2], probes.shape[-2]), np.nan, call.dtype))
    disturbed = bool(G.shape[-1])
    system = StateSpace.unchecked(A=A, B=B, C=C, D=D, **({"G": G, "H": H} if disturbed else {}))
    noise = Noise.unchecked(
        input=V[..., :r, :r],
        output=V[..., r:, r:],
        cross=V[..., r:, :r],
        disturbance=Vd if disturbed else None,
    )
    prior, state = (None, call.start) if isinstance(call.start, FilterState) else (call.start, None)
    parts = system, noise, prior, call.u, joined(signals, -1)
    system, noise, prior, u, y = jax.tree.map(lambda leaf: cast(leaf, call.dtype), parts)
    problem = Problem(system, noise, prior, state, u, y, None)
    return estimate_records(problem, options)


def last_outputs(found: Estimate, count: int, xp: ModuleType) -> Readings:
    """The last outputs of an estimate."""
    mean, cov = xp.asarray(found.y)[..., -count:], xp.asarray(found.y_cov)[..., -count:, -count:]
    undetermined = xp.isinf(xp.diagonal(cov, axis1=-2, axis2=-1))
    return Readings(mean, xp.where(xp.isinf(cov), 0, cov), undetermined, xp.asarray(found.ok))


def with_noise_as_disturbance(model: Model, xp: ModuleType) -> Model:
    """The same model with exact signals, whose true outputs are the readings.

    The true input is the measured one less its noise, and a reading is the output plus its noise.
    """
    A, B, C, D, G, H, V, Vd = model
    (m, r), G_noise = D.shape[-2:], padded(-B, (0, 0), (0, D.shape[-2]))
    G, H = joined([G, G_noise], -1), joined([H, -D, np.eye(m)], -1)  # type: ignore[assignment]
    return Model._make((A, B, C, D, G, H, np.zeros((r + m, r + m)), block_diagonal([Vd, V])))


def from_input_alone(call: DiscreteCall) -> Readings:
    """Each reading, given the input up to its sample and no reading at all."""
    length, m = call.y.shape[-2:]
    unseen = np.full((length, m), np.nan, call.dtype)
    blind = call._replace(model=with_noise_as_disturbance(call.model, call.xp), y=unseen)
    return last_outputs(estimate(blind), m, call.xp)


def marked(cov: Numbers, undetermined: Numbers, xp: ModuleType) -> Numbers:
    """Give the undetermined entries an infinite variance, and no covariance with the others."""
    marks = np.diag(np.full(cov.shape[-1], np.inf, cov.dtype))
    return xp.where(undetermined[..., None] | undetermined[..., None, :], marks, cov)
