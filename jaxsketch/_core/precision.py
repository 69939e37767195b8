"""The precision rules: full-precision products, and the tolerance that decides ties."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

# In units of machine epsilon. It covers the rounding of the basis, the weights and G.
_TIE_ULPS = 64

Eps = TypeVar("Eps", float, np.ndarray, jax.Array)


def dot(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right` at full precision: GPUs and TPUs default to about three digits."""
    return jnp.matmul(left, right, precision="highest")


def cross(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left.T @ right` at full precision, with no transposed copy."""
    # With rows sharded on Explicit axes, JAX must be told that every device gets the sum.
    split = [s for s in (jax.typeof(x).sharding for x in (left, right)) if any(s.spec)]
    whole = jax.NamedSharding(split[0].mesh, jax.P()) if split else None
    return jnp.tensordot(left, right, axes=(0, 0), precision="highest", out_sharding=whole)


def row_products(left: jax.Array, right: jax.Array) -> jax.Array:
    """The product of each row of `left` with that of `right`.

    As a sum of products, jaxlib 0.10.2 gets it wrong on the CPU when only one side has a batch, as
    a tangent has, and the result has over 2¹⁵ entries.
    """
    return jnp.einsum("ij,ij->i", left, right, precision="highest")


def tie_tolerance(eps: Eps, dtype: DTypeLike) -> Eps:
    """How far a distortion computed in `dtype` must exceed `eps` to count as a failure."""
    return _TIE_ULPS * float(jnp.finfo(dtype).eps) * (1 + eps)


def coarsest_dtype(*trees: object) -> np.dtype:
    """The least precise float type among the leaves, which sets the size of rounding errors."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(trees)]
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    return jnp.promote_types(min(floats, key=lambda dtype: dtype.itemsize), jnp.float32)


def compensated_add(
    total: jax.Array, lost: jax.Array, term: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One step of Kahan's summation, whose error does not grow with the number of terms."""
    term = term + lost
    new_total = total + term
    return new_total, term - (new_total - total)


def safe_root(squares: jax.Array) -> jax.Array:
    """The square root, or 0 with derivative 0 at 0 and below. NaN stays NaN."""
    return jnp.where(squares <= 0, 0, jnp.sqrt(jnp.where(squares <= 0, 1, squares)))


def power_of_two_scale(magnitude: jax.Array) -> jax.Array:
    """A factor that brings `magnitude` near 1 without rounding, and is never subnormal."""
    limits = np.finfo(magnitude.dtype)
    # Negate the exponent in the float's bits: XLA compiles this far faster than `frexp` and
    # `ldexp`.
    bits = lax.bitcast_convert_type(magnitude, f"int{limits.bits}")
    bias, top = limits.maxexp - 1, 2 * limits.maxexp - 1
    exponent = (bits >> limits.nmant) & top
    ordinary = (exponent > 0) & (exponent < top)
    opposite = jnp.where(ordinary, jnp.maximum(2 * bias - 1 - exponent, 1), bias).astype(bits.dtype)
    return lax.bitcast_convert_type(opposite << limits.nmant, magnitude.dtype)
