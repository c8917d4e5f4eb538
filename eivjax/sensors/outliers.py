"""Find the outliers of a whole record.

A rejected measurement is treated as missing. Rejecting one lowers the least-squares cost by the
square of its fault score, and is worth it if that exceeds `THRESHOLD^2`. Each round rejects the
worst suspect of every stretch of high scores. When none is left, those that agree with the rest
after all are taken back.

The system alone often cannot tell a bad input from a bad output, or two faults from one. So the
search also asks each signal's own neighbours: a value that stands out from them is easier to
reject, unless the other measurements put it there too. And while the search lasts, a rejected
value is replaced by what its neighbours say, so that the gap hides no further fault.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from eivjax.estimation.arguments import prepare
from eivjax.estimation.program import Options, Problem, estimate_records, fault_records
from eivjax.model.noise import Noise, joint_covariance
from eivjax.model.systems import System
from eivjax.numerics.compilation import is_plain_call
from eivjax.sensors.arrays import Numbers, array_module, each_record, joined
from eivjax.sensors.augmentation import Initial, without_terms
from eivjax.sensors.screening import Screening, Stretches, screen, spread_of

THRESHOLD = 3.7  # standard deviations; a clean value exceeds it once in 4,600

_MOST_ROUNDS = 100
_MOST_REVIEWS = 4


class _Search(NamedTuple):
    rejected: Numbers  # (T, r + m)
    replaced: Numbers  # those rejected for which their neighbours stand in
    reviews: Numbers  # how often rejections have been taken back
    rounds: Numbers
    changed: Numbers


class _Evidence(NamedTuple):
    """Squared standard scores against the estimate from all the other measurements."""

    measured: Numbers  # of the measurement, rejected or not; NaN if nothing else determines it
    neighbours: Numbers  # of what its neighbours say
    used: Numbers  # of whichever of the two is in use


def outlier_weights(
    system: System,
    noise: Noise,
    u: ArrayLike | None,
    y: ArrayLike,
    *,
    initial: Initial = None,
    t: ArrayLike | None = None,
    hold: str = "zero",
    rescale: bool = False,
) -> tuple[Numbers, Numbers]:
    """The weights of `u` and `y`, `(..., T, k)` in time order: 0 if rejected, and else 1.

    With `rescale`, each channel's scores are held against their own spread, so the noise may be a
    rough guess, or one that the outliers have inflated.
    """
    options = Options("smooth", hold)
    layout, problem = without_terms(prepare(system, noise, u, y, initial, t, options)[0])
    rejected = find_outliers(problem, options, rescale)
    weights, r = (~rejected).astype(problem.y.dtype), problem.u.shape[-1]
    return layout.by_channel(weights[..., :r], weights[..., r:])


def find_outliers(problem: Problem, options: Options, rescale: bool = False) -> Numbers:
    """Which of the measurements `(..., T, r + m)` of a model without terms to leave out."""
    if array_module(problem) is not np:
        problem = jax.lax.stop_gradient(problem)
    options = Options("smooth", options.hold, options.method)
    with (
        np.errstate(all="ignore"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
    ):
        return each_record(functools.partial(_search, options=options, rescale=rescale), problem)


def with_gaps(problem: Problem, rejected: Numbers) -> Problem:
    """The same call with NaN for these measurements; any further outputs stay as they are."""
    xp, r = array_module(problem.u, problem.y, rejected), problem.u.shape[-1]
    further = np.zeros((rejected.shape[-2], r + problem.y.shape[-1] - rejected.shape[-1]), bool)
    rejected = joined([rejected, further], -1, xp)
    u, y = (
        xp.where(mask, np.nan, xp.broadcast_to(xp.asarray(signal), mask.shape))
        for mask, signal in ((rejected[..., :r], problem.u), (rejected[..., r:], problem.y))
    )
    return problem._replace(u=u, y=y)


def measurement_cov(problem: Problem, xp: ModuleType) -> Numbers:
    """The joint covariance of one sample's noise, with a time axis if it varies."""
    noise, sizes = problem.random_noise, (problem.u.shape[-1], problem.y.shape[-1])
    blocks = noise.input, noise.output, 0 if noise.cross is None else noise.cross
    Vu, Vy, Vyu = (xp.asarray(block, problem.y.dtype) for block in blocks)
    return joint_covariance(Vu, Vy, Vyu, *sizes, xp)


def may_be_rejected(V: Numbers, inputs: int, xp: ModuleType) -> Numbers:
    """All but the exact inputs, which are commands and no measurements."""
    return (xp.diagonal(V, axis1=-2, axis2=-1) > 0) | (np.arange(V.shape[-1]) >= inputs)


