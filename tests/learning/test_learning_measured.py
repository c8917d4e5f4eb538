"""Fits on measured records, against results obtained by other means."""

import jax
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import eivjax as eiv

H, KEPT, LAST, LONGEST = 0.0035, 143, 22000, 11500


def accelerometer(folder, first):
    """Laidig, Caruso, Cereatti, Seel, BROAD, 2021: acceleration, kept and all positions."""
    data = scipy.io.loadmat(folder / "broad_trial10.mat")
    turn, body, position = (data[name][first:LAST] for name in ("opt_quat", "imu_acc", "opt_pos"))
    tracked = np.isfinite(turn).all(1)
    u, y, reference = np.full((3, LONGEST, 3), np.nan)  # padded, so that both ranges compile once
    u[np.flatnonzero(tracked)] = Rotation.from_quat(np.roll(turn[tracked], -1, 1)).apply(
        body[tracked]
    )
    rows = np.arange(len(position))
    withheld = rows[(rows % KEPT > 0) & (rows < rows[::KEPT][-1])]
    y[rows[::KEPT]], reference[withheld] = position[::KEPT], position[withheld]
    return u.T, y.T, reference.T


def positions(inputs, outputs, references):
    """Each axis's fit, and the RMS error in mm of the smoothed positions."""
    A = [[1, H, -(H**2) / 2], [0, 1, -H], [0, 0, 1]]
    system, fits, misses = eiv.StateSpace(A, [H**2 / 2, H, 0], [1, 0, 0]), [], []
    for u, y, reference in zip(inputs, outputs, references, strict=True):
        fits.append(fit := eiv.fit_noise(system, u, y, progress=False))
        assert fit.converged and fit.identifiable
        misses.append(eiv.smooth(system, fit.noise, u, y, covariances=False).y[:, 0] - reference)
    error_mm = 1000 * np.sqrt(np.nanmean(np.square(misses)))
    print(f"The smoothed positions miss by {error_mm:.3f} mm")
    print("Deviations:", np.sqrt([fit.values for fit in fits]).round(5).tolist())
    return fits, error_mm


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "input_sd", "output_mm", "limit_mm"),
    [
        (13100, [0.1348, 0.1529, 0.0820], [2.26, 2.23, 1.18], 1.55),
        (10500, [0.1413, 0.1480, 0.0946], [2.07, 1.99, 1.41], 1.46),
    ],
)
def test_the_accelerometer_noise_and_positions(data_folder, first, input_sd, output_mm, limit_mm):
    fits, error_mm = positions(*accelerometer(data_folder, first))
    expected = np.transpose([input_sd, np.divide(output_mm, 1000)])
    assert_allclose([np.sqrt(fit.values) for fit in fits], expected, rtol=0.02)
    assert error_mm < limit_mm


@pytest.mark.slow
def test_the_positions_with_two_seconds_of_the_accelerometer_lost(data_folder):
    u, y, reference = accelerometer(data_folder, 13100)
    lost = slice(4000, 4000 + round(2 / H))
    u[:, lost] = reference[:, lost.start - KEPT : lost.stop + KEPT] = np.nan
    fits, error_mm = positions(u, y, reference)
    assert_allclose([fit.values[0] ** 0.5 for fit in fits], [0.1348, 0.1529, 0.0820], rtol=0.1)
    assert error_mm < 1.65


