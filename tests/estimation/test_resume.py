"""Chunks and single steps give what one pass gives."""

import pickle
from types import SimpleNamespace

import jax
import numpy as np
import oracle
import problems
import pytest
from problems import LENGTH, assert_close, assert_same_estimate, assert_same_rows, pick, rows_of

import eivjax as eiv

SITUATIONS = [("unknown", "start"), ("unknown", "rows"), ("gaussian", "both"), ("known", "inputs")]


def joined(parts):
    return jax.tree.map(lambda *rows: np.concatenate(rows), *parts)


def filter_in_chunks(model, u, y, state, size, lag=0):
    chunks = []
    for first in range(0, u.shape[-2], size):
        part = np.s_[..., first : first + size, :]
        chunks.append(eiv.filter(*model, u[part], y[part], initial=state, lag=lag))
        state = chunks[-1].final
    return chunks


def totals(chunks):
    return {
        "innovations": joined([chunk.innovations for chunk in chunks]),
        "log_likelihood": sum(chunk.log_likelihood for chunk in chunks),
        "cost": sum(chunk.cost for chunk in chunks),
        "ok": all(chunk.ok for chunk in chunks),
    }


@pytest.mark.parametrize(("start", "gaps"), SITUATIONS)
def test_filter_resumes_at_every_sample(start, gaps):
    problem = problems.state_space(1, start, gaps)
    state = eiv.start(*problem.model, problem.initial)
    chunks = filter_in_chunks(problem.model, *problem.data, state, size=1)
    whole = SimpleNamespace(**joined(map(rows_of, chunks)), **totals(chunks))
    assert_same_estimate(whole, oracle.filter(problem.dense, *problem.data))


@pytest.mark.parametrize(("start", "gaps"), SITUATIONS)
def test_revised_rows_complete_a_lagged_filter(start, gaps):
    problem = problems.state_space(2, start, gaps)
    state = eiv.start(*problem.model, problem.initial, lag=2)
    chunks = filter_in_chunks(problem.model, *problem.data, state, size=3, lag=2)
    assert np.isnan(chunks[0].revised.u).all()
    parts = []
    for chunk in chunks:
        parts += [rows_of(chunk.revised), rows_of(chunk, np.s_[:-2])]
    rows = joined([*parts[1:], rows_of(chunks[-1], np.s_[-2:])])
    expected = oracle.filter(problem.dense, *problem.data, lag=2)
    assert_same_estimate(SimpleNamespace(**rows, **totals(chunks)), expected)


def test_difference_equation_resumes_after_the_cholesky_recursion():
    problem = problems.difference_equation(3)
    later = problems.record(np.random.default_rng(0), "both")
    first = problems.run(eiv.filter, problem, method="cholesky")
    second = eiv.smooth(*problem.model, *later, initial=pickle.loads(pickle.dumps(first.final)))
    whole = oracle.smooth(problem.dense, *joined([problem.data, later]))
    assert_same_rows(second, SimpleNamespace(**rows_of(whole, np.s_[LENGTH:])))
    assert_close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)


def test_a_batch_resumes_each_record_from_its_own_state():
    problem = problems.state_space(4, "unknown")
    rng = np.random.default_rng(4)
    u, y = np.stack([problems.record(rng, gaps) for gaps in ("none", "rows", "both")], axis=1)
    state = eiv.start(*problem.model, problem.initial)
    _, second = filter_in_chunks(problem.model, u, y, state, size=LENGTH // 2)
    for i in range(3):
        expected = rows_of(oracle.filter(problem.dense, u[i], y[i]), np.s_[LENGTH // 2 :])
        assert_same_rows(pick(second, i), SimpleNamespace(**expected))


@jax.jit
def scan_steps(model, state, u, y):
    return jax.lax.scan(lambda state, sample: eiv.step(*model, state, *sample), state, (u, y))[1]


@pytest.mark.parametrize("lag", [0, 2])
@pytest.mark.parametrize(("start", "gaps"), SITUATIONS)
def test_steps_in_a_scan_are_the_filter_delayed_by_the_lag(start, gaps, lag):
    problem = problems.state_space(5, start, gaps)
    state = eiv.start(*problem.model, problem.initial, lag=lag)
    steps = scan_steps(problem.model, state, *problem.data)
    expected = oracle.filter(problem.dense, *problem.data, lag=lag)
    assert np.isnan(steps.x[:lag]).all()
    on_time = SimpleNamespace(**rows_of(expected, np.s_[: LENGTH - lag]))
    assert_same_rows(pick(steps, np.s_[lag:]), on_time)
    assert_close(steps.innovations, expected.innovations)
    assert_close(steps.log_likelihood.sum(), expected.log_likelihood)


def test_a_state_that_does_not_fit_is_refused():
    problem = problems.state_space(0)
    lagged = eiv.start(*problem.model, problem.initial, lag=2)
    with pytest.raises(ValueError, match="lag is 3.*lagged by 2"):
        eiv.filter(*problem.model, *problem.data, initial=lagged, lag=3)
    with pytest.raises(ValueError, match="initial comes from a call with other sizes"):
        eiv.filter(eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1), [1], [1], initial=lagged)
    with pytest.raises(ValueError, match="one sample of 2 channels"):
        eiv.step(*problem.model, lagged, [1, 2, 3], [1, 2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_long_loop_of_steps_is_the_filter_and_rarely_takes_the_ordinary_way(dtype, monkeypatch):
    system = eiv.StateSpace(
        dtype([[0.5, 0.2], [-0.2, 0.4]]), [1, 0.5], np.eye(2, dtype=dtype), [[0.1], [0]]
    )
    noise, rng = eiv.Noise(0.3, 0.5, disturbance=0.1), np.random.default_rng(0)
    u, y = dtype(rng.normal(size=300)), dtype(rng.normal(size=(300, 2)))
    u[150] = y[100:103, 0] = y[250] = np.nan
    ordinary, advance = [], eiv.live._advance
    monkeypatch.setattr(eiv.live, "_advance", lambda *call: ordinary.append(1) or advance(*call))
    state, rows = eiv.start(system, noise), []
    for sample in zip(u, y, strict=True):
        state, estimate = eiv.step(system, noise, state, *sample)
        rows.append(estimate)
    assert len(ordinary) < 60
    assert len({jax.tree.structure(row) for row in rows}) == 1
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((state, rows[-1])))
    found, whole = (
        jax.tree.map(lambda *parts: np.stack(parts), *rows),
        eiv.filter(system, noise, u, y),
    )
    tolerance = 1e-9 if dtype == np.float64 else 1e-4
    for name in [*problems.ROW_FIELDS, "innovations"]:
        assert getattr(found, name).dtype == dtype
        assert_close(getattr(found, name), getattr(whole, name), tolerance, name)
    assert_close(found.log_likelihood.sum(), whole.log_likelihood, tolerance)
    with jax.debug_nans(True), jax.transfer_guard("disallow"):
        assert eiv.step(system, noise, state, u[0], y[250])[1].ok
    with pytest.raises(ValueError, match="infinite"):
        eiv.step(system, noise, state, np.inf, y[0])
