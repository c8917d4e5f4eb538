"""What is uncertain: noise covariances, their deterministic counterpart, and a prior."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax import Array

from eivjax.model.arrays import Numbers, NumbersLike, as_numbers, as_parameter, concrete
from eivjax.model.checks import count, require_finite, require_semidefinite
from eivjax.model.labels import Labelled, named_blocks
from eivjax.model.rounding import warn_if_rounded
from eivjax.model.struct import Struct
from eivjax.model.terms import Term, as_terms
from eivjax.numerics.backend import running_on, xp
from eivjax.numerics.literals import literal

TERM_LISTS = ("input_terms", "output_terms", "true_input")

Wrap: TypeAlias = float | tuple[float, ...] | None


class _TermList:
    """A field that reads as an empty tuple where it holds None, as a `Struct`'s absent ones do."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, noise: "Noise | None", owner: type) -> tuple[Term, ...]:
        return () if noise is None else noise.__dict__.get(self.name) or ()

    def __set__(self, noise: "Noise", terms: tuple[Term, ...]) -> None:
        raise AttributeError(f"{self.name} cannot be changed. Use noise.replace.")


class Noise(Labelled):
    """The covariances of one sample of white noise, and the terms that are not white.

        measured u = u + input terms + input noise,    measured y = y + output terms + output noise

    Rank decides the meaning of each covariance: a scalar is a multiple of the identity, 1-D is
    a diagonal, 2-D a matrix, and 3-D one matrix per sample. Zero marks an exact channel.

    Args:
        input: Covariance of the input noise, `(r, r)`.
        output: Covariance of the output noise, `(m, m)`.
        cross: `E[output noise @ input noise.T]`, `(m, r)`.
        disturbance: Covariance of the unmeasured input `d`, `(q, q)`; for a continuous system,
            its spectral density.
        input_terms: A list of `Offset`, `Drift` and `Coloured`, added to the measured input.
        output_terms: Likewise, added to the measured output.
        true_input: Terms whose sum is the true input. A channel with none has no prior.
        wrap: An output is read modulo this, such as 360 for an angle in degrees: a scalar, or one
            for each output, with 0 for none. Its estimate is continuous.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Noise(input=[0.1, 0], output=0.5)  # the second input is exact
        Noise(input=[0.1, 0], output=0.5)
    """

    input: Array
    output: Array
    cross: Array | None
    disturbance: Array | None
    input_terms: _TermList = _TermList()
    output_terms: _TermList = _TermList()
    true_input: _TermList = _TermList()
    wrap: Wrap = None

    _static = ("wrap",)

    def __init__(
        self,
        input: NumbersLike,
        output: NumbersLike,
        cross: NumbersLike = None,
        disturbance: NumbersLike = None,
        *,
        input_terms: Sequence[Term] | None = None,
        output_terms: Sequence[Term] | None = None,
        true_input: Sequence[Term] | None = None,
        wrap: float | Sequence[float] | np.ndarray | None = None,
    ) -> None:
        if input is None or output is None:
            raise TypeError("Noise needs both input and output. Use 0 for an exact signal.")
        input, output, cross, notes = named_blocks(input, output, cross)
        self._set(**notes)
        self._set(
            input=_as_covariance("noise.input", input),
            output=_as_covariance("noise.output", output),
            cross=_as_block("noise.cross", cross),
            disturbance=_as_covariance("noise.disturbance", disturbance),
            input_terms=as_terms("noise.input_terms", input_terms) or None,
            output_terms=as_terms("noise.output_terms", output_terms) or None,
            true_input=as_terms("noise.true_input", true_input) or None,
            wrap=as_wrap("noise.wrap", wrap),
        )
        if self.cross is not None:
            require_finite("noise.cross", self.cross)
            if sizes := _implied_sizes(self.input, self.output, self.cross):
                require_joint_covariance(self, *sizes)

    def __repr__(self) -> str:
        text = super().__repr__()
        for name in TERM_LISTS:
            terms = list(getattr(self, name))
            text = text.replace(f", {name}=tuple(...)", f", {name}={terms}" if terms else "")
        if isinstance(self.wrap, tuple):
            text = text.replace("wrap=tuple(...)", f"wrap={list(self.wrap)}")
        return text


