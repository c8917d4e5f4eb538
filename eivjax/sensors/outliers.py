"""Find the outliers of whole records, by the search of `hypotheses`.

A rejected measurement is then treated as missing, so every result comes from the ordinary
estimators. The search only decides which measurements they get.
"""

import jax
import numpy as np
from jax import Array

from eivjax.estimation.program import Options, Problem, fault_records
from eivjax.model.noise import Noise, joint_covariance
from eivjax.numerics.backend import scan, xp
from eivjax.numerics.compilation import is_traced
from eivjax.sensors.arrays import (
    Numbers,
    array_module,
    joined,
    record_index,
    running_for,
    with_batch,
    with_one_batch_axis,
)
from eivjax.sensors.fault_model import StateLayout
from eivjax.sensors.hypotheses import Decisions, with_usual_input
from eivjax.sensors.screening import gross_errors, repeats, spread_of, usual_range
from eivjax.sensors.search import on_either_back_end, search, starting_hypotheses


def find_outliers(
    problem: Problem, options: Options, rescale: bool = False, outputs: int | None = None
) -> Numbers:
    """Which measurements `(..., T, r + outputs)` of a model without terms to leave out.

    With `rescale`, the noise may be a rough guess, or one that the outliers have inflated.
    """
    if is_traced(problem):  # Under a `grad` outside `jit`, this lets the search run in NumPy.
        problem = jax.lax.stop_gradient(problem)
    find = _rejected_with_rescaled_noise if rescale else _rejected
    return find(problem, options, problem.y.shape[-1] if outputs is None else outputs)


def with_gaps(problem: Problem, rejected: Numbers) -> Problem:
    """The same call with NaN for these measurements; any further outputs stay as they are."""
    xp, r = array_module(problem.u, problem.y, rejected), problem.u.shape[-1]
    further = np.zeros((rejected.shape[-2], r + problem.y.shape[-1] - rejected.shape[-1]), bool)
    rejected = joined([rejected, further], -1)
    u, y = (
        xp.where(mask, np.nan, xp.broadcast_to(xp.asarray(signal), mask.shape))
        for mask, signal in ((rejected[..., :r], problem.u), (rejected[..., r:], problem.y))
    )
    return problem.with_data(u, y)


def measurement_cov(problem: Problem) -> Numbers:
    """The joint covariance of one sample's noise, with a time axis if it varies."""
    noise, r, m = problem.random_noise, problem.u.shape[-1], problem.y.shape[-1]
    blocks, dtype = (noise.input, noise.output, noise.cross), problem.y.dtype
    with running_for(noise):
        Vu, Vy, Vyu = (xp.asarray(0 if block is None else block, dtype) for block in blocks)
        return joint_covariance(Vu, Vy, Vyu, r, m)


def gross_outliers(problem: Problem) -> Numbers:
    """The measurements `(..., T, r + m)` that would ruin a first fit. Exact inputs are kept."""
    xp, r = array_module(problem), problem.u.shape[-1]
    values = joined([xp.asarray(problem.u), xp.asarray(problem.y)], -1)
    variance = xp.diagonal(measurement_cov(problem), axis1=-2, axis2=-1)
    may_be_bad = (variance > 0) | (np.arange(values.shape[-1]) >= r)
    return (gross_errors(values) | xp.isinf(values)) & may_be_bad


@on_either_back_end
def _rejected(problem: Problem, options: Options, outputs: int) -> Array:
    flat = with_one_batch_axis(problem)
    n, r = flat.system.n_states, flat.u.shape[-1]
    first = starting_hypotheses(flat, options, outputs)
    first = with_usual_input(first, usual_range(flat.u), StateLayout(n, r, r + outputs))
    _, decisions = search(flat, options.hold, first)
    return with_batch(xp.moveaxis(_best_history(decisions), 0, 1), problem.batch)


def _best_history(decisions: Decisions) -> Array:
    """Trace the last sample's best hypothesis back to the first, as Viterbi's algorithm does."""
    record = record_index(decisions.parent[0])[:, 0]

    def back(history: Array, sample: Decisions) -> tuple[Array, Array]:
        return sample.parent[record, history], sample.rejected[record, history]

    best = xp.zeros(record.shape, decisions.parent.dtype)
    _, rejected = scan(back, best, decisions, reverse=True)
    return rejected


@on_either_back_end
def _rejected_with_rescaled_noise(problem: Problem, options: Options, outputs: int) -> Array:
    """The noise of each channel is scaled so that most of its fault scores are standard normal."""
    r, noise = problem.u.shape[-1], problem.random_noise
    screened = with_gaps(problem, gross_outliers(problem))
    of_u, of_y, _ = fault_records(screened, Options("likelihood", options.hold, options.method))
    sizes = abs(xp.concatenate([xp.asarray(of_u), xp.asarray(of_y)], -1))
    stuck = repeats(joined([problem.u, problem.y], -1))
    scale = spread_of(xp.where(stuck, 0, sizes).reshape(-1, sizes.shape[-1]))
    overall = scale[r:].min()
    overall = xp.where(xp.isfinite(overall), overall, 1)
    scale = xp.where(xp.isfinite(scale), scale, overall)
    V = measurement_cov(problem) * scale[:, None] * scale
    blocks = {"input": V[..., :r, :r], "output": V[..., r:, r:], "cross": V[..., r:, :r]}
    if noise.disturbance is not None:
        blocks["disturbance"] = noise.disturbance * overall**2
    rescaled = problem._replace(noise=Noise.unchecked(**vars(noise) | blocks))
    return _rejected(rescaled, options, outputs)
