"""What follows from an identified system, with errors carried over to first order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment

from eivjax.identification import delay_lines
from eivjax.identification.stacks import resolvent, times

_STEP = 1e-6  # of the central differences, in standardised units
_INFINITE_ZERO = 1e7  # A larger zero counts as infinite.
BESIDE_ONE = 1e-6  # where the response of an integrator is evaluated
_CLEAR = 4  # A path integrates if its response beside 1 exceeds this many standard errors.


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


class UncertainSystem(NamedTuple):
    """A system in standardised units, and a square root of the covariance of its entries.

    Stored files hold these fields by name, so a new one needs a default.
    """

    matrix: np.ndarray  # [[A, B], [C, D]]
    spread: np.ndarray  # (k, *matrix.shape); NaN if the data do not determine the system
    shifts: np.ndarray  # (m, r), or (r,) if all outputs share them
    scale: np.ndarray  # (r + m,)
    integrators: int = 0  # so many of the first poles are exactly 1
    alternatives: tuple[dict, ...] = ()  # the fields of other structures that the bars cover

    @property
    def _path_shifts(self) -> np.ndarray:
        r = self.shifts.shape[-1]
        return np.broadcast_to(self.shifts, (len(self.scale) - r, r))

    @property
    def units(self) -> np.ndarray:
        """`(m, r)`: the user's value of a standardised response of 1."""
        r = self.shifts.shape[-1]
        return self.scale[r:, None] / self.scale[:r]

    def _split(self, M: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D, with u and y in the user's units."""
        r = self.shifts.shape[-1]
        n = M.shape[1] - r
        of_u = self.scale[:r]
        of_y = self.scale[r:, None]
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

    def realisation(self, order: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """A, B, C and D with the delays among the states, of which there are at least `order`.

        Spare states form a delay line that nothing feeds. It ends in the first output, so that
        the start of a record still determines them.
        """
        M = delay_lines.realisation(self.matrix, self._path_shifts)
        size = len(M) - len(self._path_shifts)
        spare = np.arange(size, max(order, size))
        M = np.insert(np.insert(M, [size] * len(spare), 0, axis=0), [size] * len(spare), 0, axis=1)
        M[spare + 1, spare] = 1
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
        with np.errstate(all="ignore"):
            value, changes = self._at(angles)
            errors = [_stderr(changes), _stderr(changes / value)]
            for fields in self.alternatives:
                other, changes = UncertainSystem(**fields)._at(angles)
                # Two of the widened errors then cover two of the alternative's own.
                for error, unit in zip(errors, (1, value), strict=True):
                    wider = _stderr(changes / unit) + _stderr((other - value)[None] / unit) / 2
                    error.real, error.imag = (
                        np.fmax(error.real, wider.real),
                        np.fmax(error.imag, wider.imag),
                    )
            stderr, relative = errors
            magnitude_stderr = np.where(np.isinf(value), np.inf, relative.real * np.abs(value))
        return FrequencyResponse(angles, value, stderr, magnitude_stderr, relative.imag)

    def _at(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The response and its changes. At zero it is infinite in each path that integrates."""
        is_zero = (np.cos(angles) == 1) & bool(self.integrators)
        value, changes = self._at_points(np.exp(1j * np.where(is_zero, BESIDE_ONE, angles)))
        if is_zero.any():
            near, of_near = self._at_points(np.array([1 + BESIDE_ONE + 0j]))
            integrates = np.abs(near) > _CLEAR * np.nan_to_num(np.linalg.norm(of_near, axis=0))
            value[is_zero] = np.where(integrates, np.inf * np.sign(near.real), value[is_zero].real)
            changes[:, is_zero] = np.where(integrates, np.nan, changes[:, is_zero].real)
        return value, changes

    def _at_points(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change of `C R B + D`, where `R = (zI - A)^-1`, is `[C R, I] dM [R B; I]`."""
        m, r = self._path_shifts.shape
        M = self.matrix
        n = len(M) - m
        R = resolvent(M[:n, :n], z)
        factor = self.units * z[:, None, None] ** -self._path_shifts
        left = np.concatenate([times(M[n:, :n], R), np.eye(m)[..., None] + 0 * z], 1)
        right = np.concatenate([M[:n, n:].T @ R, np.eye(r)[..., None] + 0 * z])
        left, right = (np.moveaxis(stack, -1, 0) for stack in (left, right))
        return factor * (M[n:] @ right), factor * (left @ self.spread[:, None] @ right)

    def poles(self, order: int) -> Uncertain:
        """The eigenvalues, slowest first. Those of the delay lines are exactly zero."""
        found = self._roots(lambda M: np.linalg.eigvals(self._split(M)[0]))
        copies = len(delay_lines.output_groups(self._path_shifts))
        repeated = (np.repeat(part, copies) for part in found)
        return Uncertain(*(np.pad(part, (0, order - len(part))) for part in repeated))

    def zeros(self) -> Uncertain:
        """The finite transmission zeros. An estimate that is not square has none.

        Nor are any given where the dead times are no sum of one for the input and one for the
        output. There are then about as many as samples of delay, and they describe the delays.
        """
        copies = len(delay_lines.output_groups(self._path_shifts))
        n = self.matrix.shape[1] - self.shifts.shape[-1]
        if self.matrix.shape[0] != self.matrix.shape[1] or copies > 1:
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
            near = function(M)
            followed = np.full(len(roots), complex(np.nan, np.nan))
            ours, theirs = linear_sum_assignment(np.abs(roots[:, None] - near))
            followed[ours] = near[theirs]
            return followed

        _, changes = self.deviations(matched)
        return Uncertain(roots, _stderr(changes))


def _stderr(changes: np.ndarray) -> np.ndarray:
    """The root of the sum of squares of each part; infinite where it is unknown."""
    errors = np.empty(changes.shape[1:], complex)
    errors.real, errors.imag = (
        np.linalg.norm(part, axis=0) for part in (changes.real, changes.imag)
    )
    return np.where(np.isnan(errors), complex(np.inf, np.inf), errors)
