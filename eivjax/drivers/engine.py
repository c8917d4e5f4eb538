"""The way into the drivers, and the derivative of the totals by the smoother."""

from functools import partial

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

from eivjax.discrete.passes import Passes, Request
from eivjax.drivers import derivatives, groups, plain, schedule, segments, tangents, traced
from eivjax.drivers.data import Records
from eivjax.numerics.backend import on_host, xp
from eivjax.numerics.precision import full_precision


def run(records: Records, request: Request, method: str) -> Passes:
    """The passes over records `(R, T, channels)`. Without rows, `final` may come too early."""
    if not request.estimates:
        records = groups.without_padding(records)
    return (plain if on_host() else traced).run(records, request, method)


def textbook_holds(records: Records, request: Request, method: str) -> bool:
    """Whether the lanes alone answer this call, on the host."""
    grouped = groups.in_groups(records, bool(groups.form_one_group(records, request)))
    chosen = schedule.choose("host", request, grouped.y.shape[:3], method)
    return bool(
        segments.run(grouped, request, chosen._replace(chunks=chosen.chunks or 1, fallback=None))[0]
    )


def totals(records: Records, request: Request, method: str) -> tuple[Array, Array]:
    """Each record's `log_norm` and cost, the first NaN if it failed."""
    return (_totals.fun if on_host() else _totals)(records, request, method)


def totals_of(result: Passes) -> tuple[Array, Array]:
    """What `totals` returns."""
    return xp.where(result.ok, result.log_norm, np.nan), result.cost


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _totals(records: Records, request: Request, method: str) -> tuple[Array, Array]:
    return totals_of(run(records, request, method))


@partial(_totals.defjvp, symbolic_zeros=True)
@full_precision
def _differentiate_totals(request: Request, method: str, primals: tuple, moves: tuple) -> tuple:
    """The pass that gives the derivatives gives the totals too."""
    (records,) = primals
    (change,) = moves
    changes = {
        path: a for path, a in traced.by_path(change).items() if not isinstance(a, SymbolicZero)
    }
    if not changes.keys() <= derivatives.OF_A_FRESH_CALL:
        zeros = jax.tree.map(jax.custom_derivatives.zero_from_primal, records)
        change = jax.tree.map(
            lambda a, zero: zero if isinstance(a, SymbolicZero) else a, change, zeros
        )
        return jax.jvp(lambda given: _totals.fun(given, request, method), (records,), (change,))
    result = run(records, derivatives.scoring(request, set(changes)), method)
    found = derivatives.of_totals(result, request.sizes, changes)
    return totals_of(result), (found[".log_norm"], found[".cost"])


ad.primitive_jvps[traced.passes] = tangents.differentiate
