"""Leverage scores of one matrix, measured against another."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_columns
from jaxsketch._core.lost_precision import warn_if_imprecise, warns_once
from jaxsketch._core.precision import row_products
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._estimates.row_space import row_space, scores_against
from jaxsketch._linalg.derivatives import with_derivatives_of
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.moving_frame import MovingFrame
from jaxsketch._linalg.rows import matmul


@standard_settings
@warns_once
def generalized_leverage_scores(A: MatrixLike, B: MatrixLike) -> Float[Array, " n"]:
    """The score of each row of A against B: aᵢᵀ(BᵀB)⁺aᵢ, or +∞ outside B's row space.

    If AᵀA/λ ⪯ BᵀB ⪯ AᵀA, they lie between A's own scores τᵢ and λτᵢ. They are not capped at 1.
    B's rank is decided as in `leverage_scores`. A row is outside when it leaves the row space by
    more than rounding explains, however short it is, or has an entry where B's column is zero.
    Finite scores are differentiable in A and B, along changes that keep B's rank and keep the row
    inside. An infinite score has derivative 0.
    Cost: O((n + m)d²) for A of n rows and B of m.

    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Example:
        >>> js.generalized_leverage_scores([[1, 0], [4, 0], [0, 1e-9]], [[2, 0]])
        Array([0.25, 4.  ,  inf], dtype=float32)
    """
    require_same_columns(A=A, B=B)
    A, B = as_matrix(A), as_matrix(B, "B")
    if A.shape[1] != B.shape[1]:
        raise ValueError(
            f"B must have the {A.shape[1]} columns of A, got shape {B.shape}. "
            "Pass rows or a sketch of A, such as S @ A."
        )
    scores, valid_A, valid_B, imprecise = _generalized(A, B)
    require_finite(valid_B, "B", B=B)
    require_finite(valid_A, A=A)
    cause = "the columns of B are too nearly dependent, or its rows too unequal in size"
    warn_if_imprecise(imprecise, B.dtype, cause)
    return scores


@jit
def _generalized(A: Matrix, B: Matrix) -> tuple[Array, Array, Array, Array]:
    space = row_space(B)
    scores = scores_against(space, A)
    frame = MovingFrame(space.white, B)
    scores = with_derivatives_of(_scores_twin, scores, A, frame, jnp.isinf(scores))
    return scores, ~jnp.isnan(scores).any(), space.white.valid, space.white.imprecise


def _scores_twin(A: Matrix, frame: MovingFrame, outside: Array) -> Array:
    rows = matmul(A, frame.in_own_units(frame.transform()))
    rows = jnp.where(outside[:, None], 0, rows)
    return row_products(rows, rows)
