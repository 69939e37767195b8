"""Inside `shard_map`, an array's type says over which mesh axes it varies."""

from typing import TypeVar

import jax
from jax import lax

Tree = TypeVar("Tree")


def varying_like(tree: Tree, *others: object) -> Tree:
    """`tree`, varying over every axis that one of the others does, as a loop's start must."""
    axes = frozenset().union(*map(_axes, jax.tree.leaves(others)))

    def cast(leaf: jax.Array) -> jax.Array:
        missing = tuple(axes - _axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _axes(leaf: object) -> frozenset:
    traced = isinstance(leaf, jax.core.Tracer)
    return jax.typeof(leaf).manual_axis_type.varying if traced else frozenset()
