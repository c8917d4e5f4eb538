"""What follows from an identified system, with errors carried over to first order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from eivjax.identification.stacks import product, resolvent, times

_STEP = 1e-6  # of the central differences, in standardised units
_INFINITE_ZERO = 1e7


class Uncertain(NamedTuple):
    """Values and their standard errors.

    The error of a complex value is complex too: its real part is the error of the real part, and
    its imaginary part that of the imaginary part. Its magnitude is the RMS distance from the truth.
    """

    value: np.ndarray
    stderr: np.ndarray


class FrequencyResponse(NamedTuple):
    """The response at each frequency, `(frequencies, outputs, inputs)`, with standard errors.

    `stderr` is as in `Uncertain`, and the phase's is in radians.
    """

    frequencies: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    magnitude_stderr: np.ndarray
    phase_stderr: np.ndarray


class Response(NamedTuple):
    """A system in standardised units, and a square root of the covariance of its entries."""

    matrix: np.ndarray  # [[A, B], [C, D]]
    spread: np.ndarray  # (k, *matrix.shape); NaN if the data do not determine the system
    shifts: np.ndarray  # (r,)
    scale: np.ndarray  # (r + m,)

    def _split(self, M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D, with u and y in the user's units."""
        r = len(self.shifts)
        n, of_u, of_y = M.shape[1] - r, self.scale[:r], self.scale[r:, None]
        return M[:n, :n], M[:n, n:] / of_u, of_y * M[n:, :n], of_y * M[n:, n:] / of_u

    def deviations(
        self, function: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function of the matrix, and its change along each row of `spread`."""
        value = function(self.matrix)
        changes = np.zeros((len(self.spread), *value.shape), value.dtype)
        for k, row in enumerate(self.spread):
            size = np.abs(row).max()
            if np.isnan(size):
                changes[k] = np.nan
            elif size > 0:
                ends = [function(self.matrix + sign * _STEP / size * row) for sign in (1, -1)]
                changes[k] = (ends[0] - ends[1]) * size / (2 * _STEP)
        return value, changes

    def realisation(self, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D with the delay lines among the `order` states."""
        r = len(self.shifts)
        n = self.matrix.shape[1] - r
        size = n + int(self.shifts.sum())
        feeding, lines = np.eye(n + r, size + r), np.zeros((size - n, size + r))
        ends = n + np.cumsum(self.shifts)
        for j, (end, shift) in enumerate(zip(ends, self.shifts, strict=True)):
            path = [size + j, *range(end - shift, end)]  # the input, then its delay line
            lines[np.array(path[1:], int) - n, path[:-1]] = 1
            feeding[n + j] = np.eye(size + r)[path[-1]]
        M = np.vstack([self.matrix[:n] @ feeding, lines, self.matrix[n:] @ feeding])
        if size > order:  # keep the part that the outputs can see
            seen = [
                M[size:, :size] @ np.linalg.matrix_power(M[:size, :size], k) for k in range(size)
            ]
            kept = np.linalg.svd(np.vstack(seen))[2][:order]
            rows, columns = (scipy.linalg.block_diag(kept, np.eye(k - size)) for k in M.shape)
            M = rows @ M @ columns.T
        return self._split(M)

    def coefficients(self, M: np.ndarray) -> np.ndarray:
        """The denominator and the numerator of each path, unshifted: `(2, n + 1, m, r)`."""
        A, B, C, D = self._split(M)
        a = np.atleast_1d(np.poly(np.linalg.eigvals(A)).real)
        b, states = [D], B
        for coefficient in a[1:]:
            b.append(C @ states + coefficient * D)
            states = A @ states + coefficient * B
        return np.array(np.broadcast_arrays(a[:, None, None], np.array(b)))

    def at(self, angles: np.ndarray) -> FrequencyResponse:
        """The frequency response, at angles in radians a sample."""
        z = np.exp(1j * angles)

        def response(M: np.ndarray) -> np.ndarray:
            A, B, C, D = self._split(M)
            G = product(times(C, resolvent(A, z)), B[..., None]) + D[..., None]
            return np.moveaxis(G * z ** -self.shifts[:, None], -1, 0)

        with np.errstate(divide="ignore", invalid="ignore"):
            value, changes = self.deviations(response)
            relative = _stderr(changes / value)
        return FrequencyResponse(
            angles, value, _stderr(changes), relative.real * np.abs(value), relative.imag
        )

    def poles(self, order: int) -> Uncertain:
        """The eigenvalues, slowest first. Those of the delay lines are exactly zero."""
        found = self._roots(lambda M: np.linalg.eigvals(self._split(M)[0]))
        return Uncertain(*(np.pad(part, (0, order - len(part))) for part in found))

    def zeros(self) -> Uncertain:
        """The finite transmission zeros. An estimate that is not square has none."""
        n = self.matrix.shape[1] - len(self.shifts)
        if self.matrix.shape[0] != self.matrix.shape[1]:
            return Uncertain(np.zeros(0, complex), np.zeros(0, complex))

        def finite(M: np.ndarray) -> np.ndarray:
            pencil = np.diag(np.arange(len(M)) < n).astype(float)
            alpha, beta = scipy.linalg.eigvals(M, pencil, homogeneous_eigvals=True)
            kept = np.abs(alpha) < _INFINITE_ZERO * np.abs(beta)
            return alpha[kept] / beta[kept]

        return self._roots(finite)

    def _roots(self, function: Callable[[np.ndarray], np.ndarray]) -> Uncertain:
        roots = function(self.matrix).astype(complex)
        roots = roots[np.lexsort((-roots.imag, -np.abs(roots).round(12)))]

        def matched(M: np.ndarray) -> np.ndarray:
            near, followed = function(M), np.full(len(roots), complex(np.nan, np.nan))
            own, theirs = linear_sum_assignment(np.abs(roots[:, None] - near))
            followed[own] = near[theirs]
            return followed

        return Uncertain(roots, _stderr(self.deviations(matched)[1]))


def _stderr(changes: np.ndarray) -> np.ndarray:
    """The root of the sum of squares of each part; infinite where it is unknown."""
    errors = np.empty(changes.shape[1:], complex)
    errors.real, errors.imag = (
        np.linalg.norm(part, axis=0) for part in (changes.real, changes.imag)
    )
    return np.where(np.isnan(errors), complex(np.inf, np.inf), errors)
