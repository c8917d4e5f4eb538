"""The choice of a structure: move to a better neighbour, by Schwarz's criterion, until none is."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from eivjax.identification import gaps, starts
from eivjax.identification.model import JointModel, Pattern, Structure, radius
from eivjax.identification.scoring import climb
from eivjax.identification.whittle import Spectra, Whittle

T = TypeVar("T")

MOST_MEMORY, MOST_COLOUR = 8, 4
_TOLERANCE, _STEPS = 0.2, 40
_SAMPLES_A_PARAMETER = 5
_OUT_OF_REACH = 300
_FAR_BEHIND, _LOST_INPUT = 12, 0.2
_SYSTEM_SHARE, _LATE_LAG_SHARE = 0.75, 0.4


class Limits(NamedTuple):
    """What the caller fixed of the structure; None leaves it to the search."""

    order: int | None
    max_order: int
    delays: tuple[int, ...] | None
    colour: tuple[int, ...] | None
    closed_loop: bool = False
    source_is_free: bool = True


class Trial(NamedTuple):
    """A fitted structure. Half its criterion is the penalty less the log-likelihood."""

    model: JointModel
    criterion: float


class Search:
    """A search on complete records, of which the share `measured` was not filled in."""

    def __init__(
        self,
        records: Sequence[np.ndarray],
        patterns: tuple[Pattern, Pattern],
        limits: Limits,
        measured: float,
        report: Callable[[str], None],
    ) -> None:
        inputs = len(patterns[0].fixed)
        self.records, self._patterns = records, patterns
        self.spectra, self.trials = Spectra(records, inputs), dict[Structure, Trial]()
        self.limits, self._measured, self._report = limits, measured, report
        self._samples = measured * sum(map(len, records))
        self._subspaces = starts.Subspaces(records, inputs)
        self._hopeless: set[tuple] = set()  # moves that another model of the input will not rescue
        first = self._first_structure(starts.guess_delays(records, inputs))
        self.best = self._blank = starts.first_model(first, patterns, self.spectra)
        self._input_power = np.mean(np.abs(self.spectra.u) ** 2, (1, 2))
        for colour in dict.fromkeys([first.colour, limits.colour or first.colour]):
            self.criterion, self.trials = np.inf, {}
            if not self._try(first._replace(colour=colour)):
                raise ValueError(
                    "input and output leave an output without any noise, so there is no "
                    "likelihood. Leave the output's variance free."
                )

    def run(self) -> Whittle:
        """Go round the kinds of change until none of them helps."""
        kinds = [_orders, _delays, *[_memories] * self.limits.source_is_free, _colours]
        kinds += [_loops] * self.limits.closed_loop
        idle = turn = 0
        while idle < len(kinds):
            idle += 1
            left = set()
            while True:
                here = self.best.model.structure
                left.add(here)
                if not any(self._try(s) for s in kinds[turn % len(kinds)](here) if s not in left):
                    break
                idle = 1
            turn += 1
        return self.best

    def again(self, **changes: bool | None) -> "Search":
        """A finished search on the same records, with some limits changed."""
        limits = self.limits._replace(**changes)  # type: ignore[arg-type]
        if limits == self.limits:
            return self
        search = Search(self.records, self._patterns, limits, self._measured, self._report)
        search.run()
        return search

    def table(self) -> dict[str, np.ndarray]:
        """The best trial of each order, as columns."""
        worst_first = sorted(self.trials.values(), key=lambda trial: -trial.criterion)
        best = {trial.model.structure.order: trial for trial in worst_first}
        models, criteria = zip(*(best[order] for order in sorted(best)), strict=True)
        delays = np.array([model.structure.delays for model in models])
        return {
            "order": np.array(sorted(best)),
            "delay": delays.min(1),
            "parameters": np.array([model.size for model in models]),
            "criterion": np.array(criteria) - self.criterion,
        }

    def evaluate(self, model: JointModel) -> Whittle | None:
        """The likelihood, unless the system grows too fast to have made these records."""
        if radius(model.matrices[0]) > 1 + 5 / self.spectra.longest or not model.has_covariances():
            return None
        fit = Whittle(model, self.spectra)
        return fit if np.isfinite(fit.log_likelihood) else None

    def _first_structure(self, guesses: list[int]) -> Structure:
        limits, r, m = self.limits, len(guesses), len(self.spectra.y)
        delays = limits.delays or guesses
        shifts = tuple(max(delay - 1, 0) for delay in delays)
        direct = tuple(not limits.delays or delay == 0 for delay in delays)
        if limits.closed_loop:  # a loop needs a delay somewhere
            direct = tuple(free and k > 0 for free, k in zip(direct, shifts, strict=True))
        poles = min(2, limits.max_order)
        memory = (2 if limits.source_is_free else 4,) * r
        first = Structure(
            poles,
            shifts,
            direct,
            memory,
            False,
            (0,) * m,
            2 * limits.closed_loop,
            limits.source_is_free,
        )
        while (
            limits.order is not None and first.order - poles >= limits.order and max(first.shifts)
        ):
            first = first._replace(shifts=tuple(min(k, max(first.shifts) - 1) for k in shifts))
        return self._within_order(first)

    def _within_order(self, structure: Structure) -> Structure:
        if self.limits.order is None:
            return structure
        return structure._replace(poles=structure.poles + self.limits.order - structure.order)

    def _is_allowed(self, structure: Structure) -> bool:
        limits = self.limits
        return (
            0 <= structure.poles <= (limits.max_order if limits.order is None else limits.order)
            and 0 <= min(structure.shifts) <= max(structure.shifts) < self.spectra.longest / 3
            and (structure.poles > 0 or all(structure.direct))
            and 0 <= min(structure.memory) <= max(structure.memory) <= MOST_MEMORY
            and 0 <= min(structure.colour) <= max(structure.colour) <= MOST_COLOUR
            and (not limits.closed_loop or min(structure.delays) > 0 < structure.feedback < 6)
            and limits.delays in (None, structure.delays)
            and limits.colour in (None, structure.colour)
        )

    def _penalty(self, fit: Whittle) -> float:
        """Schwarz's price of half log N for each parameter, with two discounts.

        Leaving out a weak pole, or a late lag of the input's model, biases the response by more
        than its error bars show, while a needless one only widens them.
        """
        model, price = fit.model, np.log(self._samples) / 2
        free, structure = model.free(), model.structure
        of_system = free.system.sum() - structure.poles**2
        late = 0 if structure.coupled else free.source[2:].sum()
        discount = of_system * (1 - _SYSTEM_SHARE) + late * (1 - _LATE_LAG_SHARE)
        return price * (model.size - discount) + fit.transients.count

    def _try(self, structure: Structure) -> bool:
        """Fit this structure, and keep it if it is the best so far."""
        structure, here = self._within_order(structure), self.best.model.structure
        first = np.isinf(self.criterion)
        move = structure[:3], structure.colour, here[:3], here.colour
        if not first and (
            structure == here or move in self._hopeless or not self._is_allowed(structure)
        ):
            return False
        self._report(f"order {structure.order}")
        # A poor model can put all of an input down to noise, and then starts no other.
        kept = np.mean(np.abs(self.best.true_input) ** 2, (1, 2)) / self._input_power
        origin = (
            self._blank if kept.min() < _LOST_INPUT and structure[:3] != here[:3] else self.best
        )
        models = starts.restructured(origin, structure, self._subspaces)
        start = next(filter(None, map(self.evaluate, models)), None)
        if start is None:
            return False
        if not first and start.model.size * _SAMPLES_A_PARAMETER > self._samples * len(
            self.spectra.y
        ):
            return False
        penalty = self._penalty(start)
        needed = (penalty - self.criterion / 2) / self._measured
        # A model with fewer poles that is as good starts near the present one, so one step tells.
        simpler = structure.poles < here.poles and self.limits.order is None
        steps = 1 if simpler else _STEPS
        fit = climb(start, self.evaluate, _TOLERANCE, steps, needed)[0]
        if simpler and fit is not start and fit.log_likelihood > needed - _OUT_OF_REACH:
            fit = climb(fit, self.evaluate, _TOLERANCE, _STEPS, needed)[0]
        criterion = 2 * (penalty - self._measured * fit.log_likelihood)
        if structure not in self.trials or criterion < self.trials[structure].criterion:
            self.trials[structure] = Trial(fit.model, criterion)
        if criterion > self.criterion + _FAR_BEHIND and move[:2] != move[2:]:
            self._hopeless.add(move)
        if criterion > self.criterion - _TOLERANCE:
            return False
        self.best, self.criterion = fit, criterion
        return True


def searched(
    records: Sequence[np.ndarray],
    patterns: tuple[Pattern, Pattern],
    limits: Limits,
    report: Callable[[str], None],
) -> Search:
    """A finished search on standardised records, which may have gaps."""
    inputs = len(patterns[0].fixed)
    pieces = gaps.pieces(records, inputs)
    if limits.colour is None and gaps.is_sparse(pieces, inputs):
        limits = limits._replace(colour=(0,) * len(patterns[1].fixed))  # aliases would pass for it
    limits = limits._replace(source_is_free=not patterns[0].exact.all())
    complete, measured = gaps.filled(pieces, inputs)
    search = Search(complete, patterns, limits, measured, report)
    search.run()
    return search


def _changed(values: tuple[T, ...], index: int, value: T) -> tuple[T, ...]:
    return (*values[:index], value, *values[index + 1 :])


def _orders(structure: Structure) -> Iterator[Structure]:
    for change in (1, 2, -1, -2):
        yield structure._replace(poles=structure.poles + change)


def _colours(structure: Structure) -> Iterator[Structure]:
    for i, lags in enumerate(structure.colour):
        for change in (1, 2, -1) if lags < 2 else (1, -1, -lags):
            yield structure._replace(colour=_changed(structure.colour, i, lags + change))


def _loops(structure: Structure) -> Iterator[Structure]:
    for change in (1, -1):
        yield structure._replace(feedback=structure.feedback + change)


def _delays(structure: Structure) -> Iterator[Structure]:
    """Half a step later drops an input's column of D; the next half shifts it, and frees D again.

    A pole at zero does what a shift does, so the two are traded as well.
    """
    inputs = range(len(structure.shifts))
    groups = [list(inputs), *([j] for j in inputs if len(inputs) > 1)]
    halves = 2 * np.array(structure.shifts) + ~np.array(structure.direct)
    for group in groups:
        for change, poles in ((1, 0), (2, 0), (-1, 0), (-2, 0), (1, -1), (2, -1), (-1, 1), (-2, 1)):
            moved = halves + change * np.isin(inputs, group)
            shifts, direct = tuple((moved // 2).tolist()), tuple((moved % 2 == 0).tolist())
            if not poles or shifts != structure.shifts:
                yield structure._replace(
                    poles=structure.poles + poles, shifts=shifts, direct=direct
                )


def _memories(structure: Structure) -> Iterator[Structure]:
    memory, r = structure.memory, len(structure.memory)
    if r > 1:
        yield structure._replace(coupled=not structure.coupled, memory=(max(memory),) * r)
    for j in range(1 if structure.coupled else r):
        for change in (1, 2, -1):
            lags = memory[j] + change
            yield structure._replace(
                memory=(lags,) * r if structure.coupled else _changed(memory, j, lags)
            )
