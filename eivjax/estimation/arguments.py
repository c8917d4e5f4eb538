"""From the arguments of a call to a `Problem`."""

import math
import typing
import weakref
from typing import Any, TypeVar

import jax
import numpy as np

from eivjax.continuous.clock import Timeline, as_timeline
from eivjax.continuous.sampled import check_sampled
from eivjax.continuous.stamps import TimeStamps
from eivjax.continuous.weighted import check_weighted
from eivjax.estimation.digits import warn_of_lost_digits
from eivjax.estimation.memory import fits_in_memory, gigabytes, require_memory
from eivjax.estimation.program import Options, Problem
from eivjax.interop import AnySystem, as_system, is_foreign, with_time_base
from eivjax.model.arrays import cast, common_dtype
from eivjax.model.checks import count, require_choice
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise, Weights
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.resolved import disturbance_width
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import ContinuousStateSpace, System
from eivjax.numerics.compilation import is_traced
from eivjax.tables.names import matched_noise
from eivjax.tables.reading import Record, SignalLike, expectations, read_batch
from eivjax.tables.rows import model_in_time_order

Part = TypeVar("Part")

_METHODS = ("auto", "sequential", "parallel", "cholesky")
_KINDS = {"lag": int | np.integer, "steady": bool | np.bool_, "covariances": bool | np.bool_}
# Casts of systems, noises and priors, which a loop of steps would repeat. Each dies with its key.
_casts: weakref.WeakKeyDictionary[object, dict[np.dtype, Any]] = weakref.WeakKeyDictionary()


def read_call(
    system: AnySystem,
    noise: Noise | Weights,
    u: SignalLike,
    y: SignalLike,
    initial: Gaussian | FilterState | None,
    t: TimeStamps,
    options: Options,
    dtype: np.dtype | None = None,
) -> tuple[Problem, Labels]:
    """Check a call, and bring its arrays to one precision: their own, unless `dtype` is given."""
    system = require_model(with_time_base(system, t), noise)
    prior, state = _split_initial(initial, system)
    record = read_batch(u, y, t, expectations(system, noise, state))
    if dtype is None:
        dtype = common_dtype(system, noise, prior, state and state.belief, u, y)
    return assemble(system, noise, record, initial, options, dtype), record.labels


def assemble(
    system: System,
    noise: Noise | Weights,
    record: Record,
    initial: Gaussian | FilterState | None,
    options: Options,
    dtype: np.dtype,
) -> Problem:
    """`read_call`, for a record that has been read."""
    _require_options(options)
    prior, state = _split_initial(initial, system)
    u, y, t, labels = record
    require_length(system, noise, y.shape[-2])
    if isinstance(noise, Weights):
        check_weighted(system, noise, u, y, options.lag, initial)
    elif options.steady:
        require_settling(system, noise)
    timeline = checked_timeline(system, noise, t, options.hold, y.shape[-2], state, dtype)
    noise = model_in_time_order(matched_noise(noise, labels), labels)
    problem = Problem(
        in_precision(model_in_time_order(system, labels), dtype),
        in_precision(noise, dtype),
        in_precision(prior, dtype),
        state and _state_in_precision(state, dtype),
        u,
        y,
        timeline,
    )
    _require_memory(problem, options, dtype)
    if dtype == np.float32:
        warn_of_lost_digits(system, noise, initial, u, y, labels)
    return problem._replace(u=cast(u, dtype), y=cast(y, dtype))


def in_precision(part: Part, dtype: np.dtype) -> Part:
    """Cast a part of a model, so that calls which differ only in their types share one program."""
    if part is None:
        return part
    if (known := _casts.get(part, {}).get(dtype)) is not None:
        return known
    leaves, structure = jax.tree.flatten(part)
    result = jax.tree.unflatten(structure, [cast(leaf, dtype) for leaf in leaves])
    if all(isinstance(leaf, jax.Array) for leaf in leaves) and not is_traced(leaves):  # immutable
        _casts.setdefault(part, {})[dtype] = result
    return result


def _state_in_precision(state: FilterState, dtype: np.dtype) -> FilterState:
    leaves, structure = jax.tree.flatten((state.belief, state.backlog))
    stray = [
        leaf.dtype.kind in "fV" and (leaf.dtype != dtype or getattr(leaf, "weak_type", False))
        for leaf in leaves
    ]
    if not any(stray):
        return state
    leaves = [
        cast(leaf, dtype) if is_stray else leaf
        for leaf, is_stray in zip(leaves, stray, strict=True)
    ]
    belief, backlog = jax.tree.unflatten(structure, leaves)
    return FilterState(belief, backlog, state.clock, state.lag, state.rivals)


def require_model(system: object, noise: object) -> System:
    """The system, converted if need be. Raises unless it is one, and the noise suits it."""
    if isinstance(system, NonlinearSystem):
        raise TypeError(
            f"system is a {type(system).__name__}, but this call is for linear systems: the gains "
            "of a nonlinear one depend on the record. Use filter or smooth, or pass a StateSpace "
            "with the Jacobians of f and h at an operating point."
        )
    if not isinstance(system, System):
        if not is_foreign(system):
            raise TypeError(
                f"system is a {type(system).__module__}.{type(system).__name__}, but must be an "
                "eivjax StateSpace, DifferenceEquation or ContinuousStateSpace, or a linear "
                "system of python-control or scipy.signal, as eivjax.as_system takes it."
            )
        system = as_system(typing.cast(AnySystem, system))
    if not isinstance(noise, Noise | Weights):
        raise TypeError(
            f"noise is a {type(noise).__name__}, but must be a Noise(input, output) or Weights. "
            "The arguments come in the order system, noise, u, y."
        )
    if isinstance(noise, Weights) and not isinstance(system, ContinuousStateSpace):
        raise TypeError(
            "noise is a Weights, which needs a ContinuousStateSpace. For a discrete system pass "
            "a Noise, whose covariances are the inverses of the weights."
        )
    return system


