"""Score rows against another matrix B, and tell which of them lie outside B's row space."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxsketch._core.precision import dot, power_of_two_scale
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.lost_rank import default_rtol
from jaxsketch._linalg.passes import Factor, transformed
from jaxsketch._linalg.rows import map_blocks
from jaxsketch._linalg.whitening import Whitening, whiten

# Along a direction that whitening treats as null, B's norm is at most this many times the rank
# cutoff.
_NULL_MARGIN = 2


class RowSpace(NamedTuple):
    """B's whitening, and whether its rank cutoff dropped the direction of some of B's own rows."""

    white: Whitening
    truncated: Bool[Array, ""]


def row_space(B: Matrix, weights: Factor = None) -> RowSpace:
    """The row space of √weights·B. It is a constant to differentiation."""
    white = whiten(B, weights)
    row_scale = None if weights is None else jnp.sqrt(weights)
    own = scores_against(RowSpace(white, jnp.bool_(False)), B, row_scale)
    return RowSpace(white, jnp.isinf(own).any())


def scores_against(space: RowSpace, A: Matrix, row_scale: Factor = None) -> Float[Array, " n"]:
    """aᵢᵀ(BᵀB)⁺aᵢ, or inf outside B's row space, or NaN for a row that is not finite.

    A row inside is cᵀB with ‖c‖² equal to its score, so rounding gives it a null part of at most
    ‖c‖ rank cutoffs. That test does not depend on the row's length. If B's own rows fail it, ‖c‖
    counts as at least 1, which they all pass. The result is a constant to differentiation.
    """

    def score(
        space: RowSpace, transform: Array, empty: Array, block: Array, scale: Factor
    ) -> Array:
        white = space.white
        rows = transformed(block, scale, white.column_scale, None)
        largest = jnp.abs(rows).max(axis=1)
        unit = power_of_two_scale(largest)
        squares = jnp.square(dot(rows * unit[:, None], transform))
        inside = jnp.where(white.kept, squares, 0).sum(axis=1)
        beyond = jnp.where(white.kept, 0, squares).sum(axis=1)
        allowed = _NULL_MARGIN**2 * jnp.maximum(inside, jnp.where(space.truncated, unit**2, 0))
        outside = (beyond > allowed) | (empty & (rows != 0)).any(axis=1) | jnp.isinf(largest)
        scores = jnp.where(outside, jnp.inf, jnp.square(jnp.sqrt(inside) / unit))
        return jnp.where(white.valid & jnp.isfinite(block).all(axis=1), scores, jnp.nan)

    scorer = Partial(score, space, full_transform(space.white), empty_columns(space.white))
    return map_blocks(frozen(A), scorer, frozen(row_scale))


def full_transform(white: Whitening) -> Float[Array, "d d"]:
    """The whitening, with each null direction treated as a singular value at the rank cutoff."""
    d, dtype = len(white.factor), white.factor.dtype
    # The longest row of the factor stands for the largest singular value.
    leading = jnp.maximum(jnp.linalg.norm(white.of_unit_columns, axis=1).max(), 1)
    return white.transform + white.null_space / (default_rtol(d, dtype) * leading)


def empty_columns(white: Whitening) -> Bool[Array, " d"]:
    """Which columns of B are zero. They have no scale against which an entry could be small."""
    return _column_norms(white) < 0.25


def _column_norms(white: Whitening) -> Float[Array, " d"]:
    """At least ½ after `column_scale`, unless the column is zero."""
    return jnp.linalg.norm(white.factor, axis=0)
