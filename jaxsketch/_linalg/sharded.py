"""A matrix whose rows are spread over devices. Each works on its own, and sums are exchanged."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxsketch._core.checks import is_traced, nan_unless
from jaxsketch._core.pytree import Pytree, static
from jaxsketch._linalg.rows import (
    Aligned,
    Carry,
    as_partial,
    fold_blocks,
    map_blocks,
    matmul,
    take_rows,
    transposed_matmul,
)


class ShardedMatrix(Pytree):
    """`array`, with its rows split over the mesh axes `axes`."""

    array: jax.Array
    axes: tuple[str, ...] = static()

    ndim = 2

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype


def as_sharded(array: jax.Array) -> ShardedMatrix | jax.Array:
    """A `ShardedMatrix` if the rows of this matrix are split over devices, else the matrix."""
    axes = _row_axes(array)
    return ShardedMatrix(array, axes) if axes else replicated(array)


def replicated(array: jax.Array) -> jax.Array:
    """The array, free of explicit sharding, under which JAX refuses to sort, slice or gather."""
    explicit = any(jax.typeof(array).sharding.spec)
    return _typed_as(array, _sharding(array).mesh, ()) if explicit else array


def sharded_like(array: jax.Array, model: jax.Array) -> jax.Array:
    """The array with the explicit sharding of `model`, which `jnp.where` insists on."""
    explicit = any(jax.typeof(model).sharding.spec)
    return jax.sharding.reshard(array, _sharding(model)) if explicit else array


def _sharding(array: jax.Array) -> Any:
    return jax.typeof(array).sharding if is_traced(array) else array.sharding


def _row_axes(array: jax.Array) -> tuple[str, ...]:
    sharding = _sharding(array)
    if not isinstance(sharding, NamedSharding) or sharding.mesh.manual_axes:
        return ()
    mesh = sharding.mesh
    named = (sharding.spec[0] if len(sharding.spec) else None) or ()
    axes = [named] if isinstance(named, str) else list(named)
    # The members of a batch are spread over the Auto axes more often than each member's rows are.
    if is_traced(array) and mesh.auto_axes and not _is_batched(array):
        # A trace hides how Auto axes are used. Splitting the rows further than they are costs no
        # exchange, while splitting them less would gather them.
        for axis in mesh.auto_axes:
            if len(array) % math.prod(mesh.shape[name] for name in (*axes, axis)) == 0:
                axes.append(axis)
    return tuple(axes) if math.prod(mesh.shape[name] for name in axes) > 1 else ()


def _is_batched(array: jax.Array) -> bool:
    """Whether `vmap` maps it. A `jit` or a loop between that `vmap` and this call hides that."""
    seen = []
    probe = jax.custom_batching.custom_vmap(lambda x: x)

    @probe.def_vmap
    def _(size: int, mapped: list[bool], x: jax.Array) -> tuple[jax.Array, bool]:
        seen.append(mapped[0])
        return x, mapped[0]

    probe(lax.stop_gradient(array))
    return any(seen)


def _typed_as(array: jax.Array, mesh: Any, axes: tuple[str, ...]) -> jax.Array:
    """Rows split over the Explicit ones among `axes`. The compiler sees to the Auto ones."""
    if AxisType.Explicit not in mesh.axis_types:
        return array
    explicit = tuple(axis for axis in axes if axis in mesh.explicit_axes)
    spec = PartitionSpec(explicit) if explicit else PartitionSpec()
    return jax.sharding.reshard(array, NamedSharding(mesh, spec))


def _on_each_device(
    A: ShardedMatrix, function: Callable[..., Any], shared: PyTree, aligned: tuple, merge: str
) -> Any:
    """`function(shared, own_rows, *own_aligned)`, merged by "sum", "max" or "stack"."""
    mesh = _sharding(A.array).mesh
    if mesh.manual_axes:  # Inside the trials' own shard_map, each device has it all.
        return function(shared, A.array, *aligned)

    def run(shared: PyTree, parts: tuple) -> Any:
        result = function(shared, *parts)
        if merge == "max":
            return lax.pmax(lax.stop_gradient(result), A.axes)
        return lax.psum(result, A.axes) if merge == "sum" else result

    whole, by_rows = PartitionSpec(), PartitionSpec(A.axes)
    parts = jax.tree.map(lambda x: _typed_as(x, mesh, A.axes), (A.array, *aligned))
    return jax.shard_map(
        run,
        mesh=mesh,
        in_specs=(whole, by_rows),
        out_specs=by_rows if merge == "stack" else whole,
        check_vma=False,
    )(shared, parts)


@fold_blocks.register
def _fold_blocks(
    A: ShardedMatrix, step: Callable[..., Carry], zero: Carry, *aligned: Aligned, merge: str = "sum"
) -> Carry:
    def fold(shared: tuple, own: jax.Array, *parts: Aligned) -> Any:
        return fold_blocks(own, *shared, *parts)

    return _on_each_device(A, fold, (as_partial(step), zero), aligned, merge)


@map_blocks.register
def _map_blocks(
    A: ShardedMatrix, function: Callable[..., jax.Array], *aligned: Aligned
) -> jax.Array:
    def apply(function: Callable[..., jax.Array], own: jax.Array, *parts: Aligned) -> jax.Array:
        return map_blocks(own, function, *parts)

    return _on_each_device(A, apply, as_partial(function), aligned, "stack")


@take_rows.register
def _take_rows(A: ShardedMatrix, indices: jax.Array) -> jax.Array:
    def take(indices: jax.Array, own: jax.Array) -> jax.Array:
        if len(own) < A.shape[0]:
            indices -= lax.axis_index(A.axes) * len(own)
        return own.at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    if not set(A.axes) & set(_sharding(A.array).mesh.explicit_axes) and is_traced(A):
        # Only the compiler knows whether it is the rows that are spread, or a batch of indices.
        return take_rows(A.array, indices)
    inside = (indices >= 0) & (indices < A.shape[0])
    return nan_unless(inside[..., None], _on_each_device(A, take, indices, (), "sum"))


@matmul.register
def _matmul(A: ShardedMatrix, X: jax.Array) -> jax.Array:
    return _on_each_device(A, lambda X, own: matmul(own, X), X, (), "stack")


@transposed_matmul.register
def _transposed_matmul(A: ShardedMatrix, Y: jax.Array) -> jax.Array:
    return _on_each_device(A, lambda _, own, part: transposed_matmul(own, part), None, (Y,), "sum")
