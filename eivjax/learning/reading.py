"""From the arguments of a fit to its records, and to the objective that any records give."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from eivjax.estimation.program import Options
from eivjax.interop import as_system, with_time_base
from eivjax.learning.arrays import to_host
from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.parameters.pattern import Block, read_blocks
from eivjax.learning.parameters.tree import Build, PyTree, flatten, starting_model, trace
from eivjax.learning.records import FitRecords, pool
from eivjax.learning.report.summary import BIASED
from eivjax.model.arrays import common_dtype, concrete
from eivjax.model.checks import require_choice
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise
from eivjax.model.resolved import disturbance_width
from eivjax.model.results import FilterState
from eivjax.model.systems import System
from eivjax.model.terms import Cycle, Offset, Term
from eivjax.sensors.augmentation import Augmentation
from eivjax.tables.names import matched_block, matched_noise
from eivjax.tables.reading import Record, read_records
from eivjax.tables.rows import model_in_time_order

Signal: TypeAlias = ArrayLike | Sequence[ArrayLike] | None


class FitCall(NamedTuple):
    """The arguments of a fit, checked."""

    objective_for: Callable[[FitRecords], Objective]  # also for records with outliers removed
    records: FitRecords
    given: list[Record]  # the records before they were stacked and rounded
    labels: Labels  # the channel names that they share
    checks_feedback: bool = False


def read_noise_call(
    system: System,
    u: Signal,
    y: Signal,
    t: Signal,
    blocks: dict[str, Block],
    initial: Gaussian | FilterState | None,
    options: Options,
) -> FitCall:
    """The call of `fit_noise`, as far as the white noise goes."""
    system = as_system(with_time_base(system, t))
    given, labels = read_records(u, y, t, system)
    numbers = [block for block in blocks.values() if not isinstance(block, str)]
    dtype = common_dtype(system, getattr(initial, "belief", initial), u, y, numbers)
    sides = {"input": "uu", "output": "yy", "cross": "yu"}
    blocks = blocks | {
        name: matched_block(name, blocks[name], *(getattr(labels, side) for side in axes))
        for name, axes in sides.items()
    }
    q = 0 if blocks["disturbance"] is None else disturbance_width(system)
    pattern, fixed, varying = read_blocks(blocks, (system.n_inputs, system.n_outputs, q))
    system = model_in_time_order(system, given[0].labels)
    varying = model_in_time_order(varying, given[0].labels)
    outline = Noise.unchecked(**dict.fromkeys(pattern.given, np.zeros((), dtype)) | varying)
    records = pool(system, outline, initial, given, options, dtype)

    def objective_for(records: FitRecords) -> Objective:
        parameters = NoiseParameters.of(system, initial, (pattern, fixed, varying), records)
        return Objective(parameters, records, options)

    return FitCall(objective_for, records, given, labels)


def read_tree_call(
    build: Build,
    params: PyTree,
    u: Signal,
    y: Signal,
    t: Signal,
    initial: Gaussian | FilterState | None,
    criterion: str,
    options: Options,
) -> tuple[FitCall, bool]:
    """The call of `fit`, and whether its result will be biased."""
    require_choice("objective", criterion, ("likelihood", "cost"))
    outline, start = flatten(params)
    dtype = common_dtype(params, u, y)
    start = to_host(start).astype(dtype)
    system, noise, prior = starting_model(build, outline, start)
    if prior is not None and initial is not None:
        raise ValueError("build returns a prior and initial is given too. Keep one of them.")
    layout = Augmentation.of(system, noise)
    layout.model(system, noise, prior or initial)  # for its checks
    given, labels = read_records(u, y, t, system, noise)
    records = pool(system, noise, prior or initial, given, options, dtype)

    def arranged(params: PyTree) -> tuple:
        system, noise, *prior = build(params)
        model = as_system(system), matched_noise(noise, labels)
        return *(model_in_time_order(part, given[0].labels) for part in model), *prior

    parameters = to_host(trace(arranged, outline, start, initial))
    changed = parameters.changed
    noisy = np.ones(system.n_inputs, bool)
    if "noise.input" not in changed and (variances := concrete(noise.input)) is not None:
        variances = np.diagonal(variances, axis1=-2, axis2=-1) if variances.ndim > 1 else variances
        noisy &= np.atleast_2d(variances).any(0)
    noisy |= layout.sums("input_terms").any(1) & any(map(_is_random, noise.input_terms))
    noisy &= any(f"system.{name}" in changed for name in "ABCDab")
    biased = criterion == "likelihood" and bool((noisy & ~layout.sums("true_input").any(1)).any())
    if biased:
        warnings.warn(BIASED, stacklevel=3)
    if criterion == "cost" and ("noise" in changed or _may_be_nonzero(noise.disturbance)):
        warnings.warn(
            'objective="cost" is consistent only for a fixed noise and no disturbance; more '
            'noise always lowers the cost. Learn the noise with objective="likelihood".',
            stacklevel=3,
        )

    def objective_for(records: FitRecords) -> Objective:
        return Objective(parameters, records, options, criterion)

    return FitCall(objective_for, records, given, labels, bool(noisy.any())), biased


def _is_random(term: Term) -> bool:
    """Whether a term brings new noise at every sample, and not only a few unknown constants."""
    if isinstance(term, Cycle):
        return _may_be_nonzero(term.variance)
    return not isinstance(term, Offset)


def _may_be_nonzero(block: jax.Array | None) -> bool:
    values = None if block is None else concrete(block)
    return block is not None and block.size > 0 and (values is None or bool(values.any()))
