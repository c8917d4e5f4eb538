"""Tests on the innovations, which are white and standard normal if the model is right."""

import jax
import numpy as np
from jax import Array

from eivjax.diagnostics.statistics import innovation_statistics
from eivjax.model.arrays import concrete
from eivjax.model.results import Estimate
from eivjax.model.struct import Struct
from eivjax.model.table import Table
from eivjax.sensors.arrays import Numbers, array_module, on_device
from eivjax.sensors.rejections import LONG_STRETCH, stretch_lengths
from eivjax.tables.rows import take_rows

_LEVEL = 0.05
_FINDINGS = {
    "whiteness": "is correlated in time. Check the dynamics and the noise levels, or add Coloured.",
    "mean": "has an offset. Add an Offset to the input_terms or output_terms of the noise.",
    "variance": "has the wrong variance. Learn the noise with fit_noise.",
    "outlier": "has an outlier. Locate it with fault_scores, or pass robust=True.",
    "correlation": "is correlated with another output. Learn full covariances.",
}


class Diagnosis(Struct):
    """Statistics and p-values, `(m,)` with one entry for each output. Records lead every field.

    A p-value is NaN where there is nothing to test.

    Attributes:
        count: How many innovations were tested.
        mean: Their mean; 0 if the model is right.
        variance: Their mean square; 1 if the model is right.
        autocorrelation: Shape `(m, lags)`, from lag 1 on. Lags count measured values, not gaps.
        whiteness_p: The Ljung-Box test of those autocorrelations.
        mean_p, variance_p: Two-sided tests of the mean and of the mean square.
        outlier_p: The chance of a largest innovation at least this large.
        correlation_p: A test of correlation with the other outputs at the same sample.
        p_value: One number for all of these: the smallest times their number (Bonferroni).
    """

    count: Array
    mean: Array
    variance: Array
    autocorrelation: Array
    whiteness_p: Array
    mean_p: Array
    variance_p: Array
    outlier_p: Array
    correlation_p: Array
    p_value: Array

    @property
    def passed(self) -> Array:
        """Whether `p_value` is at least 0.05. False if nothing could be tested."""
        known = concrete(self.p_value)
        return self.p_value >= _LEVEL if known is None else jax.device_put(known >= _LEVEL)

    def summary(self) -> Table:
        """A table of the tests, and in words what they found."""
        default = [f"y[{channel}]" for channel in range(self.count.shape[-1])]
        names = [str(name) for name in self.__dict__.get("_names") or default]
        p_values = {test: np.asarray(getattr(self, f"{test}_p")) for test in _FINDINGS}
        describe = _describe_batch if self.p_value.ndim else _describe_record
        title, rows, notes = describe(self, names, p_values)
        if (stretch := self.__dict__.get("_stretch", 0)) > LONG_STRETCH:
            notes.insert(
                0,
                f"A long stretch of {stretch} values in a row was rejected, so the model is "
                "untested there. Set fill values to NaN. A real change needs another model.",
            )
        return Table(title, rows, notes)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def diagnose(estimate: Estimate, *, lags: int = 10) -> Diagnosis:
    """Test whether the innovations are white and calibrated, as they are if the model is right.

    Missing outputs, and samples spent on an unknown start or a missing input, are left out. The
    p-values take the model as given, so they are too kind to one fitted to the same record.

    Args:
        estimate: The result of `filter` or `smooth`, for one record or a batch.
        lags: How many autocorrelations the whiteness test uses. A channel uses only the lags
            below half its number of innovations.

    Returns:
        A `Diagnosis`. Its `summary()` is a readable table.

    Example:
        >>> import eivjax as eiv, numpy as np
        >>> u, y = np.zeros(200), np.random.default_rng(0).normal(size=200)
        >>> system = eiv.StateSpace(A=0.5, B=1, C=1)
        >>> bool(eiv.diagnose(eiv.filter(system, eiv.Noise(0, 1), u, y)).passed)
        True
        >>> bool(eiv.diagnose(eiv.filter(system, eiv.Noise(0, 2), u, y)).passed)
        False
    """
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate is a {type(estimate).__name__}, but must be the result of filter or smooth."
        )
    if estimate.innovations is None:
        raise ValueError(
            "estimate has no innovations, because Weights describe no random noise. "
            "Estimate with a Noise to test the model."
        )
    if not isinstance(lags, int | np.integer) or lags < 1:
        raise ValueError(f"lags is {lags!r}, but must be a plain integer of at least 1.")
    innovations = take_rows(estimate.innovations, estimate.labels.order)
    fields = innovation_statistics(innovations, int(lags))
    if estimate.y_weight is None:
        return Diagnosis.unchecked(**fields, _names=estimate.labels.y)
    # Rejected values leave no innovations, so the tests alone cannot see a long stretch of them.
    xp = array_module(innovations, fields)
    stretch = _longest_stretch(estimate, innovations)
    fields["p_value"] = on_device(xp.where(stretch > LONG_STRETCH, 0, fields["p_value"]))
    longest = int(stretch.max(initial=0)) if xp is np else 0
    return Diagnosis.unchecked(**fields, _names=estimate.labels.y, _stretch=longest)


def _longest_stretch(estimate: Estimate, innovations: Array) -> Numbers:
    """For each record, the most values in a row that were rejected in one channel."""
    xp = array_module(innovations, estimate.u_weight, estimate.y_weight)
    u, y = (
        xp.asarray(take_rows(weights, estimate.labels.order)) == 0
        for weights in (estimate.u_weight, estimate.y_weight)
    )
    kept = xp.concatenate([~u, ~xp.isnan(innovations)], -1)
    return stretch_lengths(xp.concatenate([u, y], -1), kept).max((-2, -1))


def _describe_record(
    diagnosis: Diagnosis, names: list[str], p_values: dict[str, np.ndarray]
) -> tuple[str, list[list[str]], list[str]]:
    counts = np.asarray(diagnosis.count)
    numbers = np.stack([diagnosis.mean, diagnosis.variance, *p_values.values()], axis=1)
    rows = [["output", "count", "mean", "variance", *(f"p {test}" for test in p_values)]]
    for name, count, row in zip(names, counts, numbers, strict=True):
        rows.append([name, str(count), *("-" if np.isnan(cell) else f"{cell:.3g}" for cell in row)])
    if not counts.any():
        return "No innovations to test: the record is too short, or the estimate failed.", rows, []
    tests = np.count_nonzero(~np.isnan(numbers[:, 2:]))
    failed = {test: p * tests < _LEVEL for test, p in p_values.items()}
    failed["mean"] &= ~failed["whiteness"]  # correlated values stray from zero with no offset
    notes = [
        f"{names[channel]} {_FINDINGS[test]}"
        for test, channels in failed.items()
        for channel in np.flatnonzero(channels)
    ]
    verdict = "agree with" if diagnosis.passed else "contradict"
    return f"The innovations {verdict} the model (p = {float(diagnosis.p_value):.2g}).", rows, notes


def _describe_batch(
    diagnosis: Diagnosis, names: list[str], p_values: dict[str, np.ndarray]
) -> tuple[str, list[list[str]], list[str]]:
    rows = [["output", *p_values]]
    for channel, name in enumerate(names):
        tested = (p[..., channel][~np.isnan(p[..., channel])] for p in p_values.values())
        rows.append([name, *(f"{np.mean(p < _LEVEL):.1%}" if p.size else "-" for p in tested)])
    passed = np.asarray(diagnosis.passed)
    note = f"The share of records with p < {_LEVEL}, which is about {_LEVEL:.0%} for a right model."
    return f"{passed.sum()} of {passed.size} records agree with the model.", rows, [note]
