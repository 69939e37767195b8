"""Frozen dataclasses that are pytrees."""

import ast
import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, dataclass_transform

import jax

from jaxsketch._core.settings import standard_settings

_PACKAGE = "jaxsketch"


def static(**options: Any) -> Any:
    """Mark a field as part of the structure, such as a size. It must be hashable.

    In what users are given it must also be a Python literal, which `jax.export` can serialise.
    """
    return dataclasses.field(metadata={"static": True}, **options)


def is_own(kind: object) -> bool:
    """Whether the package defines this class or function. A user's may read data that changes."""
    return str(getattr(kind, "__module__", "")).partition(".")[0] == _PACKAGE


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Pytree:
    """Subclasses become frozen dataclasses and pytrees.

    JAX rebuilds them without `__init__`, so `__post_init__` may check and convert its fields.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(node: Pytree) -> tuple[list[object], tuple[object, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
            return list(children), tuple(getattr(node, name) for name in fixed)

        def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Pytree:
            node = object.__new__(cls)
            vars(node).update(zip(fixed + traced, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)  # type: ignore[arg-type]
        if is_own(cls):
            # A name is taken already when a notebook reloads the package.
            with contextlib.suppress(ValueError):
                jax.export.register_pytree_node_serialization(
                    cls,
                    serialized_name=f"{_PACKAGE}.{cls.__name__}",
                    serialize_auxdata=lambda structure: repr(structure).encode(),
                    deserialize_auxdata=lambda data: ast.literal_eval(data.decode()),
                )

    def _describe(self) -> str:
        """The printed form. It may assume that the fields hold what they were built with."""
        return self._list_fields()

    def _list_fields(self) -> str:
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(fields)})"

    @standard_settings
    def __repr__(self) -> str:
        try:
            return self._describe()
        except (TypeError, ValueError, AttributeError, IndexError):
            # `jax.tree.map` and `jax.eval_shape` put anything at all in place of the arrays.
            return self._list_fields()


def publish(module: str, exports: Iterable[object]) -> None:
    """Make each exported class name its public module, in signatures, errors and pickles."""
    for export in exports:
        if isinstance(export, type):
            # doctest runs a method's example only if the method names its class's module.
            for member in vars(export).values():
                if getattr(member, "__module__", None) == export.__module__:
                    member.__module__ = module
            export.__module__ = module
