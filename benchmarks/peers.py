"""The same jobs in other Kalman libraries, each in the form that suits it best.

None of them knows a noisy input. They get the standard model of `decorrelated`, at its least
size, and the input and output estimates are then read off their state estimates.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman
from dynamax.linear_gaussian_ssm import inference
from kalman_py.backends import jax_backend
from statsmodels.tsa.statespace import kalman_smoother

from benchmarks.workloads import Problem, Workload, decorrelated, with_gradient


def peers(work: Workload, problem: Problem) -> dict[str, Callable[[Problem], Any]]:
    """Those that can do the job. All but statsmodels are functions to compile."""

    def batched(function: Callable[[Problem], Any]) -> Callable[[Problem], Any]:
        return jax.vmap(function, (problem.axes(),)) if problem.y.ndim == 3 else function

    forms = {"dynamax": _for_dynamax, "dynamax, inputs": _for_dynamax_as_inputs}
    if work.task == "gradient":
        return {
            name: with_gradient(batched(partial(_dynamax_likelihood, form=form)))
            for name, form in forms.items()
        }
    estimators = {"cuthbert": _cuthbert}
    if not work.missing:
        estimators |= {name: partial(_dynamax, form=form) for name, form in forms.items()}
        estimators["kalman-py"] = _kalman_py
    smooth = work.task == "smooth"
    found = {
        name: batched(lambda p, states=states: _signals(work, p, states(p, smooth), jnp))
        for name, states in estimators.items()
    }
    for name, univariate in {"statsmodels": False, "statsmodels, univariate": True}.items():
        found[name] = _statsmodels(work, univariate)
    return found


def _signals(work: Workload, p: Problem, x: Any, xp: Any) -> tuple[Any, ...]:
    if work.task == "states":
        return (x,)
    R, u = decorrelated(p, xp)[3], p.u
    if not work.missing:
        u = u + (p.y - x @ p.C.T - u @ p.D.T) @ xp.linalg.solve(R, p.D @ p.Vu)
    if work.task == "smooth":
        u = xp.concatenate([(x[1:] - x[:-1] @ p.A.T) @ xp.linalg.pinv(p.B).T, u[-1:]])
    return x, u, x @ p.C.T + u @ p.D.T


def _standard(p: Problem, xp: Any) -> tuple[Any, ...]:
    """F, Q, R, what drives the next state, and the output less its feedthrough."""
    F, K, Q, R = decorrelated(p, xp)
    target = p.y - p.u @ p.D.T
    return F, Q, R, p.u @ p.B.T + xp.where(xp.isnan(target), 0, target) @ K.T, target


def _arriving(drive: Any) -> Any:
    """The drive as peers index it: by the state that it arrives at."""
    return jnp.pad(drive[:-1], ((1, 0), (0, 0)))


def _for_dynamax(p: Problem) -> tuple[Any, ...]:
    F, Q, R, drive, target = _standard(p, jnp)
    prior = jnp.zeros(len(F)), p.P0
    return inference.make_lgssm_params(*prior, F, Q, p.C, R, _arriving(drive)), target


def _for_dynamax_as_inputs(p: Problem) -> tuple[Any, ...]:
    """The same with the drive formed inside its loop, which is faster for some jobs."""
    F, K, Q, R = decorrelated(p, jnp)
    prior, weights = (jnp.zeros(len(F)), p.P0), jnp.hstack([p.B, K])
    target = p.y - p.u @ p.D.T
    model = inference.make_lgssm_params(
        *prior,
        F,
        Q,
        p.C,
        R,
        dynamics_input_weights=weights,
        emissions_input_weights=jnp.zeros((len(R), weights.shape[1])),
    )
    return model, target, _arriving(jnp.hstack([p.u, target]))


def _dynamax(p: Problem, smooth: bool, form: Callable[[Problem], tuple[Any, ...]]) -> Any:
    if smooth:
        return inference.lgssm_smoother(*form(p)).smoothed_means
    return inference.lgssm_filter(*form(p)).filtered_means


def _dynamax_likelihood(p: Problem, form: Callable[[Problem], tuple[Any, ...]]) -> Any:
    return inference.lgssm_filter(*form(p)).marginal_loglik


def _kalman_py(p: Problem, smooth: bool) -> Any:
    """It has no inputs, so their response is taken out first and added back afterwards."""
    F, Q, R, drive, target = _standard(p, jnp)
    rest = jnp.zeros(len(F))
    _, forced = jax.lax.scan(lambda x, push: ((F * x).sum(axis=1) + push, x), rest, drive)
    result = jax_backend.kalman_filter(F, p.C, Q, R, rest, jnp.eye(len(F)), target - forced @ p.C.T)
    return forced + (jax_backend.rts_smoother(F, result) if smooth else result).means


def _cuthbert(p: Problem, smooth: bool) -> Any:
    F, Q, R, drive, target = _standard(p, jnp)
    values, vectors = jnp.linalg.eigh(Q)
    root_Q, root_R = vectors * jnp.sqrt(jnp.maximum(values, 0)), jnp.linalg.cholesky(R)

    def dynamics(sample: Any) -> Any:
        return F, sample[0], root_Q

    def observation(sample: Any) -> Any:
        return p.C, jnp.zeros(len(R)), root_R, sample[1]

    method = kalman.build_filter(jnp.zeros(len(F)), jnp.eye(len(F)), dynamics, observation)
    samples = _arriving(drive), target
    states = cuthbert.filter(method, samples, method.init_prepare())
    if smooth:
        states = cuthbert.smoother(kalman.build_smoother(dynamics), states)
    return states.mean[1:]


def _statsmodels(work: Workload, univariate: bool) -> Callable[[Problem], Any]:
    """It is asked for the least, and read at its lowest level."""
    n, _, m = work.sizes

    def one_record(p: Problem) -> tuple[Any, ...]:
        model = kalman_smoother.KalmanSmoother(m, n, n, nobs=len(p.y))
        model["selection"], model["design"] = np.eye(n), p.C
        model.filter_univariate = univariate
        model.set_smoother_output(0, smoother_state=True)
        unwanted = ["filtered_cov", "likelihood", "std_forecast"]
        if work.task != "smooth":
            unwanted += ["forecast", "predicted", "gain", "smoothing"]
        model.set_conserve_memory(**{f"memory_no_{name}": True for name in unwanted})
        model["transition"], model["state_cov"], model["obs_cov"], drive, target = _standard(p, np)
        model.bind(target)
        model["state_intercept"] = drive.T
        model.initialize_known(np.zeros(n), p.P0)
        filtered = model._filter()
        x = model._smooth().smoothed_state if work.task == "smooth" else filtered.filtered_state
        return _signals(work, p, np.array(x).T, np)

    def all_records(p: Problem) -> tuple[Any, ...]:
        if p.y.ndim == 2:
            return one_record(p)
        records = (Problem(*(a[i] if a.ndim == 3 else a for a in p)) for i in range(len(p.y)))
        return tuple(map(np.stack, zip(*map(one_record, records), strict=True)))

    return all_records
