"""Forecasts and validations of measured records, on rows that the fit has not seen."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from scipy.signal import lfilter, lfiltic

import eivjax as eiv

pytestmark = pytest.mark.slow


def test_the_groundwater_runs_free_from_2008(data_folder):
    """Collenteur, Bakker, Caljé, Klop, Schaars, Pastas, 2019: the example series nb1."""
    files = {name: data_folder / f"groundwater_{name}.csv" for name in ("rain", "evap", "head")}
    columns = {k: pd.read_csv(f, index_col=0, parse_dates=True).squeeze() for k, f in files.items()}
    log = pd.DataFrame(columns)["1985-11-14":"2015-06-28"]
    weather, head = log[["rain", "evap"]], log["head"]

    def reservoir(p):
        noise = eiv.Noise(0, p[3] ** 2, output_terms=[eiv.Offset()])
        return eiv.StateSpace(p[0], p[None, 1:3], 1), noise

    past = weather[:"2007"], head[:"2007"]
    fit = eiv.fit(reservoir, np.array([0.99, 5, -5, 0.1]), *past, progress=False)
    frame = fit.forecast(*past, weather["2008":]).to_frame()
    error = (frame["y", "head"] - head).dropna()
    rms, inside = (
        np.sqrt(np.mean(error**2)),
        error.abs() < 1.96 * frame["y_std", "head"][error.index],
    )
    print(f"{len(error)} readings: RMS error {rms:.4f} m, {inside.mean():.1%} inside the band")
    assert len(error) == 173 and rms < 0.115 and 0.95 < inside.mean() < 1


def arx_scores(u, y, lags, horizons):
    """Least squares on the first half, with a constant, scored on the second."""
    rows = np.arange(lags, 500)
    regressors = [s[rows - k] for s in (y, u) for k in range(1, lags + 1)] + [np.ones(len(rows))]
    weights = np.linalg.lstsq(np.transpose(regressors), y[rows])[0]
    a, b = np.append(1, -weights[:lags]), np.append(0, weights[lags:-1])
    drive = lfilter(b, 1, u) + weights[-1]

    def run(first, last):
        return lfilter([1], a, drive[first : last + 1], zi=lfiltic([1], a, y[first - 1 :: -1]))[0]

    runs = [
        [run(k - h + 1, k)[-1] for k in range(500, 1000)] if h else run(500, 999) for h in horizons
    ]
    return [score(y[500:], each) for each in runs]


def score(measured, predicted):
    return 100 * (
        1 - np.linalg.norm(measured - predicted) / np.linalg.norm(measured - measured.mean())
    )


def test_the_dryer_is_validated_as_well_as_by_an_arx_model(data_folder):
    data = loadmat(data_folder / "dryer.mat")
    u, y, horizons = data["X"].ravel(), data["y"].ravel(), (1, 5, None)
    fit = eiv.identify(u[:500], y[:500], progress=False)
    state = fit.filter(u[:500], y[:500]).final
    found = [fit.predict(u, y, h) for h in horizons[:2]]
    found.append(fit.predict(u[500:], y[500:], None, initial=state))
    scores = np.array([score(y[500:], np.asarray(each.y)[-500:, 0]) for each in found])
    limits = np.array([np.array(each.interval())[:, -500:, 0] for each in found])
    coverage = ((limits[:, 0] < y[500:]) & (y[500:] < limits[:, 1])).mean(1)
    arx = {lags: np.round(arx_scores(u, y, lags, horizons), 2) for lags in (4, 10)}
    print(f"Horizons {horizons}: scores {scores.round(2)}, coverage {coverage}; ARX by lags {arx}")
    assert (scores > arx[4]).all() and (scores > arx[10] - 0.5).all() and (coverage > 0.92).all()
