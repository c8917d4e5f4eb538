"""The choice of a structure, by a local search.

The search moves to a neighbouring structure with a lower criterion, until there is none. The
criterion is twice the penalty for the model's size, less twice the log-likelihood.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from eivjax.identification import components, cycles, gaps, moves, starts
from eivjax.identification.autoregression import is_stationary_model
from eivjax.identification.criterion import penalty
from eivjax.identification.first_guess import first_guess
from eivjax.identification.limits import Limits
from eivjax.identification.model import JointModel, Patterns, poles_near_one, radius
from eivjax.identification.moves import Move
from eivjax.identification.scoring import maximise
from eivjax.identification.spectra import Spectra
from eivjax.identification.structure import RAMP, Structure
from eivjax.identification.subspaces import Subspaces
from eivjax.identification.whittle import Whittle

_TOLERANCE, _STEPS = 0.2, 40  # A fit ends at this gain in log-likelihood, or after so many steps.
_SAMPLES_A_PARAMETER = 5  # A model needs at least this many measured outputs for each parameter.
# Each channel of a record may have this many regression weights, or this many for each sample.
_FEWEST_WEIGHTS, _WEIGHTS_A_SAMPLE = 4, 0.15
_OUT_OF_REACH = 300  # A smaller model that lacks this much log-likelihood after a step is dropped.
_FAR_BEHIND = 12  # A move that raises the criterion by this much is not tried again.
_LOST_INPUT = 0.2  # A fit that keeps less of an input's power as signal is a poor start for others.
_FAILURES = 4  # After so many ranked moves in a row have failed, the rest are not tried.
_CHANCE = 0.01  # the level of the likelihood-ratio test for the further poles of a given order
_GROWTH = 5  # the logarithm of the most that a mode may grow within a record


class Trial(NamedTuple):
    """A structure that has been fitted."""

    model: JointModel
    criterion: float
    log_likelihood: float


class StructureSearch:
    """A search on complete records, of which the share `measured` was not filled in.

    Attributes:
        best, criterion: The best fit so far, and its criterion.
        trials: The best fit of each structure that was tried.
        interrupted: Whether Ctrl-C ended the search.
    """

    best: Whittle

    def __init__(
        self,
        records: Sequence[np.ndarray],
        patterns: Patterns,
        limits: Limits,
        measured: float,
        report: Callable[[str], None],
    ) -> None:
        self.spectra = Spectra(records, len(patterns.input.fixed))
        self.limits, self.measured, self.interrupted = limits, measured, False
        self.criterion, self.trials = np.inf, dict[Structure, Trial]()
        self._patterns, self._report = patterns, report
        self._samples = measured * sum(map(len, records))
        self._mean_length = np.mean([len(record) for record in records])
        self._subspaces = Subspaces(records, len(self.spectra.u))
        self._evaluate = functools.partial(likelihood_if_allowed, spectra=self.spectra)
        self._excitation: list[float] = []
        self._failed_moves: set[tuple] = set()  # Another model of the input would not save them.

    def run(self) -> "StructureSearch":
        """Go round the kinds of move until none of them helps, or until Ctrl-C."""
        # Cycles and noise go first, or poles would be spent on them. Ramps and cycles are dropped
        # last, since one that is left out spoils all else.
        steps: list[Callable[[], bool]] = [
            self._tune_periods,
            self._add_cycles,
            *[functools.partial(self._try_in_turn, moves.of_input_model)]
            * self.limits.learns_input_model,
            functools.partial(self._try_in_turn, moves.of_colour),
            functools.partial(self._try_in_turn, moves.of_order),
            functools.partial(self._try_by_rank, moves.of_delays),
            functools.partial(self._try_by_rank, moves.of_delays_for_poles),
            functools.partial(self._try_in_turn, moves.of_integrators),
            functools.partial(self._try_in_turn, moves.of_cycles_for_poles),
            *[functools.partial(self._try_in_turn, moves.of_feedback)] * self.limits.closed_loop,
            self._move_components,
        ]
        try:
            self._begin()
            idle = turn = 0
            while idle < len(steps):
                idle = 1 if steps[turn % len(steps)]() else idle + 1
                turn += 1
            self._fill_order()
        except KeyboardInterrupt:
            if np.isinf(self.criterion):
                raise
            self.interrupted = True
        return self

    def again(self, **changes: bool | None) -> "StructureSearch":
        """A finished search on the same records, with some limits changed."""
        if all(getattr(self.limits, name) == value for name, value in changes.items()):
            return self
        limits = self.limits._replace(**changes)  # type: ignore[arg-type]
        search = StructureSearch(
            self.spectra.records, self._patterns, limits, self.measured, self._report
        )
        if search.run().interrupted:
            raise KeyboardInterrupt
        return search

    def _fill_order(self) -> None:
        """Take the given order in place of a lower one, if it gains more than chance would.

        Further poles that gain nothing can lie anywhere, and one near 1 would spoil the gain.
        """
        here, structure = self.best, self.best.model.structure
        spare = (self.limits.order or 0) - structure.dynamics.order
        if not 0 < spare <= 2:
            return
        if fit := self.fitted(here, moves.changed_dynamics(structure, poles=spare), _STEPS):
            slow, slow_before = (
                poles_near_one(z.model.matrices.A, self.spectra.longest) for z in (fit, here)
            )
            gain = 2 * self.measured * (fit.log_likelihood - here.log_likelihood)
            if gain > chdtri(fit.model.size - here.model.size, _CHANCE) and slow <= slow_before:
                self.best = fit

    def table(self) -> dict[str, np.ndarray]:
        """The best trial of each order, as columns."""
        worst_first = sorted(self.trials.values(), key=lambda trial: -trial.criterion)
        by_order = {trial.model.structure.dynamics.order: trial for trial in worst_first}
        best = [by_order[order] for order in sorted(by_order)]
        return {
            "order": np.array(sorted(by_order)),
            "delay": np.array([fit.model.structure.dynamics.dead_times.min() for fit in best]),
            "parameters": np.array([fit.model.size for fit in best]),
            "criterion": np.array([fit.criterion for fit in best]) - self.criterion,
        }

    def fitted(self, origin: Whittle, structure: Structure, steps: int) -> Whittle | None:
        """A fit of any allowed structure, from another fit. The search does not keep it."""
        start = self._start(origin, structure, self._subspaces) if self._allows(structure) else None
        return start and maximise(start, self._evaluate, _TOLERANCE / 4, steps).best

    def criterion_of(self, fit: Whittle) -> float:
        """Twice the penalty, less twice the log-likelihood of what was measured."""
        return 2 * (self._penalty(fit) - self.measured * fit.log_likelihood)

    def _begin(self) -> None:
        """Fit a small model for each first guess of the components."""
        structures, self._excitation = first_guess(self.spectra, self.limits)
        for structure in structures:
            zero_response = starts.first_model(structure, self._patterns, self.spectra)
            fit: Whittle | None = zero_response
            for colour in dict.fromkeys([structure.colour, self.limits.colour or structure.colour]):
                fit = fit and self._start(fit, structure._replace(colour=colour), self._subspaces)
                fit = fit and maximise(fit, self._evaluate, _TOLERANCE, _STEPS).best
            if fit and (np.isinf(self.criterion) or self.criterion_of(fit) < self.criterion):
                self._zero_response = zero_response
                self._keep(fit)
        if np.isinf(self.criterion):
            raise ValueError(
                "input and output leave an output without any noise, so there is no "
                "likelihood. Leave the output's variance free."
            )

    def _try_in_turn(self, kind: Callable[[Whittle], Iterable[Move]]) -> bool:
        """Make each move for as long as it helps. Returns whether any did."""
        first, visited = self.best, set()
        for move in list(kind(self.best)):
            while (new := move(self.best.model.structure)) not in visited:
                visited.add(self.best.model.structure)
                if not self._try(new):
                    break
        return self.best is not first

    def _try_by_rank(self, kind: Callable[[Whittle], Iterable[Move]], once: bool = False) -> bool:
        """Try the moves in the order of the criterion at their starts, until several fail."""
        first = self.best
        while True:
            here = self.best
            ranking = []
            failures = 0
            for move in kind(here):
                structure = self.limits.within_order(move(here.model.structure))
                if not self._is_worth_trying(structure):
                    continue
                if start := self._start(here, structure, None):
                    extra_penalty = self._penalty(start) - self._penalty(here)
                    gain = self.measured * (start.log_likelihood - here.log_likelihood)
                    # A larger model that contains this one shows most of its gain at its start.
                    if not -1 < gain < extra_penalty / 4 or extra_penalty <= 0:
                        ranking.append((extra_penalty - gain, move))
            for _, move in sorted(ranking, key=lambda pair: pair[0]):
                failures = 0 if self._try(move(self.best.model.structure)) else failures + 1
                if failures == _FAILURES or (once and not failures):
                    break
            if once or self.best is here:
                return self.best is not first

    def _move_components(self) -> bool:
        periods = dict.fromkeys([RAMP, *self.best.model.structure.periods])
        return self._try_by_rank(lambda fit: moves.of_components(fit, periods))

    def _add_cycles(self) -> bool:
        """Add cycles one at a time, since an error in one period leaves a false peak beside it."""
        lines = cycles.in_residuals(self.best, self._excitation)
        if added := self._try_by_rank(lambda fit: moves.of_new_cycles(fit, lines), once=True):
            self._tune_periods()
            self._add_cycles()
        return added

    def _tune_periods(self) -> bool:
        """Refine each period that was found by Newton's method, then try a round number near it."""
        first, given = self.best, {RAMP, *(self.limits.cycles or ())}
        for index in range(len(first.model.structure.periods)):
            for _ in range(_FAILURES):
                periods = self.best.model.structure.periods
                period = periods[min(index, len(periods) - 1)]
                if period in given or components.is_harmonic(period, periods):
                    break
                if not any(map(self._try, cycles.improvements(self.best, period, _TOLERANCE))):
                    break
        return self.best is not first

    def _allows(self, structure: Structure) -> bool:
        return self.limits.allow(structure, self.spectra.longest)

    def _penalty(self, fit: Whittle) -> float:
        return penalty(fit.model, self.spectra, self._samples, self.limits)

    def _move_key(self, structure: Structure) -> tuple:
        """This structure and the best one, without their models of the input: a key for a move."""
        pair = structure, self.best.model.structure
        return tuple(
            (structure.dynamics, structure.colour, structure.components) for structure in pair
        )

    def _is_worth_trying(self, structure: Structure) -> bool:
        is_new = structure != self.best.model.structure
        return (
            is_new
            and self._move_key(structure) not in self._failed_moves
            and self._allows(structure)
        )

    def _start(
        self, origin: Whittle, structure: Structure, subspaces: Subspaces | None
    ) -> Whittle | None:
        self._report(f"order {structure.dynamics.order}")
        models = starts.restructured(origin, structure, subspaces)
        return next(filter(None, map(self._evaluate, models)), None)

    def _try(self, structure: Structure) -> bool:
        """Fit this structure, and keep it if it is the best so far."""
        structure = self.limits.within_order(structure)
        here = self.best.model.structure
        if not self._is_worth_trying(structure):
            return False
        # A poor model can take a whole input for noise. New dynamics then start afresh.
        kept, whole = (
            np.mean(np.abs(z.random_input) ** 2, (1, 2)) for z in (self.best, self._zero_response)
        )
        is_lost = np.any(kept < _LOST_INPUT * whole) and structure.dynamics != here.dynamics
        start = self._start(
            self._zero_response if is_lost else self.best, structure, self._subspaces
        )
        equations = self._samples * len(self.spectra.y)
        if start is None or start.model.size * _SAMPLES_A_PARAMETER > equations:
            return False
        # Weights that leave few samples let a model fit those few exactly.
        if start.weights > max(
            self.best.weights, _FEWEST_WEIGHTS, self._mean_length * _WEIGHTS_A_SAMPLE
        ):
            return False
        needed = (self._penalty(start) - self.criterion / 2) / self.measured
        # A model with fewer poles that is as good starts near the present one, so one step tells.
        is_simpler = structure.dynamics.poles < here.dynamics.poles
        fit = maximise(start, self._evaluate, _TOLERANCE, 1 if is_simpler else _STEPS, needed).best
        if is_simpler and fit is not start and fit.log_likelihood > needed - _OUT_OF_REACH:
            fit = maximise(fit, self._evaluate, _TOLERANCE, _STEPS, needed).best
        target, origin = step = self._move_key(structure)
        if self.criterion_of(fit) > self.criterion + _FAR_BEHIND and target != origin:
            self._failed_moves.add(step)
        return self._keep(fit)

    def _keep(self, fit: Whittle) -> bool:
        """Record a trial, and return whether it is the best so far."""
        structure, criterion = fit.model.structure, self.criterion_of(fit)
        if structure not in self.trials or criterion < self.trials[structure].criterion:
            self.trials[structure] = Trial(fit.model, criterion, fit.log_likelihood)
        if criterion > self.criterion - _TOLERANCE:
            return False
        self.best, self.criterion = fit, criterion
        return True


def likelihood_if_allowed(model: JointModel, spectra: Spectra) -> Whittle | None:
    """The likelihood, unless a part of the model grows too fast to have made these records."""
    margin = -_GROWTH / spectra.longest
    if radius(model.matrices.A) > 1 - margin or not model.has_covariances():
        return None
    if not is_stationary_model(model, margin):
        return None
    fit = Whittle(model, spectra)
    return fit if np.isfinite(fit.log_likelihood) else None


def search_structures(
    records: Sequence[np.ndarray], patterns: Patterns, limits: Limits, report: Callable[[str], None]
) -> StructureSearch:
    """A finished search on standardised records, which may have gaps."""
    exact = patterns.input.exact
    pieces = gaps.pieces(records, len(exact))
    if limits.colour is None and gaps.is_sparse(pieces, len(exact)):
        # Filling in a sparse output gives aliases, which would look like coloured noise.
        limits = limits._replace(colour=(0,) * len(patterns.output.fixed))
    limits = limits._replace(learns_input_model=not exact.all(), exact_inputs=tuple(exact))
    complete, measured = gaps.filled(pieces, len(exact))
    return StructureSearch(complete, patterns, limits, measured, report).run()
