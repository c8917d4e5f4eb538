"""A lazy table is computed once in a call."""

import numpy as np
import pytest

import eivjax as eiv

pl = pytest.importorskip("polars")
narwhals = pytest.importorskip("narwhals")
MODEL = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)


@pytest.mark.parametrize("wrap", [lambda table: table, narwhals.from_native])
@pytest.mark.parametrize("call", ["smooth", "step"])
def test_a_lazy_frame_is_computed_once(call, wrap):
    computed = []

    def counted(frame):
        computed.append(frame)
        return frame

    table = wrap(pl.LazyFrame({"level": [2.0]}).map_batches(counted))
    if call == "smooth":
        estimate = eiv.smooth(*MODEL, [1.0], table)
    else:
        estimate = eiv.step(*MODEL, eiv.start(*MODEL), 1.0, table)[1]
    assert len(computed) == 1
    np.testing.assert_allclose(estimate.y, 2)


def test_identify_computes_a_lazy_frame_once():
    """It alone must find the number of channels from the table."""
    computed = []
    u, noise = np.random.default_rng(0).normal(size=(2, 300))
    y = np.convolve(u, 0.5 ** np.arange(30))[:300] + 0.3 * noise
    table = pl.LazyFrame({"level": y}).map_batches(lambda frame: computed.append(frame) or frame)
    eiv.identify(u, table, order=1, input=0, progress=False)
    assert len(computed) == 1
