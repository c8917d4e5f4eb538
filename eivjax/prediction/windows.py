"""What every window of consecutive samples does to the state, when only the input is measured.

A window is an element of the associative Kalman filter (Särkkä and García-Fernández, Temporal
parallelization of Bayesian smoothers, 2021). Two adjacent windows join into one, and so all the
windows of any length cost a few joins for each sample.
"""

from typing import NamedTuple

import numpy as np

from eivjax.numerics.backend import xp
from eivjax.sensors.arrays import Numbers


class Windows(NamedTuple):
    """Given the state `s` before a window, what follows it has mean `F s + b` and covariance `Q`.

    An input that has a prior is a measurement of some states `w`, the *watched* ones. Such inputs
    in the window add `eta' w - w' J w / 2` to the log-density of `w` before it. The matrices are
    2-D if all windows share them, and otherwise have one entry for each window. The vectors are
    `(..., windows, k)`.
    """

    F: Numbers
    Q: Numbers
    J: Numbers
    b: Numbers
    eta: Numbers

    def at(self, rows: slice) -> "Windows":
        """Some of the windows."""
        F, Q, J = (M[rows] if M.ndim == 3 else M for M in (self.F, self.Q, self.J))
        return Windows(F, Q, J, self.b[..., rows, :], self.eta[..., rows, :])


def times(matrix: Numbers, vectors: Numbers) -> Numbers:
    """The product of each vector with one matrix, or with its own."""
    if matrix.ndim == 2:
        return vectors @ matrix.T
    return xp.einsum("...ij,...j->...i", matrix, vectors)


def join(first: Windows, second: Windows, watched: np.ndarray) -> Windows:
    """Each window of `first`, followed by that of `second`."""
    F, Q, J, b, eta = first.F, first.Q, first.J, first.b, first.eta
    if len(watched):
        # The inputs in the second window correct the state between the two.
        weight = xp.linalg.inv(np.eye(len(watched)) + second.J @ Q[..., watched[:, None], watched])
        correction = times(weight, second.eta - times(second.J, b[..., watched]))
        precision, cross_cov = weight @ second.J, Q[..., watched]
        transition = F[..., watched[:, None], watched]
        J = J + transition.mT @ precision @ transition
        eta = eta + times(transition.mT, correction)
        gain = cross_cov @ precision
        F = F - gain @ F[..., watched, :]
        Q = Q - gain @ cross_cov.mT
        b = b + times(cross_cov, correction)
    Q = second.F @ Q @ second.F.mT + second.Q
    return Windows(second.F @ F, (Q + Q.mT) / 2, J, times(second.F, b) + second.b, eta)


def sliding(steps: Windows, length: int, watched: np.ndarray) -> Windows:
    """Every window of `length` consecutive steps, in the order of their first steps.

    A window of odd length is a shorter window of pairs, with one step after or before it. So the
    work halves at each level of the recursion, and its total does not grow with the length.
    """
    total = steps.b.shape[-2]
    count = total - length + 1
    if length == 1:
        return steps
    if length % 2 == 0:
        shorter = sliding(steps.at(slice(-1)), length - 1, watched)
        return join(shorter, steps.at(slice(length - 1, None)), watched)
    pairs = join(steps.at(slice(0, total - 1, 2)), steps.at(slice(1, None, 2)), watched)
    inner = sliding(pairs, length // 2, watched)
    even = join(inner.at(slice((count + 1) // 2)), steps.at(slice(length - 1, None, 2)), watched)
    odd = join(steps.at(slice(1, count, 2)), inner.at(slice(1, None)), watched)
    order = np.arange(count) // 2 + np.arange(count) % 2 * ((count + 1) // 2)

    def alternating(name: str, time_axis: int) -> Numbers:
        evens, odds = getattr(even, name), getattr(odd, name)
        if evens.ndim < -time_axis:  # All the windows share this matrix.
            return evens
        return xp.take(xp.concatenate([evens, odds], time_axis), order, time_axis)

    matrices = {name: alternating(name, -3) for name in ("F", "Q", "J")}
    return Windows(**matrices, b=alternating("b", -2), eta=alternating("eta", -2))