@pytest.fixture(scope="module")
def tilt_record(data_folder):
    """For roll and for pitch: the gyroscope, the accelerometer's angle and the optical one."""
    data = scipy.io.loadmat(data_folder / "broad_trial10.mat")
    rates, sensed, turn = (data[name][10500:LAST] for name in ("imu_gyr", "imu_acc", "opt_quat"))
    tracked, up = np.isfinite(turn).all(1), np.full(sensed.shape, np.nan)
    up[tracked] = Rotation.from_quat(turn[tracked], scalar_first=True).inv().apply([0, 0, 1])
    angles = [(np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))) for x, y, z in (sensed.T, up.T)]
    return list(zip(rates.T[:2], *angles, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("is_named", [True, False])
def test_the_tilt(tilt_record, axis, is_named):
    (u, y, reference), system = tilt_record[axis], eiv.StateSpace(1, H, 1)
    terms = ([eiv.Offset()], [eiv.Coloured(order=2)]) if is_named else ("auto", "auto")
    fit = eiv.fit_noise(system, u, y, input_terms=terms[0], output_terms=terms[1], progress=False)
    misses = eiv.smooth(system, fit.noise, u, y).y[:, 0] - reference
    error = np.degrees(np.sqrt(np.nanmean(misses**2)))
    print(f"The tilt misses by {error:.2f} degrees with {fit.noise}")
    assert error < (2.5 if is_named else 3)
    if is_named:  # from the same model with states built by hand
        assert fit.converged and fit.log_likelihood > [36487.70, 35349.52][axis] - 0.01


def house(p):
    Ro, Ri, Cw, Ci = (p[name] for name in ("Ro", "Ri", "Cw", "Ci"))
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
    system = eiv.ContinuousStateSpace(A, [[1 / (Ro * Cw), 0], [0, 1 / Ci]], [0, 1], G=[1, 0])
    noise = eiv.Noise(0, p["output"] ** 2, disturbance=p["wall"] ** 2)
    return system, noise, eiv.Gaussian([p["Tw0"], 26.7], 0.01)


PUBLISHED = {"Ro": 0.017593, "Ri": 0.001984, "Cw": 169.597, "Ci": 18.946}
PUBLISHED |= {"wall": 0.521344, "output": 0.034325, "Tw0": 26.5945}
PUBLISHED_ERRORS = {"Ro": 0.000927, "Ri": 0.000075, "Cw": 7.663, "Ci": 0.772}


@pytest.fixture(scope="module")
def house_record(data_folder):
    """pySIP's armadillo test house."""
    data = np.loadtxt(data_folder / "armadillo.csv", delimiter=",", skiprows=1)[:-1]
    return {"u": data[:, 1:3], "y": data[:, 4], "t": data[:, 0] / 86400, "hold": "first"}


@pytest.mark.parametrize("powers", [[1] * 7, [-1] * 7, [1, -1, -1, 1, -1, 1, 1]])
def test_the_test_house_from_a_start_that_is_off_by_two(house_record, powers):
    pairs = zip(PUBLISHED.items(), powers, strict=True)
    start = {name: eiv.positive(value * 2.0**power) for (name, value), power in pairs}
    fit = eiv.fit(house, start, **house_record)
    assert fit.converged and fit.identifiable
    assert_allclose(fit.log_likelihood, 331.057569, atol=1e-5)
    for found, published, share in (
        (fit.params, PUBLISHED, 0.01),
        (fit.stderr, PUBLISHED_ERRORS, 0.1),
    ):
        assert_allclose([found[name] for name in published], list(published.values()), rtol=share)


def test_the_noise_of_the_test_house_needs_no_start(house_record):
    system, _, initial = house(PUBLISHED)
    fit = eiv.fit_noise(system, **house_record, input=0, disturbance="scalar", initial=initial)
    assert_allclose(np.sqrt(fit.values), [PUBLISHED["output"], PUBLISHED["wall"]], rtol=1e-3)


@pytest.mark.slow
def test_the_three_axes_as_one_batch_are_learned_smoothed_and_differentiated(data_folder):
    u, y, reference = accelerometer(data_folder, 10500)
    system = eiv.StateSpace(
        [[1, H, -H * H / 2], [0, 1, -H], [0, 0, 1]], [H * H / 2, H, 0], [1, 0, 0]
    )
    scored = np.isfinite(reference)

    def error_mm(variances):
        def positions(own, u, y):
            return eiv.smooth(system, eiv.Noise(*own), u, y, covariances=False).y[:, 0]

        misses = jax.vmap(positions)(variances, u, y)[scored] - reference[scored]
        return 1000 * jax.numpy.sqrt(jax.numpy.mean(misses**2))

    learned = jax.jit(jax.vmap(lambda u, y: eiv.fit_noise(system, u, y).values))(u, y)
    error, slopes = jax.jit(jax.value_and_grad(error_mm))(learned)
    assert error == pytest.approx(1.418, abs=1e-3)

    def plain_error_mm(scale):
        rows = zip(np.asarray(learned) * [scale, 1], u, y, strict=True)
        found = np.array(
            [eiv.smooth(system, eiv.Noise(*own), *data).y[:, 0] for own, *data in rows]
        )
        return 1000 * np.sqrt(np.mean((found - reference)[scored] ** 2))

    expected = (plain_error_mm(1.001) - plain_error_mm(0.999)) / 0.002
    assert np.sum((slopes * learned)[:, 0]) == pytest.approx(expected, rel=1e-3)
