"""The least-squares definition for long records. It forms no power of `A`.

The unknowns are every state, true input and disturbance, and the transitions are constraints, as
in `oracle.py`. Here the saddle-point matrix is sparse, and is factorised as a whole.
"""

from types import SimpleNamespace

import numpy as np
import oracle
import scipy.sparse
import scipy.sparse.linalg


def smooth(p, u, y):
    """The smoothed rows and the totals, of a problem in which the data determine everything."""
    u, y = oracle._as_record(u, y)
    (n, r, _, q), T = p.sizes, len(y)
    k, blocks = n + r + q, []  # of (first unknown, design, covariance, target)
    mean, cov = p.prior
    known = np.isfinite(np.diag(cov))
    blocks.append((0, np.eye(n)[known], cov[np.ix_(known, known)], mean[known]))
    outputs = np.stack([np.hstack([oracle._at(M, t) for M in (p.C, p.D, p.H)]) for t in range(T)])
    for t in range(T):
        measured = np.concatenate([u[t], y[t]])
        seen = ~np.isnan(measured)
        signals = np.vstack([np.eye(r, k, n), outputs[t]])
        blocks.append(
            (t * k, signals[seen], oracle._at(p.V, t)[np.ix_(seen, seen)], measured[seen])
        )
        blocks.append((t * k, np.eye(q, k, n + r), oracle._at(p.W, t), np.zeros(q)))
        if t + 1 < T:
            transition = np.hstack([*(oracle._at(M, t) for M in (p.A, p.B, p.G)), -np.eye(n)])
            blocks.append((t * k, transition, np.zeros((n, n)), np.zeros(n)))
    target = np.concatenate([block[3] for block in blocks])
    design, row = np.zeros((len(target), T * k)), 0
    for first, block, *_ in blocks:
        design[row : row + len(block), first : first + block.shape[1]] = block
        row += len(block)
    design = scipy.sparse.csc_array(design)
    V = scipy.sparse.block_diag([scipy.sparse.coo_array(b[2]) for b in blocks if len(b[2])])
    factor = scipy.sparse.linalg.splu(scipy.sparse.bmat([[V, design], [design.T, None]], "csc"))

    multipliers, solution = np.split(factor.solve(np.pad(target, (0, T * k))), [row])
    inverse = -factor.solve(np.eye(row + T * k, T * k, -row))[row:].reshape(T, k, T, k)
    cov, solution = inverse[np.arange(T), :, np.arange(T)], solution.reshape(T, k, 1)
    cost, log_volume = multipliers @ target, np.log(np.abs(factor.U.diagonal())).sum()
    log_likelihood = -(log_volume + (row - T * k) * np.log(2 * np.pi) + cost) / 2
    fields = {"cost": cost, "log_likelihood": log_likelihood}
    maps = {"x": np.eye(n, k), "u": np.eye(r, k, n), "y": outputs, "d": np.eye(q, k, n + r)}
    for name, M in maps.items():
        fields |= {name: (M @ solution)[..., 0], f"{name}_cov": M @ cov @ np.swapaxes(M, -1, -2)}
    return SimpleNamespace(**fields)
