"""The filter, the smoother, the likelihood and the steady state."""

import numpy as np
from jax import Array

from eivjax.continuous.stamps import TimeStamps
from eivjax.continuous.steady import weighted_steady_state
from eivjax.estimation.arguments import (
    in_precision,
    read_call,
    require_model,
    require_robust,
    require_settling,
)
from eivjax.estimation.program import Options, Problem
from eivjax.interop import AnySystem
from eivjax.model.arrays import common_dtype
from eivjax.model.labels import Labels
from eivjax.model.noise import Gaussian, Noise, Weights
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import Estimate, FilterState, SteadyState
from eivjax.nonlinear.calls import read_nonlinear
from eivjax.nonlinear.estimation import nonlinear_estimate, nonlinear_likelihood
from eivjax.nonlinear.unwrapping import unwrapped
from eivjax.sensors.estimation import estimate_with_sensors, likelihood_with_sensors
from eivjax.sensors.steady import steady_state_with_terms
from eivjax.tables.names import matched_noise
from eivjax.tables.reading import SignalLike
from eivjax.tables.rows import as_given


def filter(
    system: AnySystem | NonlinearSystem,
    noise: Noise | Weights,
    u: SignalLike,
    y: SignalLike,
    *,
    initial: Gaussian | FilterState | None = None,
    t: TimeStamps = None,
    hold: str = "zero",
    lag: int = 0,
    steady: bool = False,
    covariances: bool = True,
    method: str = "auto",
    robust: bool = False,
) -> Estimate:
    """Estimate the true input, output and state at each sample from the samples so far.

    Row `t` is the least-squares estimate from the samples up to `t + lag`, or to the end of the
    record. The algorithm is the modified Kalman filter for `Noise`, and the Riccati differential
    equation for `Weights`. A `DifferenceEquation` also has the Cholesky recursion. A nonlinear
    system has the extended filter, which is linearised at its newest estimates of `x` and `u`.

    Args:
        system: A `StateSpace`, `DifferenceEquation`, `ContinuousStateSpace`, `Nonlinear` or
            `ContinuousNonlinear`, or a linear system of python-control or SciPy.
        noise: A `Noise`, or `Weights` for a continuous system.
        u: The measured input, `(..., T, r)`; 1-D is one channel and None is no input. Leading
            axes are records. NaN, masked and null entries are missing values. A table is read
            by its column names and in the order of its dates.
        y: The measured output, `(..., T, m)`, likewise.
        initial: None for an unknown start, a `Gaussian` prior on `x[0]`, or `earlier.final` to
            resume. A nonlinear system needs one of the last two.
        t: Time stamps, for a continuous system only. Dated tables bring their own.
        hold: How a continuous system's true input moves between samples: `"zero"` holds it,
            `"first"` interpolates it.
        lag: How many later samples each row may use.
        steady: Use the settled gains from the first sample on. This is suboptimal at the start
            and, for the smoother, at the end too.
        covariances: Whether to return the error covariances.
        method: `"auto"`, `"sequential"` or `"parallel"` in time, which changes only the speed.
            Or `"cholesky"`, for a complete record of a `DifferenceEquation` with an unknown start.
        robust: Leave out measurements that the others contradict, and mark them in `u_weight` and
            `y_weight`. Each row still uses no later sample than it would without this.

    Returns:
        An `Estimate`. Bad values raise; under `jit` they give NaN and `ok=False` for that record.

    Example:
        >>> import eivjax as eiv
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1, D=2), eiv.Noise(input=1, output=1)
        >>> estimate = eiv.filter(system, noise, u=[1], y=[5], initial=eiv.Gaussian(0, 1))
        >>> print(f"{estimate.u[0, 0]:.2f} {estimate.y[0, 0]:.2f} {estimate.x[0, 0]:.2f}")
        2.00 4.50 0.50

    References:
        Diversi, Guidorzi, Soverini, Optimal errors-in-variables filtering in the MIMO case, 2005.
        Markovsky, De Moor, Linear dynamic filtering with noisy input and output, 2005.
        Markovsky, Willems, De Moor, Continuous-time errors-in-variables filtering, 2002.
    """
    options = Options("filter", hold, method, lag, steady, covariances)
    return _estimate(system, noise, u, y, initial, t, options, robust)


