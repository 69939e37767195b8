"""Row samplers whose size is a run-time value, so that one program draws at every size."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsketch._core.settings import standard_settings
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._native.primitive import run_operation
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._samplers.row_sketch import RowSketch, unchecked_sketch
from jaxsketch._samplers.threefry import draws_by_position

Size = Int[Array, ""] | np.int32


class RowSampler(Sampler):
    """A subclass has a static `k`, supplies `_draw`, and sizes its arrays by n or by `room_for`."""

    def draw(self, key: PRNGKeyArray) -> RowSketch:
        return self._draw(key, np.int32(self.shape[0]))

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        """A draw of size k, for which the arrays were prepared, in the slots of `self.k` rows."""
        raise NotImplementedError

    def _resized(self, k: int) -> Self:
        """The same arrays under another static size."""
        return dataclasses.replace(self, k=k)  # type: ignore[call-arg, type-var]

    def _padded(self, size: int) -> Sampler:
        if not draws_by_position():
            return self
        return _Padded(self._resized(size), np.int32(self.shape[0]))


class _Padded(Sampler):
    roomy: RowSampler
    k: Size

    @property
    def shape(self) -> tuple[int, int]:
        return self.roomy.shape

    def draw(self, key: PRNGKeyArray) -> RowSketch:
        return self.roomy._draw(key, self.k)


def room_for(count: int, n: int) -> int:
    """The length of a list of at most `count` of the n rows. Most counts get the same one."""
    room = 2**12
    while room < count:
        room *= 16
    return min(room, n + 1)


def draw_rows(
    kernel: str,
    definition: Callable[..., RowSketch],
    key: PRNGKeyArray,
    chances: Array | None,
    *operands: ArrayLike | None,
    shape: tuple[int, int],
    overflows: bool = False,
    **options: Any,
) -> RowSketch:
    """`definition(key, chances, *operands, shape=shape, **options)`, as one operation.

    The sketch is a constant to differentiation. With no chances, its weights are default floats.
    """
    slots, n = shape
    dtype: DTypeLike = jnp.result_type(float) if chances is None else chances.dtype
    like = [ShapeDtypeStruct((slots,), np.int32), ShapeDtypeStruct((slots,), dtype)]
    like += [ShapeDtypeStruct((), bool)] * overflows
    arrays = frozen([chances, jax.random.key_data(key), *operands])
    options |= {"draw": definition, "shape": shape, "count": len(like)}
    if draws_by_position():
        indices, weights, *overflow = run_operation(kernel, _as_arrays, arrays, like, **options)
    else:
        indices, weights, *overflow = _as_arrays(*arrays, **options)
    return unchecked_sketch(indices, weights, n, *overflow)


@standard_settings
def _as_arrays(chances: Any, key_data: Any, *operands: Any, **options: Any) -> list[Any]:
    draw, count = options.pop("draw"), options.pop("count")
    S = draw(jax.random.wrap_key_data(key_data, impl="threefry2x32"), chances, *operands, **options)
    return [S.indices, S.weights, S.overflow][:count]
