"""The definition of the results with sensor terms, as one dense solve with no extra states.

A term is a matrix of columns for its unknown start, and a covariance over the whole record. The
measurements are `design @ unknowns + mixing @ sources`, with flat unknowns and Gaussian sources,
and every signal is such a pair of matrices too. It shares no code with the package.
"""

from types import SimpleNamespace

import numpy as np
import scipy.linalg
import scipy.signal


def term_over(term, index, length):
    """The columns of the unknown start, and the covariance, of one channel of a discrete term."""
    kind = type(term).__name__
    variance = np.asarray(np.inf if term.variance is None else term.variance, float)
    variance = variance[index] if variance.ndim else variance
    if kind == "Offset":
        flat = bool(np.isinf(variance))
        return np.ones((length, int(flat))), np.full((length, length), 0 if flat else variance)
    if kind == "Cycle":
        t = np.arange(length)
        angles = 2 * np.pi * np.outer(t, np.arange(1, term.harmonics + 1)) / float(term.period)
        waves = np.hstack([np.cos(angles), np.sin(angles)])
        waves = waves[:, np.abs(waves).max(0) > 1e-9]
        return waves, variance * np.minimum.outer(t, t) * (waves @ waves.T)
    if kind == "Drift":
        k = term.order  # z follows from its first k values and its k-th differences
        full = np.eye(max(length, k))
        inverse = np.linalg.inv(np.vstack([full[:k], np.diff(full, k, axis=0)]))[:length]
        return inverse[:, :k], variance * inverse[:, k:] @ inverse[:, k:].T
    c = np.asarray(term.coefficients, float)
    c = c[index] if c.ndim == 2 else c
    pulse = scipy.signal.lfilter([1], [1, *-c], np.eye(1, 4000)[0])
    autocovariance = [pulse[k:] @ pulse[: len(pulse) - k] for k in range(length)]
    return np.zeros((length, 0)), variance * scipy.linalg.toeplitz(autocovariance)


class Linear:
    """Collects flat unknowns and Gaussian sources, as columns of one wide matrix."""

    def __init__(self, room=1500):
        self.basis, self.used = np.eye(room), 0
        self.flat, self.mean, self.cov = (
            np.zeros(room, bool),
            np.zeros(room),
            np.zeros((room, room)),
        )

    def new(self, count, cov=None, mean=0):
        own = slice(self.used, self.used + count)
        self.used += count
        self.flat[own], self.mean[own] = cov is None, mean
        self.cov[own, own] = 0 if cov is None else cov
        return self.basis[own]

    def posterior(self, design, target, signals):
        """Generalised least squares. Unknowns that nothing measures get an infinite variance."""
        seen = ~np.isnan(target)
        design, target = design[seen], target[seen] - design[seen] @ self.mean
        touched = self.flat & (np.abs(design).sum(0) > 0)
        X, V = design[:, touched], design @ self.cov @ design.T
        rows, size = X.shape
        saddle = np.block([[V, X], [X.T, np.zeros((size, size))]])
        inverse = np.linalg.inv(saddle)
        solution = inverse[:, :rows] @ target
        cost = solution[:rows] @ target
        volume = np.linalg.slogdet(saddle)[1] + (rows - size) * np.log(2 * np.pi)
        fields = {"cost": cost, "log_likelihood": -(volume + cost) / 2}
        fields["last_innovation"] = solution[rows - 1] / np.sqrt(
            abs(inverse[rows - 1, rows - 1]) or 1
        )
        for name, S in signals.items():
            spread = S @ self.cov
            link = np.concatenate([spread @ design.T, S[..., touched]], -1)
            cov = spread @ S.swapaxes(-1, -2) - link @ inverse @ link.swapaxes(-1, -2)
            unknown = np.abs(S[..., self.flat & ~touched]).sum(-1) > 0
            infinite = np.where(np.eye(S.shape[-2], dtype=bool), np.inf, 0)
            fields[name] = S @ self.mean + link @ solution
            fields[f"{name}_cov"] = np.where(
                unknown[..., None] | unknown[..., None, :], infinite, cov
            )
        return SimpleNamespace(**fields)


def _at(matrix, t):
    return matrix[t] if matrix.ndim == 3 else matrix


def _summed(space, terms, width, length):
    total, described = np.zeros((length, width, len(space.basis))), np.zeros(width, bool)
    for term in terms:
        for index, channel in enumerate(term.channels or range(width)):
            columns, cov = term_over(term, index, length)
            total[:, channel] += columns @ space.new(columns.shape[1]) + space.new(length, cov)
            described[channel] = True
    return total, described


