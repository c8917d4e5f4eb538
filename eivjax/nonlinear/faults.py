"""The first failure in a record: the compiled loop notes it, and an error then explains it."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eivjax.estimation.program import Problem
from eivjax.model.arrays import concrete
from eivjax.model.labels import Labels
from eivjax.model.records import require_no_infinity
from eivjax.model.resolved import require_valid
from eivjax.nonlinear.functions import Functions
from eivjax.nonlinear.integration import MOST_STEPS, tolerance
from eivjax.nonlinear.linearisation import LargerSystem, Tangents
from eivjax.numerics.backend import select


class Cause(enum.IntEnum):
    """Why a record failed."""

    NONE = 0
    H = 1
    F = 2
    LINEAR_FILTER = 3
    NO_CONVERGENCE = 4
    TRIAL = 5  # The textbook form does not hold, and leaves the record to the general one.


class Fault(NamedTuple):
    """The first failure of a record, and the arguments that the user's function had there."""

    cause: Array
    sample: Array  # or the number of Gauss-Newton steps that have not converged
    x: Array  # (n,)
    u: Array  # (r,)

    def unless_earlier(self, earlier: "Fault") -> "Fault":
        """This fault, unless there has been one before. Both may lead with axes of records."""
        keep = earlier.cause != Cause.NONE
        cause, sample = select(keep, (earlier.cause, earlier.sample), (self.cause, self.sample))
        x, u = select(keep[..., None], (earlier.x, earlier.u), (self.x, self.u))
        return Fault(cause, sample, x, u)


def no_fault(system: LargerSystem, dtype: np.dtype) -> Fault:
    """A record that has not failed."""
    zero = jnp.zeros((), np.int32)
    return Fault(zero, zero, jnp.zeros(system.layout.n, dtype), jnp.zeros(system.layout.r, dtype))


def fault_of(system: LargerSystem, tangents: Tangents, ok: Array, sample: Array) -> Fault:
    """The first thing that failed at one sample. NaN arguments are no fault of `f` or `h`."""
    dynamics, outputs = jax.lax.stop_gradient((tangents.dynamics, tangents.outputs))
    f_fails, h_fails = (
        jnp.isfinite(tangent.point).all()
        & ~(jnp.isfinite(tangent.value).all() & jnp.isfinite(tangent.jacobian).all())
        for tangent in (dynamics, outputs)
    )
    cause = jnp.where(f_fails, Cause.F, jnp.where(ok, Cause.NONE, Cause.LINEAR_FILTER))
    size, end = system.layout.size, system.layout.size + system.inputs
    point = jnp.where(h_fails, outputs.point, dynamics.point[:end])
    return Fault(
        jnp.where(h_fails, Cause.H, cause).astype(np.int32),
        sample.astype(np.int32),
        point[: system.layout.n],
        system.true_input(point[:size], point[size:]),
    )


def raise_if_faulty(fault: Fault, functions: Functions, problem: Problem, labels: Labels) -> None:
    """Raise the most specific error, if it is known that a record has failed."""
    causes = concrete(fault.cause)
    if causes is None or not causes.any():
        return
    # Under a `grad` outside `jit`, this makes the values readable.
    functions, problem = jax.lax.stop_gradient((functions, problem))
    require_no_infinity("u", problem.u, labels)
    require_no_infinity("y", problem.y, labels)
    require_valid(problem.system, problem.noise, problem.prior)
    earlier = None if problem.state is None else concrete(problem.state.mean)
    if earlier is not None and np.isnan(earlier).any():
        raise ValueError(
            "initial comes from an estimate that failed (ok=False), so it holds NaN. "
            "Resume from an earlier state, or start again with a Gaussian."
        )
    record = tuple(np.argwhere(causes)[0].tolist())
    fault = jax.tree.map(lambda field: np.asarray(field)[record], fault)
    cause = fault.cause
    sample = int(fault.sample)
    x = fault.x
    u = fault.u
    where = f" of record {list(record)}" if record else ""
    if cause == Cause.NO_CONVERGENCE:
        raise ValueError(
            f"The smoother{where} has not converged in {sample} Gauss-Newton steps. Its start is "
            "the filter's estimate, so check with diagnose that the filter follows the record. A "
            "better initial.mean or a larger noise helps, and so does an f and h without kinks or "
            "jumps."
        )
    row = labels.row(sample)
    where = f"sample {sample}{where}" + (f", in {row}" if row != f"row {sample}" else "")
    if cause == Cause.LINEAR_FILTER:
        raise ValueError(
            f"The linearised filter fails at {where}. Either noise makes the problem singular, so "
            "that an exact output is predicted exactly, or the estimate has run away and outgrown "
            f"{x.dtype}. Give each output a positive variance, and check f, h and initial."
        )
    name = "h" if cause == Cause.H else "f"
    raise ValueError(_describe(name, functions, x, u, where, problem.timeline is not None))


def _describe(
    name: str, functions: Functions, x: Array, u: Array, where: str, continuous: bool
) -> str:
    function = getattr(functions, name)
    at = "x = {} and u = {}".format(*(np.array2string(np.asarray(a), precision=4) for a in (x, u)))
    where = f"in the interval before {where}" if continuous and name == "f" else f"at {where}"
    with jax.debug_nans(False), jax.debug_infs(False):
        value = function(jnp.asarray(x), jnp.asarray(u))
        slopes = jax.jacfwd(function, (0, 1))(jnp.asarray(x), jnp.asarray(u))
    if not np.isfinite(value).all():
        return (
            f"{name} returns NaN or an infinite value {where}, for {at}. Noise can take an "
            f"estimate outside the range of the true values: keep {name} finite there, for example "
            "by clipping the argument of a root or a logarithm, and check params."
        )
    if not all(np.isfinite(slope).all() for slope in slopes):
        return (
            f"The derivative of {name} is NaN or infinite {where}, for {at}. That happens at the "
            "root or the norm of zero, and in the unused branch of a jnp.where. Start from another "
            f"initial.mean, or write {name} so that it is smooth there."
        )
    if continuous and name == "f":
        return (
            f"f cannot be integrated {where}, from {at}, to a relative error of "
            f"{tolerance(x.dtype):g} in {MOST_STEPS:,} steps. The system is too stiff for so long "
            "an interval, or f becomes NaN or infinite on the way. Replace its fastest states by "
            "their equilibrium, add rows of NaN to shorten the interval, or give a Nonlinear "
            "whose f takes an implicit step."
        )
    return f"{name} or its derivative overflows {where}, for {at}. Check {name} and initial."
