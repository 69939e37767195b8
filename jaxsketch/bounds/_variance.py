"""The variance that Bernstein's inequality needs, for one matrix and one set of chances."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.arrays import as_proportions
from jaxsketch._core.checks import nan_unless, require
from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import warn_if_imprecise, warns_once
from jaxsketch._core.precision import power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.moving_frame import MovingFrame
from jaxsketch._linalg.passes import gram, squared_row_norms
from jaxsketch._linalg.subspaces import spectral_norm
from jaxsketch._linalg.whitening import whiten


@standard_settings
@warns_once
def bernstein_variance(A: MatrixLike, scores: ArrayLike) -> Float[Array, ""]:
    """σ² = ‖Σ(τᵢ/pᵢ)·uᵢuᵢᵀ - I‖₂ for iid sampling of A with chances p ∝ `scores`.

    Pass it to `bernstein` as `variance`. It lies between r - 1, for exact scores, and L - 1. It is
    inf if a row with τᵢ > 0 cannot be drawn. Where the largest eigenvalue is repeated, as for exact
    scores, the derivative is a subgradient. Cost: O(nd²), in about three passes over A.

    Source: Tropp, arXiv:1004.4389.

    Example:
        >>> A = js.matrices.identity_above_zeros(10, 2)
        >>> round(float(js.bounds.bernstein_variance(A, jnp.ones(10))), 3)
        9.0
    """
    require_same_rows(A=A, scores=scores)
    A = as_matrix(A)
    scores = as_proportions(scores, "scores", A.shape[0], A.dtype)
    variance, finite, usable, imprecise = _variance(A, scores)
    require_finite(finite, A=A)
    require(usable, "scores must be finite, non-negative and not all zero. Check their source.")
    warn_if_imprecise(imprecise, A.dtype)
    return variance


@jit
def _variance(A: Matrix, scores: Array) -> tuple[Array, Array, Array, Array]:
    white = whiten(A)
    transform = MovingFrame(white, A).transform()
    leverage = squared_row_norms(A, None, white.column_scale, transform)

    usable = (jnp.isfinite(scores) & (scores >= 0)).all() & (scores > 0).any()
    scores = scores * power_of_two_scale(scores.max())
    counted = (leverage > 0) & (scores > 0)
    ratio = jnp.where(counted, leverage, 1) / jnp.where(counted, scores / scores.sum(), 1)
    moment = gram(A, jnp.where(counted, jnp.sqrt(ratio), 0), white.column_scale, transform)

    finite = jnp.isfinite(moment).all()
    variance = spectral_norm(jnp.where(finite, moment, 0)) - 1
    unbounded = ~finite | ((leverage > 0) & (scores == 0)).any()
    variance = jnp.where(unbounded, jnp.inf, jnp.where(variance < 0, 0, variance))
    return nan_unless(white.valid & usable, variance), white.valid, usable, white.imprecise
