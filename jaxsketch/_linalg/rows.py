"""The few ways in which the package reads a tall matrix.

Each function here serves a dense JAX array, and dispatches on the type of `A`. Another kind of
matrix is a pytree with `shape`, `ndim` and `dtype` that registers `fold_blocks`, `map_blocks` and
`take_rows`, and any of the products that it can do faster.

A function that is run on blocks takes the arrays it needs through `jax.tree_util.Partial`, not a
closure: on a sharded matrix it runs inside `shard_map`, which cannot close over them.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxsketch._core.precision import compensated_add, cross, dot
from jaxsketch._core.types import Matrix
from jaxsketch._native.varying import varying_like

Carry = TypeVar("Carry")
# One entry for each row of a matrix, in one array or several.
Aligned: TypeAlias = jax.Array | tuple | None
Merge: TypeAlias = Literal["sum", "max"]

_CPU_BLOCK_ENTRIES = 2**17  # Stays in cache between the steps that use it.
_ACCELERATOR_BLOCK_ENTRIES = 2**24


def block_rows(width: int) -> int:
    """The number of rows in a block of this width."""
    on_cpu = jax.default_backend() == "cpu"
    entries = _CPU_BLOCK_ENTRIES if on_cpu else _ACCELERATOR_BLOCK_ENTRIES
    return max(entries // width, min(2 * width, 4096))


@singledispatch
def fold_blocks(
    A: Matrix,
    step: Callable[..., Carry],
    zero: Carry,
    *aligned: Aligned,
    merge: Merge = "sum",
) -> Carry:
    """Run `carry = step(carry, block, *aligned_blocks)` over dense blocks of A's rows.

    `aligned` holds arrays with one entry for each row, or None. Parts of A may be folded apart,
    each from `zero`, and `merge` says how their carries combine.
    """
    return fold_slices(step, zero, block_rows(A.shape[1]), A, *aligned)


@singledispatch
def map_blocks(A: Matrix, function: Callable[..., jax.Array], *aligned: Aligned) -> jax.Array:
    """Stack `function(block, *aligned_blocks)`, which must treat each row on its own."""
    return map_slices(function, block_rows(A.shape[1]), A, *aligned)


@singledispatch
def take_rows(A: Matrix, indices: jax.Array) -> jax.Array:
    """The dense rows `A[indices]`. An index out of range gives NaN, never a neighbouring row."""
    return (
        jnp.asarray(A).at[indices].get(mode="fill", fill_value=jnp.nan, wrap_negative_indices=False)
    )


@singledispatch
def matmul(A: Matrix, X: jax.Array) -> jax.Array:
    """`A @ X`, for a vector or a matrix X."""
    return dot(A, X) if isinstance(A, jax.Array) else map_blocks(A, Partial(dot, right=X))


@singledispatch
def transposed_matmul(A: Matrix, Y: jax.Array) -> jax.Array:
    """`A.T @ Y`, for a vector or a matrix Y."""
    if isinstance(A, jax.Array):
        return cross(A, Y)

    def add(carry: tuple[jax.Array, jax.Array], block: jax.Array, part: jax.Array) -> tuple:
        return compensated_add(*carry, cross(block, part))

    zero = jnp.zeros((A.shape[1], *Y.shape[1:]), jnp.result_type(A.dtype, Y.dtype))
    return fold_blocks(A, add, (zero, zero), Y)[0]


def as_partial(function: Callable[..., Any]) -> Partial:
    """The function as a pytree, whose leaves are the arrays that it was given beforehand."""
    return function if isinstance(function, Partial) else Partial(function)


def fold_slices(step: Callable[..., Carry], zero: Carry, size: int, *arrays: PyTree) -> Carry:
    """Run `carry = step(carry, *slices)` over slices of `size` rows of equally long arrays."""
    return _over_slices(lambda carry, _, *slices: step(carry, *slices), zero, size, arrays)


def map_slices(function: Callable[..., jax.Array], size: int, *arrays: PyTree) -> jax.Array:
    """Stack `function(*slices)` over slices of `size` rows of equally long arrays."""

    def write(out: jax.Array, start: jax.Array | int, *slices: Aligned) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(out, function(*slices), start, 0)

    if arrays[0].shape[0] <= size:
        return function(*arrays)
    like = jax.eval_shape(function, *arrays)
    return _over_slices(write, jnp.zeros(like.shape, like.dtype), size, arrays)


def _over_slices(step: Callable[..., Carry], carry: Carry, size: int, arrays: tuple) -> Carry:
    whole, rest = divmod(arrays[0].shape[0], size)

    def visit(carry: Carry, start: jax.Array | int, count: int) -> Carry:
        cut = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, count), arrays)
        return step(carry, start, *cut)

    if whole:
        carry = varying_like(carry, arrays)
        carry = lax.fori_loop(0, whole, lambda i, carry: visit(carry, i * size, size), carry)
    return visit(carry, whole * size, rest) if rest else carry
