"""Physical models of tens of states, whose observability is poor as no random matrix's is."""

from types import SimpleNamespace

import numpy as np
import scipy.linalg

import eivjax as eiv


def rod(rng, n, a=None, cells=None):
    """Heat flows between neighbouring cells, and enters at both ends."""
    a = a or rng.uniform(0.05, 0.45)
    A = (1 - 2 * a) * np.eye(n) + a * (np.eye(n, k=1) + np.eye(n, k=-1))
    return A, a * np.eye(n)[:, [0, -1]], np.eye(n)[cells or rng.choice(n, 2, replace=False)]


def insulated_rod(rng, n):
    """No heat leaves it, so its level lasts for ever."""
    A, B, C = rod(rng, n)
    return A + np.diag(1 - A.sum(axis=1)), B, C


def masses(rng, n):
    """A damped chain, pushed at both ends, of which two positions are measured."""
    k = n // 2
    springs = 2 * np.eye(k) - np.eye(k, k=1) - np.eye(k, k=-1)
    flow = np.block([[0 * springs, np.eye(k)], [-springs, -rng.uniform(0.02, 0.3) * springs]])
    return *_sampled(flow, np.eye(n)[:, [k, -1]], 0.4), np.eye(n)[rng.choice(k, 2, replace=False)]


def tanks(rng, n):
    """Each tank drains into the next. The last and one other are measured."""
    rates = rng.uniform(0.5, 1.5, n)
    flow = np.diag(rates[:-1], -1) - np.diag(rates)
    return *_sampled(flow, np.eye(n)[:, [0, n // 2]], 0.5), np.eye(n)[[n // 3, -1]]


def delay_line(rng, n):
    """A long delay, and then a lag."""
    A = np.eye(n, k=-1)
    A[-1, -1] = rng.uniform(0.5, 0.95)
    return A, np.eye(n)[:, [0, n // 2]], np.eye(n)[[n // 3, -1]]


def fast_sampling(rng, n):
    """A rod that hardly changes from one sample to the next."""
    return rod(rng, n, a=rng.uniform(0.002, 0.01))


KINDS = (rod, masses, tanks, delay_line, fast_sampling)
NOISE = eiv.Noise(0.1, 0.01)


def _sampled(A, B, step):
    whole = scipy.linalg.expm(
        step * np.block([[A, B], [np.zeros((B.shape[1], len(A) + B.shape[1]))]])
    )
    return np.split(whole[: len(A)], [len(A)], axis=1)


def response(matrices, start, u):
    """The true states and outputs."""
    (A, B, C), states = matrices, [start]
    for value in u[:-1]:
        states.append(A @ states[-1] + B @ value)
    return np.array(states), np.array(states) @ C.T


def record(rng, matrices, start, length):
    """The measured input and output, and the true output, under `NOISE`."""
    u = rng.normal(size=(length, 2))
    y = response(matrices, start, u)[1]
    return u + np.sqrt(0.1) * rng.normal(size=u.shape), y + 0.1 * rng.normal(size=y.shape), y


def least_squares(matrices, u, y):
    """The smoothed output, its variance and the totals, from one dense solve for (x[0], u)."""
    (A, B, C), length = matrices, len(y)
    state, rows = np.eye(len(A), len(A) + u.size), []
    for t in range(length):
        rows.append(C @ state)
        state = A @ state + B @ np.eye(2, len(A) + u.size, len(A) + 2 * t)
    outputs, seen, given = np.vstack(rows), ~np.isnan(y.ravel()), ~np.isnan(u.ravel())
    inputs = np.eye(u.size, len(A) + u.size, len(A))
    design = np.vstack([inputs[given] / np.sqrt(0.1), outputs[seen] / 0.1])
    target = np.append(u.ravel()[given] / np.sqrt(0.1), y.ravel()[seen] / 0.1)
    size = np.linalg.norm(design, axis=0)
    size[size == 0] = 1
    U, values, Vt = np.linalg.svd(design / size, full_matrices=False)
    kept = values > 1e-10 * values[0]
    slopes, z = outputs / size @ Vt[kept].T / values[kept], U[:, kept].T @ target
    cost = np.sum((target - U[:, kept] @ z) ** 2)
    log_volume = (len(values) - len(target)) * np.log(2 * np.pi) / 2 - np.log(values * size).sum()
    log_weights = given.sum() * np.log(10) / 2 + seen.sum() * np.log(10)
    return SimpleNamespace(
        y=(slopes @ z).reshape(y.shape),
        variance=np.sum(slopes**2, axis=1).reshape(y.shape),
        cost=cost,
        log_likelihood=log_volume + log_weights - cost / 2 if kept.all() else None,
    )
