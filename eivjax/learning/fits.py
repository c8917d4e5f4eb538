"""The two fits: of the noise alone, and of any parameters."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, TypeAlias

import jax
import numpy as np
import optax

from eivjax.estimation.program import Options
from eivjax.learning.arrays import to_host
from eivjax.learning.findings import annotated
from eivjax.learning.nonlinear import read_nonlinear_noise_call, read_nonlinear_tree_call
from eivjax.learning.objective import Objective
from eivjax.learning.outliers import without_outliers
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.parameters.pattern import Block
from eivjax.learning.parameters.tree import Build, PyTree, built_at_start, flatten
from eivjax.learning.procedure import Settings, assemble, search
from eivjax.learning.reading import Signal, read_noise_call, read_tree_call
from eivjax.learning.records import FitRecords
from eivjax.learning.result import Fit
from eivjax.learning.search.progress import ProgressBar
from eivjax.learning.selection import choose_terms, is_open
from eivjax.learning.unwrapping import with_continuous_outputs
from eivjax.model.arrays import common_dtype
from eivjax.model.noise import Gaussian, as_wrap, with_wrap
from eivjax.model.nonlinear import NonlinearSystem
from eivjax.model.results import FilterState
from eivjax.model.systems import System
from eivjax.model.terms import Term, as_terms
from eivjax.numerics.compilation import is_plain_call

TermList: TypeAlias = Sequence[Term] | Literal["auto"]


def fit_noise(
    system: System | NonlinearSystem,
    u: Signal,
    y: Signal,
    *,
    input: Block = "diagonal",
    output: Block = "diagonal",
    cross: Block = None,
    disturbance: Block = None,
    input_terms: TermList = (),
    output_terms: TermList = (),
    true_input: TermList = (),
    wrap: float | Sequence[float] | np.ndarray | None = None,
    robust: bool = False,
    initial: Gaussian | FilterState | None = None,
    t: Signal = None,
    hold: str = "zero",
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    batch_size: int | None = None,
    key: jax.Array | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn the noise covariances of a known system by maximum likelihood.

        noise = argmax  sum over the records of log_likelihood(system, noise, u, y)

    The result is always positive semidefinite. It needs no starting guess and does not depend on
    the units. The estimates and their likelihood are differentiable; the standard errors are not.

    Args:
        system: A `StateSpace`, `DifferenceEquation`, `ContinuousStateSpace`, `Nonlinear` or
            `ContinuousNonlinear`. For the last two the likelihood is the extended filter's.
        u: The measured input, as in `filter`, or a list of records of any lengths. The records
            are pooled into one answer; `jax.vmap` gives one answer each.
        y: The measured output, likewise.
        input: What to learn of the input noise: `"scalar"`, `"diagonal"` or `"full"`. Or an array
            as in `Noise`, which is held fixed except where it is NaN. Under `jit`, write an array
            with NaN as a list or in NumPy, since the pattern must be known while tracing.
        output: The same for the output noise.
        cross: The same for the cross-covariance; None is zero.
        disturbance: The same for the disturbance; None is no disturbance.
        input_terms, output_terms, true_input: Lists of terms, as in `Noise`.
            Each value that a term leaves as None is learned. `"auto"` chooses the terms;
            that, and a `Coloured` with no order, need a plain call and a linear system.
        wrap: As in `Noise`. The learned noise keeps it.
        robust: Whether to find the outliers of both signals, and leave them out.
        initial, t, hold, method: As in `filter`. With a list of records, `t` is a list too.
        optimizer: An optax optimiser in place of L-BFGS. It sees the loss per measured value and
            coordinates of about unit size, so `optax.adam(0.05)` suits most problems.
        max_steps: The most iterations.
        batch_size: With an `optimizer`, how many records to draw for each step.
        key: The random key for those draws.
        progress: Whether to show a progress bar; by default, once a plain call proves long.

    Returns:
        A `Fit`. Look at `converged` and `identifiable`, or print `summary()`.

    Example:
        >>> import numpy as np
        >>> import eivjax as eiv
        >>> rng = np.random.default_rng(0)
        >>> level = np.cumsum(rng.normal(size=2000))  # an integrator, driven by its input
        >>> u = np.diff(level) + rng.normal(0, 0.5, 1999)
        >>> y = level[:-1] + rng.normal(0, 1.0, 1999)
        >>> fit = eiv.fit_noise(eiv.StateSpace(A=1, B=1, C=1), u, y)
        >>> print(fit.converged, f"{fit.noise.input[0, 0]:.2f} +- {fit.stderr.input[0, 0]:.2f}")
        True 0.26 +- 0.02
    """
    blocks = {"input": input, "output": output, "cross": cross, "disturbance": disturbance}
    lists = {"input_terms": input_terms, "output_terms": output_terms, "true_input": true_input}
    automatic = [role for role, given in lists.items() if isinstance(given, str)]
    for role in automatic:
        if lists[role] != "auto":
            raise ValueError(f'{role} is {lists[role]!r}, but must be "auto" or a list of terms.')
    terms = {k: () if isinstance(given, str) else as_terms(k, given) for k, given in lists.items()}
    options = Options("likelihood", hold, method)
    periods = as_wrap("wrap", wrap)
    choosing = bool(automatic) or any(is_open(term) for listed in terms.values() for term in listed)
    if not isinstance(system, NonlinearSystem):
        call = read_noise_call(system, u, y, t, blocks, initial, options)
    elif choosing:
        raise ValueError(
            'Choosing terms, by "auto" or by a Coloured with no order, is for linear systems. Name '
            "the terms of a nonlinear system, and compare the fits by their bic."
        )
    else:
        call = read_nonlinear_noise_call(system, (u, y, t), blocks, periods, initial, options)
    if choosing and not is_plain_call(call.objective_for(call.records), terms):
        raise ValueError(
            'Choosing terms, by "auto" or by a Coloured with no order, needs a plain call. Choose '
            "them outside jit, vmap and grad, and name them here."
        )
    settled = {role: tuple(t for t in listed if not is_open(t)) for role, listed in terms.items()}

    def objective_for(records: FitRecords) -> Objective:
        white = call.objective_for(records)
        assert isinstance(white.parameters, NoiseParameters)
        return dataclasses.replace(white, parameters=white.parameters.with_terms(settled))

    with ProgressBar(progress) as report:
        settings = Settings(optimizer, max_steps, batch_size, key, report)
        objective, starts = objective_for(call.records), None
        settings.check(objective)
        if periods and not isinstance(system, NonlinearSystem):
            call = call._replace(
                records=with_continuous_outputs(
                    objective_for, call.records, periods, settings, robust
                )
            )
            objective = objective_for(call.records)
        if choosing:
            if robust and objective.parameters.names:
                objective = objective_for(without_outliers(objective_for, call.records, settings))
            objective, starts = choose_terms(objective, terms, automatic, settings)
            assert isinstance(objective.parameters, NoiseParameters)
            settled = objective.parameters.terms.terms
        if not objective.parameters.names:
            raise ValueError(
                "No entry of input, output, cross or disturbance is free, nor any value of a term, "
                'so there is nothing to learn. Pass "scalar", "diagonal" or "full", or mark '
                "entries with NaN; under jit, in a list or a NumPy array."
            )
        if robust:
            objective = objective_for(without_outliers(objective_for, call.records, settings))
        solution = search(objective, settings, starts)
    found = assemble(objective, solution)
    wrapped = {name: with_wrap(getattr(found, name), periods) for name in ("noise", "stderr")}
    return annotated(found.noting(**wrapped), solution, call)


