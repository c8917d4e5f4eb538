"""Find the outliers of whole records, by the search of `hypotheses`.

A rejected measurement is then treated as missing, so every result comes from the ordinary
estimators. The search only decides which measurements they get.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np

from eivjax.estimation.program import Options, Problem, estimate_records, fault_records
from eivjax.model.noise import Noise, joint_covariance
from eivjax.model.resolved import resolve_prior
from eivjax.model.results import FilterState, Hypotheses
from eivjax.numerics.compilation import trial_arithmetic
from eivjax.sensors import loops
from eivjax.sensors.arrays import Numbers, array_module, joined
from eivjax.sensors.fault_model import FaultModel, StateLayout, fault_model
from eivjax.sensors.hypotheses import Decisions, advance, first_hypotheses
from eivjax.sensors.screening import gross_errors, repeats, spread_of


@trial_arithmetic()
def find_outliers(
    problem: Problem, options: Options, rescale: bool = False, outputs: int | None = None
) -> Numbers:
    """Which measurements `(..., T, r + outputs)` of a model without terms to leave out."""
    xp, batch = loops.back_end(problem), problem.batch
    outputs = problem.y.shape[-1] if outputs is None else outputs
    problem = loops.with_one_batch_axis(without_derivatives(problem), xp)
    if rescale:
        problem = _with_rescaled_noise(problem, options, xp)
    start = starting_hypotheses(problem, options, outputs, xp)
    decisions = search(problem, options.hold, start, xp)[1]
    return loops.with_batch(xp.moveaxis(_best_history(decisions, xp), 0, 1), batch)


def starting_hypotheses(
    problem: Problem, options: Options, outputs: int, xp: ModuleType
) -> Hypotheses:
    """Before the first sample of a call with one axis of records."""
    problem = without_derivatives(problem)
    n, (records, _, r) = problem.system.n_states, problem.u.shape
    if problem.state is None:
        prior = resolve_prior(problem.prior, n, problem.y.dtype, xp)
        mean, cov, unknown = (xp.broadcast_to(part, (records, *part.shape)) for part in prior)
    else:
        mean, cov = _resumed_state(problem, options, xp)
        unknown = xp.isinf(xp.diagonal(cov, axis1=-2, axis2=-1))
    return first_hypotheses(mean, cov, unknown, StateLayout(n, r, r + outputs), xp)


def search(
    problem: Problem, hold: str, hypotheses: Hypotheses, xp: ModuleType
) -> tuple[Hypotheses, Decisions]:
    """Advance the hypotheses through a call with one axis of records. Time leads the decisions."""
    problem, hypotheses = without_derivatives((problem, hypotheses))
    r, channels = problem.u.shape[-1], hypotheses.run.shape[-1]
    layout = StateLayout(problem.system.n_states, r, channels)
    model = fault_model(problem, hold, channels - r, xp)
    values = xp.moveaxis(xp.concatenate([problem.u, problem.y], -1)[..., :channels], 1, 0)
    if xp is np and len(values) <= loops.LONGEST_UNCOMPILED:
        steps = []
        for k, sample in enumerate(values):
            matrices = FaultModel._make(part[min(k, len(part) - 1)] for part in model)
            hypotheses, decided = advance(hypotheses, matrices, sample, layout, np)
            steps.append(decided)
        decisions = Decisions._make(map(np.stack, zip(*steps, strict=True)))
    else:
        hypotheses, decisions = loops.scan(
            _traced_advance, layout, None, hypotheses, (model, values), len(values), xp
        )
    # The search takes an infinite value as missing. In an exact input it stays, and is an error.
    deviation = loops.entries(model.deviation, np.arange(len(values)))
    infinite = xp.isinf(values)[:, :, None] & ((deviation > 0) | (np.arange(channels) >= r))
    return hypotheses, decisions._replace(rejected=decisions.rejected | infinite)


def with_gaps(problem: Problem, rejected: Numbers) -> Problem:
    """The same call with NaN for these measurements; any further outputs stay as they are."""
    xp, r = array_module(problem.u, problem.y, rejected), problem.u.shape[-1]
    further = np.zeros((rejected.shape[-2], r + problem.y.shape[-1] - rejected.shape[-1]), bool)
    rejected = joined([rejected, further], -1)
    u, y = (
        xp.where(mask, np.nan, xp.broadcast_to(xp.asarray(signal), mask.shape))
        for mask, signal in ((rejected[..., :r], problem.u), (rejected[..., r:], problem.y))
    )
    return problem._replace(u=u, y=y)


def measurement_cov(problem: Problem) -> Numbers:
    """The joint covariance of one sample's noise, with a time axis if it varies."""
    noise, sizes = problem.random_noise, (problem.u.shape[-1], problem.y.shape[-1])
    xp = array_module(noise)
    blocks = noise.input, noise.output, 0 if noise.cross is None else noise.cross
    Vu, Vy, Vyu = (xp.asarray(block, problem.y.dtype) for block in blocks)
    return joint_covariance(Vu, Vy, Vyu, *sizes, xp)