def smooth(p, noise, u, y):
    """Every row given the whole record. `p` is an `oracle.problem`; `noise` gives the terms."""
    (n, r, m, q), length = p.sizes, len(y)
    space = Linear(length * (r + m + q) * 5 + 50)
    u_bias, _ = _summed(space, noise.input_terms, r, length)
    y_bias, _ = _summed(space, noise.output_terms, m, length)
    true_u, described = _summed(space, noise.true_input, r, length)
    for channel in np.flatnonzero(~described):
        true_u[:, channel] = space.new(length)
    mean, cov = p.prior
    known = np.isfinite(np.diag(cov))
    state = np.zeros((n, len(space.basis)))
    state[known] = space.new(known.sum(), cov[np.ix_(known, known)], mean[known])
    state[~known] = space.new((~known).sum())
    x, true_y, d, measured = [], [], [], []
    for t in range(length):
        x.append(state)
        d.append(space.new(q, _at(p.W, t)))
        true_y.append(_at(p.C, t) @ state + _at(p.D, t) @ true_u[t] + _at(p.H, t) @ d[t])
        state = _at(p.A, t) @ state + _at(p.B, t) @ true_u[t] + _at(p.G, t) @ d[t]
        clean = np.vstack([true_u[t] + u_bias[t], true_y[t] + y_bias[t]])
        measured.append(clean + space.new(r + m, _at(p.V, t)))
    signals = {"u": true_u, "y": true_y, "x": x, "d": d, "u_bias": u_bias, "y_bias": y_bias}
    signals = {name: np.array(S) for name, S in signals.items()}
    return space.posterior(np.vstack(measured), np.hstack([u, y]).ravel(), signals)


def _flow_of(term, index):
    """A continuous term in its derivatives: the matrix, the density, and the start's covariance."""
    if type(term).__name__ == "Cycle":  # of one harmonic
        rate = 2 * np.pi / float(term.period)
        return np.array([[0, rate], [-rate, 0]]), float(term.variance) * np.eye(2), None
    if type(term).__name__ == "Offset":
        return np.zeros((1, 1)), np.zeros((1, 1)), term.variance
    order = term.order
    A, density = np.eye(order, k=1), np.zeros((order, order))
    density[-1, -1] = np.ravel(term.variance)[index if np.ndim(term.variance) else 0]
    if not hasattr(term, "coefficients"):
        return A, density, None
    A[-1] = np.atleast_2d(term.coefficients)[index if np.ndim(term.coefficients) == 2 else 0, ::-1]
    return A, density, scipy.linalg.solve_continuous_lyapunov(A, -density)


def smooth_sampled(p, noise, u, y, t, hold):
    """The same for a continuous system, by one block exponential for each interval."""
    (n, r, m, _), length = p.sizes, len(y)
    space = Linear(20 * length)
    flows, starts, firsts = [(p.A, p.G @ p.W @ p.G.T)], [space.new(n, p.prior[1], p.prior[0])], []
    for role, width in (("input_terms", r), ("output_terms", m), ("true_input", r)):
        for term in getattr(noise, role):
            for index, channel in enumerate(term.channels or range(width)):
                A, density, cov = _flow_of(term, index)
                firsts.append((role, channel, sum(map(len, starts))))
                flows.append((A, density))
                starts.append(space.new(len(A), cov))
    state = np.vstack(starts)
    size = len(state)
    S = {"input_terms": r, "output_terms": m, "true_input": r}
    S = {role: np.zeros((width, size)) for role, width in S.items()}
    for role, channel, column in firsts:
        S[role][channel, column] = 1
    free = ~S["true_input"].any(1)
    held = [np.eye(r)[:, free] @ space.new(free.sum()) for _ in range(length)]

    # The state is followed by the held input and its slope.
    A = scipy.linalg.block_diag(*(flow[0] for flow in flows), np.eye(2 * r, k=r))
    A[:n, : size + r] += p.B @ np.hstack([S["true_input"], np.eye(r)])
    density = scipy.linalg.block_diag(*(flow[1] for flow in flows), np.zeros((2 * r, 2 * r)))
    rows, measured = [], []
    for k in range(length):
        true_u = held[k] + S["true_input"] @ state
        biases = S["input_terms"] @ state, S["output_terms"] @ state
        true_y = p.C @ state[:n] + p.D @ true_u
        rows.append((true_u, true_y, state[:n], np.zeros((0, len(space.basis))), *biases))
        measured.append(np.vstack([true_u + biases[0], true_y + biases[1]]) + space.new(r + m, p.V))
        if k + 1 < length:
            h = t[k + 1] - t[k]
            block = scipy.linalg.expm(h * np.block([[-A, density], [0 * A, A.T]]))
            F = block[len(A) :, len(A) :].T
            W = (F @ block[: len(A), len(A) :])[:size, :size]
            slope = (held[k + 1] - held[k]) / h * (hold == "first")
            state = F[:size] @ np.vstack([state, held[k], slope]) + space.new(size, W)
    names = ("u", "y", "x", "d", "u_bias", "y_bias")
    signals = dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
    return space.posterior(np.vstack(measured), np.hstack([u, y]).ravel(), signals)
