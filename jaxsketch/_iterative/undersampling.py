"""One step of undersampling, which lowers overestimates of the scores."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.arrays import as_scalar, as_vector
from jaxsketch._core.checks import as_key, check_range, nan_unless, require
from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._estimates.estimator import estimator
from jaxsketch._estimates.inflation import as_log_chance
from jaxsketch._estimates.precision import warn_if_also_imprecise
from jaxsketch._iterative.plan import ROUND_EPS, SHRINK, chernoff_exponent
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.passes import column_magnitudes
from jaxsketch._linalg.whitening import whiten
from jaxsketch._samplers.chances import flip_coins


@standard_settings
@warns_once
def undersample(
    key: PRNGKeyArray,
    A: MatrixLike,
    estimates: ArrayLike,
    *,
    alpha: ArrayLike,
    delta: ArrayLike = 0.01,
) -> Float[Array, " n"]:
    """Lower overestimates u of A's scores to uᵢ′ = min(uᵢ, τᵢᴮ), with B a sample that is too small.

    B keeps row i with chance qᵢ = min(1, α·m·uᵢ) and weight √(3α/(4qᵢ)), where m is the exponent of
    Chernoff's bound at ε = 1/3. Except with chance `delta`, u′ still overestimates, and Σu′ ≤ 3d/α.
    The result is a constant to differentiation: its gradient is zero.
    Cost: O(nd²). B is held as weights on all of A's rows, so that every number may be traced.

    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Args:
        key: A random key.
        A: An n×d matrix.
        estimates: u, no less than A's scores. Values above 1, and inf, count as 1.
        alpha: α in (0, 1]. A larger one would give underestimates.
        delta: The chance of failure, in (0, 1).

    Example:
        >>> A, ones = jnp.eye(20_000, 4), jnp.ones(20_000)
        >>> float(js.undersample(jax.random.key(0), A, ones, alpha=0.1).sum())
        4.0
    """
    require_same_rows(A=A, estimates=estimates)
    key, A = as_key(key), as_matrix(A)
    estimates = as_vector(estimates, "estimates", A.shape[0], A.dtype)
    require(
        estimates >= 0,
        "estimates must not be negative or NaN. Give 1 to a row of which nothing is known.",
    )
    check_range(alpha, "alpha", 0, 1, closed="high")
    as_log_chance(delta, A.dtype)  # Called only to raise if delta is outside (0, 1).
    exponent = as_scalar(chernoff_exponent(ROUND_EPS, delta, A.shape[1]), "delta", A.dtype)
    lowered, finite, imprecise = _undersample(
        key, A, estimates, as_scalar(alpha, "alpha", A.dtype), exponent
    )
    require_finite(finite, A=A)
    warn_if_also_imprecise(imprecise, A)
    return lowered


@jit
def _undersample(
    key: PRNGKeyArray, A: Matrix, estimates: Array, alpha: Array, exponent: Array
) -> tuple[Array, Array, Array]:
    A, estimates, alpha, exponent = frozen((A, estimates, alpha, exponent))
    magnitudes = column_magnitudes(A, None)
    chances = jnp.minimum(alpha * exponent * jnp.minimum(estimates, 1), 1)
    weights = jnp.where(flip_coins(key, chances), SHRINK * alpha / chances, 0)
    white = whiten(A, weights)
    scores = estimator(white, magnitudes).scores(A)
    finite = jnp.isfinite(magnitudes).all()
    valid = finite & (estimates >= 0).all() & (alpha > 0) & (alpha <= 1) & (exponent > 0)
    return nan_unless(valid, jnp.minimum(estimates, scores)), finite, white.imprecise
