"""The preconditioner of sketch-and-precondition, from the whitening of a sparse sketch."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsketch._core.precision import dot
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.lost_rank import default_rtol, mixed_rounding
from jaxsketch._linalg.rows import matmul
from jaxsketch._linalg.whitening import Whitening, whiten


def whiten_sketch(sketched: Float[Array, "k d"], ridge: Float[Array, ""] | None) -> Whitening:
    """`whiten`, allowing for the rounding of the sketch."""
    return whiten(sketched, ridge=ridge, rounding=mixed_rounding(sketched.shape[1], sketched.dtype))


def keeps_rank(key: PRNGKeyArray, white: Whitening, A: Matrix) -> Bool[Array, ""]:
    """Whether A also sends the sketch's null space to 0. The iteration never looks there."""
    deficient = white.rank < A.shape[1]
    return jax.lax.cond(deficient, lambda: _probe(A, key, white), lambda: jnp.bool_(True))


def _probe(A: Matrix, key: PRNGKeyArray, white: Whitening) -> Bool[Array, ""]:
    d, dtype = A.shape[1], A.dtype
    vector = dot(white.null_space, jax.random.normal(key, (d,), dtype))
    negligible = 4 * default_rtol(d, dtype) * jnp.linalg.norm(white.factor)
    image = matmul(A, white.column_scale * vector)
    return jnp.linalg.norm(image) <= negligible * jnp.linalg.norm(vector)
