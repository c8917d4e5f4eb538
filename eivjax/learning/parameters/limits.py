"""The marks that keep a parameter of `fit` within limits."""

import numpy as np
from numpy.typing import ArrayLike

from eivjax.model.arrays import as_numbers, concrete
from eivjax.model.struct import Struct


class Positive(Struct):
    """A starting value that `positive` has marked."""

    value: ArrayLike


def positive(value: ArrayLike) -> Positive:
    """Mark a starting value in the `params` of `fit` as one that must stay above zero.

    The search then runs on its logarithm. `build` and the result see the plain value.

    Args:
        value: A positive number, or an array of them.

    Returns:
        The marked value, to be placed anywhere in `params`.

    Example:
        >>> import eivjax as eiv
        >>> {"resistance": eiv.positive(0.02), "offset": 0.0}
        {'resistance': Positive(value=0.02), 'offset': 0.0}
    """
    array = as_numbers("value", value)
    values = concrete(array)
    if values is not None and not ((values > 0) & np.isfinite(values)).all():
        raise ValueError(f"value is {value!r}, but a positive parameter must start above zero.")
    return Positive(value if isinstance(value, int | float) else array)


class Bounded(Struct):
    """A starting value that `bounded` has marked, with a limit on each side for every entry."""

    value: ArrayLike
    low: tuple[float, ...]
    high: tuple[float, ...]

    _static = ("low", "high")

    def __repr__(self) -> str:
        low, high = (
            bound[0] if len(set(bound)) == 1 else list(bound) for bound in (self.low, self.high)
        )
        return f"Bounded(value={self.value}, low={low}, high={high})"


def bounded(value: ArrayLike, low: ArrayLike, high: ArrayLike) -> Bounded:
    """Mark a starting value in the `params` of `fit` as one that must stay between two limits.

    The search then runs on its logit, or on a logarithm if one limit is infinite. `build` and the
    result see the plain value. An estimate at a limit is `on_boundary`, and has no standard error.

    Args:
        value: A number strictly between the limits, or an array of them.
        low, high: The limits: numbers, or one for each entry. They cannot be traced.

    Returns:
        The marked value, to be placed anywhere in `params`.

    Example:
        >>> import eivjax as eiv
        >>> {"efficiency": eiv.bounded(0.9, 0, 1)}
        {'efficiency': Bounded(value=0.9, low=0.0, high=1.0)}
    """
    array, limits = as_numbers("value", value), []
    for name, limit in (("low", low), ("high", high)):
        if (known := concrete(as_numbers(name, limit))) is None:
            raise TypeError(f"{name} is traced, but a limit must be a plain number or NumPy array.")
        if known.shape not in ((), array.shape):
            raise ValueError(
                f"{name} has shape {known.shape}, but value has {array.shape}. Give one limit for "
                "all entries, or one for each."
            )
        limits.append(np.broadcast_to(known.astype(float), array.shape))
    lowest, highest = limits
    if not (lowest < highest).all():
        raise ValueError(f"low is {low!r} and high is {high!r}, but low must be less than high.")
    values = concrete(array)
    if values is not None and not ((lowest < values) & (values < highest)).all():
        raise ValueError(
            f"value is {value!r}, but a bounded parameter must start strictly between its limits, "
            f"{low!r} and {high!r}."
        )
    lows, highs = (tuple(limit.ravel().tolist()) for limit in limits)
    return Bounded(value if isinstance(value, int | float) else array, lows, highs)
