"""What the estimators compute for a `Problem`, and the one choice of the back end for it."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from eivjax.discrete.passes import Known
from eivjax.discrete.steady import steady_state
from eivjax.drivers import engine, plain
from eivjax.estimation import gradients, outcome
from eivjax.estimation.gradients import Score
from eivjax.estimation.problem import Options, Problem
from eivjax.model.arrays import common_dtype, concrete
from eivjax.model.noise import Noise
from eivjax.model.resolved import is_valid, resolve
from eivjax.model.results import Estimate, FilterState, SteadyState
from eivjax.model.systems import System
from eivjax.numerics.backend import running_on
from eivjax.numerics.batching import nan_unless
from eivjax.numerics.compilation import is_plain_call, is_traced, tuned_jit

__all__ = ["Options", "Problem", "Score"]

T = TypeVar("T")
Program = Callable[[Problem, Options], T]

_FEW_NUMBERS = 256


def runs_on_host(problem: Problem, options: Options) -> bool:
    """Whether a call is read and answered in NumPy. Its loops may still be compiled.

    Data that lie on an accelerator, or on several devices, stay there.
    """
    if options.method == "cholesky" or not isinstance(problem.noise, Noise):
        return False
    if not is_plain_call(problem) or not (records := math.prod(problem.batch)):
        return False
    if not _lie_on_one_cpu(problem):
        return False
    is_long = plain.is_long(records, problem.y.shape[-2], problem.system.n_states)
    return plain.default_platform() == "cpu" or not is_long


def _known(problem: Problem, options: Options) -> Known:
    """What the host can tell of a traced call. Outside a `jit`, a derivative hides no value."""
    is_eager = is_traced(problem) and not is_traced(jax.lax.stop_gradient(problem))
    given = jax.lax.stop_gradient(problem) if is_eager else problem
    cov = None if given.prior is None or given.state is not None else concrete(given.prior.cov)
    known = Known(has_prior=cov is not None and bool(np.isfinite(cov).all()))
    if is_traced((given.u, given.y)) or not _lie_on_one_cpu(given) or not math.prod(given.batch):
        return known
    gaps = [np.isnan(np.asarray(signal)) for signal in (given.u, given.y)]
    same = all((a == a[(0,) * (a.ndim - 2)]).all() for a in gaps)
    known = known._replace(same_gaps=same)
    is_usual = not (options.steady or options.lag) and options.task != "likelihood"
    if not (is_eager and is_usual and runs_on_host(given, options)):
        return known
    with running_on("host"):
        call = outcome.lowered(outcome.flattened(jax.tree.map(np.asarray, given)), options)
        return known._replace(
            holds=engine.textbook_holds(call.records, call.request, options.method)
        )


def _lie_on_one_cpu(problem: Problem) -> bool:
    """Data on a mesh do not count, since the results must lie on that mesh too."""
    placed: list = [a.sharding for a in (problem.u, problem.y) if isinstance(a, jax.Array)]
    devices: list = [device for sharding in placed for device in sharding.device_set]
    is_single = all(
        len(sharding.device_set) == 1 and not isinstance(sharding, NamedSharding)
        for sharding in placed
    )
    return is_single and all(device.platform == "cpu" for device in devices)


def _is_small(problem: Problem, _: Options) -> bool:
    """Whether a call's run time hardly depends on how well it is compiled."""
    rows = math.prod(problem.batch) * problem.y.shape[-2]
    return rows * max(problem.system.n_states, 4) <= _FEW_NUMBERS


def _on_either_back_end(function: Program[T], on_host: Program[T] | None = None) -> Program[T]:
    """`function` with JAX arrays as its results, unless the host has a function of its own."""
    compiled = tuned_jit("options", is_small=_is_small)(function)

    def call(problem: Problem, options: Options) -> T:
        if not runs_on_host(problem, options):
            return compiled(problem, options._replace(known=_known(problem, options)))
        with running_on("host"), jax.transfer_guard("allow"):
            given = jax.tree.map(np.asarray, problem)
            if on_host:
                return on_host(given, options)
            return jax.device_put(function(given, options), _device_of(problem.y))

    return call


def _device_of(signal: Array) -> jax.Device | None:
    """The results go where the caller has put the data."""
    return next(iter(signal.devices())) if getattr(signal, "committed", False) else None


estimate_records: Program[Estimate] = _on_either_back_end(outcome.estimate)
score_records: Program[tuple[Array, Array, Array]] = _on_either_back_end(outcome.scores)
fault_records: Program[tuple[Array, Array, Array]] = _on_either_back_end(outcome.faults)
singular_records: Program[Array] = _on_either_back_end(outcome.singular)
starting_state: Program[FilterState] = _on_either_back_end(outcome.start)
score_gradients: Program[Score] = _on_either_back_end(gradients.traced, gradients.on_host)


@tuned_jit()
def settle(system: System, noise: Noise) -> SteadyState:
    """The steady state of a discrete model; NaN if the model is not valid."""
    model = resolve(system, noise, common_dtype(system, noise))
    valid = is_valid(system, noise, model)
    settled = nan_unless(valid, steady_state(model))
    return settled.replace(ok=settled.ok & valid)
