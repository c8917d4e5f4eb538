"""What `identify` returns."""

from dataclasses import field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from eivjax.identification.response import FrequencyResponse, Uncertain, UncertainSystem
from eivjax.learning.report.summary import Text, wrapped
from eivjax.learning.result import Fit
from eivjax.model.systems import StateSpace

if TYPE_CHECKING:
    import control


class Identification(Fit):
    """A `Fit` from `identify`, which also describes the system that it found.

    `names` are the coefficients of `sum_k a[k] y[t-k] = sum_k b[k] u[t-k]` with `a[0] = 1`, then
    the white noise's entries and the terms' values. With several channels all outputs share the
    scalar `a`, and `b[k][i,j]` leads from input `j` to output `i`. `stderr` is shaped like the
    white part of `noise`. Their errors take the system's structure as given. Those of the
    response and the gain also cover other structures that the records allow.

    Attributes:
        system: A discrete `StateSpace`.
        noise: The white noise, the model of the true input, and any other terms that were found.
        identifiable: False if the records do not determine the system; `summary()` says why.
        delay: For each input, the first lag at which it acts. 0 is feedthrough.
        dead_times: The same for each path, `(outputs, inputs)`. `delay` is each column's least.
        orders: The orders tried, as columns for `pandas.DataFrame`: the `order`, and of its best
            model the `delay`, the number of `parameters`, and the `criterion` less the lowest.
    """

    system: StateSpace
    delay: tuple[int, ...]
    orders: dict[str, np.ndarray]
    _response: dict  # the fields of a `UncertainSystem`
    _parameters: int
    _dead_times: tuple[tuple[int, ...], ...] | None = field(default=None, kw_only=True)

    _static = (*Fit._static, "delay", "_parameters", "_dead_times")  # type: ignore[assignment]

    @property
    def dead_times(self) -> np.ndarray:
        """The first lag at which each input acts on each output, `(outputs, inputs)`."""
        return np.array(self._dead_times or [self.delay] * self.system.n_outputs)

    @property
    def order(self) -> int:
        """The number of states, those of the delays included."""
        return self.system.n_states

    @property
    def poles(self) -> Uncertain:
        """Their `value` and `stderr`, slowest first.

        An error is complex: that of the real part, plus `1j` times that of the imaginary part.
        """
        return UncertainSystem(**self._response).poles(self.order)

    @property
    def zeros(self) -> Uncertain:
        """The finite transmission zeros, like `poles`."""
        return UncertainSystem(**self._response).zeros()

    @property
    def gain(self) -> Uncertain:
        """The `value` and `stderr` of the steady-state gain, `(outputs, inputs)`.

        Both are infinite for a path that integrates.
        """
        found = self.frequency_response(0.0)
        return Uncertain(found.value[0].real, found.stderr[0].real)

    @property
    def aic(self) -> np.ndarray:
        """Akaike's criterion. With several channels there are more `names` than parameters."""
        return np.asarray(2 * self._parameters - 2 * self.log_likelihood)

    @property
    def bic(self) -> np.ndarray:
        """Schwarz's criterion, likewise."""
        penalty = self._parameters * np.log(self._verdict.samples)
        return np.asarray(penalty - 2 * self.log_likelihood)

    @property
    def reason(self) -> str:
        """Why the search ended."""
        return vars(self).get("_reason") or str(super().reason)

    def frequency_response(self, frequencies: ArrayLike | None = None) -> FrequencyResponse:
        """The response, with standard errors.

        Args:
            frequencies: In radians a sample; by default 200 even ones from 0 to pi.

        Returns:
            The `frequencies`, and as `(frequencies, outputs, inputs)` the complex `value`, its
            `stderr` as in `poles`, the `magnitude_stderr`, and the `phase_stderr` in radians.
        """
        angles = np.linspace(0, np.pi, 200) if frequencies is None else np.atleast_1d(frequencies)
        if angles.ndim != 1 or angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
            raise ValueError(
                "frequencies must be a list of finite real numbers, in radians a sample."
            )
        return UncertainSystem(**self._response).at(angles.astype(float))

    def to_control(self) -> "control.StateSpace":
        """The system for python-control, with the names and the sampling period of the logs."""
        return self.system.to_control()

    def summary(self) -> str:
        """The structure, the estimates, everything that limits them, and the orders tried."""
        lines = [f"Order {self.order}, delay {_spaced(self.delay)}"]
        if np.any(self.dead_times != self.delay):
            lines.append(f"Dead times by output: {'; '.join(map(_spaced, self.dead_times))}")
        for title, found in (("Poles", self.poles), ("Zeros", self.zeros), ("Gain", self.gain)):
            pairs = zip(found.value.ravel(), found.stderr.ravel(), strict=True)
            shown = [_with_error(value, error) for value, error in pairs if value.imag >= 0]
            if (delays := shown.count(_with_error(0, 0))) > 1 and title == "Poles":
                shown = [*shown[:-delays], f"and_{delays}_at_0"]
            lines.append(wrapped(f"{title}: {', '.join(shown) or 'none'}").replace("_", " "))
        table = [f"{'order':>5}  {'delay':>7}  {'parameters':>10}  {'criterion':>10}"]
        columns = (self.orders[name] for name in ("order", "delay", "parameters", "criterion"))
        for order, delay, parameters, criterion in zip(*columns, strict=True):
            table.append(f"{order:5}  {_spaced(delay):>7}  {parameters:10}  {criterion:10.1f}")
        estimates = super().summary().replace(wrapped(str(super().reason)), wrapped(self.reason))
        return Text("\n\n".join(["\n".join(lines), estimates, "\n".join(table)]))

    def profile(self, name: str, values: ArrayLike | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Not available after `identify`."""
        raise ValueError(
            "identify keeps no records, so it has no profile. Write the model that it found as a "
            "build function, and profile the result of fit."
        )

    def __repr__(self) -> str:
        return (
            f"Identification(order={self.order}, delay={list(self.delay)}, "
            f"converged={self.converged}, identifiable={self.identifiable})"
        )


Identification.__module__ = "eivjax"  # the name that pickles hold


def _spaced(numbers: ArrayLike) -> str:
    return " ".join(map(str, np.ravel(numbers)))


def _with_error(value: complex, error: complex) -> str:
    """A real number, or a conjugate pair. Lines do not break at the underscores."""
    number = f"{value.real:.4g}" + f"_±_{value.imag:.4g}j" * bool(value.imag)
    return f"{number}_(error_{abs(error):.2g})"