def _search(problem: Problem, options: Options, rescale: bool) -> Numbers:
    xp = np if is_plain_call(problem) else jnp
    measured = xp.concatenate([xp.asarray(problem.u), xp.asarray(problem.y)], -1)
    doubtful = may_be_rejected(measurement_cov(problem, xp), problem.u.shape[-1], xp)
    doubtful = doubtful & ~xp.isnan(measured)
    looks = screen(measured, xp)

    def one_round(search: _Search) -> _Search:
        evidence = _evidence(problem, options, measured, looks, search, rescale, xp)
        gain = _gain(evidence, looks, xp)
        blame = (
            evidence.used + xp.minimum(looks.oddness, 200) - xp.minimum(evidence.neighbours, 200)
        )
        suspect = xp.where(
            search.replaced, evidence.used > THRESHOLD**2, ~search.rejected & (gain > 0)
        )
        wild = looks.wild & doubtful & ~search.rejected
        new = _worst(suspect & doubtful, evidence.used, blame, wild, xp)
        undetermined = xp.isnan(evidence.measured)
        back = search.rejected & xp.where(undetermined, ~looks.wild, gain < 0)
        back = back & ~new.any() & (search.reviews < _MOST_REVIEWS)
        stands_in = new & ~search.rejected & ~wild & ~xp.isnan(looks.expected)
        return _Search(
            rejected=search.rejected & ~back | new,
            replaced=search.replaced & ~back & ~new | stands_in,
            reviews=search.reviews + back.any(),
            rounds=search.rounds + 1,
            changed=(new | back).any(),
        )

    def unfinished(search: _Search) -> Numbers:
        return search.changed & (search.rounds < _MOST_ROUNDS)

    none, zero = xp.zeros(measured.shape, bool), xp.zeros((), np.int32)
    search = _Search(xp.isinf(measured) & doubtful, none, zero, zero, xp.ones((), bool))
    if xp is jnp:
        return jax.lax.while_loop(unfinished, one_round, search).rejected
    while unfinished(search):
        search = one_round(search)
    return search.rejected


def _evidence(
    problem: Problem,
    options: Options,
    measured: Numbers,
    looks: Screening,
    search: _Search,
    rescale: bool,
    xp: ModuleType,
) -> _Evidence:
    """Smooth with the present rejections, and take each value's own share back out."""
    r, V = problem.u.shape[-1], measurement_cov(problem, xp)
    own = xp.diagonal(V, axis1=-2, axis2=-1)
    used = xp.where(search.replaced, looks.expected, xp.where(search.rejected, np.nan, measured))
    problem = problem._replace(u=used[:, :r], y=used[:, r:])
    if xp is jnp or search.replaced.any():
        apart = search.replaced[:, :, None] | search.replaced[:, None, :]
        V = xp.where(apart, xp.diag(looks.spread**2), V)
        blocks = {"input": V[:, :r, :r], "output": V[:, r:, r:], "cross": V[:, r:, :r]}
        problem = problem._replace(noise=Noise.unchecked(**vars(problem.noise) | blocks))

    rows = estimate_records(problem, options)
    estimate = xp.concatenate([xp.asarray(rows.u), xp.asarray(rows.y)], -1)
    errors = [xp.diagonal(xp.asarray(P), axis1=1, axis2=2) for P in (rows.u_cov, rows.y_cov)]
    error, variance = xp.maximum(xp.concatenate(errors, -1), 0), xp.diagonal(V, axis1=-2, axis2=-1)
    checked = xp.maximum(1 - error / variance, 100 * np.finfo(used.dtype).eps)
    others = xp.where(xp.isnan(used), estimate, used - (used - estimate) / checked)
    error = xp.where(xp.isnan(used), error, error / checked)

    sizes = _fault_sizes(problem, options, xp)
    unit = spread_of(xp.where(search.rejected, 0, sizes), xp) if rescale else 1
    scores = xp.nan_to_num((sizes / unit) ** 2)
    left_out = xp.where(xp.isinf(error), np.nan, (measured - others) ** 2 / (own + error) / unit**2)
    neighbours = (looks.expected - others) ** 2 / (looks.spread**2 + error * unit**2)
    return _Evidence(
        measured=xp.where(search.rejected, left_out, scores),
        neighbours=xp.where(xp.isnan(neighbours), looks.oddness, neighbours),
        used=scores,
    )


def _fault_sizes(problem: Problem, options: Options, xp: ModuleType) -> Numbers:
    u, y, _ = fault_records(problem, options._replace(task="likelihood"))
    return xp.nan_to_num(xp.abs(xp.concatenate([xp.asarray(u), xp.asarray(y)], -1)))


def _gain(evidence: _Evidence, looks: Screening, xp: ModuleType) -> Numbers:
    """How much better each measurement is explained as an outlier than as a true value.

    Standing out from its neighbours counts for little, as a true pulse does that too. It counts
    for almost enough in a channel where the other measurements mostly deny such values.
    """
    limit = THRESHOLD**2
    denial = xp.clip(xp.nan_to_num(evidence.measured) - evidence.neighbours, -limit, limit)
    is_spiky = xp.where(looks.oddness > limit, denial, 0).sum(0) > limit
    oddness = xp.minimum(looks.oddness, xp.where(is_spiky, limit - 1, 4).astype(denial.dtype))
    return evidence.measured + oddness - xp.minimum(evidence.neighbours, limit) - limit


def _worst(
    suspect: Numbers, scores: Numbers, blame: Numbers, wild: Numbers, xp: ModuleType
) -> Numbers:
    """One suspect from each stretch of high scores, since a fault raises those around it.

    The highest come first: their stretches hide the others. A stretch with values far outside their
    signal's range loses all of those, for a run of them agree with each other.
    """
    top = xp.where(suspect, scores, 0).max()
    suspect = suspect & (scores >= top / 4)
    high = (suspect | wild | (scores > xp.maximum(top / 16, 4))).any(-1)
    stretches = Stretches.of(high, xp.any(scores > 0, -1), xp)
    blamed = stretches.largest(xp.where(suspect, blame, -np.inf), xp) & suspect
    return xp.where(stretches.holding(wild, xp), wild & stretches.holding(suspect, xp), blamed)
