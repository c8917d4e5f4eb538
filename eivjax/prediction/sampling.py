"""Any checked call as a `DiscreteCall`: terms become states, and continuous time is sampled."""

from typing import NamedTuple

import jax
import numpy as np

from eivjax.continuous.clock import Timeline
from eivjax.discretization import discretize
from eivjax.estimation.program import Options, Problem, estimate_records
from eivjax.model.arrays import cast, concrete
from eivjax.model.noise import TERM_LISTS, Gaussian, Noise
from eivjax.model.resolved import Model, resolve, resolve_prior
from eivjax.model.results import FilterState
from eivjax.model.systems import ContinuousStateSpace
from eivjax.model.terms import Drift, Offset, Term
from eivjax.numerics.backend import on_host, xp
from eivjax.prediction.readings import DiscreteCall, changed, entries, marked
from eivjax.sensors.arrays import Numbers, array_module, running_for
from eivjax.sensors.augmentation import Augmentation, without_terms


class TermPlace(NamedTuple):
    """One channel of a term, with the name of its list and its first state in the larger model."""

    role: str
    channel: int
    state: int
    term: Term


class StateOwners(NamedTuple):
    """For each state of the larger model, the term that it belongs to."""

    roles: np.ndarray  # the name of the term's list; "" for the system's states
    channels: np.ndarray  # -1 for those


def discrete_call(given: Problem, hold: str, next_step: Numbers | None = None) -> DiscreteCall:
    """The call on a discrete model without terms.

    Records with time stamps or continuous states of their own must come one at a time. `next_step`
    is the interval after the last sample, where the state after that matters.
    """
    layout, problem = without_terms(given)
    model, dtype = full_model(problem), given.y.dtype
    start = _start(problem, model, hold)
    if problem.timeline is not None:
        steps = intervals(problem.timeline, given.y.shape[-2], next_step)
        model = sampled(model, steps, hold)

    # A continuous input whose error moves between samples is both an input and an output of the
    # larger model. At the samples it is an ordinary input again: its measurement less its terms.
    free = np.array(layout.inputs, int)
    described = np.setdiff1d(np.arange(layout.r), free)
    moving = np.isin(free, layout.observed)
    if moving.any():
        model = with_feedback(model, -layout.sums("input_terms")[free] * moving[:, None])
        outputs = np.append(
            layout.input_columns[described], len(free) + len(layout.observed) + np.arange(layout.m)
        )
        order = np.append(layout.input_columns[free], outputs)
        rows = outputs - len(free)
        model = model._replace(
            **{name: getattr(model, name)[..., rows, :] for name in "CDH"},
            measurement=model.measurement[..., order[:, None], order],
        )

    owners = state_owners(layout)
    watched = np.flatnonzero((owners.roles != "output_terms") & np.isin(owners.channels, described))
    u, y = (array_module(signal).asarray(signal) for signal in (given.u, given.y))
    signals = u[..., free], u[..., described], y
    return DiscreteCall(model, start, *signals, dtype, watched, owners.roles == "true_input")


def with_merged_levels(call: DiscreteCall, given: Problem) -> DiscreteCall:
    """The call in which a `true_input`'s unknown level includes its sensor's offset or drift.

    The measured input shows only their sum. After this change of coordinates it shows a state, and
    the offset acts on the system alone. The start is unchanged, since neither state has a prior.
    """
    if given.state is not None:
        return call
    layout = Augmentation.of(given.system, given.noise)
    unknown = [
        place
        for place in term_places(given, layout)
        if isinstance(place.term, Drift) or place.state in layout.offsets
    ]
    levels = {place.channel: place.state for place in unknown if place.role == "true_input"}
    offsets = [term for term in unknown if term.role == "input_terms" and term.channel in levels]
    if not offsets:
        return call
    identity, change = np.eye(layout.size), np.zeros((layout.size, layout.size))
    for place in offsets:
        change[levels[place.channel], place.state] = 1
    A, C = (xp.matmul(M, identity - change) for M in (call.model.A, call.model.C))
    A, G = (xp.matmul(identity + change, M) for M in (A, call.model.G))
    model = call.model._replace(A=A, C=C, G=G)
    watched = np.setdiff1d(call.watched, [place.state for place in offsets])
    return call._replace(model=model, watched=watched)


def term_places(given: Problem, layout: Augmentation) -> list[TermPlace]:
    """Every channel of every term, in the order of their states."""
    terms = [
        term
        for role in TERM_LISTS
        for term in getattr(given.noise, role)
        for _ in term.channels or range(layout.m if role == "output_terms" else layout.r)
    ]
    return [TermPlace(*place, term) for place, term in zip(layout.places, terms, strict=True)]


def constant_parts(
    given: Problem, layout: Augmentation, samples: np.ndarray
) -> dict[str, np.ndarray]:
    """For each list of terms, the matrix that takes a discrete model's state to their level.

    The level of a ramp is its value at sample 0, so the matrix then has an entry for each sample.
    """
    levels = {role: np.zeros_like(layout.sums(role)) for role in TERM_LISTS}
    for place in term_places(given, layout):
        value = np.zeros(layout.sums(place.role).shape)
        value[place.channel, place.state] = isinstance(place.term, Offset | Drift)
        if isinstance(place.term, Drift) and place.term.order == 2:  # The next state is the slope.
            value = value - samples[:, None, None] * np.roll(value, 1, axis=1)
        levels[place.role] = levels[place.role] + value
    return levels


