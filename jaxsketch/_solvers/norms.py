"""Norms that neither overflow nor have a NaN derivative at 0."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.precision import power_of_two_scale, safe_root


def frobenius_norm(X: Array) -> Float[Array, ""]:
    """‖X‖_F."""
    unit = power_of_two_scale(abs(X).max())
    return safe_root(((X * unit) ** 2).sum()) / unit


def column_norms(X: Float[Array, "n p"]) -> Float[Array, " p"]:
    """The norm of each column."""
    unit = power_of_two_scale(abs(X).max(axis=0))
    return safe_root(squared_norms(X * unit)) / unit


def squared_norms(columns: Array | None) -> Array:
    """The squared norm of each column, unscaled. None stands for zeros."""
    if columns is None:
        return jnp.int32(0)
    return jnp.square(columns).sum(axis=0)
