"""One channel of a term as a state-space model whose first state is the term itself.

A `Coloured` takes the form in which its stationary covariance is diagonal: the lattice in discrete
time, and Schwarz's form in continuous time. That needs no Lyapunov equation, stays well conditioned
near a unit root, and shows at a glance whether the term is stationary.
"""

from typing import NamedTuple

import numpy as np

from eivjax.model.terms import Coloured, Cycle, Drift, Offset, Term
from eivjax.numerics.backend import xp
from eivjax.sensors.arrays import Numbers


class Process(NamedTuple):
    """The next state, or the derivative, is `A s + G w`, with white `w`."""

    A: Numbers  # (p, p)
    G: Numbers  # (p, q), where q is 0 for a constant
    variance: Numbers  # (q,), of w; NaN if the term's values are not valid
    start: Numbers  # (p,), the variances of the independent first states; infinite if unknown


def state_count(term: Term) -> int:
    """The number of states that a term takes in each of its channels."""
    if isinstance(term, Cycle):
        return 2 * term.harmonics
    return 1 if isinstance(term, Offset) else max(term.order or 0, 1)


def process(term: Term, index: int, continuous: bool) -> Process:
    """The model of the term's channel number `index`. All its values must be given."""
    p = state_count(term)
    identity = np.eye(p)
    chain = np.eye(p, k=1) + (0 if continuous else identity)
    given = np.array(np.inf) if term.variance is None else term.variance
    variance = given[index] if given.ndim else given
    if isinstance(term, Offset):
        return Process(chain, np.zeros((1, 0)), np.zeros(0), variance[None])
    if isinstance(term, Cycle):
        return _oscillators(term, variance, continuous)
    if isinstance(term, Drift):
        # The states are the forward differences. Their map from the first p values has
        # determinant 1, so a flat measure on the one is flat on the other.
        return Process(chain, identity[:, -1:], variance[None], np.full(p, np.inf))
    assert isinstance(term, Coloured) and term.coefficients is not None
    coefficients = term.coefficients[index] if term.coefficients.ndim == 2 else term.coefficients
    if not len(coefficients):
        coefficients = xp.zeros(1, coefficients.dtype)
    return (_schwarz if continuous else _lattice)(coefficients, variance)


def reflections(coefficients: Numbers) -> Numbers:
    """The partial autocorrelations of an autoregression, by Levinson's recursion run backwards.

    It is stationary if and only if they all lie strictly between -1 and 1.
    """
    found = []
    for _ in range(len(coefficients)):
        last, rest = coefficients[-1], coefficients[:-1]
        coefficients = (rest + last * rest[::-1]) / ((1 - last) * (1 + last))
        found.append(last)
    return xp.stack(found[::-1])


def routh_parameters(coefficients: Numbers) -> Numbers:
    """The entries of Schwarz's form, by Routh's recursion: the couplings, then the damping.

    A continuous autoregression is stationary if and only if they are all positive.
    """
    polynomial = xp.concatenate([xp.ones(1, coefficients.dtype), -coefficients])
    higher, rest = polynomial[::2], polynomial[1::2]
    found = []
    for _ in range(len(coefficients)):
        found.append(rest[0])
        lower = rest / rest[0]
        higher, rest = lower, (higher - xp.pad(lower, (0, len(higher) - len(lower))))[1:]
    return xp.stack(found[::-1])


def _oscillators(term: Cycle, variance: Numbers, continuous: bool) -> Process:
    """Each harmonic is a pair of states that rotates: its value, and its value a quarter turn on.

    The first state is then replaced by the sum of all values. That change has determinant 1, so
    the measure stays flat on the coefficients of the sinusoids.
    """
    p = 2 * term.harmonics
    harmonic = np.repeat(np.arange(1, term.harmonics + 1), 2)
    is_second = np.arange(p) % 2 == 1
    turn = np.kron(np.eye(term.harmonics), [[0, 1], [-1, 0]])
    angle = 2 * np.pi * harmonic / term.period
    if continuous:
        A = turn * angle
        is_used = np.ones(p, bool)
        is_valid = term.period.real > 0
    else:
        # A sinusoid of two samples only alternates in sign, so its second state is held at zero.
        is_used = ~(is_second & (2 * harmonic == term.period.real))
        rotation = np.eye(p) * xp.cos(angle) + turn * xp.sin(angle)
        A = rotation * is_used * is_used[:, None]
        is_valid = term.period.real >= p
    others = np.outer(np.eye(p)[0], ~is_second & (harmonic > 1))
    summed, apart = np.eye(p) + others, np.eye(p) - others
    variances = xp.where(is_valid, variance * is_used, np.nan)
    return Process(summed @ A @ apart, summed, variances, xp.where(is_used, np.inf, 0))


def _lattice(coefficients: Numbers, variance: Numbers) -> Process:
    """State `k` is the error of predicting `z[t-k]` from the `k` values after it."""
    k, p = reflections(coefficients), len(coefficients)
    *backward, forward = np.eye(p + 1)  # rows over (state, w); w is the forward error of order p
    following = []
    for i in reversed(range(p)):
        forward = forward + k[i] * backward[i]
        following.append(backward[i] - k[i] * forward)
    step = xp.stack([forward, *following[:0:-1]])
    variance = xp.where(xp.all(xp.abs(k.real) < 1), variance, np.nan)
    start = variance / xp.cumprod(((1 - k) * (1 + k))[::-1])[::-1]
    return Process(step[:, :p], step[:, p:], variance[None], start)


def _schwarz(coefficients: Numbers, variance: Numbers) -> Process:
    """A chain of integrators, each fed back to the one before it, and damped at its end."""
    b, p = routh_parameters(coefficients), len(coefficients)
    last = np.eye(p)[:, -1:]
    A = np.eye(p, k=1) - (np.eye(p, k=-1) + last @ last.T) * b
    variance = xp.where(xp.all(b.real > 0), variance, np.nan)
    return Process(A, last, variance[None], variance / (2 * xp.cumprod(b[::-1])[::-1]))
