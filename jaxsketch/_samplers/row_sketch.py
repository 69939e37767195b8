"""The sketch of every row sampler: chosen rows, each with a weight."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.arrays import as_vector
from jaxsketch._core.checks import as_size, is_traced, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import power_of_two_scale
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, Numbers
from jaxsketch._linalg.implicit import ImplicitMatrix
from jaxsketch._linalg.row_numbers import (
    as_row_indices,
    as_row_shape,
    ravelled,
    unravelled,
)
from jaxsketch._linalg.rows import take_rows
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.row_grams import gathered_gram
from jaxsketch._samplers.sketch import Sketch


class RowSketch(Sketch):
    """Weighted rows: row j of S·X is `weights[j] * X[indices[j]]`.

    Cost: S @ X takes O(kd) for X of d columns, whatever n is.

    Attributes:
        indices: The k row numbers, which may repeat. If rows are named along N axes, as those of an
            `ImplicitMatrix` are, they are k×N.
        weights: Their weights. An unused slot has weight 0.
        n: The number of rows to choose from. With k×N indices, pass the N lengths of the axes, such
            as `A.row_shape`. It becomes their product.
        overflow: Whether more rows were drawn than the slots could hold. The weights are then
            NaN, and using the sketch raises an error, or gives NaN under a trace.

    Example:
        >>> S = js.RowSketch(indices=[2, 0], weights=[1.0, 0.5], n=3)
        >>> S @ jnp.array([10.0, 20.0, 30.0])
        Array([30.,  5.], dtype=float32)
    """

    indices: Int[Array, "k *axes"]
    weights: Float[Array, " k"]
    n: int = static()
    overflow: Bool[Array, ""] | bool = False
    _axes: tuple[int, ...] | None = static(default=None)

    if TYPE_CHECKING:

        def __init__(
            self,
            indices: ArrayLike,
            weights: ArrayLike,
            n: int | tuple[int, ...],
            overflow: Array | bool = False,
        ) -> None: ...

    @standard_settings
    def __post_init__(self) -> None:
        axes = as_row_shape(self.n, "n") if isinstance(self.n, tuple | list) else self._axes
        n = as_size(self.n, "n") if axes is None else math.prod(axes)
        indices = jnp.asarray(self.indices) if is_traced(self.indices) else np.asarray(self.indices)
        indices, in_range = _checked_indices(indices, n, axes)
        weights = as_vector(self.weights, "weights", len(indices))
        if jnp.ndim(self.overflow) != 0:
            raise ValueError(
                f"overflow must be one flag, got shape {jnp.shape(self.overflow)}. Pass a bool."
            )
        if not is_traced(weights, self.overflow):
            require(
                np.isfinite(weights) | np.asarray(self.overflow, bool),
                "weights contains NaN or inf. Give an unused slot the weight 0.",
            )
        # Mark a bad index or an overflow by NaN weights, which any use of the sketch will show.
        if is_traced(in_range, self.overflow) or self.overflow:
            weights = nan_unless(in_range & jnp.logical_not(self.overflow), weights)
        vars(self).update(indices=jnp.asarray(indices), weights=weights, n=n, _axes=axes)

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[-1], self.n

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The lengths of the axes that name a row. For plain row numbers it is (n,)."""
        return self._axes or (self.n,)

    @property
    def dtype(self) -> np.dtype:
        return self.weights.dtype

    @standard_settings
    def merged(self) -> "RowSketch":
        """The sketch with each row in one slot, at weight √Σw², so that SᵀS is unchanged.

        The shape stays: the rows come first, in ascending order, and then the unused slots.
        Cost: O(k log k).

        Example:
            >>> S = js.RowSketch(indices=[2, 0, 2], weights=[3.0, 1.0, 4.0], n=3).merged()
            >>> S.indices[:2], S.weights
            (Array([0, 2], dtype=int32), Array([1., 5., 0.], dtype=float32))
        """
        return _merged(self)

    def _require_complete(self) -> None:
        if not is_traced(self.overflow):
            require(
                np.logical_not(self.overflow),
                f"S overflowed: more rows were drawn than its {self.shape[0]} slots hold, so it "
                "would give a biased answer. Draw again with another key.",
            )

    def _apply(self, X: Matrix) -> Array:
        return self._column_of_weights(X.dtype) * take_rows(X, self._indices_in(X))

    def _gram(self, C: Matrix, part: GramPart) -> Array:
        if not part.whole:
            return super()._gram(C, part)
        return gathered_gram(C, self._indices_in(C), self.weights)

    def _apply_transposed(self, Y: Array) -> Array:
        zeros = jnp.zeros((self.n, Y.shape[1]), Y.dtype)
        return zeros.at[self._indices_in(zeros)].add(self._column_of_weights(Y.dtype) * Y)

    def _indices_in(self, X: Matrix) -> Array:
        """The rows under the names that X has for them. An implicit matrix takes numbers too."""
        if self._axes is None or (isinstance(X, ImplicitMatrix) and X.row_shape == self._axes):
            return self.indices
        if isinstance(X, ImplicitMatrix):
            raise ValueError(
                f"The sketch names rows along axes of lengths {self._axes}, but the matrix has the "
                f"row_shape {X.row_shape}. Build the sampler for this matrix."
            )
        return ravelled(self.indices, self._axes)

    def _named_as_in(self, A: Matrix) -> "RowSketch":
        """The same sketch, with k×N indices if A is implicit, and else with row numbers."""
        indices = self._indices_in(A)
        if not isinstance(A, ImplicitMatrix):
            return RowSketch(indices, self.weights, self.n, self.overflow) if self._axes else self
        if self._axes:
            return self
        return RowSketch(unravelled(indices, A.row_shape), self.weights, A.row_shape, self.overflow)

    def _column_of_weights(self, dtype: np.dtype) -> Array:
        if self.weights.ndim != 1:
            raise ValueError(
                f"S is a batch of sketches of shape {self.weights.shape[:-1]}. "
                "Apply it under jax.vmap."
            )
        return self.weights.astype(dtype)[:, None]