def full_model(problem: Problem) -> Model:
    """The matrices of a call without terms. NumPy works in float64, and rounds once at the end."""
    return resolve(problem.system, problem.random_noise, float if on_host() else problem.y.dtype)


def state_owners(layout: Augmentation) -> StateOwners:
    """The term that each state of this larger model belongs to."""
    roles, channels = np.full(layout.size, "", object), np.full(layout.size, -1)
    for role, channel, first in layout.places:
        roles[first:], channels[first:] = role, channel
    return StateOwners(roles, channels)


def with_feedback(model: Model, gain: np.ndarray) -> Model:
    """The model whose input is the new input plus `gain @ state`."""
    return model._replace(A=model.A + model.B @ gain, C=model.C + model.D @ gain)


def intervals(timeline: Timeline, length: int, next_step: Numbers | None = None) -> Numbers:
    """The interval that ends at each sample, and then one more. Invalid stamps give NaN."""
    module = array_module(timeline.steps, timeline.valid, next_step)  # An even grid stays known.
    known = module.asarray(timeline.steps)
    steps = known[np.minimum(np.arange(length + 1), len(known) - 1)]
    if next_step is not None:
        steps = module.append(steps[:-1], next_step)
    return module.where(timeline.valid, steps, np.nan)


def sampled(model: Model, steps: Numbers, hold: str) -> Model:
    """The exact discrete model of a continuous one, for the intervals that `intervals` gives.

    Its state is `x[k] - B1 u[k]`, where `B1 u[k]` is what interpolating towards `u[k]` has added
    to `x[k]`. With a zero-order hold `B1` is zero.
    """
    n, disturbed = model.A.shape[-1], bool(model.G.shape[-1])
    dynamics, known = model, concrete(steps[int(hold == "zero") :])
    is_constant = all(M.ndim == 2 for M in (model.A, model.B, model.G, model.disturbance))
    if is_constant and known is not None and (known == known[0]).all():
        steps = known[0]
    else:
        dynamics = entries(model, np.maximum(np.arange(len(steps)) - 1, 0))
    # With the state as its output, the sampled system has B1 as its feedthrough.
    system = ContinuousStateSpace.unchecked(
        A=dynamics.A,
        B=dynamics.B,
        C=xp.eye(n, dtype=model.A.dtype),
        G=dynamics.G if disturbed else None,
    )
    zero = xp.zeros((), model.A.dtype)
    noise = Noise.unchecked(
        input=zero, output=zero, disturbance=dynamics.disturbance if disturbed else None
    )
    discrete, white = discretize(system, noise, steps, hold=hold)
    assert white is not None
    W = white.disturbance if disturbed else np.zeros((0, 0))
    matrices = (xp.asarray(M, model.A.dtype) for M in (discrete.A, discrete.B, discrete.D, W))
    A, B, B1, W = (M[1:] if M.ndim == 3 else M for M in matrices)
    G, H = np.eye(n, W.shape[-1]), np.zeros((model.C.shape[-2], W.shape[-1]))
    return changed(model, A=A, B=B, D=model.D + model.C @ B1, G=G, H=H, disturbance=W)


def _start(problem: Problem, model: Model, hold: str) -> Gaussian | FilterState:
    """What is known of the discrete model's first state."""
    if problem.state is None:
        # NumPy keeps the pattern of a constant prior known, even inside `jit`.
        with running_for(problem.prior):
            mean, cov, unknown = resolve_prior(problem.prior, model.A.shape[-1], problem.y.dtype)
        return Gaussian.unchecked(mean=mean, cov=marked(cov, unknown))
    state = problem.state.replace(backlog=None, lag=0, rivals=None)
    if problem.timeline is None:
        return state
    # The state at the first time stamp if the input there is zero, which is `x[0] - B1 u[0]`.
    model = entries(model, slice(1))
    m, r = model.D.shape[-2:]
    disturbed = bool(model.G.shape[-1])
    system = ContinuousStateSpace.unchecked(
        **{name: getattr(model, name) for name in ("ABCDG" if disturbed else "ABCD")}
    )
    noise = Noise.unchecked(
        input=np.zeros(()), output=np.ones(()), disturbance=model.disturbance if disturbed else None
    )
    parts = system, noise, np.zeros((1, r)), np.full((1, m), np.nan)
    system, noise, u, y = jax.tree.map(lambda leaf: cast(leaf, problem.y.dtype), parts)
    timeline = problem.timeline._replace(steps=problem.timeline.steps[:1])
    first = Problem(system, noise, None, state, u, y, timeline)
    found = estimate_records(first, Options("filter", hold))
    return Gaussian.unchecked(mean=xp.asarray(found.x)[0], cov=xp.asarray(found.x_cov)[0])
