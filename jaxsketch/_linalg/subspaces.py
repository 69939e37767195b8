"""Derivatives of a leading eigenspace, which need a gap at its edge and nowhere else.

JAX differentiates each eigenvector, and so divides by zero at any repeated eigenvalue.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsketch._core.precision import cross, dot
from jaxsketch._core.settings import standard_settings
from jaxsketch._linalg.derivatives import with_derivatives_of, with_value
from jaxsketch._linalg.factorisations import eigenpairs
from jaxsketch._linalg.moving_frame import orthonormalize
from jaxsketch._linalg.spectrum import extreme_eigenvalues


def leading_subspace(
    matrix: jax.Array, spectrum: jax.Array, leading: jax.Array, gaps: jax.Array
) -> jax.Array:
    """An orthonormal basis that follows the `leading` eigenspace of a symmetric matrix.

    The matrix is in its eigenbasis, so its value is diag(`spectrum`), and the result's value is
    diag(`leading`). `gaps[i, j]` is spectrum[i] − spectrum[j], or what a tie should divide by.
    """
    slopes = jnp.where(~leading[:, None] & leading, gaps, 1)
    basis = jnp.diag(leading) + _tilt(with_value(jnp.diag(spectrum), matrix), leading, slopes)
    return orthonormalize(basis, cross(basis, basis), leading)


def _tilt(matrix: jax.Array, leading: jax.Array, slopes: jax.Array) -> jax.Array:
    """How far each leading axis leans towards the others: the root of `_escape`."""
    return with_derivatives_of(_tilt_twin, jnp.zeros_like(matrix), matrix, leading, slopes)


def _escape(tilt: jax.Array, matrix: jax.Array, leading: jax.Array) -> jax.Array:
    """The part of matrix·basis that lies outside the span of the tilted basis."""
    free = ~leading[:, None] & leading
    basis = jnp.diag(leading) + jnp.where(free, tilt, 0)
    image = dot(matrix, basis)
    return jnp.where(free, image - dot(basis, leading[:, None] * image), tilt)


@jax.custom_jvp
def _tilt_twin(matrix: jax.Array, leading: jax.Array, slopes: jax.Array) -> jax.Array:
    return jnp.zeros_like(matrix)


@_tilt_twin.defjvp
@standard_settings
def _tilt_rule(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Implicit differentiation. In the eigenbasis, the linear system is diagonal."""
    (matrix, leading, slopes), tilt = primals, _tilt(*primals)
    _, push = jax.jvp(lambda matrix: _escape(tilt, matrix, leading), (matrix,), tangents[:1])

    def linearized(step: jax.Array) -> jax.Array:
        return jax.jvp(lambda tilt: _escape(tilt, matrix, leading), (tilt,), (step,))[1]

    def divide(_: object, target: jax.Array) -> jax.Array:
        return target / slopes

    return tilt, lax.custom_linear_solve(linearized, -push, divide, divide)


def spectral_norm(matrix: jax.Array) -> jax.Array:
    """‖matrix‖₂ for a symmetric matrix, or NaN. At a tie the derivative is a subgradient."""
    value = jnp.abs(extreme_eigenvalues(lax.stop_gradient(matrix))).max()
    return with_derivatives_of(_spectral_norm_twin, value, matrix)


def _spectral_norm_twin(matrix: jax.Array) -> jax.Array:
    spectrum, vectors = eigenpairs(lax.stop_gradient(matrix))
    order = jnp.argsort(-jnp.abs(spectrum))
    spectrum, vectors = spectrum[order], vectors[:, order]
    rotated = cross(vectors, dot(matrix, vectors))
    gaps = spectrum[:, None] - spectrum
    tied = jnp.abs(gaps) <= 16 * jnp.finfo(matrix.dtype).eps * (1 + jnp.abs(spectrum[0]))
    first = jnp.arange(len(matrix)) == 0
    top = leading_subspace(rotated, spectrum, first, jnp.where(tied, jnp.inf, gaps))[:, 0]
    return jnp.sign(spectrum[0]) * dot(top, dot(rotated, top))
