"""The user's signals, read from an estimate of the larger model."""

import numpy as np

from eivjax.model.results import Estimate, Rows
from eivjax.sensors.arrays import Numbers, array_module, on_device
from eivjax.sensors.augmentation import Augmentation


def read_estimate(layout: Augmentation, estimate: Estimate) -> Estimate:
    """The estimate in terms of the system's own signals. Its `final` stays the larger model's."""
    if not layout.places:
        return estimate
    xp = array_module(estimate)
    fields = read_signals(layout, estimate)
    innovations = xp.asarray(estimate.innovations)[..., len(layout.observed) : layout.measured]
    revised = estimate.revised and Rows.unchecked(**read_signals(layout, estimate.revised))
    changed = on_device(fields | {"innovations": innovations, "revised": revised})
    return Estimate.unchecked(**vars(estimate) | changed)


def read_means(
    layout: Augmentation, u: Numbers, y: Numbers, x: Numbers
) -> dict[str, Numbers | None]:
    """The true `u`, `y` and `x` and both biases, from the larger model's three signals."""
    xp = array_module(u, y, x)
    u = xp.asarray(u)
    y = xp.asarray(y)
    x = xp.asarray(x)
    from_state, from_input = layout.true_input()
    u_bias, y_bias = (
        _combined(sums, x) if sums.any() else None
        for sums in map(layout.sums, ("input_terms", "output_terms"))
    )
    y = y[..., len(layout.observed) : layout.measured]
    if from_state.any():
        u = _combined(from_state, x) + _combined(from_input, u)
    y = y if y_bias is None else y - y_bias
    return {"u": u, "y": y, "x": x[..., : layout.n], "u_bias": u_bias, "y_bias": y_bias}


def read_signals(layout: Augmentation, rows: Rows) -> dict[str, Numbers | None]:
    """Every field of `Rows`. Covariances need a layout that was made for them."""
    xp = array_module(rows)
    fields = read_means(layout, rows.u, rows.y, rows.x)
    fields["d"] = (
        xp.asarray(rows.d)[..., : layout.q] if layout.q and not layout.continuous else None
    )
    covs = {} if rows.x_cov is None else _covariances(layout, rows)
    weights = {}
    if rows.u_weight is not None and rows.y_weight is not None:
        both = layout.by_channel(rows.u_weight, rows.y_weight)
        weights = dict(zip(("u_weight", "y_weight"), both, strict=True))
    return (
        fields
        | weights
        | {f"{name}_cov": None if mean is None else covs.get(name) for name, mean in fields.items()}
    )


def _covariances(layout: Augmentation, rows: Rows) -> dict[str, Numbers]:
    xp = array_module(rows)
    x_cov = xp.asarray(rows.x_cov)
    y_cov = xp.asarray(rows.y_cov)
    edges = layout.probe_edges
    covs = {
        "x": _block(x_cov, 0, layout.n),
        "u": xp.asarray(rows.u_cov),
        "y": _block(y_cov, len(layout.observed), layout.measured),
    }
    if rows.d_cov is not None:
        covs["d"] = _block(xp.asarray(rows.d_cov), 0, layout.q)
    for name, role in (("u", "true_input"), ("u_bias", "input_terms"), ("y_bias", "output_terms")):
        if name not in layout.probed and (sums := layout.sums(role)).any():
            state, present = sums.argmax(1), sums.any(1)
            chosen = x_cov[..., state[:, None], state]
            covs[name] = xp.where(
                xp.broadcast_to(np.outer(present, present), chosen.shape), chosen, 0
            )
    return covs | {
        name: _block(y_cov, edges[i], edges[i + 1]) for i, name in enumerate(layout.probed)
    }


def _block(cov: Numbers, start: int, stop: int) -> Numbers:
    return cov[..., start:stop, start:stop]


def _combined(signs: np.ndarray, signal: Numbers) -> Numbers:
    """`signal @ signs.T` for entries of 0, 1 and -1, with no product to round or to spread NaN."""
    xp, columns = array_module(signal), []
    for row in signs:
        column = xp.zeros(signal.shape[:-1], signal.dtype)
        for i in np.flatnonzero(row):
            column = column + signal[..., i] if row[i] > 0 else column - signal[..., i]
        columns.append(column)
    return xp.stack(columns, -1)
