"""State-space realisations of transfer matrices, in NumPy: their order depends on the values."""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

Ratio = tuple[np.ndarray, np.ndarray]  # equally long numerator and monic denominator
Realisation = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

_LARGEST_SCALE = 2.0**10  # between a balanced state and the output that shows it


def realise(entries: list[list[Ratio]]) -> Realisation:
    """A, B, C, D of a transfer matrix, in which a pole that entries share appears only once.

    Which poles coincide is a rank decision, so a reduction must reproduce every entry to count.
    """
    full = balance(*_realise_entries(entries))
    if full[3].size > 1 and len(full[0]):
        for tolerance in (1e-7, 1e-10, 1e-13):
            reduced = _transpose(_reachable_part(_transpose(full), tolerance))
            reduced = _reachable_part(reduced, tolerance)
            if len(reduced[0]) < len(full[0]) and _responds_alike(full, reduced):
                return reduced
    return full


def _realise_entries(entries: list[list[Ratio]]) -> Realisation:
    """One observer form for each distinct denominator of each row."""
    D = np.array([[numerator[0] for numerator, _ in row] for row in entries])
    drives: dict[tuple[int, tuple[float, ...]], np.ndarray] = {}
    for i, j in np.ndindex(D.shape):
        numerator, denominator = entries[i][j]
        remainder = numerator[1:] - D[i, j] * denominator[1:]
        if remainder.any():
            empty = np.zeros((len(remainder), D.shape[1]))
            drives.setdefault((i, tuple(denominator)), empty)[:, j] = remainder
    B = np.vstack([np.zeros((0, D.shape[1])), *drives.values()])
    A = np.zeros((len(B), len(B)))
    C = np.zeros((len(D), len(B)))
    start = 0
    for (i, coefficients), drive in drives.items():
        block = slice(start, start + len(drive))
        A[block, block] = scipy.linalg.companion(coefficients).T
        C[i, start] = 1
        start = block.stop
    return A, B, C, D


def balance(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> Realisation:
    """Rescale the states, since a companion matrix can span many orders of magnitude.

    Balancing `A` leaves one factor free for each group of coupled states. Where that factor comes
    out extreme, the group is brought to the size of the output.
    """
    if not len(A):
        return A, B, C, D
    scale = balancing_scales(A)
    count, groups = connected_components(A != 0, directed=False)
    for group in range(count):
        shown = np.abs(C * scale)[:, groups == group].max(initial=0)
        if shown and not 1 / _LARGEST_SCALE <= shown <= _LARGEST_SCALE:
            scale[groups == group] /= 2.0 ** np.round(np.log2(shown))
    return A / scale[:, None] * scale, B / scale[:, None], C * scale, D


def balancing_scales(A: np.ndarray) -> np.ndarray:
    """The power of two for each state that gives the rows and columns of `A` like norms."""
    # SciPy's matrix_balance casts these to integers, and warns when they do not fit.
    *_, scales, _ = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)
    return scales


def _transpose(system: Realisation) -> Realisation:
    A, B, C, D = system
    return A.T, C.T, B.T, D.T


def _reachable_part(system: Realisation, tolerance: float) -> Realisation:
    """Project on an orthonormal basis of the span of B, AB, AAB and so on."""
    A, B, C, D = system
    basis = np.zeros((len(A), 0))
    lengths = np.linalg.norm(B, axis=0)
    fresh = B[:, lengths > 0] / lengths[lengths > 0]
    while fresh.size and basis.shape[1] < len(A):
        for _ in range(2):  # the second pass removes what rounding left of the first
            fresh = fresh - basis @ (basis.T @ fresh)
        directions, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, strengths > tolerance]
        basis = np.hstack([basis, directions])
        fresh = A @ directions / (np.linalg.norm(A) or 1)
    return system if basis.shape[1] >= len(A) else (basis.T @ A @ basis, basis.T @ B, C @ basis, D)


def _responds_alike(full: Realisation, reduced: Realisation) -> bool:
    """Compare each entry at one point on the scale of every pole."""
    poles = np.linalg.eigvals(full[0])
    radii = np.maximum(np.abs(poles), 1e-3 * np.abs(poles).max() or 1)
    points = (poles + 0.1 * np.exp(1j) * radii)[:, None, None]
    wanted, found = (
        C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None]) for A, B, C, _ in (full, reduced)
    )
    scale = np.where(wanted == 0, np.abs(wanted).max(), np.abs(wanted))
    return bool(np.all(np.abs(found - wanted) <= 1e-8 * scale))


def cascade(zeros: np.ndarray, poles: np.ndarray, gain: float, discrete: bool) -> Realisation:
    """A, B, C, D of a chain of sections of first and second order, which holds the roots as given.

    There are no more zeros than poles, and complex roots come in exact conjugate pairs.
    """
    pole_groups = _in_pairs(poles)
    zero_groups: list[np.ndarray] = [np.zeros(0)] * len(pole_groups)
    for group in _in_pairs(zeros):
        free = [i for i, section in enumerate(pole_groups) if len(section) >= len(group)]
        free = [i for i in free if not len(zero_groups[i])]
        zero_groups[min(free, key=lambda i: abs(pole_groups[i][0] - group[0]))] = group
    A = np.zeros((0, 0))
    B = np.zeros((0, 1))
    C = np.zeros((1, 0))
    D = np.ones((1, 1))
    for own_zeros, own_poles in zip(zero_groups, pole_groups, strict=True):
        a, b, c, d = _section(own_zeros, own_poles, discrete)
        size = np.abs(c).max(initial=abs(d.item())) or 1  # keeps the next states of ordinary size
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B = np.vstack([B, b @ D])
        C = np.hstack([d @ C, c]) / size
        D = d @ D / size
        gain = gain * size
    return A, B, gain * C, gain * D


def _in_pairs(roots: np.ndarray) -> list[np.ndarray]:
    """Conjugate pairs, then neighbouring real roots; a single one may be left at the end."""
    real = np.sort(roots[roots.imag == 0].real)
    pairs = [np.array([root, root.conjugate()]) for root in roots[roots.imag > 0]]
    return pairs + [real[i : i + 2] for i in range(0, len(real), 2)]


def _section(zeros: np.ndarray, poles: np.ndarray, discrete: bool) -> Realisation:
    """Roots are measured from the first pole, so nothing cancels where they cluster."""
    centre, d = poles[0].real, float(len(zeros) == len(poles))
    rate = np.abs(poles - discrete).max() or 1.0  # it gives each state a gain near 1 at rest
    numerator, denominator = (
        np.real(np.atleast_1d(np.poly(roots - centre))) for roots in (zeros, poles)
    )
    rest = np.polysub(numerator, d * denominator)[1:]
    if len(poles) == 1:
        return np.array([[centre]]), np.array([[rate]]), rest[None] / rate, np.array([[d]])
    A = np.array([[centre, rate], [-(poles[0].imag ** 2) / rate, poles[1].real]])
    C = np.array([[rest[1] / rate**2, rest[0] / rate]])
    return A, np.array([[0], [rate]]), C, np.array([[d]])
