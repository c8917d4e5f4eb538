"""The usual live step, in NumPy and with nothing read or checked twice.

Most of an ordinary `step` goes on reading the call and on making JAX arrays. So once a model has
passed its checks, a later step of the same model is one textbook step. If that has settled, its
matrix and its covariances are those of the step before. Every other step takes the ordinary way.
"""

import functools
import math
import weakref
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from eivjax.discrete import kalman, maps
from eivjax.discrete.belief import Belief, Constants, Uncertainty
from eivjax.discrete.kalman import Bounds
from eivjax.discrete.passes import Request
from eivjax.drivers.sequential.periods import settled_share
from eivjax.estimation import outcome
from eivjax.estimation.digits import is_harmless_sample
from eivjax.estimation.problem import Options, Problem
from eivjax.model.noise import Noise
from eivjax.model.results import Estimate, FilterState
from eivjax.model.systems import System
from eivjax.numerics.backend import running_on
from eivjax.numerics.literals import literal
from eivjax.numerics.small import is_same_covariance

_STEPS_BEFORE_COMPILING = 200  # By then a compiled `_split` repays its few milliseconds.


class _Step(NamedTuple):
    """A step from the uncertainty `before`, with the gaps `missing`.

    Attributes:
        matrix: As in `maps.Forward`.
        fields: Those of the `Estimate` that depend on no measured value.
    """

    before: Uncertainty
    missing: bytes
    after: Uncertainty
    matrix: np.ndarray
    log_norm: float
    fields: dict[str, Array | None]


