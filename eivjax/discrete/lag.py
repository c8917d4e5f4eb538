"""Fixed-lag estimates: the smoother's backward pass, run over a window behind every sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from eivjax.discrete import passes, scanned
from eivjax.discrete.belief import Belief
from eivjax.discrete.passes import Passes, Request
from eivjax.discrete.scanned import Forward, Record
from eivjax.discrete.smoother import Information, no_information
from eivjax.numerics import loops
from eivjax.numerics.batching import select
from eivjax.numerics.small import product

Signals = tuple[dict[str, Array], dict[str, Array] | None]  # means and covariances


class Pending(NamedTuple):
    """Filtered samples, with what it takes to revise them. Rows before the first are not `real`."""

    known: Array
    forward: Forward
    real: Array


def fresh_rows(record: Record, request: Request) -> tuple[Belief, scanned.Rows, Pending]:
    """The forward pass, whose every sample is pending."""
    final, rows, (known, forward) = scanned.forwards(record, request, keeps=True)
    return final, rows, Pending(known, forward, jnp.ones(len(record.seen), bool))


def run(record: Record, pending: Pending, request: Request) -> tuple[Passes, Pending, Signals]:
    """Revise every row by as many later ones as are pending.

    Also returns the rows that are pending afterwards, and the revision of the earlier ones.
    """
    final, forward, fresh = fresh_rows(record, request)
    lag, count = len(pending.real), len(pending.real) + len(fresh.real)
    blank = jax.tree.map(jnp.zeros_like, pending)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), pending, fresh, blank)
    n, dtype = request.sizes.n, record.measured.dtype

    def absorb(later: tuple[Information, Array], row: Pending) -> tuple[tuple, Signals]:
        information, step = passes.backward(later[0], *row.forward, request)
        found = product(jnp.concatenate([row.known, later[1]]), step.matrix)
        signals = passes.split_signals(found[2 * n :], request.sizes), step.covs
        absent = jax.tree.map(lambda a: jnp.full_like(a, jnp.nan), signals)
        return select(row.real, ((information, found[: 2 * n]), signals), (later, absent))

    def revise(first: Array) -> Signals:
        window = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, first, lag + 1), rows)
        end = no_information(n, dtype), jnp.zeros(2 * n, dtype)
        return jax.tree.map(lambda a: a[0], loops.scan(absorb, end, window, reverse=True)[1])

    revised = jax.vmap(revise)(jnp.arange(count))
    means, covs = jax.tree.map(lambda a: a[lag:], revised)
    result = scanned.assemble(record, request, final, forward)._replace(means=means, covs=covs)
    pending = jax.tree.map(lambda a: a[count - lag : count], rows)
    return result, pending, jax.tree.map(lambda a: a[:lag], revised)
