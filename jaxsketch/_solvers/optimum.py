"""The exact solution of a least-squares problem, against which sketches are judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxsketch._core.checks import is_traced
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.long_products import gram_matrix
from jaxsketch._core.lost_precision import is_swamped, loses_variation
from jaxsketch._core.precision import cross, dot
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import require_finite
from jaxsketch._linalg.lazy import map_lazily
from jaxsketch._linalg.rows import matmul, transposed_matmul
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.whitening import Whitening, orthonormal_basis
from jaxsketch._solvers.direct import solve_directly
from jaxsketch._solvers.implicit import least_squares
from jaxsketch._solvers.inputs import all_finite
from jaxsketch._solvers.normal_equations import Direct
from jaxsketch._solvers.norms import column_norms, frobenius_norm
from jaxsketch._solvers.null_space import null_basis, project_out
from jaxsketch._solvers.residuals import compensated_residual, split_gain


class Optimum(NamedTuple):
    """X* and its residual B⊥ = B − AX*, of norm R. It is a constant to differentiation.

    `rounding` is how far rounding alone could move each column of A·x. A column of B whose residual
    is only the rounding of such a product is `consistent`, and that residual is taken to be 0.
    """

    white: Whitening
    x: Float[Array, "d p"]
    residual_norm: Float[Array, ""]
    rounding: Float[Array, " p"]
    consistent: Bool[Array, " p"]

    @property
    def imprecise(self) -> Bool[Array, ""]:
        """Whether the precision lost rank or digits of A, or a traced b's variation."""
        return self.white.imprecise

    def inverse(self) -> Float[Array, "d d"]:
        """A⁺U, which takes the coordinates of A·x in U back to the shortest x."""
        white = self.white
        return project_out(null_basis(white), white.column_scale[:, None] * white.transform)

    def fitted(self, x: Float[Array, "d p"]) -> Float[Array, "d p"]:
        """UᵀA·x, which has the norms of A·x."""
        return dot(self.white.factor, x / self.white.column_scale[:, None])


def optimum_of(A: Matrix, b: Array) -> tuple[Optimum, Matrix]:
    """The optimum, and the columns [U, B⊥/R]. Raises, outside a trace, for NaN and inf."""
    require_finite(all_finite(b), "b", b=b)
    optimum, columns = _optimum(A, b)
    require_finite(optimum.white.valid, A=A)
    if is_traced(b):  # It may have been narrowed where no warning could be given.
        flattened = optimum.consistent.any() & is_swamped(b.astype(A.dtype))
        imprecise = optimum.imprecise | flattened | loses_variation(b, A.dtype)
        optimum = optimum._replace(white=optimum.white._replace(imprecise=imprecise))
    return optimum, columns


def sketched_moments(rows: Float[Array, "k d+p"], d: int) -> tuple[Array, Array]:
    """UᵀSᵀSU and UᵀSᵀSB⊥/R, from S·[U, B⊥/R]."""
    if rows.shape[1] > 2 * d:
        return gram_matrix(rows[:, :d]), cross(rows[:, :d], rows[:, d:])
    both = gram_matrix(rows)
    return both[:d, :d], both[:d, d:]


@lean_jit
def _optimum(A: Matrix, b: Array) -> tuple[Optimum, Matrix]:
    A, b = frozen((A, b))
    eps = max(float(jnp.finfo(A.dtype).eps), float(jnp.finfo(b.dtype).eps))
    B = b.reshape(len(b), -1).astype(A.dtype)
    U, white = orthonormal_basis(A)
    d, scale = A.shape[1], white.column_scale[:, None]
    dense = isinstance(A, jax.Array)  # Then a second whitening costs less than compiling does.
    x = (solve_directly(A, B, None) if dense else least_squares(A, B, None, Direct(white))).x
    residual, missed = _residual(A, U, white.column_scale, x, B)
    x = x + project_out(null_basis(white), scale * dot(white.transform, missed))
    size, left = jnp.maximum(column_norms(B), column_norms(x / scale)), column_norms(residual)
    rounding = (2 + d**0.5) * eps * size
    # A product rounds d + 2 times, each by ε/√12 in the mean square. Yet a residual of that size
    # is real if it is much of what b varies by, as it can be beside a large offset.
    noise = 0.3 * (d + 2) ** 0.5 * eps * size
    plausible = jnp.minimum(noise, eps**0.5 * column_norms(B - B[0]))
    unresolved = 4 * noise / split_gain(d, A.dtype)
    consistent = (left <= jnp.maximum(plausible, unresolved)) & jnp.isfinite(rounding)
    residual = jnp.where(consistent, 0, residual)
    R = frobenius_norm(residual)
    direction = jnp.where(jnp.isfinite(R), residual / jnp.where(R == 0, 1, R), jnp.nan)
    optimum = Optimum(white, x, R, rounding, consistent)
    return optimum, map_lazily(U, Partial(_side_by_side), direction)


def _residual(A: Matrix, U: Matrix, column_scale: Array, x: Array, B: Array) -> tuple[Array, Array]:
    """B⊥, and the coordinates of what x's own rounding left in the column space."""
    residual = compensated_residual(A, column_scale, x, B)
    missed = transposed_matmul(U, residual)
    return residual - replicated(matmul(U, missed)), missed


def _side_by_side(left: Array, right: Array) -> Array:
    return jnp.hstack([left, right])