class Stepper:
    """The steps of one discrete model that has passed its checks, in one precision."""

    def __init__(self, problem: Problem) -> None:
        with running_on("host"):
            given = outcome.flattened(jax.tree.map(np.asarray, problem))
            call = outcome.lowered(given, Options("filter"))
        self.stage = jax.tree.map(lambda a: a[0, 0], call.records.stages)
        self.request: Request = call.request
        self.dtype, sizes = problem.y.dtype, call.request.sizes
        self.names = "xuy" if problem.noise.disturbance is None else "xuyd"
        widths = {name: at.stop - at.start for name, at in sizes.signals.items()}
        # The shapes of the next coordinates, the innovations, the signals and the two totals.
        self.shapes = ((sizes.n,), (sizes.m,), *((widths[name],) for name in self.names), (), ())
        self.blank = vars(Estimate.unchecked(ok=jax.device_put(np.True_)))
        self.latest: _Step | None = None
        self.forgotten: Constants | None = None
        self.count = 0
        self.largest = float(np.finfo(self.dtype).max) ** 0.35  # so that no square overflows

    def take(
        self, system: System, noise: Noise, state: FilterState, u: object, y: object
    ) -> tuple[FilterState, Estimate] | None:
        """What `step` returns, or None if this step must take the ordinary way."""
        belief, sizes = state.belief, self.request.sizes
        measured = self._sample(u, y)
        if measured is None or not self._suits(belief) or not self._has_usual_settings():
            return None
        if self.dtype == np.float32 and not is_harmless_sample(system, noise, measured):
            return None
        missing, step = np.isnan(measured), self.latest
        if not (step and step.before is belief.uncertainty and step.missing == missing.tobytes()):
            step = self.latest = self._gains(belief.uncertainty, missing)
            if step is None:
                return None
        measured[missing] = 0
        found = np.concatenate([np.asarray(belief.coordinates), measured], dtype=self.dtype)
        if not sum(map(abs, found.tolist())) < self.largest:
            return None
        found = found @ step.matrix
        innovations = found[sizes.n : sizes.n + sizes.m]
        cost = innovations @ innovations
        if not math.isfinite(cost):
            return None
        innovations[missing[sizes.r :]] = np.nan
        found[-2:] = step.log_norm - cost / 2, cost

        coordinates, *arrays = self._arrays(found, self.shapes)
        names = "innovations", *self.names, "log_likelihood", "cost"
        estimate = Estimate._of_fields(step.fields | dict(zip(names, arrays, strict=True)))
        following = Belief(coordinates, step.after, belief.constants)
        return FilterState._of_fields(vars(state) | {"belief": following}), estimate

    def _sample(self, u: object, y: object) -> np.ndarray | None:
        """The measured (u, y), if they are plain numbers of one record."""
        sizes, parts = self.request.sizes, []
        for signal, width in ((() if u is None else u, sizes.r), (y, sizes.m)):
            if type(signal) not in (np.ndarray, list, tuple) and not np.isscalar(signal):
                if not (isinstance(signal, jax.Array) and _is_at_hand(signal)):
                    return None
            elif isinstance(signal, list | tuple) and not all(map(np.isscalar, signal)):
                return None
            values = np.asarray(signal)
            if values.ndim > 1 or values.size != width or values.dtype.kind not in "fiu":
                return None
            parts.append(values)
        return np.concatenate(parts, axis=None, dtype=np.float64)

    def _suits(self, belief: object) -> bool:
        """Whether this is the belief of one record that has forgotten its unknown start."""
        if not isinstance(belief, Belief) or belief.coordinates.shape != (self.request.sizes.n,):
            return False
        if belief.coordinates.dtype != self.dtype:
            return False
        if belief.constants is not self.forgotten:
            if not all(map(_is_at_hand, jax.tree.leaves(belief))):
                return False
            if (
                np.asarray(belief.constants.waiting)
                or np.asarray(belief.constants.regressors).any()
            ):
                return False
            self.forgotten = belief.constants
        return True

    def _has_usual_settings(self) -> bool:
        """Whether JAX will take NumPy's arrays as they are, NaN included."""
        settings = cast(Any, jax.config)
        is_strict = settings.jax_debug_nans or settings.jax_transfer_guard_host_to_device not in (
            None,
            "allow",
        )
        return not is_strict and (self.dtype == np.float32 or settings.jax_enable_x64)

    def _gains(self, before: Uncertainty, missing: np.ndarray) -> _Step | None:
        given, seen = jax.tree.map(np.asarray, before), literal(~missing)
        with running_on("host"):
            model = kalman.equations(self.stage, self.request.sizes, (given.basis, given.inverse))
            trial = maps.textbook_forward(model, given.cov, seen, Bounds(None, None), self.request)
            if not (trial.holds and given.is_plain):
                return None
            step = trial.as_matrix(given, self.request)
            is_settled = is_same_covariance(trial.following, given.cov, settled_share(given))
        assert step.covs
        matrices = [trial.following, *(step.covs[name] for name in self.names)]
        flat = np.concatenate(matrices, axis=None)
        cov, *covs = self._arrays(flat, tuple(matrix.shape for matrix in matrices))
        fields = self.blank | {f"{k}_cov": block for k, block in zip(self.names, covs, strict=True)}
        after = before if is_settled else before._replace(cov=cov)
        matrix = np.concatenate(
            [step.matrix, np.zeros_like(step.matrix, shape=(len(step.matrix), 2))], 1
        )
        return _Step(before, missing.tobytes(), after, matrix, float(step.log_norm), fields)

    def _arrays(self, flat: np.ndarray, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
        """JAX arrays of these shapes. One call of a program makes them ten times as fast."""
        self.count += 1
        if self.count > _STEPS_BEFORE_COMPILING:
            return _splitter(shapes)(flat)
        return jax.device_put(_split(flat, shapes))


def _split(flat: np.ndarray | Array, shapes: tuple[tuple[int, ...], ...]) -> list:
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    return [
        flat[end - math.prod(shape) : end].reshape(shape)
        for end, shape in zip(ends, shapes, strict=True)
    ]


@functools.cache
def _splitter(shapes: tuple[tuple[int, ...], ...]) -> jax.stages.Wrapped:
    return jax.jit(functools.partial(_split, shapes=shapes))


def _is_at_hand(array: object) -> bool:
    """Whether a JAX array has a value, and leaves JAX free to place the results."""
    return isinstance(array, np.ndarray) or not getattr(array, "committed", True)


# Each dies with its system or its noise.
_steppers: weakref.WeakKeyDictionary[object, weakref.WeakKeyDictionary[object, Stepper | None]]
_steppers = weakref.WeakKeyDictionary()


def stepper_of(system: object, noise: object) -> Stepper | None:
    """That of a model which `admit` has seen twice."""
    if not (isinstance(system, System) and isinstance(noise, Noise)):
        return None
    by_noise = _steppers.get(system)
    return None if by_noise is None else by_noise.get(noise)


def admit(system: System, noise: Noise, problem: Problem) -> None:
    """Note that an ordinary step of this model has succeeded.

    A model that is built anew for each step is seen once, and so costs nothing here.
    """
    by_noise = _steppers.setdefault(system, weakref.WeakKeyDictionary())
    if noise not in by_noise:
        by_noise[noise] = None
    elif (known := by_noise[noise]) is None or known.dtype != problem.y.dtype:
        leaves = jax.tree.leaves((system, noise))
        if all(isinstance(leaf, jax.Array) for leaf in leaves):  # NumPy's could change in place.
            by_noise[noise] = Stepper(problem)
