"""A call of an estimator, and how its model becomes the stages and the belief of the recursions."""

from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from eivjax.continuous.clock import Timeline
from eivjax.continuous.sampled import sampled_stages
from eivjax.discrete.belief import Belief, gaussian_belief
from eivjax.discrete.passes import Known
from eivjax.discrete.stages import Sizes, Stages, make_stages
from eivjax.model.noise import Gaussian, Noise, Weights
from eivjax.model.resolved import Model, resolve_prior
from eivjax.model.results import FilterState
from eivjax.model.systems import System
from eivjax.numerics.backend import xp
from eivjax.numerics.literals import literal
from eivjax.numerics.small import padded


class Options(NamedTuple):
    """The part of a call that is fixed at compilation."""

    task: Literal["likelihood", "filter", "smooth"]
    hold: str = "zero"
    method: str = "auto"
    lag: int = 0
    steady: bool = False
    covariances: bool = True
    known: Known = Known()


class Problem(NamedTuple):
    """The arrays of a call, in one precision. The last four may lead with axes of records."""

    system: System
    noise: Noise | Weights
    prior: Gaussian | None
    state: FilterState | None
    u: Array
    y: Array
    timeline: Timeline | None

    def batches(self) -> dict[str, tuple[int, ...]]:
        """The leading axes of each field that can have some."""
        return {
            "state": () if self.state is None else self.state.belief[0].shape[:-1],
            "u": self.u.shape[:-2],
            "y": self.y.shape[:-2],
            "timeline": () if self.timeline is None else self.timeline.batch,
        }

    @property
    def batch(self) -> tuple[int, ...]:
        """The axes of the records."""
        shapes = set(self.batches().values()) - {()}
        return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)

    @property
    def random_noise(self) -> Noise:
        """The noise, in the code that `Weights` never reach."""
        assert isinstance(self.noise, Noise)
        return self.noise

    def with_data(self, u: Array | np.ndarray, y: Array | np.ndarray) -> "Problem":
        """The same call on other signals."""
        return self._replace(u=literal(u), y=literal(y))


def sizes_of(model: Model, timeline: Timeline | None) -> Sizes:
    """A sampled model carries its input along, and its disturbance has become one on the state."""
    n, r = model.B.shape[-2:]
    m, q = model.H.shape[-2:]
    return Sizes(n, r, m, q, n) if timeline is None else Sizes(n + r, r, m, n * bool(q), n)


def stages_of(model: Model, timeline: Timeline | None, hold: str) -> Stages:
    """The stages of one record."""
    if timeline is not None:
        return sampled_stages(model, timeline, hold)

    def joined(*blocks: Array) -> Array:
        time = max(block.shape[:-2] for block in blocks)
        return xp.concatenate([xp.broadcast_to(M, time + M.shape[-2:]) for M in blocks], axis=-1)

    A, B, C, D, G, H, measurement, disturbance = model
    dynamics = joined(A, B, G)
    state = literal(np.eye(*dynamics.shape[-2:], dtype=A.dtype))
    return make_stages(joined(C, D, H), dynamics, state, measurement, disturbance)


def belief_of(prior: Gaussian | None, sizes: Sizes, dtype: np.dtype) -> Belief:
    """Before the first sample. A sampled model's earlier input meets an interval of length zero."""
    parts = resolve_prior(prior, sizes.reported, dtype)
    spare = sizes.n - sizes.reported
    return gaussian_belief(*(padded(part, *[spare] * part.ndim) for part in parts))


def require_fitting_state(fits: bool) -> None:
    """Raise unless the state of an earlier filter has the sizes of this call."""
    if not fits:
        raise ValueError(
            "initial comes from a call with other sizes or options than this one. Resume with a "
            "model of the same kind and sizes, and the same covariances=; or pass a Gaussian."
        )