def fit(
    build: Build,
    params: PyTree,
    u: Signal,
    y: Signal,
    *,
    objective: str = "likelihood",
    robust: bool = False,
    initial: Gaussian | FilterState | None = None,
    t: Signal = None,
    hold: str = "zero",
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 1000,
    batch_size: int | None = None,
    key: jax.Array | None = None,
    progress: bool | None = None,
) -> Fit:
    """Learn any parameters of the system, the noise and the prior.

    The likelihood is right for the noise and the prior, and for the system's matrices if the input
    is exact. With a noisy input it is right for those matrices once the noise has a `true_input`;
    without one it is biased, and warns. Minimising the cost is then consistent, provided that there
    is no disturbance and the noise covariance is known up to scale. Either way the input must not
    be fed back from the measured output.

    Args:
        build: A function, written in JAX, from `params` to `(system, noise)` or
            `(system, noise, initial)`. The noise may have terms, with all their values given.
            The system may be nonlinear.
        params: The starting values, as any pytree. Wrap those that must stay above zero in
            `positive`, and those with limits in `bounded`. A start of the right magnitude also sets
            the scale of the search.
        u, y: The records, as in `fit_noise`.
        objective: `"likelihood"` to maximise it, or `"cost"` to minimise `Estimate.cost`.
        initial: The start, if `build` returns none.
        robust, t, hold, method, optimizer, max_steps, batch_size, key, progress: As in `fit_noise`.

    Returns:
        A `Fit`, whose `params` and `stderr` have the structure of `params`.

    Example:
        >>> import numpy as np
        >>> import eivjax as eiv
        >>> rng = np.random.default_rng(0)
        >>> true_u = rng.normal(size=20_000)
        >>> u, y = (signal + rng.normal(0, 0.7, 20_000) for signal in (true_u, 2 * true_u))
        >>> def build(gain):
        ...     return eiv.DifferenceEquation([1], gain[None]), eiv.Noise(input=1, output=1)
        >>> print(f"{eiv.fit(build, 1.0, u, y, objective='cost').params:.1f}")
        2.0
    """
    options = Options("likelihood", hold, method)
    outline, start = flatten(params)
    built = built_at_start(build, outline, to_host(start).astype(common_dtype(params, u, y)))
    is_nonlinear = isinstance(built, tuple | list) and any(
        isinstance(part, NonlinearSystem) for part in built[:1]
    )
    if is_nonlinear:
        call, biased = read_nonlinear_tree_call(
            build, params, (u, y, t), initial, objective, options
        )
    else:
        call, biased = read_tree_call(build, params, u, y, t, initial, objective, options)
    with ProgressBar(progress) as report:
        settings = Settings(optimizer, max_steps, batch_size, key, report)
        to_minimise = call.objective_for(call.records)
        settings.check(to_minimise)
        if not is_nonlinear and (periods := to_minimise.outline.noise.wrap):
            records = with_continuous_outputs(
                call.objective_for, call.records, periods, settings, robust
            )
            call, to_minimise = call._replace(records=records), call.objective_for(records)
        if robust:
            to_minimise = call.objective_for(
                without_outliers(call.objective_for, call.records, settings)
            )
        solution = search(to_minimise, settings)
    return annotated(assemble(to_minimise, solution).noting(_biased=biased), solution, call)
