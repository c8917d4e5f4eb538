"""The tests are calibrated under the model, and name what is wrong when it does not hold."""

import pickle

import jax
import numpy as np
import oracle
import problems
import pytest
import scipy.stats

import eivjax as eiv
from eivjax.model.records import Labels

TESTS = ("whiteness", "mean", "variance", "outlier", "correlation")
LENGTH = 300


def with_innovations(z):
    return eiv.Estimate.unchecked(innovations=z)


def white(seed=0, records=()):
    return np.random.default_rng(seed).normal(size=(*records, LENGTH, 2))


def test_p_values_match_statsmodels_and_scipy_on_the_usable_innovations():
    ljung_box = pytest.importorskip("statsmodels.stats.diagnostic").acorr_ljungbox
    z = white()
    z[:3], z[40:90, 0], z[::2, 1] = 0, np.nan, np.nan
    diagnosis = eiv.diagnose(with_innovations(z))
    for channel, column in enumerate(z.T):
        kept = column[~np.isnan(column) & (column != 0)]
        below = scipy.stats.chi2.cdf(kept @ kept, len(kept))
        expected = {
            "count": len(kept),
            "whiteness_p": ljung_box(kept, lags=[10])["lb_pvalue"].item(),
            "mean_p": 2 * scipy.stats.norm.sf(abs(kept.sum()) / len(kept) ** 0.5),
            "variance_p": 2 * min(below, 1 - below),
            "outlier_p": 1 - scipy.stats.halfnorm.cdf(abs(kept).max()) ** len(kept),
        }
        for name, value in expected.items():
            np.testing.assert_allclose(getattr(diagnosis, name)[channel], value, rtol=1e-8)


def test_variance_test_keeps_its_digits_on_a_long_float32_record():
    z = np.random.default_rng(0).normal(size=(200_000, 1))
    below = scipy.stats.chi2.cdf(np.sum(z**2), len(z))
    diagnosis = eiv.diagnose(with_innovations(z.astype("float32")))
    np.testing.assert_allclose(diagnosis.variance_p, 2 * min(below, 1 - below), atol=1e-3)


def test_p_values_are_uniform_on_simulated_records_with_gaps():
    model, rng = problems.state_space(0).model, np.random.default_rng(0)
    runs = eiv.simulate(jax.random.key(0), *model, white(1, (1000,)))
    u, y = (
        np.where(rng.random((LENGTH, 2)) < 0.15, np.nan, signal)
        for signal in (runs.u_measured, runs.y_measured)
    )
    diagnosis = eiv.diagnose(eiv.filter(*model, u, y, covariances=False))
    for test in TESTS:
        for p_values in np.asarray(getattr(diagnosis, f"{test}_p")).T:
            assert scipy.stats.kstest(p_values, "uniform").pvalue > 1e-3, test
    assert 0.93 < diagnosis.passed.mean() < 0.98
    assert f"{diagnosis.passed.sum()} of 1000 records" in diagnosis.summary()


FAULTS = {
    "correlated in time": lambda z: (z[:, 1] + np.roll(z[:, 1], 1)) / 2**0.5,
    "offset": lambda z: 0.95 * z[:, 1] + 0.3,
    "wrong variance": lambda z: 0.7 * z[:, 1],
    "outlier": lambda z: np.r_[z[:-1, 1], 6],
    "correlated with another": lambda z: z @ [0.6, 0.8],
}


@pytest.mark.parametrize("finding", FAULTS)
def test_summary_names_the_fault_and_the_channel(finding):
    z = white(3)
    z[:, 1] = FAULTS[finding](z)
    diagnosis = eiv.diagnose(with_innovations(z).labelled(Labels(y=("flow", "<level>"))))
    summary = diagnosis.summary()
    assert not diagnosis.passed and "contradict" in summary
    assert any(line.startswith("<level>") and finding in line for line in summary.splitlines()[4:])
    assert sum(other in "".join(summary.splitlines()[4:]) for other in FAULTS) == 1
    assert "<td>&lt;level&gt;</td>" in diagnosis._repr_html_()
    assert pickle.loads(pickle.dumps(summary)) == summary


def test_nothing_to_test_is_not_a_pass():
    z = white()
    z[:, 0] = np.nan
    diagnosis = jax.jit(eiv.diagnose)(with_innovations(z))
    assert np.isnan(diagnosis.variance_p[0]) and np.isfinite(diagnosis.p_value)
    empty = eiv.diagnose(with_innovations(np.nan * z))
    assert not empty.passed and "No innovations" in empty.summary()


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="result of filter or smooth"):
        eiv.diagnose(white())
    with pytest.raises(ValueError, match="Weights"):
        eiv.diagnose(with_innovations(None))
    with pytest.raises(ValueError, match="lags is 0"):
        eiv.diagnose(with_innovations(white()), lags=0)
    with pytest.raises(TypeError, match="Pass a Noise"):
        eiv.fault_scores(eiv.ContinuousStateSpace(-1, 1, 1), eiv.Weights(1, 1), [0], [0], t=[0])


def dense_score(problem, row, column):
    """The dense likelihood is a parabola in one measurement: its slope over its root curvature."""

    def moved(step):
        data = np.hstack(problem.data)
        data[row, column] += step
        return oracle.log_likelihood(problem.dense, data[:, :2], data[:, 2:])

    low, middle, high = moved(-1), moved(0), moved(1)
    curvature = 2 * middle - low - high
    return (low - high) / 2 / curvature**0.5 if curvature > 1e-9 else 0


@pytest.mark.parametrize(
    ("start", "gaps", "exact"),
    [("gaussian", "none", ()), ("unknown", "both", ()), ("partly unknown", "outputs", (0, 3))],
)
def test_fault_scores_match_the_dense_definition(start, gaps, exact):
    problem = problems.state_space(7, start, gaps, exact=exact)
    scores, data = problems.run(eiv.fault_scores, problem), np.hstack(problem.data)
    found, rows = np.hstack([scores.u, scores.y]), [0, 6, len(data) - 1]
    np.testing.assert_array_equal(np.isnan(found), np.isnan(data))
    expected = [
        [np.nan if np.isnan(data[i, j]) else dense_score(problem, i, j) for j in range(4)]
        for i in rows
    ]
    problems.assert_close(found[rows], expected, 1e-6)


def test_scores_are_standard_normal_and_trace_a_spike_to_its_channel(float32):
    model, records = problems.difference_equation(0).model, 400
    runs = eiv.simulate(jax.random.key(1), *model, white(2, (records,))[:, :40])
    data = np.concatenate([runs.u_measured, runs.y_measured], axis=-1)
    scores = eiv.fault_scores(*model, data[..., :2], data[..., 2:])
    for column in np.hstack([scores.u[:, 20], scores.y[:, 20]]).T:
        assert scipy.stats.kstest(column, "norm").pvalue > 1e-3

    columns, sizes = np.arange(records) % 4, np.geomspace(50, 1e5, records)
    data[np.arange(records), 20, columns] += sizes
    scores = eiv.fault_scores(*model, data[..., :2], data[..., 2:])
    for record, column in enumerate(columns):
        worst = problems.pick(scores, record).worst()
        assert worst[:3] == ("uy"[column // 2], column % 2, 20) and worst.score > 5
