"""Fast overestimates of the leverage scores, from a sparse sketch and Gaussian probes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.checks import as_key, nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._estimates.estimator import estimator
from jaxsketch._estimates.inflation import (
    as_log_chance,
    inflation,
    probe_count,
    probe_log_moments,
    sparse_sign_log_moments,
)
from jaxsketch._estimates.precision import warn_if_also_imprecise
from jaxsketch._estimates.row_space import empty_columns
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.lost_rank import mixed_rounding
from jaxsketch._linalg.passes import column_magnitudes
from jaxsketch._linalg.whitening import contradicts, whiten
from jaxsketch._samplers.sparse_sign import sparse_sign

_NONZEROS = 4  # With fewer, heavy rows of a coherent matrix collide too often.
_ROWS_PER_COLUMN = 8
_LEAST_ROWS = 2048  # Collisions, and so the inflation, grow as the sketch shrinks.
_SIZED_FOR_DELTA = 1e-6  # Sizes do not follow delta, so that it can be traced.


@standard_settings
@warns_once
def approximate_leverage_scores(
    key: PRNGKeyArray, A: MatrixLike, *, delta: ArrayLike = 0.01
) -> Float[Array, " n"]:
    """Overestimates of all the leverage scores at once, except with chance `delta`.

    The estimate is min(1, c·‖aᵢᵀWΩ‖²), where W whitens a sparse sign sketch of max(8d, 2048) rows
    and Ω has t = O(log n) Gaussian columns. The factor c covers both the sketch and Ω, for every
    A. The sum is about c times the rank: 3 to 7 times at the default `delta`, and about twice
    that at 10⁻⁶. A step that would not shrink its input is skipped. The result is a constant to
    differentiation: its gradient is zero.
    Cost: O(nd·t + d³) in two passes over A. It beats `leverage_scores` only when d ≫ t.

    Source: Drineas, Magdon-Ismail, Mahoney and Woodruff, JMLR 13, 2012.

    Example:
        >>> js.approximate_leverage_scores(jax.random.key(0), jnp.eye(20_000, 4)).tolist()[:6]
        [1.0, 1.0, 1.0, 1.0, 0.0, 0.0]
    """
    key, A = as_key(key), as_matrix(A)
    estimates, finite, imprecise = _approximate(key, A, as_log_chance(delta, A.dtype))
    require_finite(finite, A=A)
    warn_if_also_imprecise(imprecise, A)
    return estimates


@jit
def _approximate(key: PRNGKeyArray, A: Matrix, log_delta: Array) -> tuple[Array, Array, Array]:
    A = frozen(A)
    n, d = A.shape
    k, probes = max(_ROWS_PER_COLUMN * d, _LEAST_ROWS), probe_count(n, _SIZED_FOR_DELTA)
    sketch_key, probe_key = jax.random.split(key)
    sketched = n > k
    probed = sketched and d > probes

    if sketched:
        S = sparse_sign(n, k, nonzeros=_NONZEROS).draw(sketch_key)
        white = whiten(S @ A, rounding=mixed_rounding(d, A.dtype))
    else:
        white = whiten(A)
    # A sketch has a zero column only if A has, or by cancellation, so this pass is rarely made.
    magnitudes = lax.cond(
        empty_columns(white).any(), lambda: column_magnitudes(A, None), lambda: jnp.ones(d, A.dtype)
    )
    scorer = estimator(white, magnitudes)
    log_moments = probe_log_moments(probes if probed else None)
    if sketched:
        log_moments += sparse_sign_log_moments(k, _NONZEROS)
    if probed:
        scorer = scorer.probed(probe_key, probes)
    factor = inflation(jnp, jnp.asarray(log_moments, A.dtype), n, log_delta)
    # A sketch can hide a direction that only a few light rows carry, so check its null space on A.
    imprecise = white.imprecise | contradicts(A, white, needed=sketched)
    valid = white.valid & ~jnp.isnan(log_delta)
    return nan_unless(valid, scorer.inflated(factor).scores(A)), white.valid, imprecise
