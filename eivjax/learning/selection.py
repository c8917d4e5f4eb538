"""Choose the terms of a noise by stepwise selection on a penalised likelihood.

Each step adds or removes one term. The penalty is that of the BIC for each free value, and a fixed
one for each unknown initial value. A `Ranking` fits the candidates: in the frequency domain where
that holds, and otherwise by the exact likelihood.

With no prior on the true input, the likelihood does not test the measured input itself. It could
explain a disturbed output by an input error that is many times larger than the whole input. So a
step is also refused if the input error that it finds cannot be a part of the measured input.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eivjax.learning import periods
from eivjax.learning.arrays import Array, fitting
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.procedure import Settings
from eivjax.learning.ranking import ExactRanking, Ranking, SpectralRanking
from eivjax.learning.report.residuals import p_values
from eivjax.learning.spectral.transform import suits_frequency_domain
from eivjax.model.terms import Coloured, Cycle, Drift, Offset, Term

Terms = dict[str, tuple[Term, ...]]

_HIGHEST_ORDER = {"input_terms": 4, "output_terms": 4, "true_input": 6}
_MOST_CYCLES = 4  # in one channel
_PENALTY_OF_AN_UNKNOWN = 2.0
# A period is penalised as this many free values, since it is the best among thousands. That also
# excludes the peaks of a signal that is only nearly periodic, such as a movement by hand.
_VALUES_A_PERIOD = 6
_VALUES_A_RAMP = 2  # Otherwise a ramp would fit the slowest swing of a coloured noise.
_TIE = 0.1  # A candidate must gain this much log-likelihood to replace an earlier one.
_WHITE = 0.01  # Innovations with no smaller p-value need no further error term.
_CLEAR = 2.0  # in standard errors
_NEGLIGIBLE = 1e-9  # as a share of the measured signal's variance
_TOO_LARGE = 2.0  # the variance of an error over that of the measured signal


class TermStructure(NamedTuple):
    """The terms of one channel, or one given `Coloured` whose order is open."""

    role: str
    channels: tuple[int, ...] | None
    given: int | None = None  # that term's place in its list
    order: int | None = None  # of the `Coloured`
    trend: int | None = None  # 0 for an `Offset`, or the order of a `Drift`
    is_ramp: bool = False  # whether that `Drift` has no variance, and so is a ramp
    periods: tuple[float, ...] = ()  # of the cycles

    @property
    def unknowns(self) -> int:
        """The number of its unknown starts."""
        return (0 if self.trend is None else max(self.trend, 1)) + 2 * len(self.periods)


class TermChoice(NamedTuple):
    """A candidate set of terms, with its fitted values."""

    structures: tuple[TermStructure, ...]
    objective: Objective
    point: Array
    penalised_likelihood: float


def is_open(term: Term) -> bool:
    """Whether its order is still to be chosen."""
    return isinstance(term, Coloured) and term.order is None


@fitting()
def choose_terms(
    objective: Objective, given: Terms, automatic: list[str], settings: Settings
) -> tuple[Objective, Array]:
    """The objective with terms in the `automatic` lists, and good points to start it from."""
    r, m = objective.records.u.shape[-1], objective.records.y.shape[-1]
    structures = [
        TermStructure(role, None, i, 1)
        for role, listed in given.items()
        for i, term in enumerate(listed)
        if is_open(term)
    ]
    for role, width in (("output_terms", m), ("input_terms", r)):
        structures += [
            TermStructure(role, (channel,)) for channel in range(width) if role in automatic
        ]
    is_spectral = suits_frequency_domain(objective)
    ranking: Ranking = ExactRanking(settings.max_steps, settings.report)
    selection = _Selection(
        objective, given, SpectralRanking(settings.report) if is_spectral else ranking
    )
    best = selection.improved(selection.fitted(tuple(structures), None), 0)

    # The likelihoods with and without a prior on the true input cannot be compared. So priors are
    # compared with each other, and a white one is dropped, since it adds no knowledge.
    if "true_input" in automatic and r:
        least = 0 if objective.records.timeline is None else 1
        priors = tuple(TermStructure("true_input", (channel,), order=least) for channel in range(r))
        best = selection.improved(
            selection.fitted(best.structures + priors, best), len(best.structures)
        )
        kept = tuple(
            structure
            for structure in best.structures
            if (structure.order, structure.trend) != (0, None)
        )
        best = best if kept == best.structures else selection.fitted(kept, best)
    if is_spectral and np.isfinite(
        best.penalised_likelihood
    ):  # That ranking has tried the other starts.
        return best.objective, best.point[None]
    return best.objective, np.vstack([best.point, best.objective.parameters.first_points])


class _Selection(NamedTuple):
    """The search among the structures, for these records and these given terms."""

    objective: Objective
    given: Terms
    ranking: Ranking

    def improved(self, best: TermChoice, first: int) -> TermChoice:
        """Take steps until none helps. The structures before index `first` stay as they are."""
        seen = {best.structures}
        while first < len(best.structures):
            old = best
            for group in self._steps(old, first):
                best = self._best_of(group, old, seen)
                if best is not old:
                    break
            else:
                break
        return best

    def _best_of(
        self,
        steps: list[tuple[int, TermStructure]],
        old: TermChoice,
        seen: set[tuple[TermStructure, ...]],
    ) -> TermChoice:
        """The best choice that one of these steps reaches, or `old`. It adds each to `seen`."""
        best = old
        for place, structure in steps:
            trial = (*old.structures[:place], structure, *old.structures[place + 1 :])
            if trial not in seen:
                seen.add(trial)
                new = self.fitted(trial, old)
                if (
                    new.penalised_likelihood > best.penalised_likelihood + _TIE
                    and self._is_plausible_input_error(new, structure)
                ):
                    best = new
        return best

    def fitted(
        self, structures: tuple[TermStructure, ...], earlier: TermChoice | None
    ) -> TermChoice:
        """These structures with their values, which start from those of an earlier candidate."""
        objective = self._with_terms(structures)
        assert isinstance(objective.parameters, NoiseParameters)
        point, log_likelihood = self.ranking.fit(objective, _starts(objective.parameters, earlier))
        values = len(point) + _VALUES_A_PERIOD * len(
            {period for structure in structures for period in structure.periods}
        )
        values += _VALUES_A_RAMP * sum(structure.is_ramp for structure in structures)
        penalty = values * np.log(max(objective.records.samples(), 1)) / 2
        penalty += _PENALTY_OF_AN_UNKNOWN * sum(structure.unknowns for structure in structures)
        return TermChoice(
            structures, objective, point, np.nan_to_num(log_likelihood - penalty, nan=-np.inf)
        )

    def _steps(self, old: TermChoice, first: int) -> list[list[tuple[int, TermStructure]]]:
        """Groups of steps, each an index with its new structure. The first group that helps wins.

        Offsets, ramps and cycles go first. They are quick to try, and a `Coloured` would otherwise
        be chosen to imitate one of them.
        """
        innovations = self.ranking.innovations(old.objective, old.point)
        tests = p_values(innovations)
        is_white = min(tests["offset"].min(), tests["colour"].min()) > _WHITE
        found = _cycles_in(innovations, old.objective)
        fixed = []
        others = []
        for i, structure in list(enumerate(old.structures))[first:]:
            tries_trends = not (is_white or self._hides_offset(old, i))
            if structure.role != "true_input" and structure.given is None:
                fixed += [(i, changed) for changed in _fixed_terms(structure, tries_trends, found)]
            others += [(i, changed) for changed in _neighbours(structure, is_white, tries_trends)]
        return [fixed, others]

    def _with_terms(self, structures: tuple[TermStructure, ...]) -> Objective:
        assert isinstance(self.objective.parameters, NoiseParameters)
        parameters = self.objective.parameters.with_terms(_terms(self.given, structures))
        objective = dataclasses.replace(self.objective, parameters=parameters)
        objective.augmentation.model(*parameters.outline_model())  # for its checks
        return objective

    def _hides_offset(self, old: TermChoice, place: int) -> bool:
        """Whether a constant added to an error would leave no trace, as in an integrator's output.

        A trend is then not tried. Its level would stay undetermined, and a `Coloured` comes as near
        to a drift as the data can tell.
        """
        structure = old.structures[place]
        if (
            structure.role == "true_input"
            or structure.given is not None
            or structure.trend is not None
        ):
            return False
        structures = (
            *old.structures[:place],
            structure._replace(trend=0),
            *old.structures[place + 1 :],
        )
        before, after = (
            self.ranking.undetermined(objective, old.point)
            for objective in (old.objective, self._with_terms(structures))
        )
        return bool((after > before).all())

    def _is_plausible_input_error(self, candidate: TermChoice, changed: TermStructure) -> bool:
        """Whether an input's error shows in its signal, and varies no more than that does."""
        if changed.role != "input_terms" or changed.given is not None or changed.channels is None:
            return True
        (channel,) = changed.channels
        measured = candidate.objective.records.u
        if (bias := self.ranking.input_bias(candidate.objective, candidate.point)) is None:
            return True
        levels = np.stack(np.broadcast_arrays(bias[..., channel], measured[..., channel]))
        for both in (levels, np.diff(levels)):
            error, whole = both[:, np.isfinite(both).all(0)]
            if error.size and error.var() > _TOO_LARGE * whole.var() > 0:
                return False
        return _is_part_of(*levels.reshape(2, -1, levels.shape[-1]))