def smooth(
    system: AnySystem | NonlinearSystem,
    noise: Noise | Weights,
    u: SignalLike,
    y: SignalLike,
    *,
    initial: Gaussian | FilterState | None = None,
    t: TimeStamps = None,
    hold: str = "zero",
    steady: bool = False,
    covariances: bool = True,
    method: str = "auto",
    robust: bool = False,
) -> Estimate:
    """Estimate the true input, output and state at each sample from the whole record.

    The result is the trajectory of the system that lies closest to the measurements, each
    distance weighted by its inverse covariance. Time and memory are linear in the length. For a
    nonlinear system it is found by damped Gauss-Newton steps from the filter's estimate.

    Args:
        system, noise, u, y, initial, t, hold, steady, covariances, method, robust: As in `filter`.

    Returns:
        An `Estimate`.

    Example:
        >>> import eivjax as eiv
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1), eiv.Noise(input=1, output=1)
        >>> u, y = [1, float("nan"), -1], [1, 2, 0]  # the second input was not measured
        >>> estimate = eiv.smooth(system, noise, u, y, initial=eiv.Gaussian(0, 1))
        >>> print(f"{estimate.u[1, 0]:.3f}, variance {estimate.u_cov[1, 0, 0]:.3f}")
        -0.824, variance 1.132

    Reference:
        Markovsky, De Moor, Linear dynamic filtering with noisy input and output, 2005.
    """
    options = Options("smooth", hold, method, 0, steady, covariances)
    return _estimate(system, noise, u, y, initial, t, options, robust)


def log_likelihood(
    system: AnySystem | NonlinearSystem,
    noise: Noise,
    u: SignalLike,
    y: SignalLike,
    *,
    initial: Gaussian | FilterState | None = None,
    t: TimeStamps = None,
    hold: str = "zero",
    method: str = "auto",
) -> Array:
    """The log-density of the measurements, with the true input and the start integrated out.

    It is the objective for learning the noise. For the system's own matrices it is biased when
    the input is noisy; minimise `Estimate.cost` for those.

    Args:
        system, noise, u, y, initial, t, hold, method: As in `filter`.

    Returns:
        One number for each record.

    Example:
        >>> import eivjax as eiv
        >>> system, noise = eiv.StateSpace(A=0.5, B=1, C=1), eiv.Noise(input=1, output=1)
        >>> print(f"{eiv.log_likelihood(system, noise, u=[1, 0, -1], y=[1, 2, 0]):.4f}")
        -2.8637
    """
    if isinstance(noise, Weights):
        raise TypeError(
            "noise is a Weights, which defines a cost but no likelihood. "
            "Use smooth(...).cost, or pass a Noise."
        )
    options = Options("likelihood", hold, method)
    if isinstance(system, NonlinearSystem):
        return nonlinear_likelihood(read_nonlinear(system, noise, u, y, initial, t, options))
    problem, _ = prepare(system, noise, u, y, initial, t, options)
    return likelihood_with_sensors(problem, options)


def steady_state(system: AnySystem, noise: Noise | Weights) -> SteadyState:
    """The gains and error covariances on which the filter settles, and that filter as a system.

    They follow from the stabilising solution of the algebraic Riccati equation.

    Args:
        system: A system that is constant in time.
        noise: A constant `Noise` for a discrete system, or `Weights` for a continuous one.

    Returns:
        A `SteadyState`. A model that has none raises; under `jit` it gives NaN and `ok=False`.

    Example:
        >>> import eivjax as eiv
        >>> settled = eiv.steady_state(eiv.StateSpace(A=0, B=1, C=1), eiv.Noise(1, 1))
        >>> print(f"{settled.filter_gain[0, 0]:.2f} {settled.x_cov[0, 0]:.2f}")
        0.50 0.50

    Reference:
        Markovsky, De Moor, Linear dynamic filtering with noisy input and output, 2005, Note 4.
    """
    system = require_model(system, noise)
    noise = matched_noise(noise, system.labels)
    if isinstance(noise, Weights):
        return weighted_steady_state(system, noise)
    require_settling(system, noise)
    dtype = common_dtype(system, noise)
    return steady_state_with_terms(in_precision(system, dtype), in_precision(noise, dtype), dtype)


def prepare(
    system: AnySystem,
    noise: Noise | Weights,
    u: SignalLike,
    y: SignalLike,
    initial: Gaussian | FilterState | None,
    t: TimeStamps,
    options: Options,
    dtype: np.dtype | None = None,
) -> tuple[Problem, Labels]:
    """Check a call on a linear system, and make its wrapped outputs continuous."""
    problem, labels = read_call(system, noise, u, y, initial, t, options, dtype)
    return unwrapped(problem, options.hold), labels


def _estimate(
    system: AnySystem | NonlinearSystem,
    noise: Noise | Weights,
    u: SignalLike,
    y: SignalLike,
    initial: Gaussian | FilterState | None,
    t: TimeStamps,
    options: Options,
    robust: bool,
) -> Estimate:
    require_robust(robust, noise)
    if isinstance(system, NonlinearSystem):
        call = read_nonlinear(system, noise, u, y, initial, t, options)
        return as_given(nonlinear_estimate(call, bool(robust)), call.labels)
    problem, labels = read_call(system, noise, u, y, initial, t, options)
    problem = unwrapped(problem, options.hold, bool(robust))
    return as_given(estimate_with_sensors(problem, options, bool(robust)), labels)