def _checked_indices(indices: Numbers, n: int, axes: tuple[int, ...] | None) -> tuple[Array, Array]:
    """32-bit indices, and which of them are in range. The others raise, or become 0 if traced."""
    trailing = () if axes is None else (len(axes),)
    if indices.ndim == 0 or indices.shape[1:] != trailing or indices.dtype.kind not in "iu":
        wanted = "a vector of" if axes is None else f"k×{len(axes)}"
        raise TypeError(
            f"indices must be {wanted} integers, got {indices.dtype} of shape {indices.shape}. "
            "Pass row numbers, not a mask. For k×N indices, pass the N lengths of the axes as n."
        )
    table, in_range = as_row_indices(indices[:, None] if axes is None else indices, axes or (n,))
    span = " × ".join(f"[0, {length})" for length in axes or (n,))
    require(in_range, f"indices must lie in {span}. Count rows from 0, and check n.")
    return table.reshape(indices.shape), in_range


def unchecked_sketch(
    indices: Array, weights: Array, n: int | tuple[int, ...], overflow: Array | bool = False
) -> RowSketch:
    """A sketch that the package drew: 32-bit rows in range, and NaN weights if it overflowed."""
    S, axes = object.__new__(RowSketch), n if isinstance(n, tuple) else None
    height = n if axes is None else math.prod(axes)
    vars(S).update(indices=indices, weights=weights, n=height, overflow=overflow, _axes=axes)
    return S


def padded_sketch(
    indices: Array,
    weights: Array,
    used: Array,
    n: int | tuple[int, ...],
    overflow: Array | bool = False,
) -> RowSketch:
    """A row sketch whose unused slots repeat slot 0 at weight 0, so that no further row is read."""
    indices = jnp.where(used, indices.T, jnp.where(used[0], indices[:1].T, 0)).T
    # NaN stands for bad scores, and must survive even if no slot is used.
    weights = jnp.where(used | jnp.isnan(weights), weights, 0)
    return unchecked_sketch(indices, nan_unless(jnp.logical_not(overflow), weights), n, overflow)


@lean_jit
def _merged(S: RowSketch) -> RowSketch:
    k, axes = S.shape[0], S._axes
    beyond = np.array(S.n if axes is None else axes, np.int32)
    weights = S._column_of_weights(S.dtype)[:, 0]
    labels = jnp.where(weights == 0, beyond[..., None], S.indices.T).T
    rows, slot = jnp.unique(labels, return_inverse=True, axis=0, size=k, fill_value=beyond)
    slot = slot.ravel()
    scale = power_of_two_scale(
        jax.ops.segment_max(jnp.abs(jax.lax.stop_gradient(weights)), slot, k)
    )
    used = (rows < beyond).reshape(k, -1)[:, 0]
    squares = jax.ops.segment_sum(jnp.square(weights * scale[slot]), slot, k)
    weights = jnp.sqrt(jnp.where(used, squares, 1)) / scale
    return padded_sketch(rows, weights, used, axes or S.n, S.overflow)
