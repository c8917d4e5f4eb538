"""The arrays that take the results of a whole call, a segment at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.score import Derivatives
from eivjax.discrete.stages import Sizes
from eivjax.drivers.data import Records, records_first
from eivjax.numerics.backend import window, with_window, xp

T = TypeVar("T")


def blank(records: Records, request: Request) -> Passes:
    """Room for the results. What the records of a group share has one place for all of them."""
    sizes = request.sizes
    groups, count, samples, _ = records.y.shape

    def zeros(*shape: int) -> Array:
        return xp.zeros((groups, *shape), records.y.dtype)

    widths = {name: at.stop - at.start for name, at in sizes.signals.items()}
    results = Passes(
        None, None, None, zeros(), zeros(count), xp.zeros(groups, bool), records.belief
    )
    if request.estimates:
        results = results._replace(
            means={name: zeros(count, samples, k) for name, k in widths.items()},
            covs={name: zeros(count, samples, k, k) for name, k in widths.items()}
            if request.covariances
            else None,
            innovations=zeros(count, samples, sizes.m) if request.innovations else None,
        )
    if request.differentiates:
        stages = records.stages.rows.shape[1]
        stages, n = stages if stages <= 2 else samples, sizes.n
        of_cost, of_norm = (
            Derivatives(
                zeros(rows, stages, *request.term_shape),
                zeros(*start),
                zeros(rows, samples, sizes.r + sizes.m) if request.data else None,
            )
            for rows, start in [(count, (count, n)), (1, (n, n))]
        )
        results = results._replace(of_cost=of_cost, of_norm=of_norm)
    return results


def put_rows(whole: Array, rows: Array, first: Array, real: Array | None = None) -> Array:
    """Write a segment's rows. Those that only fill it up must not replace rows that are done."""
    rows = xp.broadcast_to(rows, (*whole.shape[:2], *rows.shape[2:]))
    if real is not None:
        real = real.reshape(-1, *[1] * (rows.ndim - 3))
        rows = xp.where(real, rows, window(whole, first, rows.shape[2], axis=2))
    return with_window(whole, rows, first, axis=2)


def with_rows(
    results: Passes, signals: Array, covs: dict | None, sizes: Sizes, put: Callable
) -> Passes:
    """Write a segment's signals and covariances."""
    assert results.means
    means = {
        name: put(results.means[name], records_first(signals[:, :, at]))
        for name, at in sizes.signals.items()
    }
    if results.covs and covs:
        covs = {name: put(results.covs[name], covs[name][:, None]) for name in covs}
    return results._replace(means=means, covs=covs)


def cropped(results: Passes, samples: int, request: Request) -> Passes:
    """Without the rows that filled a short record up."""

    def crop(tree: T) -> T:
        return jax.tree.map(lambda a: a[:, :, : max(samples, 2) if a.ndim > 4 else samples], tree)

    def derivatives(given: Derivatives | None) -> Derivatives | None:
        return given and given._replace(stages=crop(given.stages), data=crop(given.data))

    means, covs, innovations = jax.tree.map(
        lambda a: a[:, :, :samples], (results.means, results.covs, results.innovations)
    )
    results = results._replace(
        of_cost=derivatives(results.of_cost), of_norm=derivatives(results.of_norm)
    )
    return results._replace(means=means, covs=covs, innovations=innovations)
