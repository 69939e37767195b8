"""Gram factors of products, from those of their factors.

With Fⱼ = QⱼRⱼ, F₁ ⊙ F₂ = (Q₁ ⊗ Q₂)(R₁ ⊙ R₂). So R₁ ⊙ R₂ is a Gram factor, and a QR factorisation
makes it square again. Unlike the entrywise product of Gram matrices, this keeps κ unsquared.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.precision import cross, dot
from jaxsketch._linalg.factorisations import cholesky_solved, singular_triples, triangular_factor
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._scores.implicit import whiten_factor

_TRIANGULAR_BELOW = 8  # A condition number. Changing it would change the draws of a key.


def in_own_units(white: Whitening) -> Float[Array, "d d"]:
    """The Gram factor of the matrix that was whitened, or NaN if that is not finite."""
    return jnp.where(white.valid, white.factor / white.column_scale, jnp.nan)


def standard_rotation(white: Whitening) -> Float[Array, "d d"]:
    """What turns a whitening's basis into the one in which rows are drawn, on which draws depend.

    That is Cholesky's basis for well-conditioned columns, and else the principal axes.
    """
    left, sizes, _ = singular_triples(white.of_unit_columns)
    weakest = sizes[jnp.maximum((white.factor != 0).any(axis=0).sum() - 1, 0)]
    is_triangular = sizes[0] < _TRIANGULAR_BELOW * weakest
    return jnp.where(is_triangular, jnp.eye(len(left), dtype=left.dtype), left * white.kept)


def of_suffixes(factors: Sequence[Float[Array, "d d"]]) -> list[Float[Array, "d d"]]:
    """For each j up to N, a Gram factor of the Khatri–Rao product of `factors[j:]`."""
    last = factors[-1]
    # The empty product is one row of ones.
    suffixes = [jnp.zeros_like(last) + jnp.eye(len(last), 1, dtype=last.dtype), last]
    for factor in factors[-2::-1]:
        both = (factor[:, None] * suffixes[-1]).reshape(-1, len(last))
        suffixes.append(triangular_factor(both))
    return suffixes[::-1]


def moving_factor(combine: Callable[..., Array], R: Array, factors: Sequence[Array]) -> Array:
    """A twin of R, for derivatives: it keeps RᵀR = AᵀA along any change that keeps the rank.

    `combine` makes AᵀA of the factors' Gram matrices.
    """
    white = whiten_factor(R)
    W = white.column_scale[:, None] * white.transform
    left = cross(W, combine([cross(F, F) for F in factors]))
    gram = dot(left, W) + jnp.diag(~white.kept).astype(R.dtype)
    return dot(dot(R, W), cholesky_solved(gram, left))
