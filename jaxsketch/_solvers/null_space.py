"""The null space of a whitened matrix in the user's units, which define the minimum norm.

Whitening finds the null space where the columns have unit norm. Rescaling that basis would blow
up its rounding errors in the columns with small units, and a search for the shortest solution
would then trade the fit for them. So the basis is first brought to a staircase form, in which a
column that takes no part in a dependency has an exact zero.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsketch._core.precision import cross, dot, power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._linalg.lost_rank import default_rtol
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._native.primitive import run_kernel


def relative_units(white: Whitening) -> Float[Array, "d 1"]:
    """`column_scale` up to a common factor, centred on 1 so that it is safe to divide by."""
    scale = white.column_scale
    return (scale * power_of_two_scale(jnp.sqrt(scale.max()) * jnp.sqrt(scale.min())))[:, None]


def null_basis(white: Whitening) -> Float[Array, "d d"]:
    """Orthonormal columns that span A's null space, then zeros. Each costs O(d²)."""
    operands = white.null_space, white.transform, white.factor, relative_units(white), white.rank
    return run_kernel("null_basis", _staircase, operands, white.factor.shape)


@standard_settings
def _staircase(null: Array, transform: Array, factor: Array, units: Array, rank: Array) -> Array:
    d, units = len(units), units[:, 0]
    rtol, reach = default_rtol(d, units.dtype), jnp.linalg.norm(transform, axis=1)
    noise = jnp.minimum(rtol * reach, 0.1 / d**0.5)
    # A vector that is less null than the weakest direction that was kept would spoil the fit.
    negligible = jnp.minimum(2 * rtol, 0.25 / jnp.linalg.norm(reach))

    def extract(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        j, rest, basis = state
        involvement = jnp.linalg.norm(rest, axis=1)
        pivot = jnp.argmax(jnp.where(involvement > noise, units * involvement, 0))
        mixture = rest[pivot] / involvement[pivot]
        found = dot(rest, mixture)
        cleaned = jnp.where(jnp.abs(found) > noise, found, 0)
        still_null = jnp.linalg.norm(dot(factor, cleaned)) <= negligible
        vector = units * jnp.where(still_null, cleaned, found)
        vector = project_out(basis, vector / jnp.abs(vector).max())
        basis = jnp.where(jnp.arange(d) == j, (vector / jnp.linalg.norm(vector))[:, None], basis)
        return j + 1, rest - found[:, None] * mixture, basis

    start = jnp.int32(0), null, jnp.zeros_like(null)
    return lax.while_loop(lambda state: state[0] < d - rank, extract, start)[2]


def project_out(basis: Float[Array, "d d"], x: Array) -> Array:
    """The part of x orthogonal to the basis. Twice, since the first may cancel most of x."""
    for _ in range(2):
        x = x - dot(basis, cross(basis, x))
    return x
