"""The exact solution of a least-squares problem whose [A, B] has a Gram factor.

Residual norms are those of the factor's columns, so the problem is solved in those few rows.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.lost_precision import LIMIT
from jaxsketch._core.precision import cross, dot
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.factorisations import orthonormal_factor
from jaxsketch._linalg.implicit import (
    ImplicitMatrix,
    MappedMatrix,
    as_column,
    condensed,
    has_gram_factor,
)
from jaxsketch._linalg.inputs import require_finite
from jaxsketch._linalg.lost_rank import rounding_level
from jaxsketch._linalg.user_matrices import as_implicit
from jaxsketch._scores.implicit import FACTOR_ROUNDING, ImplicitScores, scores_from_factor
from jaxsketch._solvers.norms import column_norms, frobenius_norm
from jaxsketch._solvers.optimum import Optimum

_ROW_ULPS = 1.5  # Rounding leaves about a fifth of this in the residuals of the rows.


def joined(A: object, b: object) -> ImplicitMatrix | None:
    """[A, b] with a Gram factor, if both are implicit and one can be had."""
    if not (isinstance(A, ImplicitMatrix) and isinstance(b, ImplicitMatrix)):
        return None
    if A.row_shape != b.row_shape:
        raise ValueError(
            f"b has the row_shape {b.row_shape}, but A has {A.row_shape}. Give them the same axes, "
            "in the same order."
        )
    (first, left), (second, right) = _source_and_map(A), _source_and_map(b)
    if first is second:
        both, to_columns = first, jnp.hstack([left, right])
    else:
        both, to_columns = first.beside(second), block_diag(left, right)  # type: ignore[assignment]
    if not has_gram_factor(both):
        return None
    return frozen(as_implicit(both.times(to_columns), "[A, b]"))


def implicit_optimum(
    A: ImplicitMatrix, both: ImplicitMatrix
) -> tuple[Optimum, ImplicitMatrix, ImplicitScores]:
    """The optimum, the columns [U, B⊥/R] and A's scores. Raises, outside a trace, for NaN."""
    optimum, to_columns, scores = _optimum(frozen(A), both)
    require_finite(optimum.white.valid)
    require_finite(jnp.isfinite(optimum.residual_norm), "b")
    return optimum, MappedMatrix(both, to_columns), scores


def _source_and_map(A: ImplicitMatrix) -> tuple[ImplicitMatrix, Array]:
    if not isinstance(A, MappedMatrix):
        return A, jnp.eye(A.shape[1], dtype=A.dtype)
    source, inner = _source_and_map(A.source)
    return source, dot(inner, as_column(A).right)  # type: ignore[attr-defined]


@lean_jit
def _optimum(A: ImplicitMatrix, both: ImplicitMatrix) -> tuple[Optimum, Array, ImplicitScores]:
    d, factor = A.shape[1], jnp.asarray(condensed(both))
    short, B = factor[:, :d], factor[:, d:]
    scores, white = scores_from_factor(A, short)
    U = dot(short, scores.transform)
    coordinates = cross(U, B)
    coordinates += cross(U, B - dot(U, coordinates))
    residual = B - dot(U, coordinates)

    x = dot(scores.transform, coordinates)
    size = jnp.maximum(column_norms(B), column_norms(x / white.column_scale[:, None]))
    rounding = FACTOR_ROUNDING * rounding_level(factor.shape[1], A.dtype) * size
    consistent = (column_norms(residual) <= rounding) & jnp.isfinite(rounding)
    R = frobenius_norm(jnp.where(consistent, 0, residual))
    # Each row's residual is a difference, which keeps few digits if it is small beside B.
    noise = jnp.finfo(A.dtype).eps * frobenius_norm(jnp.where(consistent, 0, size))
    hidden = (consistent & _shows_in_rows(both, scores.transform, x)).any()
    white = white._replace(imprecise=white.imprecise | (noise > LIMIT * R) | hidden)

    per_norm = nan_unless(jnp.isfinite(R), jnp.where(consistent, 0, 1 / jnp.where(R == 0, 1, R)))
    to_columns = block_diag(scores.transform, jnp.diag(per_norm)).at[:d, d:].set(-x * per_norm)
    optimum = Optimum(white, x, R, rounding, consistent)
    return optimum._replace(x=dot(optimum.inverse(), coordinates)), to_columns, scores


def _shows_in_rows(both: ImplicitMatrix, transform: Array, x: Array) -> Array:
    """Whether some rows show a residual in each column of B. They carry less rounding than R."""
    d, shape = len(x), both.row_shape
    chosen = np.random.default_rng(0).integers(
        shape, size=(8 * d + 256, len(shape)), dtype=np.int32
    )
    rows = both.rows(jnp.asarray(chosen))
    A, B = rows[:, :d], rows[:, d:]
    # Any basis that holds A's columns takes out the error of x.
    basis, residual = orthonormal_factor(dot(A, transform)), B - dot(A, x)
    residual -= dot(basis, cross(basis, residual))
    size = column_norms(jnp.abs(B) + dot(jnp.abs(A), jnp.abs(x)))
    return column_norms(residual) > _ROW_ULPS * jnp.finfo(x.dtype).eps * size
