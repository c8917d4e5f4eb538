"""A filter's state as the first release pickled it, and its translation.

There the state was `mean + L e + directions a`, for a Gaussian `e` and unknowns `a`. The samples
that a lag kept pending were corrected by *evidence*: the adjoint of `e`, and the values of `a`.
"""

from collections import namedtuple

import jax
import numpy as np

from eivjax.discrete.belief import Belief, Uncertainty
from eivjax.discrete.elimination import Elimination, Gains, Readout, Regression
from eivjax.drivers.eliminations import Pending
from eivjax.stored import format2

Basis = namedtuple("Basis", "L inverse")
Unknowns = namedtuple("Unknowns", "directions log_scale")
Spread = namedtuple("Spread", "basis cov unknowns roundoff")
Signals = namedtuple("Signals", "x u y d")
Link = namedtuple("Link", "gain carried rotation lost log_scale hidden")
BackGains = namedtuple("BackGains", "transition drive correction")
BackErrors = namedtuple("BackErrors", "sources filtered state evidence unknown link")
Backlog = namedtuple("Backlog", "means surprise gains errors real")


def translated(belief: tuple, backlog: Backlog | None) -> tuple[Belief, Pending | None]:
    """Today's form of a state that may lead with axes of records; any other form as it is."""
    mean, spread, *_ = belief
    if not isinstance(spread, Spread):
        return belief, backlog  # type: ignore[return-value]
    old = jax.tree.map(np.asarray, (belief, backlog))
    batch = mean.shape[:-1]
    records = [_one_record(*jax.tree.map(lambda a, i=i: a[i], old)) for i in np.ndindex(batch)]

    def stacked(*leaves: np.ndarray) -> jax.Array | np.ndarray:
        array = np.reshape(leaves, batch + np.shape(leaves[0]))
        array = array.astype(mean.dtype) if array.dtype.kind == "f" else array
        return jax.device_put(array) if isinstance(mean, jax.Array) else array

    return jax.tree.map(stacked, *records)


def _one_record(belief: tuple, backlog: Backlog | None) -> tuple[Belief, Pending | None]:
    mean, ((L, _), cov, (directions, log_scale), _), _ = belief
    unknown, basis = np.any(directions != 0, axis=0), L.astype(float)
    waiting, places = list(range(len(L))), np.zeros(len(L), int)
    # Each unknown's direction replaces the column of the basis that it lies most along.
    for column in np.flatnonzero(unknown):
        shares = np.abs(np.linalg.solve(basis, directions[:, column]))[waiting]
        places[column] = waiting.pop(np.argmax(shares))
        basis[:, places[column]] = directions[:, column]
    of_unknowns = np.eye(len(L))[places] * unknown[:, None]  # `a`, on the new coordinates
    unknown, inverse = of_unknowns.any(axis=0), np.linalg.inv(basis)
    of_e, size = inverse @ L, log_scale @ of_unknowns / np.log(2)
    finite = np.where(unknown[:, None], 0, of_e)
    exponent = np.floor(size).astype(np.int32)
    new_cov = finite @ cov @ finite.T + np.diag(unknown * 4 ** (size - exponent))
    after = Uncertainty._make([basis, inverse, new_cov, exponent, unknown])
    new = format2.belief(inverse @ mean, after)
    if backlog is None:
        return new, None

    rows = []
    for means, by_adjoint, by_value, errors, hidden in _on_last_evidence(backlog, len(L)):
        slope = by_value @ of_unknowns
        shift = slope @ of_e  # The Gaussian error along an unknown joins that unknown.
        errors = errors + shift @ cov @ shift.T - by_adjoint @ shift.T - shift @ by_adjoint.T
        rest = means - slope @ new.coordinates, errors, (by_adjoint - shift @ cov) @ finite.T
        rows.append(_pending_row(new, backlog, slope, *rest, hidden))
    known, forward = jax.tree.map(lambda *parts: np.stack(parts), *rows)
    return new, format2.pending(known, forward, backlog.real)


def _on_last_evidence(backlog: Backlog, n: int) -> list[tuple[np.ndarray, ...]]:
    """For each row its means, their slopes in the evidence, their errors, and what is hidden."""
    evidence = np.zeros(2 * n)
    slopes = np.eye(2 * n)
    rows = []
    on_state = np.zeros((2 * n, n))
    later = np.zeros((2 * n, 2 * n))
    lost = np.zeros((n, n))
    for row in reversed(range(len(backlog.real))):
        means, surprise, gains, errors, _ = jax.tree.map(lambda a, row=row: a[row], backlog)
        correction, means = np.vstack(gains.correction), np.hstack(means)
        cov, hidden = np.zeros((len(means),) * 2), np.zeros(len(means), bool)
        if errors is not None:
            link, carried = errors.link, on_state @ errors.state
            left = np.vstack(errors.filtered) - correction @ carried
            cov = left @ errors.sources @ left.T + correction @ later @ correction.T
            unknown = np.vstack(errors.unknown) * np.exp(
                link.log_scale - link.log_scale.max(initial=0)
            )
            share, terms = (
                np.sum((a @ b) * a, axis=1) for a, b in [(unknown, lost), (abs(unknown), abs(lost))]
            )
            hidden = np.hstack(link.hidden) | (share > np.finfo(means.dtype).eps ** (2 / 3) * terms)
            lost = link.rotation @ lost @ link.rotation.T + link.lost
            carried = errors.evidence + gains.transition @ carried
            later = gains.transition @ later @ gains.transition.T
            later = later + carried[:, n:] @ errors.sources[n:, n:] @ carried[:, n:].T
            on_state = carried[:, :n]
        rows.append(
            (means + correction @ evidence, *np.hsplit(correction @ slopes, [n]), cov, hidden)
        )
        evidence = gains.transition @ evidence + gains.drive @ surprise
        slopes = gains.transition @ slopes
    return rows[::-1]


def _pending_row(
    belief: Belief,
    backlog: Backlog,
    slope: np.ndarray,
    means: np.ndarray,
    errors: np.ndarray,
    cross: np.ndarray,
    hidden: np.ndarray,
) -> tuple[np.ndarray, Elimination]:
    """A step that leaves the coordinates as they are, and reads the signals off them."""
    after = belief.uncertainty
    r, m, q = (signal.shape[1] for signal in (backlog.means.u, backlog.means.y, backlog.means.d))
    signals, n = slope.shape
    unknown = np.asarray(after.unknown)
    width = 2 * n + r + m + q
    own_cov = np.where(unknown | unknown[:, None], 0, after.cov)
    slope = np.vstack([slope, np.eye(n)])
    constant = np.zeros((signals + n, width))
    constant[:signals, n] = -means  # The first measurement stands in for the number 1.

    def readout(mean: np.ndarray, state_cov: np.ndarray, undetermined: np.ndarray) -> Readout:
        cov = np.block([[errors, 0 * cross], [0 * cross.T, state_cov]])
        cov = state_cov if backlog.errors is None else cov
        return Readout._make([mean, cov, np.vstack([cross, state_cov]), undetermined])

    hidden, identity = np.pad(hidden, (0, n)), np.eye(n, width)
    filtered = readout(
        constant + slope @ identity, own_cov, hidden | np.any(slope * unknown, axis=1)
    )
    gains = Gains._make([identity, np.zeros((m, width)), filtered, np.zeros(()), np.False_])
    rest = readout(constant, 0 * own_cov, hidden)
    regression = Regression._make([slope, rest, unknown, np.zeros(n, bool)])
    return np.append(belief.coordinates, np.eye(1, r + m)), Elimination(
        after, after, gains, regression
    )
