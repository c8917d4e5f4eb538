"""Nonlinear systems, in discrete and in continuous time."""

from collections.abc import Callable
from typing import Any, TypeAlias

from jax import Array
from jax.typing import ArrayLike

from eivjax.model.labels import Labelled
from eivjax.model.systems import as_matrix

Params: TypeAlias = Any  # any pytree, whose type only the user can spell
Function: TypeAlias = Callable[[Array, Array, Params], ArrayLike]


class _Functions(Labelled):
    """What the discrete and the continuous nonlinear system share."""

    f: Function
    h: Function
    params: Params
    G: Array | None

    _static = ("f", "h")

    def _set_functions(self, f: Function, h: Function, params: Params, G: ArrayLike | None) -> None:
        for name, function in (("f", f), ("h", h)):
            if not callable(function):
                raise TypeError(
                    f"{name} is of type {type(function).__name__}, but must be a function "
                    f"{name}(x, u, params). For a system given by matrices, use StateSpace."
                )
        self._set(f=f, h=h, params=params, G=None if G is None else as_matrix("G", G))

    def __repr__(self) -> str:
        text = super().__repr__()
        for function in (self.f, self.h):
            text = text.replace(repr(function), getattr(function, "__name__", repr(function)))
        return text


class Nonlinear(_Functions):
    """A discrete-time system between the true input and the true output, given by two functions.

        x[t+1] = f(x[t], u[t], params) + G d[t],    y[t] = h(x[t], u[t], params)

    Calls on it need `initial`, whose mean sets the number of states. Where the prior's variance is
    infinite, its mean is only a first guess. The data set the numbers of inputs and outputs.

    Args:
        f: The next state, `(n,)`. It is written in JAX, for 1-D `x` and `u`.
        h: The output, `(m,)`, likewise.
        params: Any pytree. It is the system's leaves, so it can be differentiated and fitted, and
            new values compile nothing. A new `f` or `h` does compile.
        G: Shape `(n, q)`; the identity if absent. It counts only with a disturbance in the noise.

    Example:
        >>> import eivjax as eiv, jax.numpy as jnp
        >>> f, h = lambda x, u, _: x / 2 + jnp.sin(u), lambda x, u, _: x + x**3 / 10
        >>> system = eiv.Nonlinear(f, h)
        >>> estimate = eiv.smooth(
        ...     system, eiv.Noise(1, 1), [1, 0, -1], [1, 2, 0], initial=eiv.Gaussian([0], 1)
        ... )
        >>> print(f"{estimate.u[0, 0]:.2f}, cost {estimate.cost:.3f}")
        1.21, cost 1.065

    Reference:
        Bell, The iterated Kalman smoother as a Gauss-Newton method, 1994.
    """

    def __init__(
        self, f: Function, h: Function, params: Params = None, *, G: ArrayLike | None = None
    ) -> None:
        self._set_functions(f, h, params, G)


class ContinuousNonlinear(_Functions):
    """A continuous-time system given by two functions; calls on it take time stamps, `t=`.

        dx/dt = f(x, u, params) + G d,    y = h(x, u, params)

    The arguments are those of `Nonlinear`. The state is integrated from each stamp to the next,
    with a relative error in each step of 1e-9, or of 1e-6 in float32. A system that is too stiff
    for that is refused.

    Example:
        >>> import eivjax as eiv
        >>> tank = eiv.ContinuousNonlinear(lambda x, u, _: u - x**0.5, lambda x, u, _: x)
        >>> y, start = [4, float("nan")], eiv.Gaussian([4], 0)
        >>> estimate = eiv.filter(tank, eiv.Noise(0.1, 0.1), [0, 0], y, initial=start, t=[0, 2])
        >>> print(f"{estimate.x[1, 0]:.3f}")
        1.000
    """

    def __init__(
        self, f: Function, h: Function, params: Params = None, *, G: ArrayLike | None = None
    ) -> None:
        self._set_functions(f, h, params, G)


NonlinearSystem = Nonlinear | ContinuousNonlinear
