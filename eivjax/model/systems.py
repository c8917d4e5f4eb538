"""Linear systems: state-space models in discrete and continuous time, and difference equations."""

from typing import Self

import numpy as np
from jax import Array

from eivjax.model import exports, forms
from eivjax.model.arrays import NumbersLike, as_numbers, as_parameter, cast, common_dtype, concrete
from eivjax.model.checks import count, require_finite
from eivjax.model.labels import Labelled, Labels, axis_names, in_order
from eivjax.model.rounding import USE_FLOAT64
from eivjax.model.warning import warn
from eivjax.numerics.backend import running_on
from eivjax.numerics.compilation import tuned_jit
from eivjax.numerics.conditioning import TOLERATED_ROUNDINGS, better_basis, sensitivity
from eivjax.numerics.realisation import Realisation

_AXES = {
    "A": ("state", "state"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
    "G": ("state", "disturbance"),
    "H": ("output", "disturbance"),
}

_observer_form = tuned_jit()(forms.observer_form)


class _System(Labelled):
    """What all systems share: their values before rounding, and the ways to other libraries."""

    def _keep_exact(self, **given: NumbersLike) -> None:
        """Remember what float32 would round, to convert from and to judge that rounding by."""
        exact = {}
        for name, value in given.items():
            field = getattr(self, name)
            if value is None or (field.ndim == 3 and name in _AXES):
                continue
            values = concrete(as_numbers(name, value))
            if values is not None and values.dtype == np.float64:
                with np.errstate(over="ignore"):
                    if (values.astype(np.float32) != values).any():
                        exact[name] = values.reshape(field.shape).copy()
        if exact:
            self._set(_exact=exact)

    def _in_precision(self, dtype: np.dtype) -> Self:
        """This system with its fields in one precision; its notes keep what that rounds away."""
        fields = {name: getattr(self, name) for name in self._field_names()}
        typed = {
            k: as_parameter(k, np.asarray(M, dtype)) for k, M in fields.items() if M is not None
        }
        return self.unchecked(**vars(self) | typed)

    def to_control(self) -> exports.ForeignSystem:
        """The system from `u` to `y` for python-control, with its names and sampling period.

        A difference equation with one input and one output gives a `TransferFunction`, and any
        other system a `StateSpace`. `G` and `H` are left out.

        Example:
            >>> import eivjax as eiv
            >>> print(eiv.StateSpace(0.5, 1, 2).to_control().dcgain())
            4.0
        """
        return exports.to_control(self._exported("python-control"), self._period(), self.labels)

    def to_scipy(self) -> exports.ForeignSystem:
        """The system from `u` to `y` as a `scipy.signal.lti` or `dlti`, like `to_control`.

        Example:
            >>> import eivjax as eiv
            >>> eiv.DifferenceEquation([1, -0.5], [0, 2]).to_scipy().poles
            array([0.5])
        """
        return exports.to_scipy(self._exported("SciPy"), self._period())

    def _period(self) -> float | bool:
        return 0 if isinstance(self, ContinuousStateSpace) else self.labels.dt or True

    def _exported(self, library: str) -> tuple[np.ndarray, ...]:
        matrices = _constant_matrices(self, f"a system of {library}")
        if isinstance(self, DifferenceEquation) and self.n_inputs == self.n_outputs == 1:
            fields = exact_fields(self) or {}
            return fields["b"].ravel(), fields["a"].ravel()
        return matrices


class _Matrices(_System):
    """What the discrete and the continuous state-space model share."""

    A: Array
    B: Array
    C: Array
    D: Array | None
    G: Array | None
    H: Array | None

    def _set_matrices(
        self,
        A: NumbersLike,
        B: NumbersLike,
        C: NumbersLike,
        D: NumbersLike,
        G: NumbersLike,
        H: NumbersLike,
    ) -> None:
        if A is None or C is None:
            raise TypeError("A and C are required; only B, D, G and H may be None.")
        u, y = (
            axis_names(M)[k] if getattr(M, "ndim", 0) == 2 else None for M, k in ((B, 1), (C, 0))
        )
        given = {"A": A, "B": B, "C": C, "D": in_order(D, y, u), "G": G, "H": in_order(H, y, None)}
        matrices = {name: as_matrix(name, M) for name, M in given.items() if M is not None}
        if "D" in matrices and _is_plain_zero(D) and B is not None:
            shape = (matrices["C"].shape[-2], matrices["B"].shape[-1])
            matrices["D"] = as_parameter("D", np.zeros(shape, int))
        sizes = _agreed_sizes(matrices)
        if B is None:
            matrices["B"] = as_parameter("B", np.zeros((sizes["state"], sizes["input"]), int))
        self._set(**given | matrices)
        self._keep_exact(**given)
        if u or y:
            self._set(_labels=Labels(u=u, y=y))

    @property
    def n_states(self) -> int:
        """The length of `x`."""
        return self.A.shape[-1]

    @property
    def n_inputs(self) -> int:
        """The number of channels in `u`."""
        return self.B.shape[-1]

    @property
    def n_outputs(self) -> int:
        """The number of channels in `y`."""
        return self.C.shape[-2]


class StateSpace(_Matrices):
    """A discrete-time system between the true input and the true output.

        x[t+1] = A x[t] + B u[t] + G d[t],    y[t] = C x[t] + D u[t] + H d[t]

    A matrix with a leading time axis varies in time; entry `t` takes `x[t]` to `x[t+1]`. A scalar
    is a 1 x 1 matrix, a 1-D `B` or `G` is one column and a 1-D `C` or `H` is one row.

    Args:
        A: Shape `(n, n)`.
        B: Shape `(n, r)`, or None for a system without inputs.
        C: Shape `(m, n)`.
        D: Shape `(m, r)`; zero if absent.
        G: Shape `(n, q)`; zero if absent, but the identity if `H` is absent too.
        H: Shape `(m, q)`; zero if absent. `G` and `H` count only with a disturbance in the noise.

    Example:
        >>> import eivjax as eiv
        >>> eiv.StateSpace([[1, 0.1], [0, 1]], [0, 0.1], [1, 0])
        StateSpace(A=[[1, 0.1], [0, 1]], B=[[0], [0.1]], C=[[1, 0]])
    """

    def __init__(
        self,
        A: NumbersLike,
        B: NumbersLike,
        C: NumbersLike,
        D: NumbersLike = None,
        G: NumbersLike = None,
        H: NumbersLike = None,
    ) -> None:
        self._set_matrices(A, B, C, D, G, H)

    def to_difference_equation(self) -> "DifferenceEquation":
        """The difference equation of least lag that allows the same pairs of `u` and `y`.

        Unobservable states drop out. The order depends on the values, so this does not run
        under `jit`. The system must be constant in time, with no `G` or `H`. It warns if the
        coefficients cannot hold the system in float32, as happens under fast sampling.

        Example:
            >>> import eivjax as eiv
            >>> eiv.StateSpace(0.5, 1, 2).to_difference_equation()
            DifferenceEquation(a=[[[1]], [[-0.5]]], b=[[[0]], [[2]]])
        """
        if self.G is not None or self.H is not None:
            raise ValueError(
                "A difference equation has no disturbance matrices, but this system has G or H. "
                "Drop them with system.replace(G=None, H=None), or keep the StateSpace."
            )
        dtype = common_dtype(self)
        a, b = forms.difference_form(_constant_matrices(self, "a difference equation"), dtype)
        loss = sensitivity(forms.observer_realisation(a, b), discrete=True) * np.finfo(dtype).eps
        if loss > TOLERATED_ROUNDINGS * np.finfo(np.float32).eps:
            warn(
                f"The poles lie so close together that rounding the coefficients to {dtype} can "
                f"change the response by {min(loss, 1):.1%}{' or more' * bool(loss > 1)}. Keep the "
                f"StateSpace{f', or {USE_FLOAT64}' * (dtype == np.float32)}."
            )
        return DifferenceEquation(a, b)._in_precision(dtype).labelled(self.labels)


class ContinuousStateSpace(_Matrices):
    """A continuous-time system; calls on it take time stamps, `t=`.

        dx/dt = A x + B u + G d,    y = C x + D u + H d

    The arguments are those of `StateSpace`.

    Example:
        >>> import eivjax as eiv
        >>> eiv.ContinuousStateSpace([[0, 1], [0, 0]], [0, 1], [1, 0]).n_states
        2
    """

    def __init__(
        self,
        A: NumbersLike,
        B: NumbersLike,
        C: NumbersLike,
        D: NumbersLike = None,
        G: NumbersLike = None,
        H: NumbersLike = None,
    ) -> None:
        self._set_matrices(A, B, C, D, G, H)


class DifferenceEquation(_System):
    """A discrete-time system given by its input-output equation.

        sum_k a[k] y[t-k] = sum_k b[k] u[t-k]

    Lag 0 comes first, as in `scipy.signal`, and the shorter of `a` and `b` is padded with zeros.
    The state `x` of its estimates is that of the observer form; see `to_state_space`.

    Args:
        a: Shape `(lags, m, m)`, or 1-D for one output. `a[0]` is any invertible matrix.
        b: Shape `(lags, m, r)`, or 1-D for one input and one output.

    Example:
        >>> import eivjax as eiv
        >>> eiv.DifferenceEquation(a=[1, -0.5], b=[0, 2]).to_state_space()
        StateSpace(A=[[0.5]], B=[[2]], C=[[1]], D=[[0]])

    Reference:
        Diversi, Guidorzi, Soverini, Optimal errors-in-variables filtering in the MIMO case, 2005.
    """

    a: Array
    b: Array

    def __init__(self, a: NumbersLike, b: NumbersLike) -> None:
        given = {"a": a, "b": b}
        a, b = _as_coefficients("a", a), _as_coefficients("b", b)
        m = a.shape[1]
        if a.shape[2] != m or m == 0:
            raise ValueError(f"a has shape {a.shape}, but should be (lags, outputs, outputs).")
        if b.shape[1] != m:
            raise ValueError(
                f"b has shape {b.shape}, but a has {count(m, 'output')}, "
                f"so b should be (lags, {m}, inputs)."
            )
        with running_on("host"):
            is_singular = (known := concrete(a)) is not None and not forms.is_invertible(known[0])
        if is_singular:
            raise ValueError(
                "a[0] is singular, so the equation does not determine y[t]. Lag 0 comes first: "
                "reverse a and b if they end with it, or shift the rows that lack it."
            )
        self._set(a=a, b=b)
        self._keep_exact(**given)

    @property
    def n_states(self) -> int:
        """The length of `x`: the number of outputs times the longest lag."""
        return (max(self.a.shape[-3], self.b.shape[-3]) - 1) * self.n_outputs

    @property
    def n_inputs(self) -> int:
        """The number of channels in `u`."""
        return self.b.shape[-1]

    @property
    def n_outputs(self) -> int:
        """The number of channels in `y`."""
        return self.a.shape[-1]

    def to_state_space(self) -> StateSpace:
        """The observer form, whose first `m` states are `y - D u`.

        Where float32 cannot hold that form, as under fast sampling, the result is a triangular
        form instead, made from the coefficients as they were given.
        """
        dtype = common_dtype(self)
        if (fields := exact_fields(self)) is None:
            a, b = (cast(polynomial, dtype) for polynomial in (self.a, self.b))
            return StateSpace(*_observer_form(a, b)).labelled(self.labels)
        matrices = realisation(fields)
        matrices = better_basis(matrices, True, dtype) or matrices
        return StateSpace(*matrices)._in_precision(dtype).labelled(self.labels)


System = StateSpace | DifferenceEquation | ContinuousStateSpace


def exact_fields(system: _System) -> dict[str, np.ndarray] | None:
    """The matrices that are present, in float64 and before any rounding; None while traced."""
    fields = {}
    for name in system._field_names():
        if (matrix := getattr(system, name)) is None:
            continue
        if (values := concrete(matrix)) is None:
            return None
        fields[name] = vars(system).get("_exact", {}).get(name, values).astype(float)
    return fields


def realisation(fields: dict[str, np.ndarray]) -> Realisation:
    """A, B, C, D from the constant fields of any system."""
    if "a" in fields:
        return forms.observer_realisation(fields["a"], fields["b"])
    A, B, C = (fields[name] for name in "ABC")
    return A, B, C, fields.get("D", np.zeros((len(C), B.shape[1])))


def _constant_matrices(system: _System, target: str) -> Realisation:
    fields = exact_fields(system)
    if fields is None or any(fields[name].ndim == 3 for name in "ABCD" if name in fields):
        raise ValueError(
            "Only a system with concrete matrices that are constant in time converts to "
            f"{target}. Convert it outside jit, or keep it as it is."
        )
    return realisation(fields)


def _is_plain_zero(value: object) -> bool:
    return isinstance(value, int | float) and value == 0


def as_matrix(name: str, value: NumbersLike) -> Array:
    """One of a system's matrices, checked, with its shorthands spelt out."""
    shape = as_numbers(name, value).shape
    if shape in ((), (1,)):
        shape = (1, 1)
    elif len(shape) == 1 and name in "BG":
        shape = (shape[0], 1)
    elif len(shape) == 1 and name in "CH":
        shape = (1, shape[0])
    elif len(shape) not in (2, 3):
        rows, columns = _AXES[name]
        raise ValueError(
            f"{name} has shape {shape}, but should be ({rows}s, {columns}s), or "
            f"(time, {rows}s, {columns}s) if it varies in time. Batch models with jax.vmap."
        )
    matrix = as_parameter(name, value, shape)
    require_finite(name, matrix)
    return matrix


def _agreed_sizes(matrices: dict[str, Array]) -> dict[str, int]:
    """The size of each kind of axis; the first matrix that has it sets it for the others."""
    if matrices["A"].shape[-1] != matrices["A"].shape[-2]:
        raise ValueError(f"A has shape {matrices['A'].shape}, but must be square.")
    sizes: dict[str, tuple[int, str]] = {}
    for name, matrix in matrices.items():
        axes = ("sample", *_AXES[name])[-matrix.ndim :]
        for axis, size in zip(axes, matrix.shape, strict=True):
            expected, source = sizes.setdefault(axis, (size, name))
            if size != expected:
                raise ValueError(
                    f"{name} has shape {matrix.shape}, but {source} has {count(expected, axis)}, "
                    f"and {name} should be ({', '.join(f'{axis}s' for axis in axes)})."
                )
    if sizes["output"][0] == 0:
        raise ValueError("C has no rows, but a system needs at least one output.")
    return {"input": 0} | {axis: size for axis, (size, _) in sizes.items()}


def _as_coefficients(name: str, value: NumbersLike) -> Array:
    shape = as_numbers(name, value).shape
    if len(shape) not in (0, 1, 3) or shape[:1] == (0,):
        columns = "outputs" if name == "a" else "inputs"
        raise ValueError(
            f"{name} has shape {shape}, but should be (lags, outputs, {columns}) with at least "
            "lag 0, or 1-D for one input and one output."
        )
    coefficients = as_parameter(name, value, shape if len(shape) == 3 else (-1, 1, 1))
    require_finite(name, coefficients)
    return coefficients
