"""The base of every public type: an immutable pytree that prints compactly."""

import ast
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

_LARGEST_PRINTED_ARRAY = 9

KINDS: dict[str, type["Struct"]] = {}  # by the name that pickles and exported functions hold


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Struct:
    """Makes each subclass a frozen dataclass whose fields are its pytree children.

    JAX rebuilds pytrees around tracers, gradients and placeholders, none of which would pass a
    constructor's checks, so unflattening, like `unchecked`, skips them. The methods for
    `pickle` are in `eivjax.pickling`.
    """

    _static: ClassVar[tuple[str, ...]] = ()  # fields that belong to the structure, not the leaves

    def __init_subclass__(cls) -> None:
        generate_init = "__init__" not in cls.__dict__
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, init=generate_init)  # type: ignore[call-overload]
        names = [name for name in cls._field_names() if name not in cls._static]
        keys = [jax.tree_util.GetAttrKey(name) for name in names]
        in_order = [*names, *cls._static]

        def flatten(self: Struct) -> tuple[list, tuple]:
            fields = self.__dict__
            return [fields[name] for name in names], tuple(fields[name] for name in cls._static)

        def flatten_with_keys(self: Struct) -> tuple[list, tuple]:
            children, static = flatten(self)
            return list(zip(keys, children, strict=True)), static

        def unflatten(static: tuple, children: Iterable[object]) -> Struct:
            instance = object.__new__(cls)
            vars(instance).update(zip(in_order, (*children, *static), strict=True))
            return instance

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        if KINDS.setdefault(cls.__name__, cls) is cls:
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"eivjax.{cls.__name__}",
                serialize_auxdata=lambda static: repr(static).encode(),
                deserialize_auxdata=lambda text: ast.literal_eval(text.decode()),
            )

    @classmethod
    @functools.cache
    def _field_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    @classmethod
    def unchecked(cls, **fields: object) -> Self:
        """Build an instance with no conversion and no checks; fields left out are None."""
        instance = object.__new__(cls)
        instance._set(**dict.fromkeys(cls._field_names()) | fields)
        return instance

    @classmethod
    def _of_fields(cls, fields: dict) -> Self:
        """`unchecked` for a new dictionary of every field, in a fifth of the time."""
        instance = object.__new__(cls)
        object.__setattr__(instance, "__dict__", fields)
        return instance

    def _set(self, **fields: object) -> None:
        self.__dict__.update(fields)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, checked as a new instance would be."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __copy__(self) -> Self:
        return self.unchecked(**vars(self))

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in self._field_names()}
        parts = [f"{name}={_brief(value)}" for name, value in values.items() if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


def _brief(value: object) -> str:
    """Small arrays by value, large ones by type and shape, containers by name."""
    if isinstance(value, Struct | tuple):
        return f"{type(value).__name__}(...)"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    readable = not isinstance(value, jax.core.Tracer) and getattr(
        value, "is_fully_addressable", True
    )
    if not readable or not 0 < value.size <= _LARGEST_PRINTED_ARRAY:
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    text = np.array2string(
        np.asarray(value), separator=", ", formatter={"float_kind": "{:.4g}".format}
    )
    return " ".join(text.split())
