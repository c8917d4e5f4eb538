"""Random signals that describe what is not white in a sensor's error, or the true input."""

import datetime
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from eivjax.model.arrays import as_parameter, concrete
from eivjax.model.checks import count, require_finite, require_semidefinite
from eivjax.model.struct import Struct

Channels: TypeAlias = int | Sequence[int] | np.ndarray | None
Values: TypeAlias = ArrayLike | Sequence[float] | Sequence[Sequence[float]] | None


class _Term(Struct):
    """What the terms share. Their channels and order are structure, and their values leaves."""

    def __repr__(self) -> str:
        channels = self.__dict__["channels"]
        return super().__repr__().replace("tuple(...)", str(list(channels or ())))


class Offset(_Term):
    """An unknown constant in each channel.

    Args:
        variance: Of its prior, whose mean is zero, as a data sheet gives it: a scalar, or one for
            each channel. By default it is infinite, so that only the data tell the offset. The
            term then holds None, and has no leaf for JAX to transform.
        channels: The columns that it applies to; by default all.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Noise(0.1, 0.2, input_terms=[eiv.Offset(channels=[0])])
        Noise(input=0.1, output=0.2, input_terms=[Offset(channels=[0])])
    """

    variance: Array | None
    channels: tuple[int, ...] | None

    _static = ("channels",)

    def __init__(self, variance: Values = np.inf, *, channels: Channels = None) -> None:
        self._set(variance=_as_prior_variance(variance), channels=_as_channels("Offset", channels))
        if self.channels is not None:
            require_width(self, len(self.channels), "Offset")


class Drift(_Term):
    """A signal whose `order`-th difference is white, from an unknown start.

    Order 1 is a random walk, and order 2 a smooth trend. With a continuous system derivatives
    replace differences.

    Args:
        variance: Of the white part: a scalar, or one for each channel. With a continuous system
            it is a spectral density. None leaves it to `fit_noise`.
        order: How often the white part is summed.
        channels: The columns that it applies to; by default all.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Drift(1e-4, order=2)
        Drift(variance=0.0001, order=2)
    """

    variance: Array | None
    order: int
    channels: tuple[int, ...] | None

    _static = ("order", "channels")

    def __init__(
        self, variance: Values = None, *, order: int = 1, channels: Channels = None
    ) -> None:
        self._set(
            variance=_as_variance("Drift", variance),
            order=_as_count("Drift.order", order, least=1),
            channels=_as_channels("Drift", channels),
        )
        if self.channels is not None:
            require_width(self, len(self.channels), "Drift")


class Coloured(_Term):
    """A stationary autoregression, which starts in its stationary distribution.

        z[t] = sum_k coefficients[k] z[t-1-k] + white

    With a continuous system, the `p`-th derivative is the sum of `coefficients[k]` times the
    `(p-1-k)`-th, plus white noise. So `[-1 / tau]` has the correlation time `tau`.

    Args:
        coefficients: Shape `(order,)`, or `(channels, order)`. None leaves them to `fit_noise`.
        variance: Of the white part: a scalar, or one for each channel. With a continuous system
            it is a spectral density. None leaves it to `fit_noise`.
        order: The number of coefficients, where they are to be learned.
        channels: The columns that it applies to; by default all.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Coloured([1.5, -0.7], 0.1)
        Coloured(coefficients=[1.5, -0.7], variance=0.1, order=2)
    """

    coefficients: Array | None
    variance: Array | None
    order: int | None
    channels: tuple[int, ...] | None

    _static = ("order", "channels")

    def __init__(
        self,
        coefficients: Values = None,
        variance: Values = None,
        *,
        order: int | None = None,
        channels: Channels = None,
    ) -> None:
        given = _as_coefficients(coefficients)
        order = None if order is None else _as_count("Coloured.order", order, least=0)
        if given is not None and order not in (None, given.shape[-1]):
            raise ValueError(
                f"Coloured.order is {order}, but coefficients has shape {given.shape}, which is "
                f"order {given.shape[-1]}. Give order=None with the coefficients."
            )
        self._set(
            coefficients=given,
            variance=_as_variance("Coloured", variance),
            order=order if given is None else given.shape[-1],
            channels=_as_channels("Coloured", channels),
        )
        if self.channels is not None:
            require_width(self, len(self.channels), "Coloured")


class Cycle(_Term):
    """Sinusoids of one period and its harmonics, of unknown size and phase.

        z[t] = sum_k a[k] cos(2 pi k t / period) + b[k] sin(2 pi k t / period)

    Args:
        period: In samples, or in time with a continuous system. It need not be a whole number.
        variance: Lets each `a[k]` and `b[k]` wander as a random walk whose steps have this
            variance: a scalar, or one for each channel. With a continuous system it is a spectral
            density. None leaves it to `fit_noise`.
        harmonics: The number of sinusoids, `k = 1, ..., harmonics`.
        channels: The columns that it applies to; by default all.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Cycle(24, harmonics=2)
        Cycle(period=24, variance=0, harmonics=2)

    Reference:
        Harvey, Forecasting, structural time series models and the Kalman filter, 1989.
    """

    period: Array
    variance: Array | None
    harmonics: int
    channels: tuple[int, ...] | None

    _static = ("harmonics", "channels")

    def __init__(
        self,
        period: ArrayLike,
        variance: Values = 0,
        *,
        harmonics: int = 1,
        channels: Channels = None,
    ) -> None:
        self._set(
            period=_as_period(period),
            variance=_as_variance("Cycle", variance),
            harmonics=_as_count("Cycle.harmonics", harmonics, least=1),
            channels=_as_channels("Cycle", channels),
        )
        if self.channels is not None:
            require_width(self, len(self.channels), "Cycle")


