"""The discrete terms that continuous ones become when they are sampled."""

import jax
import numpy as np

from eivjax.model.noise import TERM_LISTS, Noise
from eivjax.model.systems import ContinuousStateSpace
from eivjax.model.terms import Coloured, Cycle, Offset, Term
from eivjax.sensors.arrays import Numbers, array_module, on_device
from eivjax.sensors.listing import require_values


def sampled_terms(
    system: ContinuousStateSpace, noise: Noise, step: Numbers
) -> dict[str, tuple[Term, ...] | None]:
    """The three lists of a `Noise`. Raises for a term that has no exact discrete form."""
    require_values(system, noise)
    return {
        role: tuple(_sampled(term, role, step) for term in getattr(noise, role)) or None
        for role in TERM_LISTS
    }


def _sampled(term: Term, role: str, step: Numbers) -> Term:
    if isinstance(term, Offset):
        return term
    order = 1 if isinstance(term, Cycle) else term.order
    is_true_input = role == "true_input"
    causes = {
        "it moves between the samples, where a discrete system holds its input": is_true_input,
        "its samples follow a moving average too, as its order exceeds 1": order != 1,
        "the steps are uneven, and a term is constant in time": step.ndim > 0,
    }
    for cause, applies in causes.items():
        if applies:
            raise ValueError(
                f"noise.{role} holds {term}, which has no exact discrete form: {cause}. Pass the "
                "continuous system with t= to filter or smooth, or discretize without the term "
                "and describe it in discrete time."
            )
    xp = array_module(term, step)
    values, span = {}, xp.asarray(step)
    if isinstance(term, Cycle):
        values["period"] = xp.asarray(term.period) / span
    if isinstance(term, Coloured):
        rate = xp.asarray(term.coefficients)
        values["coefficients"] = xp.exp(rate * span)
        span = (xp.expm1(2 * rate * span) / (2 * rate))[..., 0]
    values["variance"] = xp.asarray(term.variance) * span
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(*(a.dtype for a in jax.tree.leaves(term))))
    values = {name: xp.asarray(value, dtype) for name, value in values.items()}
    return term.unchecked(**vars(term) | on_device(values))