class Weights(Labelled):
    """The weights of the continuous-time least-squares problem, passed in place of `Noise`.

        misfit = integral of |u - measured u|^2 weighted by R, plus the same for y with Q
        latency = integral of |d|^2 weighted by P

    Weights act as inverse covariances. Ranks mean what they do in `Noise`.

    Args:
        input: `R`. Without `input` and `output` the problem is pure latency.
        output: `Q`.
        disturbance: `P`. Without it the problem is pure misfit.
        initial: `Gamma`, the weight on the initial state; zero if absent.
        rho: The share of the misfit in the cost, `1 - rho` being that of the latency. It counts
            only when both parts are given.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Weights(input=2, output=3)
        Weights(input=2, output=3, rho=0.5)

    Reference:
        Markovsky, Willems, De Moor, Continuous-time errors-in-variables filtering, 2002.
    """

    input: Array | None
    output: Array | None
    disturbance: Array | None
    initial: Array | None
    rho: Array

    def __init__(
        self,
        input: NumbersLike = None,
        output: NumbersLike = None,
        disturbance: NumbersLike = None,
        initial: NumbersLike = None,
        rho: NumbersLike = 0.5,
    ) -> None:
        if (input is None) != (output is None) or (output is None and disturbance is None):
            raise ValueError(
                "Weights needs input and output together (misfit), disturbance (latency), "
                "or all three."
            )
        input, output, _, notes = named_blocks(input, output)
        self._set(**notes)
        given = {"input": input, "output": output, "disturbance": disturbance, "initial": initial}
        self._set(**{name: _as_covariance(f"weights.{name}", W) for name, W in given.items()})
        self._set(rho=as_parameter("weights.rho", rho))
        if self.rho.ndim:
            raise ValueError(f"weights.rho has shape {self.rho.shape}, but must be a scalar.")
        share = concrete(self.rho)
        if share is not None and output is not None and disturbance is not None:
            _require_share(float(share))


class Gaussian(Struct):
    """A prior on `x[0]`, before sample 0 is used.

    Args:
        mean: Shape `(n,)`, or a scalar for every state.
        cov: A scalar, a diagonal `(n,)` or a matrix `(n, n)`. Zero is a known start. An infinite
            variance leaves that state unknown, and is treated exactly.

    Example:
        >>> import eivjax as eiv
        >>> eiv.Gaussian([0, 1], [0, float("inf")])  # position known, velocity not
        Gaussian(mean=[0, 1], cov=[0, inf])
    """

    mean: Array
    cov: Array

    def __init__(self, mean: NumbersLike, cov: NumbersLike) -> None:
        given = as_numbers("initial.mean", mean)
        mean = as_parameter("initial.mean", mean)
        cov = as_parameter("initial.cov", cov)
        if mean.ndim > 1 or cov.ndim > 2 or len(set(mean.shape + cov.shape)) > 1:
            raise ValueError(
                f"initial.mean has shape {mean.shape} and initial.cov {cov.shape}, but they "
                "should be (states,) and (states, states). Batch priors with jax.vmap."
            )
        require_finite("initial.mean", mean)
        values = concrete(cov)
        if values is not None:
            on_diagonal = np.eye(len(values), dtype=bool) if values.ndim == 2 else True
            require_semidefinite(
                "initial.cov", np.where(np.isposinf(values) & on_diagonal, 0, values)
            )
            std = np.sqrt(np.diagonal(values) if values.ndim == 2 else values)
            warn_if_rounded("initial.mean", given, np.where(std > 0, std, np.inf), mean.dtype)
        self._set(mean=mean, cov=cov)


def has_terms(noise: Noise | Weights) -> bool:
    """Whether there is more to this noise than its white part."""
    return any(getattr(noise, name, ()) for name in TERM_LISTS)


def white_part(noise: Noise) -> Noise:
    """The same noise without its terms, and with no wrapping."""
    return Noise.unchecked(**vars(noise) | dict.fromkeys((*TERM_LISTS, "wrap")))


def with_wrap(noise: Noise, wrap: Wrap) -> Noise:
    """The same noise with other periods, which `as_wrap` has checked."""
    return noise if noise.wrap == wrap else Noise.unchecked(**vars(noise) | {"wrap": wrap})


def as_wrap(name: str, value: float | Sequence[float] | np.ndarray | None) -> Wrap:
    """The periods as plain numbers, which belong to a pytree's structure; None if all are zero."""
    if value is None:
        return None
    periods = concrete(as_numbers(name, value))
    if periods is None:
        raise TypeError(f"{name} is traced, but must be known. Give it as a plain number.")
    if periods.ndim > 1 or periods.dtype == bool or not ((periods >= 0) & (periods < np.inf)).all():
        raise ValueError(
            f"{name} is {value!r}, but must be a positive and finite period such as 360, or one "
            "for each output, with 0 for an output that does not wrap."
        )
    if not periods.any():
        return None
    return tuple(map(float, periods)) if periods.ndim else float(periods)


