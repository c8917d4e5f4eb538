"""The Fourier transform of a fit's records, and the conditions under which it is of use.

The frequencies lie halfway between the usual ones. None of them is zero, so the spectra of
integrators and drifts stay finite, and an offset still shows.
"""

import math

import numpy as np
import scipy.fft

from eivjax.learning.objective import Objective
from eivjax.learning.parameters import NoiseParameters
from eivjax.learning.records import FitRecords
from eivjax.learning.spectral.spectra import NoiseResponses
from eivjax.model.noise import TERM_LISTS
from eivjax.model.resolved import system_matrices, varies_in_time
from eivjax.model.systems import DifferenceEquation, StateSpace
from eivjax.model.terms import Cycle

_FEWEST_SAMPLES, _MOST_ENTRIES = 500, 2**24
_MOST_MISSING = 0.1  # as a share of the output values
_MOST_GAP_PRODUCTS = 2**28  # the multiplications that fitting the missing values may take
_BAND = 0.01  # While a noise is fitted, the frequencies within this share are averaged.


def suits_frequency_domain(objective: Objective) -> bool:
    """Whether the records are long and nearly complete, and the system constant and bounded."""
    model, records = objective.outline, objective.records
    system, noise = model.system, model.noise
    if not isinstance(objective.parameters, NoiseParameters):
        return False
    if not isinstance(system, StateSpace | DifferenceEquation):
        return False
    if not (isinstance(records.u, np.ndarray) and isinstance(records.y, np.ndarray)):
        return False
    terms = [term for role in TERM_LISTS for term in getattr(noise, role)]
    if any(isinstance(term, Cycle) and np.any(term.variance) for term in terms):
        return False
    if varies_in_time(system, noise):
        return False
    length, m = records.y.shape[-2:]
    n = system.n_states
    r = system.n_inputs
    count, width = math.prod(records.batch), objective.augmentation.size + r + m
    if length < _FEWEST_SAMPLES or length * width * max(n, r + m, count) > _MOST_ENTRIES:
        return False
    signals = _side_by_side(records)
    missing = np.isnan(signals).sum((1, 2))
    if missing.max() > _MOST_MISSING * length * m or np.isinf(signals).any():
        return False
    if length * (r + m) * np.sum(missing**2) > _MOST_GAP_PRODUCTS:
        return False
    A, *_ = map(np.asarray, system_matrices(system, False, float))
    return bool(np.isfinite(A).all() and np.all(np.abs(np.linalg.eigvals(A)) < 1 + 1 / length))


class TransformedRecords:
    """The equation errors of a fit's records in the frequency domain.

    They serve every objective that differs from the given one in its terms alone, provided that the
    same inputs have a prior.

    Attributes:
        rows: The Fourier coefficients, `(R, F, p)`, with zeros in place of the missing values.
        responses: The frequency responses from each noise to the rows.
        state_responses: Those from the initial state, `(F, p, n)`.
        gap_groups: For each pattern of gaps, the numbers of the records that have it. A pattern is
            given by the flat indices into `(T, r + m)` of its missing values.
        band_starts: The index of the first frequency of each band.
        band_responses: `responses` at the middle of each band.
    """

    def __init__(self, objective: Objective) -> None:
        model = objective.outline
        matrices = system_matrices(model.system, model.noise.disturbance is not None, float)
        A, B, C, D, G, H = map(np.asarray, matrices)
        signals = _side_by_side(objective.records)
        with_prior = list(objective.augmentation.observed)
        self.batch, self.length = objective.records.batch, signals.shape[1]
        z = np.exp(2j * np.pi * (np.arange(self.length // 2) + 0.5) / self.length)

        # The rows are the equation errors, and then the inputs that have a prior.
        m, r = D.shape
        p = len(D) + len(with_prior)
        to_errors = np.eye(p, m)
        to_inputs = np.eye(p)[:, m:] @ np.eye(r)[with_prior]
        resolvent = to_errors @ C @ np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A)
        self.state_responses = resolvent * z[:, None, None]
        self.responses = NoiseResponses(
            z,
            input=to_inputs - resolvent @ B - to_errors @ D,
            output=np.broadcast_to(to_errors, (len(z), p, m)),
            disturbance=resolvent @ G + to_errors @ H,
            true_input=np.broadcast_to(to_inputs, (len(z), p, r)),
        )
        missing = np.isnan(signals)
        coefficients = self.to_frequency(np.where(missing, 0, signals))
        self.rows = (self.responses.measured @ coefficients[..., None])[..., 0]
        self.gap_groups: dict[tuple[int, ...], list[int]] = {}
        for record, mask in enumerate(missing):
            self.gap_groups.setdefault(tuple(np.flatnonzero(mask).tolist()), []).append(record)

        edges = [0]
        while edges[-1] < len(z):
            edges.append(min(edges[-1] + 1 + 2 * int(_BAND * edges[-1] / 2), len(z)))
        self.band_starts = np.array(edges[:-1])
        middle = (self.band_starts + edges[1:]) // 2
        self.band_responses = NoiseResponses._make(field[middle] for field in self.responses)

    def to_frequency(self, signal: np.ndarray) -> np.ndarray:
        """The Fourier coefficients `(..., F, k)` of signals `(..., T, k)`."""
        shifted = signal * np.exp(-1j * np.pi * np.arange(self.length) / self.length)[:, None]
        return scipy.fft.fft(shifted, axis=-2, norm="ortho")[..., : self.length // 2, :]

    def to_time(self, coefficients: np.ndarray) -> np.ndarray:
        """The signals `(..., T, k)` that have the Fourier coefficients `(R, F, k)`."""
        shifted = scipy.fft.ifft(coefficients, self.length, axis=-2, norm="ortho")
        signal = shifted * np.exp(1j * np.pi * np.arange(self.length) / self.length)[:, None]
        return 2 * signal.real.reshape(*self.batch, *signal.shape[-2:])


def _side_by_side(records: FitRecords) -> np.ndarray:
    """The inputs and the outputs of every record, `(R, T, r + m)`."""
    signals = [np.broadcast_to(s, records.batch + s.shape[-2:]) for s in (records.u, records.y)]
    both = np.concatenate(signals, -1, dtype=float)
    return both.reshape(-1, *both.shape[-2:])
