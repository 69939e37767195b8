"""A matrix with more columns than rows, replaced in O(n²d) by an n×n one with the same scores."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.lost_precision import LIMIT
from jaxsketch._core.precision import cross, dot, power_of_two_scale
from jaxsketch._linalg.factorisations import singular_triples, triangular_factor
from jaxsketch._linalg.lost_rank import (
    above_cutoff,
    least_rtol,
    loses_digits,
    rounding_level,
    strays,
)
from jaxsketch._linalg.passes import squared_row_norms
from jaxsketch._linalg.whitening import whiten


class ColumnSpace(NamedTuple):
    """An orthonormal basis that is zero beyond the rank, and flags like those of a whitening.

    `by_rows` is the same basis, computed so that a short row keeps its relative accuracy.
    """

    basis: Float[Array, "n n"]
    by_rows: Float[Array, "n n"]
    rank: Int[Array, ""]
    condition: Float[Array, ""]
    valid: Bool[Array, ""]
    imprecise: Bool[Array, ""]


def column_space(A: Float[Array, "n d"], rtol: Array | None) -> ColumnSpace:
    """Once A's columns have unit norm, a Gram factor of Aᵀ gives A's left singular vectors."""
    d = A.shape[1]
    unit = power_of_two_scale(jnp.abs(A).max(axis=0))
    norms = jnp.sqrt(squared_row_norms(A.T, unit, None, None))
    valid = jnp.isfinite(norms).all()
    # Devices would flush a subnormal factor to zero.
    to_unit_norm = jnp.maximum(unit / jnp.where(norms > 0, norms, 1), np.finfo(A.dtype).tiny)
    white = whiten(A.T, row_scale=to_unit_norm, rounding=least_rtol(A.dtype))
    square = (white.factor / white.column_scale).T
    left, sizes, right = singular_triples(square)
    kept, condition = above_cutoff(sizes, rounding_level(d, A.dtype) if rtol is None else rtol)
    turned = dot(square, right.T)

    imprecise = loses_digits(condition)
    if rtol is None:  # With the caller's own rtol, truncation is on purpose and loses no rank.
        squares = jnp.square(
            turned * power_of_two_scale(jnp.abs(turned).max(axis=1, keepdims=True))
        )
        squared_cosines = jnp.where(kept, 0, squares).sum(axis=1) / jnp.maximum(
            squares.sum(axis=1), 0.25
        )
        imprecise |= strays(squared_cosines.max(), d, condition)
    by_rows = jnp.where(kept, turned / sizes, 0)
    return ColumnSpace(left * kept, by_rows, kept.sum(dtype=np.int32), condition, valid, imprecise)


def with_the_same_row_products(A: Float[Array, "n d"], space: ColumnSpace) -> Float[Array, "n n"]:
    """A square C with CCᵀ = AAᵀ, whose columns beyond the rank are exactly zero.

    So it has A's scores under any ridge, and no column of rounding errors to be taken for real.
    """
    coordinates = cross(A, space.basis)
    # With its long rows first, Householder's method does not swamp the short ones.
    order = jnp.argsort(-jnp.abs(coordinates).max(axis=1))
    return dot(space.by_rows, triangular_factor(coordinates[order]).T)


def is_well_regularised(square: Float[Array, "n n"], ridge: Array) -> Bool[Array, ""]:
    """Whether the ridge outweighs whatever rounding has done to the weak directions."""
    size = jnp.abs(square).max() * len(square) ** 0.5
    return size * np.finfo(square.dtype).eps < LIMIT * ridge**0.5
