"""Estimates in which the constant part of a sensor's error counts as true signal.

Logs alone cannot tell the level of a signal from an offset of its sensor. `identify` writes that
level as a term of the sensor, and its user still expects the clean signal at the level of the log.
"""

import numpy as np

from eivjax.estimation.program import Options, Problem
from eivjax.model.noise import TERM_LISTS
from eivjax.numerics.backend import xp
from eivjax.prediction import readings
from eivjax.prediction.sampling import constant_parts, discrete_call
from eivjax.sensors.arrays import Numbers, joined, padded
from eivjax.sensors.augmentation import Augmentation


def with_levels(problem: Problem, options: Options) -> dict[str, Numbers]:
    """The signals of a discrete model's estimate, and their covariances if `options` asks."""
    if problem.state is not None and problem.state.lag:
        raise ValueError(
            "initial holds rows that wait for later samples, and their levels are not kept. Resume "
            "a filter with a lag through eivjax.filter(fit.system, fit.noise, ...), whose y_bias "
            "holds the level."
        )
    with readings.back_end_for(problem):
        return _probed(problem, options)


def _probed(problem: Problem, options: Options) -> dict[str, Numbers]:
    call = discrete_call(problem, "zero")
    layout = Augmentation.of(problem.system, problem.noise)
    levels = constant_parts(problem, layout, np.arange(problem.y.shape[-2]))
    from_state, from_input = layout.true_input()
    C, D, H = (M[..., -layout.m :, :] for M in (call.model.C, call.model.D, call.model.H))
    u_bias, y_bias = (layout.sums(role) - levels[role] for role in TERM_LISTS[:2])

    # Each signal is a probe, with its columns for the state, the input and the disturbance.
    signals = {
        "u": joined([from_state + levels["input_terms"], from_input], -1),
        "y": joined([C - y_bias, D, H], -1),
        "x": np.eye(layout.n, layout.size),
    }
    signals |= {"u_bias": u_bias} if layout.sums("input_terms").any() else {}
    signals |= {"y_bias": y_bias} if layout.sums("output_terms").any() else {}
    width = signals["y"].shape[-1]
    probes = [padded(M, (0, 0), (0, width - M.shape[-1])) for M in signals.values()]
    found = readings.estimate(call, options._replace(steady=False), joined(probes, -2))

    fields: dict[str, Numbers] = {}
    first = layout.measured
    for name, probe in signals.items():
        rows = slice(first, first := first + probe.shape[-2])
        fields[name] = xp.asarray(found.y)[..., rows]
        if options.covariances:
            fields[f"{name}_cov"] = xp.asarray(found.y_cov)[..., rows, rows]
    return fields