def _varying(system: System, noise: Noise | Weights) -> dict[str, int]:
    """The length of every matrix that has a time axis."""
    owners = {"system": system, "noise": noise}
    return {
        f"{prefix}.{name}": len(matrix)
        for prefix, owner in owners.items()
        for name, matrix in vars(owner).items()
        if matrix is not None and getattr(matrix, "ndim", 0) > 2 and name not in ("a", "b")
    }


def require_length(system: System, noise: Noise | Weights, length: int) -> None:
    """Raise unless everything that varies in time has one entry for each sample."""
    for name, entries in _varying(system, noise).items():
        if entries != length:
            raise ValueError(
                f"{name} varies over {count(entries, 'sample')}, but the record has {length}. "
                "Give one matrix for each sample. A batch of models needs jax.vmap."
            )


def require_settling(system: System, noise: Noise) -> None:
    """Raise unless this kind of model can have a steady state."""
    if isinstance(system, ContinuousStateSpace):
        raise ValueError(
            "The steady state of a continuous system with Noise depends on the sampling step. "
            "Call eivjax.discretize(system, noise, step) first."
        )
    if varying := _varying(system, noise):
        raise ValueError(
            f"{next(iter(varying))} varies in time, so the model has no steady state. "
            "Use constant matrices, or the time-varying filter (steady=False)."
        )


def checked_timeline(
    system: System,
    noise: Noise | Weights,
    t: TimeStamps,
    hold: str,
    length: int,
    state: FilterState | None,
    dtype: np.dtype,
) -> Timeline | None:
    """The intervals of a continuous system's record; None for a discrete system."""
    require_choice("hold", hold, ("zero", "first"))
    if isinstance(system, ContinuousStateSpace):
        if isinstance(noise, Noise):
            check_sampled(system, noise, hold)
        if state is None:
            return as_timeline(t, length, None, dtype)
        return as_timeline(t, length, state.clock, dtype, vars(state).get("_clock_doubt", 0))
    if t is not None or hold != "zero":
        raise ValueError(
            f"{'hold' if t is None else 't'}= is for a ContinuousStateSpace, but this system is "
            "discrete and takes one step a sample. Leave it out, and give skipped steps NaN rows."
        )
    return None


def require_robust(robust: object, noise: Noise | Weights) -> None:
    """Raise unless `robust` is a plain bool that suits this noise."""
    if not isinstance(robust, bool | np.bool_):
        raise TypeError(
            f"robust is {robust!r}, but must be a plain bool. Under jit, make it a static argument."
        )
    if robust and isinstance(noise, Weights):
        raise TypeError(
            "robust=True holds each sample against its noise, but noise is a Weights, which has "
            "no scale. Pass a Noise."
        )


def _require_options(options: Options) -> None:
    require_choice("method", options.method, _METHODS)
    for name, kind in _KINDS.items():
        if not isinstance(value := getattr(options, name), kind):  # type: ignore[arg-type]
            raise TypeError(
                f"{name} is {value!r}, but must be a plain {'integer' if name == 'lag' else 'bool'}"
                ". Under jit, make it a static argument."
            )
    if options.lag < 0:
        raise ValueError(
            f"lag is {options.lag}, but must be zero or more. To look ahead, use eivjax.forecast."
        )


def _split_initial(
    initial: Gaussian | FilterState | None, system: System
) -> tuple[Gaussian | None, FilterState | None]:
    if initial is None or isinstance(initial, Gaussian):
        return initial, None
    if not isinstance(initial, FilterState):
        remedy = "initial=estimate.final" if isinstance(initial, Estimate) else "Gaussian(mean, 0)"
        raise TypeError(
            f"initial is of type {type(initial).__name__}, but must be None, a Gaussian or the "
            f"final state of an earlier estimate. Did you mean {remedy}?"
        )
    if (initial.clock is None) == isinstance(system, ContinuousStateSpace):
        raise ValueError(
            "initial and system disagree: one is discrete in time and the other continuous. "
            "Resume with the same kind of system, or pass a Gaussian."
        )
    return None, initial


def _require_memory(problem: Problem, options: Options, dtype: np.dtype) -> None:
    batches = problem.batches()
    try:
        records = math.prod(problem.batch)
    except ValueError:
        raise ValueError(
            f"The leading axes of u {batches['u']}, y {batches['y']}, initial {batches['state']} "
            f"and t {batches['timeline']} count the records and must agree. Give one of each "
            "for every record, or a single one for all."
        ) from None
    rows = records * (problem.y.shape[-2] + options.lag)
    widths = signal_widths(*problem[:2])
    means = rows * dtype.itemsize * (sum(widths) + widths[2])
    covariances = options.covariances * rows * dtype.itemsize * sum(k**2 for k in widths)
    # Under jit the caller may keep only part of the result, and the rest is never stored.
    if (
        options.task != "likelihood"
        and not is_traced(problem)
        and not fits_in_memory(means + covariances)
    ):
        leaner = f"Pass covariances=False ({gigabytes(means)}), or work" if covariances else "Work"
        require_memory(
            "u and y",
            means + covariances,
            f"{leaner} in chunks: fewer records at a time, or part of a record at a time, "
            "resuming with initial=earlier.final.",
        )


def signal_widths(system: System, noise: Noise | Weights) -> list[int]:
    """The numbers of channels in x, u, y and d."""
    disturbances = 0 if noise.disturbance is None else disturbance_width(system)
    return [system.n_states, system.n_inputs, system.n_outputs, disturbances]
