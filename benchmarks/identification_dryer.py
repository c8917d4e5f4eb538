"""`identify` on the measured hair dryer, whose nearly exact input gives a reference.

Run with `python -m benchmarks.identification_dryer`, with `dryer.mat` in the folder named by
`EIVJAX_DATA`. The record appears to be that of Ljung, System Identification: Theory for the User.
"""

import os
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.signal import freqz

import eivjax as eiv
from benchmarks.identification import output_error

ANGLES, DRAWS, NOISE = np.linspace(0, 0.6, 100), 20, 0.7


def main() -> None:
    data = loadmat(Path(os.environ["EIVJAX_DATA"]) / "dryer.mat")
    u, y = data["X"].ravel(), data["y"].ravel()
    reference = eiv.identify(u, y, progress=False).frequency_response(ANGLES).value.ravel()
    start = output_error(u - u.mean(), y - y.mean(), ([0, 0, 0, 0.06, 0.04], [1, -1.3, 0.4]), 3)
    rows = []
    for seed in range(DRAWS):
        noisy = u + np.random.default_rng(seed).normal(0, NOISE * u.std(), len(u))
        fit = eiv.identify(noisy, y, progress=False)
        plain = output_error(noisy - noisy.mean(), y - y.mean(), start, 3)
        responses = fit.frequency_response(ANGLES).value.ravel(), freqz(*plain, ANGLES)[1]
        errors = [np.linalg.norm(G - reference) / np.linalg.norm(reference) for G in responses]
        rows.append([*errors, abs(np.sqrt(float(fit.noise.input[0, 0])) / (NOISE * u.std()) - 1)])
    titles = "identify's response", "The output-error fit's response", "The added noise's deviation"
    for title, column in zip(titles, np.transpose(rows), strict=True):
        print(f"{title} is off by {column.mean():.1%} on average, and {column.max():.1%} at worst")


if __name__ == "__main__":
    main()
