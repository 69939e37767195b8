"""A whitening that follows the matrix, the weights and the ridge under differentiation.

The computed whitening is frozen and used as a basis. In that basis the Gram matrix is the identity,
where a Cholesky factor is smooth and perfectly conditioned, whatever A's singular values are. While
the rank stays constant, A times the frozen basis still spans A's column space.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch._core.precision import cross, dot
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import with_derivatives_of, with_value
from jaxsketch._linalg.factorisations import cholesky_solved, singular_triples
from jaxsketch._linalg.lost_rank import default_rtol
from jaxsketch._linalg.rows import matmul
from jaxsketch._linalg.whitening import Whitening


class MovingFrame(Pytree):
    """A whitening with the arguments that it came from. A basis is in the coordinates of its Â.

    `ridge` is a constant. `ridge_change` is 0 and carries the ridge's derivatives, if it has any.
    """

    white: Whitening
    A: Matrix
    weights: Array | None = None
    ridge: Array | None = None
    ridge_change: Array | None = None

    def transform(self) -> Array:
        """`white.transform`, differentiable along changes that keep the rank."""
        return with_derivatives_of(_transform_twin, self.white.transform, self)

    def in_own_units(self, basis: Array) -> Array:
        """The basis in the coordinates of A."""
        return self.white.column_scale[:, None] * basis

    def rows(self, basis: Array) -> Array:
        """A in this basis, dense and unweighted."""
        return matmul(self.A, self.in_own_units(basis))

    def gram(self, basis: Array) -> Array:
        """AᵀWA + λI in this basis. It is linear in the weights, so a weight of 0 is smooth."""
        rows = self.rows(basis)
        total = cross(scale_rows(self.weights, rows), rows)
        if self.ridge is not None:
            total += cross(self.ridge * self.in_own_units(basis), self.in_own_units(basis))
        if self.ridge_change is not None:
            shortest = self.shortest(basis)
            total += cross(self.ridge_change * shortest, shortest)
        return total

    def shortest(self, basis: Array) -> Array:
        """`in_own_units(basis)` less its part in A's null space, which any ridge would remove."""
        white, eps = self.white, jnp.finfo(basis.dtype).eps
        # Zero the null vectors' rounding errors first, or undoing the column scale could make them
        # the largest entries.
        noise = jnp.minimum(default_rtol(len(basis), basis.dtype) * white.condition, eps**0.5)
        null = jnp.where(jnp.abs(white.null_space) > noise, white.null_space, 0)
        null = with_derivatives_of(_null_space_twin, null, MovingFrame(white, self.A, self.weights))
        null = null * (white.column_scale / white.column_scale.max())[:, None]
        largest = lax.stop_gradient(jnp.abs(null).max(axis=0))
        null = null / jnp.where(largest > 0, largest, 1)
        _, sizes, right = singular_triples(lax.stop_gradient(null))
        used = sizes > len(sizes) * eps * sizes[0]
        null = dot(null, right.T * jnp.where(used, 1 / sizes, 0))
        null, basis = orthonormalize(null, cross(null, null), used), self.in_own_units(basis)
        return basis - dot(null, cross(null, basis))


def orthonormalize(basis: Array, gram: Array, used: Array) -> Array:
    """Recombine the `used` columns, the others being zero, so that their Gram matrix becomes I."""
    return cholesky_solved(gram + jnp.diag(~used).astype(gram.dtype), basis.T).T


def scale_rows(weights: Array | None, rows: Array) -> Array:
    """diag(weights)·rows, where None stands for ones."""
    return rows if weights is None else weights[:, None] * rows


def _transform_twin(frame: MovingFrame) -> Array:
    start, kept = frame.white.transform, frame.white.kept
    gram = with_value(jnp.diag(kept).astype(start.dtype), frame.gram(start))
    return orthonormalize(start, gram, kept)


def _null_space_twin(frame: MovingFrame) -> Array:
    start, transform = frame.white.null_space, frame.transform()
    leak = cross(frame.rows(transform), scale_rows(frame.weights, frame.rows(start)))
    return start - dot(transform, with_value(jnp.zeros_like(leak), leak))
