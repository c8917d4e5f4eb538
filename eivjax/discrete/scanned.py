"""The passes as plain scans, in which every step is an elimination.

This is the form that JAX differentiates and maps over records, and the one that runs off the CPU.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from eivjax.discrete import passes
from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.elimination import Regression
from eivjax.discrete.passes import Passes, Records, Request, Step
from eivjax.discrete.score import Derivatives
from eivjax.discrete.smoother import Information, no_information
from eivjax.discrete.stages import Stages
from eivjax.numerics import loops
from eivjax.numerics.batching import in_all_records
from eivjax.numerics.memo import read
from eivjax.numerics.small import product

T = TypeVar("T")

_KEPT_STEPS = 10_000  # of a longer record, the backward pass computes the forward steps again


class Record(NamedTuple):
    """One record, with zeros where (u, y) were not `seen`."""

    stages: Stages
    belief: Belief
    measured: Array
    seen: Array

    @property
    def samples(self) -> tuple[Stages | Array, Array]:
        """What `gain_step` takes, for each sample.

        A time-varying model brings its stages: indexing them would cost a gradient the whole
        record's size at every step.
        """
        length, count = len(self.seen), len(self.stages.noise)
        index = jnp.minimum(jnp.arange(length, dtype=np.uint32), np.uint32(count - 1))
        return self.stages if count == length else index, self.seen

    def gain_step(
        self, request: Request, before: Uncertainty, sample: tuple[Stages | Array, Array]
    ) -> tuple[Uncertainty, "Forward"]:
        """The forward step of one of the `samples`."""
        stage = sample[0] if isinstance(sample[0], Stages) else read(self.stages, sample[0])
        after, step, regression = passes.careful_forward(before, stage, sample[1], request)
        return after, Forward(step, after, regression)


class Forward(NamedTuple):
    """A forward step, as the backward one takes it."""

    step: Step
    after: Uncertainty
    regression: Regression | None


class Rows(NamedTuple):
    """What a pass leaves of each sample: the product with its matrix, and the rest of its step."""

    found: Array
    step: Step


def over_records(function: Callable[..., T], records: Records) -> T:
    """Map over the records. With the same gaps they share their gains."""
    stages, (coordinates, uncertainty), u, y = records
    measured = jnp.concatenate([u, y], axis=2)
    # Infinities go too, or they would spoil the derivatives that their record shares with others.
    seen, measured = ~jnp.isnan(measured), jnp.where(jnp.isfinite(measured), measured, 0)

    def one_record(seen: Array, coordinates: Array, measured: Array) -> T:
        return function(Record(stages, Belief(coordinates, uncertainty), measured, seen))

    if len(y) == 1:
        alone = one_record(*jax.tree.map(lambda a: a[0], (seen, coordinates, measured)))
        return jax.tree.map(lambda a: a[None], alone)
    return lax.cond(
        in_all_records(passes.have_same_gaps(u, y)),
        lambda: jax.vmap(partial(one_record, seen[0]))(coordinates, measured),
        lambda: jax.vmap(one_record)(seen, coordinates, measured),
    )


def run(records: Records, request: Request) -> Passes:
    """Every record, sample after sample."""
    return spoiled(over_records(partial(_one_record, request=request), records), records)


def spoiled(result: Passes, records: Records) -> Passes:
    """The results with NaN for the cost of each record that holds an infinity."""
    is_infinite = jnp.isinf(records.u).any((1, 2)) | jnp.isinf(records.y).any((1, 2))
    return result._replace(cost=jnp.where(is_infinite, jnp.nan, result.cost))


def _one_record(record: Record, request: Request) -> Passes:
    n, keeps = request.sizes.n, request.returns and len(record.seen) <= _KEPT_STEPS
    final, forward, kept = forwards(record, request, keeps)
    if not request.returns:
        return assemble(record, request, final, forward)

    def step(later: tuple[Information, Array], sample: tuple) -> tuple[tuple, Rows]:
        (known, given), sample = sample
        given = given if keeps else record.gain_step(request, given, sample)[1]
        information, step = passes.backward(later[0], *given, request)
        found = product(jnp.concatenate([known, later[1]]), step.matrix)
        return (information, found[: request.evidence]), Rows(found, step.applied())

    dtype = record.measured.dtype
    end = no_information(n, dtype), jnp.zeros(request.evidence, dtype)
    step = jax.checkpoint(step, prevent_cse=False)
    (information, _), backward = loops.scan(step, end, (kept, record.samples), reverse=True)
    return assemble(record, request, final, forward, backward, information)


def forwards(record: Record, request: Request, keeps: bool) -> tuple[Belief, Rows, tuple]:
    """The last belief, the rows, and each sample's known vector with its step or its start."""

    def step(belief: Belief, sample: tuple) -> tuple[Belief, tuple]:
        after, forward = record.gain_step(request, belief.uncertainty, sample[1])
        known = jnp.concatenate([belief.coordinates, sample[0]])
        found = product(known, forward.step.matrix)
        notes = forward.step.notes._replace(gains=None, basis=None)
        rows = Rows(found, forward.step.applied()._replace(notes=notes))
        forward = forward._replace(step=forward.step.applied()._replace(covs=None))
        kept = request.kept(known, found), forward if keeps else belief.uncertainty
        return Belief(found[: request.sizes.n], after), (rows, kept if request.returns else None)

    # Without the checkpoint, a gradient would store every intermediate of every step.
    step = jax.checkpoint(step, prevent_cse=False)
    final, (rows, kept) = loops.scan(step, record.belief, (record.measured, record.samples))
    return final, rows, kept


def assemble(
    record: Record,
    request: Request,
    final: Belief,
    forward: Rows,
    backward: Rows | None = None,
    information: Information | None = None,
) -> Passes:
    """One record's results, from the rows of its passes."""
    (n, r, m), notes = request.sizes[:3], forward.step.notes
    innovations = forward.found[:, n : n + m]
    totals = jnp.sum(notes.log_norm), jnp.sum(innovations**2), jnp.any(notes.singular)
    result = Passes(None, None, None, *totals, final, None, None)
    if request.estimates:
        rows, first = (backward, 2 * n) if backward and request.smooth else (forward, n + m)
        means = passes.split_signals(rows.found[:, first:], request.sizes)
        innovations = jnp.where(record.seen[:, r:], innovations, jnp.nan)
        result = Passes(means, rows.step.covs, innovations, *result[3:])
    if not (backward and information and request.differentiates):
        return result

    def by_stage(terms: Array) -> Array:
        last = len(record.stages.noise) - 1
        return jnp.concatenate([terms[:last], jnp.sum(terms[last:], axis=0, keepdims=True)])

    terms, data = jax.vmap(partial(passes.cost_term, request=request))(backward.found)
    _, determinant, precisions = backward.step.notes
    return result._replace(
        of_cost=Derivatives(by_stage(terms), backward.found[0, :n], data if request.data else None),
        of_norm=Derivatives(by_stage(determinant), information.N, precisions),
    )
