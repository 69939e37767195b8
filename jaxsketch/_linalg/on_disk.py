"""A matrix that stays in its file, and visits the device one block of rows at a time."""

import dataclasses
import inspect
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsketch._core.arrays import as_real
from jaxsketch._core.checks import is_traced, nan_unless
from jaxsketch._core.precision import compensated_add
from jaxsketch._core.progress import progress_bar
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.host_rows import host_blocks, host_rows
from jaxsketch._linalg.passes import Factor, gram, squared_row_norms
from jaxsketch._linalg.rows import Aligned, Carry, fold_blocks, map_blocks, take_rows

# Small enough that the allocator reuses a block's memory, where a larger one gets fresh pages.
READ_ENTRIES = 2**21
_BLOCKS_HELD = 4

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True, eq=False)
class DiskMatrix:
    """Python drives its passes. It is no pytree, so it cannot enter compiled code by mistake."""

    source: Any
    dtype: np.dtype
    name: str
    progress: bool

    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.source.shape[0]), int(self.source.shape[1])


def is_on_disk(X: Any) -> bool:
    """Whether X is a memory map, or a foreign array that is read by slicing, such as h5py's."""
    if isinstance(X, np.ndarray):
        # A copy of a memory map keeps the type but has no place in a file.
        return isinstance(X, np.memmap) and X.offset is not None
    sliceable = hasattr(X, "__getitem__") and hasattr(X, "shape")
    return sliceable and isinstance(getattr(X, "dtype", None), np.dtype)


def fits_a_few_reads(X: Any) -> bool:
    """Whether loading X whole takes no more memory than streaming it."""
    return math.prod(X.shape) <= _BLOCKS_HELD * READ_ENTRIES


def compiled_for(A: Matrix, jitted: Any) -> Callable[..., Any]:
    """`jitted`, or the Python function inside it if A has to be read by the host."""

    def directly(*arguments: Any) -> Any:
        assert isinstance(A, DiskMatrix)
        _require_direct_call(A, arguments)
        return inspect.unwrap(jitted)(*arguments)

    return directly if isinstance(A, DiskMatrix) else jitted


def control_flow_for(A: Matrix) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`lax.cond` and `lax.while_loop`, or Python's own around passes that the host drives."""

    def cond(condition: Any, if_true: Callable[[], Value], if_false: Callable[[], Value]) -> Value:
        return if_true() if condition else if_false()

    def while_loop(going: Callable[[Value], Any], body: Callable, state: Value) -> Value:
        while going(state):
            state = body(state)
        return state

    return (cond, while_loop) if isinstance(A, DiskMatrix) else (lax.cond, lax.while_loop)


@fold_blocks.register
def _fold_blocks(
    A: DiskMatrix, step: Callable[..., Carry], zero: Carry, *aligned: Aligned, merge: str = "sum"
) -> Carry:
    visit = jax.jit(lambda carry, block, *parts: fold_blocks(block, step, carry, *parts))
    return _fold_reads(A, visit, zero, aligned)


@map_blocks.register
def _map_blocks(A: DiskMatrix, function: Callable[..., jax.Array], *aligned: Aligned) -> jax.Array:
    visit = jax.jit(lambda block, *parts: map_blocks(block, function, *parts))
    return _map_reads(A, visit, aligned)


@take_rows.register
def _take_rows(A: DiskMatrix, indices: jax.Array) -> jax.Array:
    wanted = np.asarray(indices)
    inside = (wanted >= 0) & (wanted < A.shape[0])
    rows = as_real(host_rows(A.source, np.where(inside, wanted, 0)), A.name)
    _require_direct_call(A, rows)
    return nan_unless(inside[:, None], rows)


# These two have their own jitted steps, which compile once for each shape. The general versions
# build closures, which would compile on every call.
@gram.register
def _gram(A: DiskMatrix, row_scale: Factor, column_scale: Factor, transform: Factor) -> jax.Array:
    def visit(carry: tuple, block: jax.Array, scale: Factor) -> tuple:
        return _add_gram(carry, block, scale, column_scale, transform)

    width = A.shape[1] if transform is None else transform.shape[1]
    zero = jnp.zeros((width, width), A.dtype)
    return _fold_reads(A, visit, (zero, zero), (row_scale,))[0]


@squared_row_norms.register
def _squared_row_norms(
    A: DiskMatrix, row_scale: Factor, column_scale: Factor, transform: Factor
) -> jax.Array:
    def visit(block: jax.Array, scale: Factor) -> jax.Array:
        return _norms(block, scale, column_scale, transform)

    return _map_reads(A, visit, (row_scale,))


@jax.jit
def _add_gram(carry: tuple[jax.Array, jax.Array], block: jax.Array, *factors: Factor) -> tuple:
    return compensated_add(*carry, gram(block, *factors))


@jax.jit
def _norms(block: jax.Array, *factors: Factor) -> jax.Array:
    return squared_row_norms(block, *factors)


def _fold_reads(A: DiskMatrix, visit: Callable[..., Carry], carry: Carry, aligned: tuple) -> Carry:
    for parts in _reads(A, aligned):
        # Waiting for the last block only here lets it be worked on while this one is read,
        # and keeps further blocks from piling up.
        carry = visit(jax.block_until_ready(carry), *parts)
        _require_direct_call(A, carry)
    return carry


def _map_reads(A: DiskMatrix, visit: Callable[..., jax.Array], aligned: tuple) -> jax.Array:
    def append(done: list[np.ndarray], *parts: Aligned) -> list:
        return [*done, visit(*parts)]

    return jnp.asarray(np.concatenate(_fold_reads(A, append, [], aligned)))


def _reads(A: DiskMatrix, aligned: tuple) -> Iterator[tuple]:
    n, d = A.shape
    aligned = jax.tree.map(np.asarray, aligned)
    with progress_bar(A.progress, n, "rows") as bar:
        for rows, block in host_blocks(A.source, max(1, READ_ENTRIES // d)):
            parts = jax.tree.map(operator.itemgetter(rows), aligned)
            yield as_real(block, A.name), *parts
            bar.update(len(block))


def _require_direct_call(A: DiskMatrix, values: object) -> None:
    if is_traced(values):
        raise TypeError(
            f"{A.name} is read from disk by Python, which cannot happen under jit, vmap or grad. "
            f"Make this call directly, or load the matrix with np.array({A.name})."
        )
