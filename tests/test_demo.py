"""`python -m eivjax`, judged by what it prints. It runs in float32, as it does for users."""

import re

import numpy as np
import pytest

from eivjax.__main__ import main


def table(text, first_column):
    rows = re.findall(rf"^(?:{first_column})\[[\d,]+\](.*)$", text, re.MULTILINE)
    return np.array([row.split() for row in rows], float).T


@pytest.mark.slow
def test_the_demo_learns_the_noise_and_predicts_its_errors(float32, capsys, tmp_path):
    pytest.importorskip("matplotlib").use("agg")
    main(["--picture", str(tmp_path / "demo.png")])
    pytest.importorskip("matplotlib.pyplot").close("all")
    text = capsys.readouterr().out
    true, learned, errors = table(text, "input|output|cross")
    assert "Converged" in text and len(true) == 10
    assert (np.abs(learned - true) < 3 * errors).all() and (errors < 0.25 * true).all()
    measured, filtered, _, smoothed, _ = columns = table(text, "u|y")
    assert (smoothed < filtered).all() and (filtered < 0.8 * measured).all()
    np.testing.assert_allclose(columns[[1, 3]], columns[[2, 4]], rtol=0.15)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_picture_in_a_missing_folder_is_refused_at_once(capsys, tmp_path):
    with pytest.raises(SystemExit):
        main(["--picture", str(tmp_path / "absent" / "demo.png")])
    assert "--picture" in capsys.readouterr().err
