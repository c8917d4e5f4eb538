"""What the calls return."""

import dataclasses

from jax import Array

from eivjax.model.columns import TableLike
from eivjax.model.labels import Labelled
from eivjax.model.records import signals_frame
from eivjax.model.struct import Struct
from eivjax.numerics.backend import PyTree


class Hypotheses(Struct):
    """The most likely explanations of which past measurements were bad, the best first.

    The fields down to `hidden_change` have an axis of hypotheses behind those of the records.
    """

    moments: Array  # columns: the mean, the unknown directions, and a root of the covariance
    score: Array  # minus twice the log-likelihood, less that of the best
    age: Array  # for how many samples it has agreed with the best on which channels are bad
    condition: Array  # (r + m,), of each channel in the Markov chain of `sensors.bad_values`
    run: Array  # (r + m,), how many bad values each has had in a row, apart from fill values
    shift_scale: Array  # (r + m,), of the density of each channel's last shift; 0 if not priced
    shift_price: Array  # (r + m,), the part of the score that is due to the size of that shift
    largest_jump: Array  # (r,), of each true input
    hidden_change: Array  # (r,), the size of each true input's changes while it is not measured
    last_value: Array  # (r + m,), the last measurement of each channel
    since_repeat: Array  # (r + m,), the values measured since one last equalled the one before
    log_change: Array  # (r,), the logarithm of each input's usual change between samples
    changes: Array  # (r,), how many changes that average rests on


class RobustState(Struct):
    """What a robust filter keeps. If the fields are None, its search begins at the next sample."""

    hypotheses: Hypotheses
    states: "FilterState"  # one for each history of rejections, without the clock that they share
    totals: Array  # (histories, 2), the log-likelihood and the cost, less those of the best
    rejected: Array  # (histories, lag, r + m), in the rows of the backlog


class FilterState(Labelled):
    """All that a filter needs to go on: pass it as `initial=` or to `step`.

    It is a pytree of constant size, so it can be carried through `lax.scan`, or pickled. Its
    `labels` hold the channel names and the last dates of the data, for the next chunk to be
    checked against.

    Attributes:
        belief: What is known of the state before the next sample.
        backlog: The rows that a fixed-lag filter can still improve, or None.
        clock: The last time stamp, or None in discrete time.
        lag: The number of rows in the backlog.
        rivals: What a robust filter needs to change its mind about recent samples, or None.
    """

    belief: PyTree
    backlog: PyTree = None
    clock: PyTree = None
    lag: int = 0
    rivals: RobustState | None = None

    _static = ("lag",)

    @property
    def mean(self) -> Array:
        """The predicted state before the next sample.

        The system's own states are followed by those of any terms. For a continuous system it is
        the state at the last time stamp, which with `Noise` is followed by the input there.
        """
        return self.belief.mean


class Rows(Struct):
    """Estimated signals, `(..., T, k)`, and their error covariances, `(..., T, k, k)`."""

    u: Array
    y: Array
    x: Array
    d: Array | None
    u_cov: Array | None
    y_cov: Array | None
    x_cov: Array | None
    d_cov: Array | None
    _: dataclasses.KW_ONLY
    u_bias: Array | None = None
    y_bias: Array | None = None
    u_bias_cov: Array | None = None
    y_bias_cov: Array | None = None
    u_weight: Array | None = None
    y_weight: Array | None = None


class Estimate(Rows, Labelled):
    """The estimated true signals of a record. Leading axes of the data lead every field.

    What the data do not determine has a finite mean and an infinite variance.

    Attributes:
        u, y, x: The true input, output and state, `(T, k)`.
        d: The disturbance; None if the model has none, or is continuous with `Noise`.
        u_cov, y_cov, x_cov, d_cov: Error covariances, `(T, k, k)`; None with `covariances=False`.
        u_bias, y_bias: The sums of the noise's `input_terms` and `output_terms`, `(T, k)`; None
            where there are none. `u_bias_cov` and `y_bias_cov` are their error covariances.
        u_weight, y_weight: With `robust=True`, 0 for a rejected measurement and else 1, `(T, k)`.
        innovations: Whitened one-step prediction errors, `(T, m)`. NaN where `y` is missing, and
            zero where the sample was spent on an unknown. None with `Weights`.
        log_likelihood: Of this call's samples; the values of resumed calls add up. None with
            `Weights`.
        cost: The minimum of the weighted least-squares problem; it adds up likewise.
        final: The state after the last sample, to resume from with `initial=`.
        ok: False if the record or the model was bad under `jit`; the other fields are then NaN.
        revised: With `lag`, the `lag` rows before this call's first sample, estimated again with
            the new samples. NaN for rows before the very first sample.
    """

    innovations: Array
    log_likelihood: Array
    cost: Array
    final: FilterState
    ok: Array
    revised: Rows | None = None

    def to_frame(self) -> TableLike:
        """One record as a pandas DataFrame, on the index of the data.

        The columns have two levels: the signal (`u`, `y`, `x`, `d`, and `u_std` and so on for
        the standard deviations; biases and weights if there are any), then the channel, named as
        in the data.

        Example:
            >>> import eivjax as eiv, pandas as pd
            >>> data = pd.DataFrame({"flow": [1, 0, -1], "level": [1, 2, 0]}, index=[10, 20, 30])
            >>> system, noise = eiv.StateSpace(0.5, 1, 1), eiv.Noise(1, 1)
            >>> frame = eiv.smooth(system, noise, data["flow"], data["level"]).to_frame()
            >>> print(f"{frame['u', 'flow'][10]:.3f} +- {frame['u_std', 'flow'][10]:.3f}")
            1.130 +- 0.730
        """
        names = (*"uyxd", "u_bias", "y_bias", "u_weight", "y_weight")
        signals = {k: (getattr(self, k), getattr(self, f"{k}_cov", None)) for k in names}
        return signals_frame(signals, self.labels)


class SteadyState(Struct):
    """The filter once its gains have settled.

    Attributes:
        u_cov, y_cov, x_cov: Error covariances of the filtered input, output and state.
        filter_gain: Takes the innovation to the correction of the current state, `(n, m)`.
        predictor_gain: Takes the innovation to the correction of the next state, `(n, m)`.
        system: The filter itself, from the measured `(u, y)` to the estimated `(u, y, x)`. Its
            states include those of any terms; the other fields concern the system's own.
        predicted_cov: Error covariance of the state before its sample is used.
        innovation_cov: Covariance of the one-step prediction error of `y`.
        ok: False under `jit` if there is no steady state; the other fields are then NaN.
    """

    u_cov: Array
    y_cov: Array
    x_cov: Array
    filter_gain: Array
    predictor_gain: Array
    system: PyTree
    predicted_cov: Array
    innovation_cov: Array
    ok: Array


class Simulation(Labelled):
    """A simulated record, each signal `(..., T, k)`.

    Attributes:
        u, y, x: The true input, output and state.
        d: The disturbance of a discrete system, or None.
        u_measured, y_measured: The input and output with their noise added.
        u_bias, y_bias: The part of that noise which comes from terms, or None.
    """

    u: Array
    y: Array
    x: Array
    d: Array | None
    u_measured: Array
    y_measured: Array
    u_bias: Array | None = None
    y_bias: Array | None = None

    def to_frame(self) -> TableLike:
        """One record as a pandas DataFrame, laid out as `Estimate.to_frame` does."""
        names = ("u", "y", "x", "d", "u_measured", "y_measured", "u_bias", "y_bias")
        return signals_frame({name: (getattr(self, name), None) for name in names}, self.labels)