def _is_part_of(error: np.ndarray, measured: np.ndarray) -> bool:
    """Whether the measured signals `(records, T)` can contain this error.

    If they do, their regression on it has a slope of 1. If it stands for a disturbance of the
    output, the slope is not 1 but 0, or whatever the true input makes it.
    """
    seen = np.isfinite(error + measured)
    error, rest = (
        np.fft.rfft(np.where(seen, z - np.mean(z, where=seen), 0))
        for z in (error, measured - error)
    )
    size, shortfall = np.sum(np.abs(error) ** 2), -np.vdot(error, rest).real
    deviation = np.sqrt(np.sum(np.abs(error * rest) ** 2) / 2)
    is_constant = size < _NEGLIGIBLE * np.sum(np.abs(rest) ** 2)
    return bool(is_constant or shortfall <= max(size / 2, _CLEAR * deviation))


def _cycles_in(innovations: np.ndarray, objective: Objective) -> list[float]:
    """The period of the clearest line in each channel. Uneven time stamps show none."""
    step = 1.0
    if (timeline := objective.records.timeline) is not None:
        steps = np.asarray(timeline.steps)[..., 1:]
        if not steps.size or np.ptp(steps) > 1e-3 * (step := float(steps.mean())):
            return []
    channels = np.moveaxis(innovations.reshape(-1, *innovations.shape[-2:]), -1, 0).astype(float)
    return [
        step * periods.refined(period, records)
        for records in channels
        for period in periods.peaks(list(np.nan_to_num(records, posinf=0, neginf=0)), 1)
    ]