def gross_outliers(problem: Problem) -> Numbers:
    """The measurements `(..., T, r + m)` that would ruin a first fit. Exact inputs are kept."""
    xp, r = loops.back_end(problem), problem.u.shape[-1]
    values = joined([xp.asarray(problem.u), xp.asarray(problem.y)], -1)
    variance = xp.diagonal(measurement_cov(problem), axis1=-2, axis2=-1)
    return (gross_errors(values) | xp.isinf(values)) & (
        (variance > 0) | (np.arange(values.shape[-1]) >= r)
    )


def without_derivatives(tree: loops.Tree) -> loops.Tree:
    """A decision has no derivative, so the search needs none."""
    return tree if array_module(tree) is np else jax.lax.stop_gradient(tree)


def _traced_advance(
    layout: StateLayout, _: None, hypotheses: Hypotheses, sample: tuple[FaultModel, Numbers]
) -> tuple[Hypotheses, Decisions]:
    return advance(hypotheses, *sample, layout, jnp)


def _best_history(decisions: Decisions, xp: ModuleType) -> Numbers:
    """Trace the last sample's best hypothesis back to the first, as Viterbi's algorithm does."""
    record = np.arange(decisions.parent.shape[1])

    def back(node: Numbers, sample: Decisions) -> tuple[Numbers, Numbers]:
        return sample.parent[record, node], sample.rejected[record, node]

    node: Numbers = np.zeros(len(record), decisions.parent.dtype)
    if xp is jnp:
        return jax.lax.scan(back, node, decisions, reverse=True)[1]
    rejected = np.empty_like(decisions.rejected[:, :, 0])
    for k in reversed(range(len(rejected))):
        node, rejected[k] = back(node, Decisions(decisions.parent[k], decisions.rejected[k]))
    return rejected


def _resumed_state(problem: Problem, options: Options, xp: ModuleType) -> tuple[Numbers, Numbers]:
    """The mean and covariance of `x` in an earlier filter's state, read from an empty sample."""
    state, timeline = problem.state, problem.timeline
    assert state is not None
    system, noise = jax.tree.map(
        lambda leaf: xp.asarray(leaf)[:1] if leaf.ndim == 3 else leaf,
        (loops.in_state_space(problem).system, problem.noise),
    )
    if timeline is not None:
        timeline = timeline._replace(steps=xp.zeros_like(timeline.steps[..., :1]))
    u, y = xp.zeros_like(problem.u[:, :1]), xp.full_like(problem.y[:, :1], np.nan)
    empty = Problem(
        system, noise, None, FilterState(state.belief, None, state.clock), u, y, timeline
    )
    estimate = estimate_records(empty, Options("filter", options.hold))
    return xp.asarray(estimate.x)[:, 0], xp.asarray(estimate.x_cov)[:, 0]


def _with_rescaled_noise(problem: Problem, options: Options, xp: ModuleType) -> Problem:
    """The noise of each channel scaled so that most of its fault scores are standard normal."""
    r, noise = problem.u.shape[-1], problem.random_noise
    screened = with_gaps(problem, gross_outliers(problem))
    scores = fault_records(screened, Options("likelihood", options.hold, options.method))[:2]
    sizes = abs(xp.concatenate([xp.asarray(part) for part in scores], -1))
    stuck = repeats(xp.concatenate([problem.u, problem.y], -1))
    scale = spread_of(xp.where(stuck, 0, sizes).reshape(-1, sizes.shape[-1]))
    overall = scale[r:].min()
    overall = xp.where(xp.isfinite(overall), overall, 1)
    scale = xp.where(xp.isfinite(scale), scale, overall)
    V = measurement_cov(problem) * scale[:, None] * scale
    blocks = {"input": V[..., :r, :r], "output": V[..., r:, r:], "cross": V[..., r:, :r]}
    if noise.disturbance is not None:
        blocks["disturbance"] = xp.asarray(noise.disturbance) * overall**2
    return problem._replace(noise=Noise.unchecked(**vars(noise) | blocks))
