"""The steady state of a discrete model with terms."""

import numpy as np

from eivjax.estimation.failures import raise_if_unsettled
from eivjax.estimation.program import Options, Problem, estimate_records, settle
from eivjax.model.arrays import concrete
from eivjax.model.noise import TERM_LISTS, Gaussian, Noise
from eivjax.model.results import SteadyState
from eivjax.model.systems import StateSpace, System
from eivjax.model.terms import Cycle, Offset
from eivjax.sensors.arrays import array_module, on_device
from eivjax.sensors.augmentation import Augmentation
from eivjax.sensors.readout import read_means, read_signals


def steady_state_with_terms(system: System, noise: Noise, dtype: np.dtype) -> SteadyState:
    """The settled filter, cut down to the system's own signals. Its `system` keeps every state."""
    settled = _settle(system, noise, dtype)
    layout = Augmentation.of(system, noise, True)
    if not layout.places:
        return settled
    xp = array_module(settled)
    n = layout.n
    k = len(layout.observed)
    P, S = xp.asarray(settled.predicted_cov), xp.asarray(settled.innovation_cov)

    model = layout.model(system, noise, None, dtype)
    start = Gaussian.unchecked(mean=np.zeros(layout.size, dtype), cov=P)
    u, y = layout.data(np.zeros((1, layout.r), dtype), np.zeros((1, layout.m), dtype))
    problem = Problem(model.system, model.noise, start, state=None, u=u, y=y, timeline=None)  # type: ignore[arg-type]
    row = estimate_records(problem, Options("filter"))
    fields = read_signals(layout, row)

    # The innovation of y is that given this sample's inputs, as in an estimate.
    explained = S[k:, :k] @ xp.linalg.solve(S[:k, :k], S[:k, k:]) if k else 0
    return on_device(
        settled.replace(
            **{name: xp.asarray(fields[name])[0] for name in ("u_cov", "y_cov", "x_cov")},
            filter_gain=xp.asarray(settled.filter_gain)[:n, k:],
            predictor_gain=xp.asarray(settled.predictor_gain)[:n, k:],
            system=_filter_system(layout, settled.system),
            predicted_cov=P[:n, :n],
            innovation_cov=S[k:, k:] - explained,
        )
    )


def settled_prior(problem: Problem) -> Gaussian:
    """A start of the larger model that has the caller's mean and the settled covariance."""
    system, noise, dtype = problem.system, problem.random_noise, problem.y.dtype
    cov = _settle(system, noise, dtype).predicted_cov
    prior = Augmentation.of(system, noise).model(system, noise, problem.prior, dtype).initial
    mean = np.zeros(len(cov), dtype) if prior is None else prior.mean
    return Gaussian.unchecked(mean=mean, cov=cov)


def _settle(system: System, noise: Noise, dtype: np.dtype) -> SteadyState:
    for role in TERM_LISTS:
        if any(isinstance(term, Offset) for term in getattr(noise, role)):
            raise ValueError(
                f"noise.{role} holds an Offset, so the model has no steady state: the gain of a "
                "constant falls to zero, and a settled filter would never learn it. Use a Drift "
                "with a small variance, or the time-varying filter (steady=False)."
            )
        for term in getattr(noise, role):
            variance = concrete(term.variance) if isinstance(term, Cycle) else None
            if variance is not None and not variance.all():
                raise ValueError(
                    f"noise.{role} holds a Cycle with a variance of 0, so the model has no steady "
                    "state: the gain of a fixed cycle falls to zero, and a settled filter would "
                    "never learn it. Give it a small variance, or use the time-varying filter "
                    "(steady=False)."
                )
    model = Augmentation.of(system, noise).model(system, noise, None, dtype)
    settled = settle(model.system, model.noise)
    raise_if_unsettled(settled.ok, model.system, model.noise)
    return settled


def _filter_system(layout: Augmentation, larger: StateSpace) -> StateSpace:
    """From the caller's measured `(u, y)` to the caller's estimated `(u, y, x)`."""
    xp, k = array_module(larger), len(layout.inputs)
    outputs = k + len(layout.observed) + np.arange(layout.m)
    columns = np.concatenate([layout.input_columns, outputs])
    fields = {"A": larger.A, "B": xp.asarray(larger.B)[:, columns]}
    for name, matrix in (("C", xp.asarray(larger.C)), ("D", xp.asarray(larger.D)[:, columns])):
        u, y, x = xp.split(matrix.T, [k, k + layout.measured], 1)
        signals = read_means(layout, u, y, x)
        fields[name] = xp.concatenate([signals[signal] for signal in "uyx"], 1).T
    return StateSpace.unchecked(**fields)
