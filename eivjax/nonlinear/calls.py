"""From the arguments of a call on a nonlinear system to its functions and a linear `Problem`.

The problem holds the system's *skeleton*: the linear system of the same kind and sizes, with the
same `G`, whose other matrices are zero. So the records, the noise and its terms are read and
checked exactly as for a linear system, and `f` and `h` are what the skeleton lacks.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from eivjax.estimation.arguments import assemble
from eivjax.estimation.program import Options, Problem
from eivjax.model.arrays import as_numbers, common_dtype
from eivjax.model.checks import count
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise, Weights, wrap_periods
from eivjax.model.nonlinear import ContinuousNonlinear, NonlinearSystem
from eivjax.model.results import FilterState
from eivjax.model.struct import Struct
from eivjax.model.systems import ContinuousStateSpace, StateSpace
from eivjax.nonlinear.extended import ExtendedBelief
from eivjax.nonlinear.functions import Functions, Widths, checked_functions, with_array_leaves
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.listing import require_values
from eivjax.tables.names import expected
from eivjax.tables.reading import Expectations, Record, read_batch

Initial = Gaussian | FilterState | None


class NonlinearCall(NamedTuple):
    """A checked call."""

    functions: Functions
    problem: Problem  # on the skeleton
    options: Options
    labels: Labels


class SizedSystem(Struct):
    """A nonlinear system that knows its sizes, and whose leaves are all arrays, as a fit needs."""

    system: NonlinearSystem
    widths: Widths

    _static = ("widths",)

    n_states = property(lambda self: self.widths.n)
    n_inputs = property(lambda self: self.widths.r)
    n_outputs = property(lambda self: self.widths.m)
    G = property(lambda self: self.system.G)

    @property
    def skeleton(self) -> StateSpace | ContinuousStateSpace:
        """The system's linear stand-in."""
        return skeleton(self.system, self.widths)

    def functions(self, dtype: np.dtype) -> Functions:
        """Both functions in one precision."""
        return checked_functions(self.system, self.widths, dtype)


def sized(system: NonlinearSystem, widths: Widths, dtype: np.dtype) -> SizedSystem:
    """The system with these sizes. Raises unless its functions suit them."""
    return SizedSystem(with_array_leaves(system, widths, dtype), widths)


def channel_count(name: str, signal: object) -> int:
    """The number of channels in a record, or in the first of a list of records."""
    if signal is None:
        return 0
    if isinstance(signal, list | tuple) and signal and np.ndim(signal[0]):
        lengths = {len(item) for item in signal}
        # The rows of one record are alike, and fewer numbers wide than the record is long.
        if np.ndim(signal[0]) > 1 or len(lengths) > 1 or max(lengths) > len(signal):
            signal = signal[0]
    shape = as_numbers(name, signal).shape
    return shape[-1] if len(shape) > 1 else 1


def read_nonlinear(
    system: NonlinearSystem,
    noise: Noise | Weights,
    u: ArrayLike | None,
    y: ArrayLike,
    initial: Initial,
    t: ArrayLike | None,
    options: Options,
) -> NonlinearCall:
    """Check a call, and bring its arrays to one precision."""
    require_start(noise, initial)
    record = read_batch(u, y, t, expected_of(system, noise, initial))
    dtype = common_dtype(system, noise, getattr(initial, "belief", initial), u, y)
    return assemble_nonlinear(system, noise, record, initial, options, dtype)


def assemble_nonlinear(
    system: NonlinearSystem,
    noise: Noise | Weights,
    record: Record,
    initial: Initial,
    options: Options,
    dtype: np.dtype,
) -> NonlinearCall:
    """`read_nonlinear`, for a record that has been read."""
    require_meaning(options)
    widths = Widths(state_width(initial), record.u.shape[-1], record.y.shape[-1])
    functions = checked_functions(system, widths, dtype)
    problem = assemble(skeleton(system, widths), noise, record, initial, options, dtype)
    require_fitting_noise(problem)
    return NonlinearCall(functions, problem, options, record.labels)


def expected_of(system: NonlinearSystem, noise: object, initial: Initial) -> Expectations:
    """What a record is checked against. The system sets no number of channels."""
    state = initial if isinstance(initial, FilterState) else None
    sources = {"the system": system, "the resumed state": state, "the fitted noise": noise}
    return Expectations(
        continuous=isinstance(system, ContinuousNonlinear),
        u=expected("u", **sources),
        y=expected("y", **sources),
        dt=system.labels.dt,
        earlier=state and state.labels.last_stamps,
    )


