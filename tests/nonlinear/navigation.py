"""Inertial navigation on a record of BROAD (Laidig, Caruso, Cereatti and Seel, 2021; CC BY 4.0)."""

import jax.numpy as jnp
import numpy as np
import scipy.io

import eivjax as eiv

STEP = 0.0035
OFFSETS = [eiv.Offset([0.01, 0.01, 0.01, 1, 1, 1])]


def multiply(p, q):
    """The product of two quaternions, each with its scalar first."""
    return jnp.append(
        p[0] * q[0] - jnp.sum(p[1:] * q[1:]), p[0] * q[1:] + q[0] * p[1:] + jnp.cross(p[1:], q[1:])
    )


def strapdown(x, u, _):
    q, v, p = x[:4] / jnp.linalg.norm(x[:4]), x[4:7], x[7:]
    turned = 2 * jnp.cross(q[1:], u[3:])
    a = u[3:] + q[0] * turned + jnp.cross(q[1:], turned) - jnp.array([0, 0, 9.81])
    q = multiply(q, jnp.append(1, u[:3] * STEP / 2))
    return jnp.concatenate([q, v + STEP * a, p + STEP * v + STEP**2 * a / 2])


NAVIGATOR = eiv.Nonlinear(strapdown, lambda x, u, _: x[7:])


def load(folder):
    """The inputs, the positions at 2 Hz, the prior, and the withheld reference."""
    data = {
        k: v[10500:22000].astype(float)
        for k, v in scipy.io.loadmat(folder / "broad_trial10.mat").items()
        if k[:3] in ("imu", "opt")
    }
    y = np.full_like(data["opt_pos"], np.nan)
    y[::143] = data["opt_pos"][::143]
    start = eiv.Gaussian(np.concatenate([[1], np.zeros(6), y[0]]), 0.01)
    return np.hstack([data["imu_gyr"], data["imu_acc"]]), y, start, data


def errors(x, y, data):
    """RMS errors: of the orientation and the inclination in degrees, and of positions in mm."""
    x = np.asarray(x, float)
    q, reference = x[:, :4] / np.linalg.norm(x[:, :4], axis=1, keepdims=True), data["opt_quat"]
    w = np.sum(q * reference, 1)
    z = (
        reference[:, :1] * q[:, 1:]
        - q[:, :1] * reference[:, 1:]
        - np.cross(q[:, 1:], reference[:, 1:])
    )[:, 2]
    angles = 2 * np.degrees(np.arccos(np.minimum([np.abs(w), np.hypot(w, z)], 1)))
    withheld = np.isnan(y[:, 0]) & (np.arange(len(y)) < np.flatnonzero(~np.isnan(y[:, 0]))[-1])
    position = 1000 * (x[:, 7:] - data["opt_pos"])[withheld]
    return (*np.sqrt(np.nanmean(angles**2, 1)), np.sqrt(np.nanmean(position**2)))
