"""A verdict in words and as a table."""

import html
import textwrap
from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from eivjax.learning.arrays import Array
from eivjax.learning.report.verdict import INVOLVED, Flat, Status, Verdict

BIASED = (
    "The likelihood is biased for parameters of the system's matrices when the input is noisy, "
    "however long the record. It is consistent once the noise has a true_input; so is "
    'objective="cost", if there is no disturbance and the noise covariance is known up to scale.'
)
_WIDTH = 88
_MOST_RECORDS = 5
_REASONS = {
    Status.CONVERGED: "Converged: the gradient vanishes, and no direction curves upwards.",
    Status.OUT_OF_STEPS: "Not converged: the steps ran out{gap}. Raise max_steps, or with your own "
    "optimizer change its learning rate.",
    Status.STALLED: "Not converged: no step improves the objective{gap}. Use float64, or start "
    "elsewhere; in fit, mark parameters that must stay above zero with positive, and "
    "those that have limits with bounded.",
    Status.UNBOUNDED: "Not converged: the likelihood is unbounded. It grows without limit as the "
    "noise becomes singular in {collapsed}, because the model predicts some combination of the "
    "outputs exactly. Drop channels that repeat others, or fix that variance above zero.",
    Status.INVALID: "Not converged: the data or the starting model are invalid (an infinite value, "
    "no measured output, a singular noise, or NaN in a traced block, where it cannot mark a free "
    "entry). Call it outside jit for the exact cause.",
}


class Text(str):
    """A string that a console or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)  # so that no pickle names this class

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def reason(verdict: Verdict, names: Sequence[str]) -> str:
    """Why the search ended."""
    gap = f", with about {verdict.gap:.2g} still to gain" if np.isfinite(float(verdict.gap)) else ""
    collapsed = _listed(names, verdict.collapsed)
    return _REASONS[Status(int(verdict.status))].format(gap=gap, collapsed=collapsed)


def of_fit(
    verdict: Verdict, names: Sequence[str], figures: dict[str, Array], findings: Sequence[str]
) -> Text:
    """The table, the figures of merit, and the notes."""
    rows = [("", "estimate", "std. error", "95% interval")]
    rows += [
        (name, f"{verdict.values[i]:.5g}", *_error_bar(verdict, i)) for i, name in enumerate(names)
    ]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    table = [
        f"{name:<{widths[0]}}  {value:>{widths[1]}}  {error:>{widths[2]}}  {interval}"
        for name, value, error, interval in rows
    ]
    merit = [f"{name} {float(value):.2f}" for name, value in figures.items()]
    merit.append(f"{int(verdict.samples):,} measured outputs")
    notes = [reason(verdict, names), *_notes(verdict, names), *findings]
    return Text("\n".join([*table, "", ", ".join(merit), *map(wrapped, notes)]))


def of_batch(summaries: list[str], converged: Array) -> Text:
    """A count, and a few records in full: those that did not converge come first."""
    order = np.argsort(np.reshape(converged, (len(summaries), -1)).all(1), kind="stable")
    parts = [f"{np.sum(converged)} of {np.size(converged)} fits converged."]
    parts += [f"Record {i}\n{summaries[i]}" for i in order[:_MOST_RECORDS]]
    if len(order) > _MOST_RECORDS:
        parts.append("For another record: jax.tree.map(lambda field: field[i], fit).summary()")
    return Text("\n\n".join(parts))


def wrapped(sentence: str) -> str:
    """Break a note into lines."""
    return textwrap.fill(sentence, _WIDTH, subsequent_indent="  ")


def _error_bar(verdict: Verdict, i: int) -> tuple[str, str]:
    value, error = float(verdict.values[i]), float(verdict.errors[i])
    if np.isinf(error):
        return "inf", "not identifiable"
    if np.isnan(error):
        return "-", "on the boundary" if verdict.at_zero[i] else "-"
    low = max(value - 1.96 * error, 0 if verdict.nonnegative[i] else -np.inf)
    return f"{error:.3g}", f"{low:.4g} to {value + 1.96 * error:.4g}"


def _notes(verdict: Verdict, names: Sequence[str]) -> list[str]:
    if verdict.status == Status.INVALID:
        return []
    notes = describe_flats(verdict.flat, names)
    if verdict.at_zero.any():
        notes.append(
            f"On the boundary, at zero or at a limit: {_listed(names, verdict.at_zero)}. No "
            "symmetric error bar applies there; profile gives a one-sided one."
        )
    if verdict.singular.any() and verdict.status != Status.UNBOUNDED:
        notes.append(
            "On the boundary, where a covariance is singular or a term undamped: "
            f"{_listed(names, verdict.singular)}. The error bars are rough there; profile gives "
            "better ones."
        )
    return notes


def flat_groups(flat: Flat) -> list[tuple[np.ndarray, np.ndarray]]:
    """The sets of entries that can trade against each other, each with a basis of those trades."""
    vectors, strengths, _ = np.linalg.svd(np.asarray(flat.directions, float))
    basis = vectors[:, strengths > INVOLVED]
    involved = np.linalg.norm(flat.directions, axis=1) > INVOLVED
    links = (np.abs(basis @ basis.T) > INVOLVED**2) & involved & involved[:, None]
    _, labels = connected_components(links)
    groups = []
    for label in np.unique(labels[involved]):
        members = np.flatnonzero(labels == label)
        vectors, strengths, _ = np.linalg.svd(basis[members], full_matrices=False)
        groups.append(
            (members, vectors[:, strengths > 0.5] * np.asarray(flat.units)[members, None])
        )
    return groups


def describe_flats(flat: Flat, names: Sequence[str]) -> list[str]:
    """One sentence for each set of entries that the data cannot separate."""
    sentences = []
    for members, trades in flat_groups(flat):
        listed = _listed(names, np.isin(np.arange(len(names)), members))
        if len(members) == 1:
            sentences.append(f"Not identifiable: the data say nothing of {listed}. Fix its value.")
            continue
        detail = f"Fix {max(trades.shape[1], 1)} of them."
        if trades.shape[1] == 1:
            ratio = " : ".join(f"{share:.3g}" for share in trades[:, 0] / trades[0, 0])
            detail = f"Changing them in the ratio {ratio} leaves the fit as good. {detail}"
        sentences.append(f"Not identifiable: the data cannot separate {listed}. {detail}")
    return sentences


def _listed(names: Sequence[str], chosen: Array) -> str:
    *first, last = [name for name, yes in zip(names, chosen, strict=True) if yes] or [""]
    return f"{', '.join(first)} and {last}" if first else last
