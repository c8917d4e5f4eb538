"""Plain calls, whose bookkeeping is done in NumPy so that one compiled program serves them all.

That program has room for a fixed number of rows and records, and computes all that any call could
ask for. Only work that does not fit gets a program of its own, with just the passes that it needs.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from eivjax.continuous.clock import Timeline
from eivjax.discrete import tabulated
from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Passes, Records, Request
from eivjax.discrete.score import Derivatives, stage_gradient
from eivjax.discrete.stages import Stages
from eivjax.estimation.problem import Options, Problem, belief_of, sizes_of, stages_of
from eivjax.model.noise import Noise
from eivjax.model.resolved import Model, resolve
from eivjax.numerics.batching import on_one_cpu
from eivjax.numerics.compilation import frugal_jit, is_plain_call
from eivjax.numerics.literals import empty_rows, literal

T = TypeVar("T")

_ROWS, _RECORDS, _MOST_CALLS = 12_288, 64, 16  # the room of the common program, and its patience
_INTERVALS = 256  # discretised at a time


def suits(problem: Problem, options: Options) -> bool:
    """Whether a call can be driven from here."""
    batches = problem.batches()
    own_models = math.prod(np.broadcast_shapes(batches["state"], batches["timeline"]))
    usual = options.method in ("auto", "sequential") and not (options.lag or options.steady)
    usual &= isinstance(problem.noise, Noise) and math.prod(problem.batch) > 0
    placed = (signal.sharding for signal in problem[4:6] if not isinstance(signal, np.ndarray))
    usual &= is_plain_call(problem) and not any(isinstance(own, NamedSharding) for own in placed)
    return usual and own_models <= _RECORDS and on_one_cpu()


def passes(problem: Problem, model: Model, request: Request, hold: str) -> Passes:
    """The results in NumPy, for the records along one axis."""
    return _joined([_run(part, model, request, hold) for part in _by_model(problem)])


def gradients(problem: Problem, model: Model, hold: str) -> tuple[Passes, tuple, tuple]:
    """Also the gradients by (system, noise, prior) of the summed log-likelihood and cost."""
    request = Request(sizes_of(model, problem.timeline), noise=True, rows=True)
    results, sums = [], []
    for part in _by_model(problem):
        results.append(result := _run(part, model, request, hold))
        of_cost, of_norm = result.of_cost, result.of_norm
        assert of_cost and of_norm

        def both(cost: Array, norm: Array | int) -> Array:
            return literal(np.stack([cost + norm, -2 * cost]))

        stages = stage_gradient(both(of_cost.stages.sum(0), of_norm.stages.sum(0)), request.sizes)
        cov = both(of_cost.start.T @ of_cost.start, -of_norm.start.sum(0)) / 2
        start = both(of_cost.start.sum(0), 0), cov
        for timeline, piece in _pieces(model, part.timeline):
            own = jax.tree.map(lambda a, at=piece, own=timeline: _padded(a[:, at], 1, own), stages)
            sums.append(_pull_back(part[:3], timeline, own, start, hold))
            start = jax.tree.map(np.zeros_like, start)
    total = jax.tree.map(lambda *parts: sum(map(np.asarray, parts)), *sums)
    of_log_likelihood, by_cost = (jax.tree.map(lambda a, i=i: a[i], total) for i in (0, 1))
    return _joined(results), of_log_likelihood, by_cost


def _by_model(problem: Problem) -> Iterator[Problem]:
    """Records `(R, T, channels)` that share their stages and their start, in order."""
    batch, batches = problem.batch, problem.batches()
    u, y = (np.broadcast_to(a, batch + a.shape[-2:]) for a in map(np.asarray, problem[4:6]))
    if not (batches["state"] or batches["timeline"]):
        u, y = (a.reshape(math.prod(batch), *a.shape[-2:]) for a in (u, y))
        yield problem.with_data(u, y)
        return
    for index in np.ndindex(batch):

        def own(name: str, index: tuple[int, ...] = index) -> object:
            axes, tree = len(batches[name]), getattr(problem, name)
            return jax.tree.map(lambda a: np.broadcast_to(a, batch + a.shape[axes:])[index], tree)

        yield Problem._make(
            (*problem[:3], own("state"), u[index][None], y[index][None], own("timeline"))
        )


def _run(problem: Problem, model: Model, request: Request, hold: str) -> Passes:
    """Records of one model, as many at a time as there is room for."""
    count, length, _ = problem.y.shape
    belief = jax.tree.map(np.asarray, belief_of(problem, request.sizes, problem.y.dtype, np))
    stages = _stages(model, problem.timeline, hold)
    rows, records, program = _ROWS, _RECORDS, Request(request.sizes, *_EVERYTHING)
    if length > _ROWS or count > _MOST_CALLS * min(_RECORDS, _ROWS // length):
        rows, records, program = _rounded_up(count * length), _rounded_up(count), request
    room, results = min(records, rows // length), []
    longest = rows if rows == _ROWS else _rounded_up(length)
    for first in range(0, count, room):
        u, y = (signal[first : first + room] for signal in problem[4:6])
        used = np.full(records, length, np.uint32)
        if len(y) > 1 and not request.estimates:
            used[: len(y)] = tabulated.unpadded_lengths(u, y, np)
        same = all((np.isnan(a[1:]) == np.isnan(a[:1])).all() for a in (u, y) if len(a) > 1)
        numbers = np.array([len(y), length, len(stages.noise), len(y) if same else 1], np.uint32)
        wanted = np.bool_(request.returns), request.least_left(y.dtype)
        extent = tabulated.Extent._make([*numbers[:2], used, *numbers[2:], *wanted])
        given = Records(
            Stages(*(_with_room(a, 2 if len(a) <= 2 else longest) for a in stages)),
            Belief(literal(np.tile(belief.coordinates, (records, 1))), belief.uncertainty),
            *(_with_room(a.reshape(len(a) * length, a.shape[2]), rows) for a in (u, y)),
        )
        result = jax.tree.map(
            np.asarray, _wanted(_program(given, extent, program, longest), request)
        )
        result = tabulated.unflatten(result, len(y), length, len(stages.noise))
        shared = jax.tree.map(lambda a: np.broadcast_to(a[:1], a.shape), result.of_norm)
        result = result._replace(of_norm=shared) if same else result
        # A view would keep the whole room alive.
        results.append(jax.tree.map(np.array, result) if rows == _ROWS else result)
    return _joined(results)


_EVERYTHING = [True] * len(Request._fields[1:])
_program = frugal_jit("request", "longest", is_small=lambda *_: False)(tabulated.run_flat)


def _wanted(result: Passes, request: Request) -> Passes:
    def derivatives(given: Derivatives | None) -> Derivatives | None:
        wanted = given if request.differentiates else None
        return wanted and wanted._replace(data=wanted.data if request.data else None)

    rows = result.means, result.covs if request.covariances else None, result.innovations
    rows = rows if request.estimates else (None, None, None)
    return Passes._make([*rows, *result[3:7], *map(derivatives, result[7:])])


def _stages(model: Model, timeline: Timeline | None, hold: str) -> Stages:
    if timeline is None:
        return stages_of(model, None, hold, np)
    pieces = [(_discretise(model, part, hold), at) for part, at in _pieces(model, timeline)]
    return _joined(
        [
            Stages._make(np.asarray(a)[: at.stop and at.stop - at.start] for a in s)
            for s, at in pieces
        ]
    )


def _pieces(model: Model, timeline: Timeline | None) -> Iterator[tuple[Timeline | None, slice]]:
    """Timelines of one length, and which stages each gives. A model that varies stays whole."""
    if timeline is None or timeline.earlier_dynamics or any(M.ndim == 3 for M in model):
        yield timeline, slice(None)
        return
    steps = np.asarray(timeline.steps)
    for first in range(0, len(steps), _INTERVALS):
        own = steps[first : first + _INTERVALS]
        piece = timeline._replace(steps=literal(np.pad(own, (0, _INTERVALS - len(own)))))
        yield piece, slice(first, first + len(own))


_discretise = frugal_jit("hold", is_small=lambda *_: False)(stages_of)


@frugal_jit("hold", is_small=lambda _, timeline, *__: timeline is None)
def _pull_back(
    parts: tuple, timeline: Timeline | None, stages: Stages, start: tuple, hold: str
) -> tuple:
    """Two gradients by the stages and by the start's mean and covariance, as ones by the parts."""

    def lowered(system: object, noise: object, prior: object) -> tuple[Stages, tuple[Array, Array]]:
        dtype, problem = stages.noise.dtype, Problem._make((system, noise, prior, *[None] * 4))
        model = resolve(problem.system, problem.random_noise, dtype)
        belief = belief_of(problem, sizes_of(model, timeline), dtype)
        rows, noise = stages_of(model, timeline, hold)
        return Stages(rows[:, : stages.rows.shape[2]], noise), (belief[0], belief.uncertainty.cov)

    pull: Callable[[tuple], tuple] = jax.vjp(lowered, *parts)[1]
    return jax.lax.map(pull, (stages, start))


def _padded(array: np.ndarray, axis: int, timeline: Timeline | None) -> np.ndarray:
    """With zeros for the stages that only fill a piece up."""
    missing = 0 if timeline is None else max(len(timeline.steps) - array.shape[axis], 0)
    return (
        np.pad(array, [(0, missing * (i == axis)) for i in range(array.ndim)]) if missing else array
    )


def _with_room(array: Array, rows: int) -> Array:
    """A copy with this many rows. The added ones are never read, and so never touched."""
    room = empty_rows((rows, *array.shape[1:]), array.dtype)
    room[: len(array)] = array
    return literal(room)


def _rounded_up(size: int) -> int:
    """To one of four sizes in each octave, so that similar work shares a program."""
    step = 1 << max(size.bit_length() - 3, 0)
    return -(-size // step) * step


def _joined(parts: list[T]) -> T:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)