def require_start(noise: object, initial: object) -> None:
    """Raise unless these are a noise and a start that a nonlinear system can take."""
    if not isinstance(noise, Noise):
        raise TypeError(
            f"noise is a {type(noise).__name__}, but a nonlinear system needs a Noise(input, "
            "output). The arguments come in the order system, noise, u, y."
        )
    require_prior(initial)


def require_prior(initial: object) -> None:
    """Raise unless this is a start that a nonlinear system can take."""
    if not isinstance(initial, Gaussian | FilterState):
        given = "missing" if initial is None else f"of type {type(initial).__name__}"
        raise TypeError(
            f"initial is {given}, but a nonlinear system needs a state to be linearised at. Pass "
            "initial=Gaussian(x0, P0), with an infinite variance where x0 is only a first guess, "
            "or initial=estimate.final to resume."
        )
    if isinstance(initial, FilterState) and not isinstance(initial.belief, ExtendedBelief):
        raise ValueError(
            "initial comes from a linear system, but this one is nonlinear. Resume with the same "
            "kind of system, or pass a Gaussian."
        )


def state_width(initial: Initial) -> int:
    """The number of states. A prior of two scalars has one."""
    assert initial is not None
    if isinstance(initial, FilterState):
        return initial.belief.own_states.shape[-1]
    return (initial.mean.shape or initial.cov.shape or (1,))[-1]


def skeleton(system: NonlinearSystem, widths: Widths) -> StateSpace | ContinuousStateSpace:
    """The linear system of this kind and these sizes that has only the system's `G`."""
    blank = _blank(isinstance(system, ContinuousNonlinear), widths).labelled(system.labels)
    if system.G is None:
        return blank
    if system.G.shape[-2] != widths.n:
        raise ValueError(
            f"G has shape {system.G.shape}, but initial has {count(widths.n, 'state')}, so G "
            f"should be ({widths.n}, disturbances)."
        )
    return blank.unchecked(**vars(blank) | {"G": system.G})


def require_fitting_noise(problem: Problem) -> None:
    """Raise if the noise does not suit the skeleton, while its values can still be read."""
    system, noise = problem.system, problem.random_noise
    wrap_periods(noise.wrap, system.n_outputs)
    require_values(system, noise)
    drive = jax.tree.leaves((getattr(system, "G", None), noise.disturbance))
    if problem.timeline is not None and any(matrix.ndim == 3 for matrix in drive):
        raise ValueError(
            "G or noise.disturbance varies in time, but a ContinuousNonlinear needs both to be "
            "constant. Filter the record in parts, resuming with initial=earlier.final."
        )
    if problem.state is None:
        return
    layout, belief = Augmentation.of(system, noise), problem.state.belief
    inputs = len(layout.inputs)
    if belief.inputs.shape[-1] != max(inputs, 1) or belief.mean.shape[-1] != (
        layout.size + inputs * layout.continuous
    ):
        raise ValueError(
            f"The filter's state was made for other terms, or not for {count(layout.r, 'input')}. "
            "Resume with a model of the same sizes. If the state comes from start, give "
            "noise.input one variance for each input, so that start knows their number."
        )


@functools.lru_cache(maxsize=64)
def _blank(continuous: bool, widths: Widths) -> StateSpace | ContinuousStateSpace:
    n, r, m = widths.n, widths.r, widths.m
    kind = ContinuousStateSpace if continuous else StateSpace
    A, B, C = (np.zeros(shape, np.float32) for shape in ((n, n), (n, r), (m, n)))
    return kind.unchecked(A=A, B=B, C=C)


def require_meaning(options: Options) -> None:
    """Raise for an option that only a linear system has."""
    if options.steady is True or options.steady is np.True_:
        raise ValueError(
            "steady=True has no meaning for a nonlinear system, whose gains depend on its "
            "trajectory and never settle. Leave it out."
        )
    if isinstance(options.method, str) and options.method in ("cholesky", "parallel"):
        raise ValueError(
            f"method={options.method!r} is for linear systems: the extended filter needs each "
            "estimate before it can linearise the next sample. Use 'auto'."
        )