def _fixed_terms(
    structure: TermStructure, tries_trends: bool, cycles: list[float]
) -> Iterator[TermStructure]:
    """A sensor's structure with an offset, a ramp or a cycle more. None of them has a variance."""
    if tries_trends or structure.trend:
        yield structure._replace(trend=0, is_ramp=False)
        yield structure._replace(trend=2, is_ramp=True)
    for period in cycles if len(structure.periods) < _MOST_CYCLES else ():
        if period not in structure.periods:
            yield structure._replace(periods=(*structure.periods, period))


def _neighbours(
    structure: TermStructure, is_white: bool, tries_trends: bool
) -> Iterator[TermStructure]:
    """The other structures that one step reaches: a higher order, a drift, or one term fewer."""
    order, is_prior = structure.order or 0, structure.role == "true_input"
    if is_prior or not is_white or structure.given is not None:
        higher = range(order + 1, min(order + 2, _HIGHEST_ORDER[structure.role]) + 1)
        yield from (structure._replace(order=new) for new in higher)
    if structure.given is not None:
        return
    if is_prior or tries_trends or structure.trend:
        yield from (structure._replace(trend=new, is_ramp=False) for new in (0, 1))
    if is_prior:
        yield from (structure._replace(order=None, trend=new) for new in (1, 2))
    if structure.trend is not None and (structure.order is not None or not is_prior):
        yield structure._replace(trend=None, is_ramp=False)
    if order > 1 or order and not is_prior:
        yield structure._replace(order=order - 1 or None)
    for period in structure.periods:
        yield structure._replace(
            periods=tuple(other for other in structure.periods if other != period)
        )


def _terms(given: Terms, structures: tuple[TermStructure, ...]) -> Terms:
    terms = {role: list(listed) for role, listed in given.items()}
    for structure in structures:
        listed, channels = terms[structure.role], structure.channels
        if structure.given is not None:
            listed[structure.given] = listed[structure.given].replace(order=structure.order)
            continue
        if structure.trend == 0:
            listed.append(Offset(channels=channels))
        elif structure.trend:
            variance = 0.0 if structure.is_ramp else None
            listed.append(Drift(variance, order=structure.trend, channels=channels))
        listed += [Cycle(period, channels=channels) for period in structure.periods]
        if structure.order is not None:
            listed.append(Coloured(order=structure.order, channels=channels))
    return {role: tuple(listed) for role, listed in terms.items()}


def _starts(parameters: NoiseParameters, earlier: TermChoice | None) -> np.ndarray:
    """The usual starts, in which each `Coloured` of unchanged order keeps its coefficients."""
    starts = np.array(parameters.first_points)
    if earlier is None:
        return starts
    assert isinstance(earlier.objective.parameters, NoiseParameters)
    known = {
        (free.role, free.channel): earlier.point[where]
        for free, where in earlier.objective.parameters.coefficient_places()
    }
    warm = starts[0].copy()
    is_new = False
    is_searched = True
    for free, where in parameters.coefficient_places():
        angles = known.get((free.role, free.channel), np.zeros(0))
        warm[where] = np.append(angles, np.full(free.order, np.pi / 2))[: free.order]
        if len(angles) == free.order:
            starts[:, where] = angles
        is_new |= len(angles) != free.order
        is_searched &= len(angles) >= min(free.order, 2)
    # The starts differ only in the first two coefficients. Once those are known, one more will do.
    starts = starts[-2:-1] if is_searched else starts
    return np.vstack([warm, starts]) if is_new else warm[None]
