"""LAPACK's factorisations of one small matrix, for the rare paths that have no kernel."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxsketch._core.settings import standard_settings
from jaxsketch._native.primitive import one_at_a_time


def finite_part(matrix: Array) -> Array:
    """LAPACK's SVD can loop for ever on inf, and under `vmap` it sees every member's data."""
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


@one_at_a_time
@standard_settings
def eigenvalues(matrix: Array) -> Array:
    """Those of a symmetric matrix, ascending."""
    return jnp.linalg.eigvalsh(matrix)


@one_at_a_time
@standard_settings
def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    return jnp.linalg.eigh(matrix)


@one_at_a_time
@standard_settings
def singular_triples(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the singular values and Vᵀ of a square matrix, in which NaN and inf count as 0."""
    left, sizes, right = jnp.linalg.svd(finite_part(matrix))
    return left, sizes, right


@one_at_a_time
@standard_settings
def singular_values(matrix: Array) -> Array:
    """In descending order, or NaN if the matrix is not finite."""
    sizes = jnp.linalg.svd(finite_part(matrix), compute_uv=False)
    return sizes * jnp.where(jnp.isfinite(matrix).all(), 1, jnp.nan)


@one_at_a_time
@standard_settings
def cholesky_solved(gram: Array, right: Array) -> Array:
    """L⁻¹·right, for the lower Cholesky factor L of `gram`. It is NaN if there is none."""
    return solve_triangular(jnp.linalg.cholesky(gram), right, lower=True)


@one_at_a_time
@standard_settings
def triangular_factor(matrix: Array) -> Array:
    """The R of the QR factorisation of a tall matrix."""
    return jnp.linalg.qr(matrix, mode="r")


@one_at_a_time
@standard_settings
def orthonormal_factor(matrix: Array) -> Array:
    """The Q of that factorisation."""
    return jnp.linalg.qr(matrix)[0]
