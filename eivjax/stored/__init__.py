"""What pickles hold, so that the code stays free to move.

A pickle of format 2 or 3 names `restore` and a *kind*, and holds NumPy fields by name.
A kind is the name of a public class, or a key of `_PARTS`. One of format 1 names modules and
private classes of the first release, and `_MOVED` says what stands for each of those now.
"""

import sys
import types
from collections.abc import Callable

import jax
import numpy as np

from eivjax.continuous.clock import Clock
from eivjax.continuous.start import Knowledge
from eivjax.continuous.weighted import WeightedBelief
from eivjax.discrete.belief import Belief, Constants, Uncertainty
from eivjax.discrete.elimination import Elimination, Gains, Readout, Regression
from eivjax.drivers.eliminations import Pending
from eivjax.learning.report.summary import Text
from eivjax.learning.report.verdict import Flat, Verdict
from eivjax.model.labels import Labels
from eivjax.model.results import RobustState
from eivjax.model.struct import KINDS, Struct
from eivjax.nonlinear.extended import ExtendedBelief
from eivjax.numerics.weak import weakly_typed
from eivjax.stored import format1, format2

_PARTS: dict[str, type] = {
    "belief": Belief,
    "clock": Clock,
    "constants": Constants,
    "elimination": Elimination,
    "extended belief": ExtendedBelief,
    "flat": Flat,
    "gains": Gains,
    "knowledge": Knowledge,
    "labels": Labels,
    "pending": Pending,
    "readout": Readout,
    "regression": Regression,
    "uncertainty": Uncertainty,
    "verdict": Verdict,
    "weighted belief": WeightedBelief,
}
_MOVED: dict[str, dict[str, type]] = {
    "eivjax.discrete.belief": {"Spread": format1.Spread, "Unknowns": format1.Unknowns},
    "eivjax.discrete.lag": {"Backlog": format1.Backlog},
    "eivjax.discrete.smoother": {"BackErrors": format1.BackErrors, "BackGains": format1.BackGains},
    "eivjax.discrete.stages": {"Signals": format1.Signals},
    "eivjax.discrete.unknowns": {"Link": format1.Link},
    "eivjax.learning.summary": {"Text": Text},
    "eivjax.learning.verdict": {"Flat": Flat, "Verdict": Verdict},
    "eivjax.model.records": {"Labels": Labels},
    "eivjax.numerics.basis": {"Basis": format1.Basis},
}
_KIND_OF = {part: kind for kind, part in _PARTS.items()}


def restore(kind: str, fields: dict) -> object:
    """Rebuild what was stored. Fields that a class has gained since are None, or their default."""
    if format2.is_earlier_form(kind, fields):
        return format2.translated(kind, fields)
    if kind in _PARTS:
        return _PARTS[kind](**fields)
    if kind == "Rivals":  # An earlier search for outliers: the filter stays robust, and seeks anew.
        return RobustState.unchecked()
    if kind != "array":
        return KINDS[kind].unchecked(**fields)
    values = fields["values"]
    if jax.dtypes.canonicalize_dtype(values.dtype) != values.dtype:
        return values  # It keeps its digits in NumPy, and a call that rounds them says so.
    return weakly_typed(values) if fields["weak"] else jax.device_put(values)


def reduce(struct: Struct) -> tuple[Callable, tuple]:
    """What `pickle` stores of one of the public types."""
    return _Stored(type(struct).__name__, vars(struct)).__reduce__()


class _Stored:
    """A stand-in that is pickled as a call of `restore`."""

    def __init__(self, kind: str, fields: dict) -> None:
        self.kind, self.fields = kind, fields

    def __reduce__(self) -> tuple[Callable, tuple]:
        return restore, (self.kind, {name: _stand_in(value) for name, value in self.fields.items()})


def _stand_in(value: object) -> object:
    if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
        return _Stored("array", {"values": np.asarray(value), "weak": value.weak_type})
    if isinstance(value, tuple) and type(value) in _KIND_OF:
        return _Stored(_KIND_OF[type(value)], value._asdict())  # type: ignore[attr-defined]
    return tuple(map(_stand_in, value)) if type(value) is tuple else value


for _module, _classes in _MOVED.items():
    vars(sys.modules.setdefault(_module, types.ModuleType(_module))).update(_classes)
for _kind, _part in _PARTS.items():
    jax.export.register_namedtuple_serialization(_part, serialized_name=f"eivjax.{_kind}")