def wrap_periods(wrap: Wrap, outputs: int) -> np.ndarray:
    """The period of each output, or zero. Raises if their number is not that of the outputs."""
    if isinstance(wrap, tuple) and len(wrap) != outputs:
        raise ValueError(
            f"wrap has {count(len(wrap), 'period')}, but the system has "
            f"{count(outputs, 'output')}. Give one for all outputs, or one for each, with 0 for an "
            "output that does not wrap."
        )
    return np.broadcast_to(np.array(wrap or 0.0), (outputs,))


def expand(name: str, block: Numbers, shape: tuple[int, int]) -> Array:
    """A scalar or diagonal block as a matrix of this shape; matrices pass through, checked."""
    if block.shape[-2:] not in ((), (min(shape),), shape):
        hint = " Did you mean its transpose?" if block.shape[-2:] == shape[::-1] else ""
        if block.ndim == 1:
            hint = f" One value per sample needs the shape (time, {shape[0]}, {shape[1]})."
        raise ValueError(
            f"{name} has shape {block.shape}, but this model needs a scalar, a diagonal "
            f"({min(shape)},), a matrix {shape} or one such matrix per sample.{hint}"
        )
    if block.ndim >= 2:
        return literal(block)
    if block.ndim == 1 and shape[0] < shape[1]:
        block = block[:, None]
    return xp.where(np.eye(*shape, dtype=bool), block, 0)


def joint_covariance(input: Numbers, output: Numbers, cross: Numbers, r: int, m: int) -> Array:
    """The covariance of (input noise, output noise), with a time axis if any block has one."""
    blocks = {
        "noise.input": expand("noise.input", input, (r, r)),
        "noise.output": expand("noise.output", output, (m, m)),
        "noise.cross": expand("noise.cross", cross, (m, r)),
    }
    lengths = {name: len(block) for name, block in blocks.items() if block.ndim == 3}
    time = tuple(set(lengths.values()))
    if len(time) > 1:
        raise ValueError(f"The per-sample covariances must be equally long, but have {lengths}.")
    Vu, Vy, Vyu = (xp.broadcast_to(V, time + V.shape[-2:]) for V in blocks.values())
    top, bottom = [Vu, xp.swapaxes(Vyu, -1, -2)], [Vyu, Vy]
    return xp.concatenate([xp.concatenate(top, -1), xp.concatenate(bottom, -1)], -2)


def require_joint_covariance(noise: Noise, r: int, m: int) -> None:
    """Raise if concrete blocks that are valid alone are not valid together."""
    if noise.cross is None:
        return
    Vu, Vy, Vyu = (concrete(block) for block in (noise.input, noise.output, noise.cross))
    if Vu is not None and Vy is not None and Vyu is not None:
        with running_on("host"):
            joint = joint_covariance(Vu, Vy, Vyu, r, m)
        require_semidefinite(
            "The joint covariance of noise.input, noise.output and noise.cross",
            joint,
            "Reduce noise.cross: no correlation can exceed 1.",
        )


def _as_block(name: str, value: NumbersLike) -> Array | None:
    if value is None:
        return None
    block = as_parameter(name, value)
    if block.ndim > 3:
        raise ValueError(
            f"{name} has shape {block.shape}, but should be a scalar, a diagonal, a matrix or "
            "one matrix per sample. Batch models with jax.vmap."
        )
    return block


def _as_covariance(name: str, value: NumbersLike) -> Array | None:
    block = _as_block(name, value)
    if block is None:
        return None
    if block.ndim >= 2 and block.shape[-1] != block.shape[-2]:
        raise ValueError(
            f"{name} has shape {block.shape}, but a matrix here must be square. "
            "One matrix per sample has the shape (time, channels, channels)."
        )
    require_semidefinite(name, block)
    return block


def _implied_sizes(Vu: Array, Vy: Array, Vyu: Array) -> tuple[int, int] | None:
    """The numbers of inputs and outputs, or None if only the system can tell."""
    if Vyu.ndim >= 2:
        r, m = Vyu.shape[-1], Vyu.shape[-2]
    elif Vu.ndim and Vy.ndim or not (Vu.ndim or Vy.ndim):
        r = m = Vyu.size
    else:
        return None
    return Vu.shape[-1] if Vu.ndim else r, Vy.shape[-1] if Vy.ndim else m


def _require_share(rho: float) -> None:
    if not 0 < rho < 1:
        raise ValueError(
            f"weights.rho is {rho}, but must lie strictly between 0 and 1. "
            "For pure misfit or pure latency, leave the other part's weights out."
        )
