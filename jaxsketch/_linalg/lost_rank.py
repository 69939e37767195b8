"""Tell directions that were dropped as redundant from those too weak for the precision."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from jaxsketch._core.lost_precision import LIMIT
from jaxsketch._core.precision import dot
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.passes import Factor
from jaxsketch._linalg.rows import fold_blocks
from jaxsketch._linalg.sparse import SparseMatrix
from jaxsketch._linalg.sparse_kernels import run_sparse_kernel

# Rounding leaves a row a relative part of up to 2κ times the rank cutoff in the null space. Above
# this multiple of κ·cutoff, the part is real.
_STRAY_CUTOFFS = 8
_INVOLVED = 0.01  # A column's least share in the null space, if it is part of a dependency.


def default_rtol(d: int, dtype: DTypeLike) -> float:
    """A generous allowance for rounding, which moves unit columns' singular values by √d·ε."""
    return 4 * d**0.5 * float(jnp.finfo(dtype).eps)


def mixed_rounding(d: int, dtype: DTypeLike) -> float:
    """`rounding_level` for a sketch, in which each entry may be a long sum."""
    return 2 * default_rtol(d, dtype)


def rounding_level(d: int, dtype: DTypeLike) -> float:
    """The rank cutoff: the most that rounding leaves of a dependency among d unit columns."""
    return (2 + d**0.5) * float(jnp.finfo(dtype).eps)


def least_rtol(dtype: DTypeLike) -> float:
    """The lowest rank cutoff, whatever the caller asks for."""
    return 2 * float(jnp.finfo(dtype).eps)


def above_cutoff(sizes: Array, rtol: Array | float) -> tuple[Array, Array]:
    """Which descending singular values count, and the condition number among them."""
    kept = sizes > jnp.maximum(rtol, least_rtol(sizes.dtype)) * sizes[0]
    return kept, jnp.nan_to_num(sizes[0] / jnp.where(kept, sizes, sizes[0]).min(), nan=1)


def loses_digits(condition: Array) -> Array:
    """Whether an error of κ·ε is too much. If not, a wide gap lies below the kept directions."""
    return condition * np.finfo(condition.dtype).eps > LIMIT


def contradicts_null_space(
    A: Matrix, row_scale: Factor, column_scale: Array, null_space: Array, condition: Array
) -> Array:
    """Whether A shows that a whitening dropped a real direction. It takes one pass of O(nd).

    An exact dependency holds in each row on its own, however short or light, whereas a Gram matrix
    sees only the heavy rows. Nor does it see a column's variation beside a large offset.
    """
    d = A.shape[1]
    # Probe with an irregular combination of the null vectors, so that none of them cancels.
    probe = dot(null_space, jnp.asarray(1.5 + np.sin(np.arange(d) ** 2.0 + 1) / 2, A.dtype))
    found = _extremes(A, row_scale, column_scale, probe / jnp.linalg.norm(probe))
    involved = jnp.square(null_space).sum(axis=1) > _INVOLVED**2
    return strays(found[0], d, condition) | (involved & _swamped_columns(found)).any()


def _swamped_columns(extremes: Array) -> Array:
    d, eps = len(extremes) // 2, np.finfo(extremes.dtype).eps
    highest, negated_lowest = extremes[1 : d + 1], extremes[d + 1 :]
    spread, size = highest + negated_lowest, abs(highest)
    # A constant column, such as a sum of proportions, varies only by rounding. Large counts or
    # timestamps may vary as little, but by whole units, and that is real.
    varies = spread > default_rtol(d, extremes.dtype) * size
    return (varies | ((size * eps > LIMIT) & (spread > 0.5))) & (spread * LIMIT < eps * size)


def strays(squared_cosine: Array, d: int, condition: Array) -> Array:
    """Whether a row at this angle to a null space has more in it than rounding would leave."""
    allowed = _STRAY_CUTOFFS * default_rtol(d, condition.dtype) * condition
    # Centring leaves rows near the origin with the rounding of longer ones, so allow √ε too.
    return (squared_cosine > allowed**2) & (squared_cosine > np.finfo(condition.dtype).eps / 4)


def _extremes(A: Matrix, *operands: Factor) -> Array:
    """The largest of: the squared cosines with the probe, each column, and its negative."""
    if isinstance(A, SparseMatrix):
        shape = (2 * A.shape[1] + 1,)
        return run_sparse_kernel("sparse_extremes", _extremes_by_blocks, A, operands, shape)
    return _extremes_by_blocks(A, *operands)


def _extremes_by_blocks(A: Matrix, row_scale: Factor, column_scale: Factor, probe: Factor) -> Array:
    lowest = jnp.full(A.shape[1], -jnp.inf, A.dtype)
    start, step = (jnp.zeros((), A.dtype), lowest, lowest), Partial(_widen, column_scale, probe)
    return jnp.hstack(fold_blocks(A, step, start, row_scale, merge="max"))


def _widen(column_scale: Array, probe: Array, carry: tuple, block: Array, scale: Factor) -> tuple:
    counted = True if scale is None else scale[:, None] != 0
    rows = jnp.where(counted, block, 0) * column_scale
    rows /= jnp.maximum(jnp.abs(rows).max(axis=1, keepdims=True), jnp.finfo(rows.dtype).tiny)
    lengths = jnp.maximum(jnp.square(rows).sum(axis=1), 1)
    found = (
        (jnp.square((rows * probe).sum(axis=1)) / lengths).max(),
        jnp.where(counted, block, -jnp.inf).max(axis=0),
        jnp.where(counted, -block, -jnp.inf).max(axis=0),
    )
    return tuple(map(jnp.maximum, carry, found))