Term: TypeAlias = Offset | Drift | Coloured | Cycle


def as_terms(name: str, value: Term | Sequence[Term] | None) -> tuple[Term, ...]:
    """A list of terms as a tuple, each checked again in case `jax.tree.map` rebuilt it."""
    terms = () if value is None else value if isinstance(value, list | tuple) else (value,)
    for term in terms:
        if isinstance(term, Term):
            continue
        hint = ""
        if isinstance(term, str) and term == "auto":
            hint = ' Only fit_noise can choose terms: pass "auto" to it, and use fit.noise.'
        elif isinstance(term, type) and issubclass(term, _Term):
            hint = f" Did you mean {term.__name__}()?"
        raise TypeError(
            f"{name} holds {term!r}, but must be a list of Offset, Drift, Coloured and Cycle "
            f"terms.{hint}"
        )
    return tuple(term.replace() for term in terms)


def term_channels(term: Term, width: int, name: str, signal: str) -> tuple[int, ...]:
    """The columns of a term in a signal of this width. Raises if it does not fit there."""
    channels = tuple(range(width)) if term.channels is None else term.channels
    if not channels:
        raise ValueError(f"{name} is a term of the {signal}, but the system has none. Drop it.")
    if max(channels) >= width:
        raise ValueError(
            f"{name} names channel {max(channels)}, which is out of range: the system has "
            f"{count(width, signal)}. Count the channels from 0."
        )
    require_width(term, len(channels), name)
    return channels


def require_width(term: Term, width: int, name: str) -> None:
    """Raise unless the values are shared by all channels, or there is one set for each."""
    for field, rank in (("variance", 1), ("coefficients", 2)):
        value = getattr(term, field, None)
        if value is not None and value.ndim >= rank and (value.ndim, len(value)) != (rank, width):
            raise ValueError(
                f"{name}.{field} has shape {value.shape}, but the term applies to "
                f"{count(width, 'channel')}. Give one for all channels, or one for each. "
                "Batch models with jax.vmap."
            )


def open_values(term: Term) -> list[str]:
    """The names of the values that are left to be learned."""
    if isinstance(term, Offset):
        return []
    return [name for name in ("coefficients", "variance") if getattr(term, name, 0) is None]


def _as_channels(owner: str, value: Channels) -> tuple[int, ...] | None:
    if value is None:
        return None
    channels = np.atleast_1d(np.asarray(value))
    if channels.ndim != 1 or not channels.size or channels.dtype.kind not in "iu":
        raise ValueError(
            f"{owner}.channels is {value!r}, but must list at least one column by its number. "
            "Leave it out for all channels."
        )
    if channels.min() < 0 or len(set(channels)) < len(channels):
        raise ValueError(
            f"{owner}.channels is {value!r}, which has a channel out of range or one twice. "
            "Count the channels from 0, and name each once."
        )
    return tuple(channels.tolist())


def _as_count(name: str, value: int, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        hint = " For white noise, use the variances of Noise."
        hint = hint if value == 0 and name.endswith("order") else ""
        raise ValueError(
            f"{name} is {value!r}, but must be a plain integer of at least {least}.{hint}"
        )
    return int(value)


def _as_variance(owner: str, value: Values) -> Array | None:
    if value is None:
        return None
    variance = as_parameter(f"{owner}.variance", value)
    if variance.ndim > 1:
        raise ValueError(
            f"{owner}.variance has shape {variance.shape}, but should be a scalar or (channels,): "
            "a term is independent in each channel, and constant in time."
        )
    require_semidefinite(f"{owner}.variance", variance)
    return variance


def _as_prior_variance(value: Values) -> Array | None:
    """An offset's variance, in which any entry may be infinite. None stands for no prior at all."""
    if value is None or isinstance(value, float) and value == np.inf:
        return None
    variance = as_parameter("Offset.variance", value)
    known = concrete(variance)
    _as_variance("Offset", variance if known is None else np.where(np.isposinf(known), 0, known))
    return variance


def _as_period(value: ArrayLike) -> Array:
    if value is None or isinstance(value, datetime.timedelta | np.timedelta64 | str):
        raise TypeError(
            f"Cycle.period is {value!r}, but must be a number: of samples, or of units of time "
            "with a continuous system, where dates count in seconds."
        )
    period = as_parameter("Cycle.period", value)
    if period.ndim:
        raise ValueError(
            f"Cycle.period has shape {period.shape}, but must be a scalar. Give one Cycle for "
            "each period."
        )
    known = concrete(period)
    if known is not None and not 0 < known < np.inf:
        raise ValueError(f"Cycle.period is {known}, but must be positive and finite.")
    return period


def _as_coefficients(value: Values) -> Array | None:
    if value is None:
        return None
    coefficients = as_parameter("Coloured.coefficients", value)
    if coefficients.ndim == 0:
        coefficients = as_parameter("Coloured.coefficients", value, (1,))
    if coefficients.ndim > 2:
        raise ValueError(
            f"Coloured.coefficients has shape {coefficients.shape}, but should be (order,) or "
            "(channels, order). Batch models with jax.vmap."
        )
    require_finite("Coloured.coefficients", coefficients)
    return coefficients
