"""The jobs that the speed benchmark times, and eivjax's way of doing each."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import eivjax as eiv


class Workload(NamedTuple):
    """A job.

    `task` is "filter" or "smooth" for the means of (x, u, y), "states" for the filtered x alone,
    or "gradient". `form` is "axis", "vmap", "own noise" or "equation".
    """

    name: str
    task: str
    shape: tuple[int, ...]
    form: str = "axis"
    missing: float = 0
    sizes: tuple[int, int, int] = (4, 2, 2)
    method: str = "auto"


LONG, BATCH = (200_000,), (200, 2_000)
WORKLOADS = [
    Workload("Filter, 1 × 200,000", "filter", LONG),
    Workload("… as a difference equation", "filter", LONG, "equation"),
    Workload("Filter, 200 × 2,000", "filter", BATCH),
    Workload("… by `jax.vmap`", "filter", BATCH, "vmap"),
    Workload("… states only", "states", BATCH),
    Workload("Gradient, 1 × 200,000", "gradient", LONG),
    Workload("Gradient, 200 × 2,000", "gradient", BATCH),
    Workload("Smoother, 1 × 200,000", "smooth", LONG),
    Workload("Smoother, 200 × 2,000", "smooth", BATCH),
    Workload("Filter, 1,000 × 500, own noise", "filter", (1_000, 500), "own noise"),
    Workload("Filter, 200 × 2,000, 10% gaps", "filter", BATCH, missing=0.1),
    Workload("Smoother, 200 × 2,000, 10% gaps", "smooth", BATCH, missing=0.1),
    Workload("Filter, 1 × 200,000, 10% gaps", "filter", LONG, missing=0.1),
    Workload("Filter, 50 × 2,000, 32 states", "filter", (50, 2_000), sizes=(32, 8, 8)),
]


class Problem(NamedTuple):
    """A system, the noise covariances, the covariance of `x[0]` around zero, and the records."""

    A: Any
    B: Any
    C: Any
    D: Any
    Vu: Any
    Vy: Any
    P0: Any
    u: Any
    y: Any

    def axes(self) -> "Problem":
        """Which fields lead with the records."""
        return Problem(*(0 if field.ndim == 3 else None for field in self))


def decorrelated(p: Problem, xp: Any) -> tuple[Any, ...]:
    """The standard model `x+ = F x + (B - K D) u + K y + w`.

    `w` is independent of the output noise. Returns F, K and the covariances of the two noises.
    """
    R = p.Vy + p.D @ p.Vu @ p.D.T
    K = p.B @ p.Vu @ p.D.T @ xp.linalg.inv(R)
    return p.A - K @ p.C, K, p.B @ p.Vu @ p.B.T - K @ R @ K.mT, R


def make_problem(work: Workload) -> Problem:
    """A random stable system.

    Its feedthrough is small, which keeps the decorrelated model stable, as kalman-py needs. With
    gaps it is zero, since the decorrelated model would otherwise vary in time.
    """
    (n, r, m), rng = work.sizes, np.random.default_rng(0)
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, r), (m, n), (m, r)])
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    D *= 0 if work.missing else 0.08 / n
    size = np.linspace(0.5, 2, work.shape[0])[:, None, None] if work.form == "own noise" else 1
    u, y = (rng.normal(size=(*work.shape, width)) for width in (r, m))
    y[rng.random(y.shape) < work.missing] = np.nan
    p = Problem(A, B, C, D, 0.3 * size * np.eye(r), 0.5 / size * np.eye(m), A, u, y)
    # Some peers put the prior one step earlier. This is what a unit covariance there leads to.
    F, _, Q, _ = decorrelated(p, np)
    return p._replace(P0=F @ F.mT + Q)


def ours(work: Workload, problem: Problem) -> Callable[[Problem], Any]:
    """The default call, as a function to compile."""
    equation = (
        eiv.StateSpace(*problem[:4]).to_difference_equation() if work.form == "equation" else None
    )

    def call(function: Callable[..., Any], p: Problem) -> Any:
        if equation is not None:  # Its states are others, so the prior does not apply.
            system = jax.tree.map(lambda leaf: leaf.astype(p.y.dtype), equation)
            return function(system, eiv.Noise(p.Vu, p.Vy), p.u, p.y)
        prior = eiv.Gaussian(0, p.P0)
        model = eiv.StateSpace(*p[:4]), eiv.Noise(p.Vu, p.Vy)
        return function(*model, p.u, p.y, initial=prior, method=work.method)

    def means(p: Problem) -> tuple[Any, ...]:
        estimate = call(eiv.smooth if work.task == "smooth" else eiv.filter, p)
        return (estimate.x,) if work.task == "states" else (estimate.x, estimate.u, estimate.y)

    if work.task == "gradient":
        likelihood = partial(call, eiv.log_likelihood)
        is_mapped = work.form == "own noise"
        return with_gradient(jax.vmap(likelihood, (problem.axes(),)) if is_mapped else likelihood)
    return jax.vmap(means, (problem.axes(),)) if work.form in ("vmap", "own noise") else means


def with_gradient(likelihood: Callable[[Problem], Any]) -> Callable[[Problem], Any]:
    """The likelihood of all records, and its gradient in the two noise covariances."""

    def compute(p: Problem) -> tuple[Any, ...]:
        def total(Vu: Any, Vy: Any) -> Any:
            return likelihood(p._replace(Vu=Vu, Vy=Vy)).sum()

        value, gradients = jax.value_and_grad(total, (0, 1))(p.Vu, p.Vy)
        return value, *(gradient + gradient.mT for gradient in gradients)

    return compute
