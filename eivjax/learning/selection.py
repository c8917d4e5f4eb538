"""Choose the terms of a noise, one step at a time, for as long as a step is worth its price.

An unknown start enters the likelihood with a flat measure, which has units. So models are compared
by the likelihood of the rest of a record given its first rows: those determine every unknown, and
the measure cancels. The price is Schwarz's for each free value, and a fixed one for each unknown.

With no prior on the true input, the likelihood never looks at the measured input itself. It would
gladly explain a disturbed output by an input error many times the size of the whole input. So a
step is also refused if the error that it finds cannot be a part of what the sensor gave.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.estimation.program import score_records
from eivjax.learning.backend import Array, trial_arithmetic
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.procedure import Settings
from eivjax.learning.report.residuals import p_values
from eivjax.learning.search import maximise
from eivjax.learning.search.start import best_outset
from eivjax.model.terms import Coloured, Drift, Offset, Term
from eivjax.sensors.readout import read_means

Terms = dict[str, tuple[Term, ...]]

_HIGHEST_ORDER = {"input_terms": 4, "output_terms": 4, "true_input": 6}
_PRICE_OF_AN_UNKNOWN = 2.0
_TIE = 0.1  # in log-likelihood; of two equal explanations the first stays
_WHITE = 0.01  # innovations with no smaller p-value call for no further error term
_TOO_LARGE = 2.0  # the variance of an error over that of the measured signal


class Shape(NamedTuple):
    """The terms of one channel, or one given `Coloured` whose order is open."""

    role: str
    channels: tuple[int, ...] | None
    given: int | None = None  # that term's place in its list
    order: int | None = None  # of the `Coloured`
    trend: int | None = None  # 0 for an `Offset`, or the order of a `Drift`


class Candidate(NamedTuple):
    """A fitted choice."""

    shapes: tuple[Shape, ...]
    objective: Objective
    point: Array
    merit: float


def is_open(term: Term) -> bool:
    """Whether its order is still to be chosen."""
    return isinstance(term, Coloured) and term.order is None


@trial_arithmetic()
def choose_terms(
    objective: Objective, given: Terms, automatic: list[str], settings: Settings
) -> tuple[Objective, Array]:
    """The objective with terms in the `automatic` lists, and good points to start it from."""
    r, m = objective.records.u.shape[-1], objective.records.y.shape[-1]
    shapes = [
        Shape(role, None, i, 1)
        for role, listed in given.items()
        for i, term in enumerate(listed)
        if is_open(term)
    ]
    for role, width in (("output_terms", m), ("input_terms", r)):
        shapes += [Shape(role, (channel,)) for channel in range(width) if role in automatic]

    def fitted(shapes: tuple[Shape, ...], earlier: Candidate | None) -> Candidate:
        return _fitted(objective, given, shapes, earlier, settings)

    def improve(best: Candidate, first: int) -> Candidate:
        seen = {best.shapes}
        while True:
            old, is_white = best, _is_white(best)
            steps = [
                (i, shape)
                for i in range(first, len(old.shapes))
                for shape in _neighbours(
                    old.shapes[i], is_white, not (is_white or _hides_offset(old, given, i))
                )
            ]
            # Offsets go first. They are quick to try, and a colour would be spent on mimicking one.
            offsets = [(i, own) for i, own in steps if own.trend == 0 != old.shapes[i].trend]
            for group in (offsets, steps):
                for i, shape in group if best is old else ():
                    trial = (*old.shapes[:i], shape, *old.shapes[i + 1 :])
                    if trial not in seen:
                        seen.add(trial)
                        new = fitted(trial, old)
                        is_better = new.merit > best.merit + _TIE
                        best = new if is_better and _fits_in_input(new, shape) else best
            if best is old:
                return best

    best = improve(fitted(tuple(shapes), None), 0)
    # A true input with a prior and one without have no common measure at all. So priors are
    # compared with each other, and a white one, which says nothing of the shape, is dropped.
    if "true_input" in automatic and r:
        least = 0 if objective.records.timeline is None else 1
        priors = tuple(Shape("true_input", (channel,), order=least) for channel in range(r))
        best = improve(fitted(best.shapes + priors, best), len(best.shapes))
        kept = tuple(own for own in best.shapes if (own.order, own.trend) != (0, None))
        best = best if kept == best.shapes else fitted(kept, best)
    return best.objective, np.vstack([best.point, best.objective.parameters.first_points])


def _neighbours(shape: Shape, is_white: bool, tries_trends: bool) -> Iterator[Shape]:
    """The shapes that one step reaches: a higher order, another trend, or one term fewer."""
    order, is_prior = shape.order or 0, shape.role == "true_input"
    if is_prior or not is_white or shape.given is not None:
        higher = range(order + 1, min(order + 2, _HIGHEST_ORDER[shape.role]) + 1)
        yield from (shape._replace(order=new) for new in higher)
    if shape.given is not None:
        return
    if is_prior or tries_trends or shape.trend:
        yield from (shape._replace(trend=new) for new in (0, 1))
    if is_prior:
        yield from (shape._replace(order=None, trend=new) for new in (1, 2))
    if shape.trend is not None and (shape.order is not None or not is_prior):
        yield shape._replace(trend=None)
    if order > 1 or order and not is_prior:
        yield shape._replace(order=order - 1 or None)


def _hides_offset(old: Candidate, given: Terms, place: int) -> bool:
    """Whether a constant added to an error would leave no trace, as in an integrator's output.

    A trend is then not tried. Its unknown start would make every evaluation slow, and a `Coloured`
    comes as near to a drift as the data can tell.
    """
    own = old.shapes[place]
    if own.role == "true_input" or own.given is not None or own.trend is not None:
        return False
    shapes = (*old.shapes[:place], own._replace(trend=0), *old.shapes[place + 1 :])
    before, after = (
        np.sum(objective.smooth(old.point).final.belief.uncertainty.unknown, axis=-1)
        for objective in (old.objective, _with_terms(old.objective, given, shapes))
    )
    return bool((after > before).all())


def _is_white(candidate: Candidate) -> bool:
    tests = p_values(np.asarray(candidate.objective.smooth(candidate.point).innovations))
    return min(tests["offset"].min(), tests["colour"].min()) > _WHITE


def _fits_in_input(candidate: Candidate, changed: Shape) -> bool:
    """Whether a chosen input error varies no more than its signal, in level and from row to row."""
    if changed.role != "input_terms" or changed.given is not None or changed.channels is None:
        return True
    objective, (channel,) = candidate.objective, changed.channels
    larger = objective.smooth(candidate.point)
    bias = read_means(objective.augmentation, larger.u, larger.y, larger.x, np)["u_bias"]
    if bias is None:
        return True
    levels = np.stack(np.broadcast_arrays(bias[..., channel], objective.records.u[..., channel]))
    for both in (levels, np.diff(levels)):
        error, whole = both[:, np.isfinite(both).all(0)]
        if error.size and error.var() > _TOO_LARGE * whole.var() > 0:
            return False
    return True


def _terms(given: Terms, shapes: tuple[Shape, ...]) -> Terms:
    terms = {role: list(listed) for role, listed in given.items()}
    for role, channels, place, order, trend in shapes:
        if place is not None:
            terms[role][place] = terms[role][place].replace(order=order)
            continue
        if trend is not None:
            unknown = Drift(order=trend, channels=channels) if trend else Offset(channels=channels)
            terms[role].append(unknown)
        if order is not None:
            terms[role].append(Coloured(order=order, channels=channels))
    return {role: tuple(listed) for role, listed in terms.items()}


def _with_terms(objective: Objective, given: Terms, shapes: tuple[Shape, ...]) -> Objective:
    assert isinstance(objective.parameters, NoiseParameters)
    parameters = objective.parameters.with_terms(_terms(given, shapes))
    objective = dataclasses.replace(objective, parameters=parameters)
    objective.augmentation.model(*parameters.outline_model())  # for its checks
    return objective


def _fitted(
    objective: Objective,
    given: Terms,
    shapes: tuple[Shape, ...],
    earlier: Candidate | None,
    settings: Settings,
) -> Candidate:
    objective = _with_terms(objective, given, shapes)
    assert isinstance(parameters := objective.parameters, NoiseParameters)
    point: Array = np.zeros(0)
    if parameters.names:
        landscape = objective.landscape()._replace(report=settings.report)
        starts, sketch = _starts(parameters, earlier), objective.sketch()
        outset, _ = best_outset(landscape, starts, parameters.layout, sketch)
        # Climbed from a sketch's maximum, it is near enough for a choice, and a step is dear.
        is_near = sketch is not None and len(starts) > 1
        point = outset.point if is_near else maximise(landscape, outset, settings.max_steps).point
    problem, samples = objective.problem_at(point), objective.records.samples()
    head = objective.measurements.without(np.zeros((), bool), ~_first_rows(objective))
    model = objective.model(parameters.entries(point))
    first_rows = objective.problem(objective.larger(model), head)
    whole, first = (
        np.sum(score_records(own, objective.options)[0]) for own in (problem, first_rows)
    )
    unknowns = sum(max(own.trend, 1) for own in shapes if own.trend is not None)
    price = len(point) * np.log(max(samples, 1)) / 2 + _PRICE_OF_AN_UNKNOWN * unknowns
    return Candidate(shapes, objective, point, np.nan_to_num(whole - first - price, nan=-np.inf))


def _first_rows(objective: Objective) -> np.ndarray:
    """Enough of each record, `(..., T, 1)`, for the unknown starts of any candidate."""
    (u, y, _), n = objective.records, objective.augmentation.n
    seen = ~np.isnan(y)
    total = seen.sum(-2, keepdims=True)
    needed = np.minimum(np.maximum(n + 3 * (u.shape[-1] + y.shape[-1]), total // 50), total // 2)
    return (np.cumsum(seen, -2) - seen < needed).any(-1, keepdims=True)


def _starts(parameters: NoiseParameters, earlier: Candidate | None) -> Array:
    """The usual starts, but coefficients of an unchanged order stay where they were."""
    starts = np.array(parameters.first_points)
    if earlier is None:
        return starts
    assert isinstance(earlier.objective.parameters, NoiseParameters)
    known = {
        (own.role, own.channel): earlier.point[where]
        for own, where in earlier.objective.parameters.coefficient_places()
    }
    warm, is_new, is_searched = starts[0].copy(), False, True
    for own, where in parameters.coefficient_places():
        angles = known.get((own.role, own.channel), np.zeros(0))
        warm[where] = np.append(angles, np.full(own.order, np.pi / 2))[: own.order]
        if len(angles) == own.order:
            starts[:, where] = angles
        is_new |= len(angles) != own.order
        is_searched &= len(angles) >= min(own.order, 2)
    # The starts differ only in the first two coefficients. Once those are known, one more will do.
    starts = starts[-2:-1] if is_searched else starts
    return np.vstack([warm, starts]) if is_new else warm[None]
