"""Ridge leverage scores of a kernel matrix, from its Nyström approximation.

Write K = FFᵀ + E, with E ⪰ 0 of diagonal e, and let τ̂ be the ridge scores of F.

- x/(x + λ) is operator monotone, so τ ≥ τ̂ in every row.
- It is also concave, so Στ ≤ Στ̂ + Σeᵢ/(eᵢ + λ), by Rotfel'd's inequality and Jensen's.
- τᵢ is the least value of ‖x‖² + (uᵢ − x)ᵀK(uᵢ − x)/λ, where uᵢ is the i-th unit vector. At the x
  that is best for FFᵀ, which has ‖x‖² ≤ τ̂ᵢ, that gives τᵢ ≤ τ̂ᵢ + (√eᵢ + √(τ̂ᵢ·tr E))²/λ.
"""

from typing import Literal, overload

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.arrays import as_scalar
from jaxsketch._core.checks import as_size, check_range, is_traced, nan_unless
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.lost_precision import warn_at_caller, warn_if_imprecise, warns_once
from jaxsketch._core.precision import safe_root
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._scores import ScoreInfo, leverage_scores
from jaxsketch.kernel._entries import Kernel, as_points, rounding_of
from jaxsketch.kernel._nystrom import Nystrom, fit

# Stop adding landmarks at a trace error of this times the ridge. No score is then off by much more
# than this.
_GOAL = 1e-4
_MOST_IN_DOUBT = 0.5  # The estimates are in doubt if Σeᵢ/(eᵢ + λ) exceeds this share of Στ̂.
_ROUNDING_ULPS = 4  # The rounding error of a computed eᵢ, in machine epsilons of Kᵢᵢ.


@overload
def ridge_leverage_scores(
    key: PRNGKeyArray,
    kernel: Kernel,
    X: ArrayLike,
    ridge: ArrayLike,
    *,
    rank: int = ...,
    overestimate: bool = ...,
    return_info: Literal[False] = ...,
) -> Float[Array, " n"]: ...
@overload
def ridge_leverage_scores(
    key: PRNGKeyArray,
    kernel: Kernel,
    X: ArrayLike,
    ridge: ArrayLike,
    *,
    rank: int = ...,
    overestimate: bool = ...,
    return_info: Literal[True],
) -> tuple[Float[Array, " n"], ScoreInfo]: ...
@standard_settings
@warns_once
def ridge_leverage_scores(
    key: PRNGKeyArray,
    kernel: Kernel,
    X: ArrayLike,
    ridge: ArrayLike,
    *,
    rank: int = 1024,
    overestimate: bool = False,
    return_info: bool = False,
) -> Float[Array, " n"] | tuple[Float[Array, " n"], ScoreInfo]:
    """Estimates of the diagonal of K(K + λI)⁻¹, whose sum is the effective dimension.

    They are the ridge scores of a `nystrom` factor, each raised for its own residual eᵢ. Their
    absolute errors sum to at most 2·Σeᵢ/(eᵢ + λ). If that may exceed the sum of the scores, a
    direct call warns. Under a trace, ask for the info and read its `imprecise`.
    Cost: O(n·rank²) time and O(n·rank) memory.

    The scores are those of Musco and Musco, "Recursive sampling for the Nyström method", NIPS 2017.
    The landmarks come from randomly pivoted Cholesky, and not from their recursion.

    Args:
        key: A JAX random key.
        kernel: As for `nystrom`.
        X: The n points, along the first axis.
        ridge: λ > 0. It is not multiplied by n.
        rank: The most landmarks. It should be several times the effective dimension.
        overestimate: Return numbers that are at least the scores in every row, whatever the key
            and the rank. They are close once the trace error is small beside λ.
        return_info: Return `(scores, info)`. `info.rank` is the number of landmarks, and
            `info.imprecise` says that they or the precision were too few for this ridge.

    Example:
        >>> X, kernel = jnp.array([0.0, 0.0, 0.0, 9.0]), js.kernel.RBF()
        >>> js.kernel.ridge_leverage_scores(jax.random.key(0), kernel, X, 1.0).round(3)
        Array([0.25, 0.25, 0.25, 0.5 ], dtype=float32)
    """
    check_range(ridge, "ridge", 0)
    given, X = X, as_points(X)
    ridge, rank = as_scalar(ridge, "ridge", X.dtype), min(as_size(rank, "rank"), len(X))
    tol = as_scalar(0, "tol", X.dtype)
    found = fit(key, kernel, X, rounding_of(given, X), rank, tol, _GOAL * ridge)
    lower, info = leverage_scores(found.factor, ridge=ridge, return_info=True)
    estimates, upper, in_doubt = _bracket(found, lower, ridge)
    if not (overestimate or is_traced(in_doubt)):
        _warn_if_in_doubt(in_doubt, found, rank, ridge)
    scores = upper if overestimate else estimates
    if not return_info:
        return scores
    imprecise = info.imprecise | found.imprecise | (not overestimate and in_doubt)
    return scores, ScoreInfo(found.rank, info.condition, imprecise)


def _warn_if_in_doubt(in_doubt: Array, found: Nystrom, rank: int, ridge: Array) -> None:
    if in_doubt and found.rank == rank:
        warn_at_caller(
            f"{rank} landmarks leave a trace error of {found.trace_error:.3g}, too much for ridge "
            f"{ridge:.3g}, so the scores may be far off. Raise rank or ridge."
        )
    else:
        warn_if_imprecise(in_doubt, ridge.dtype, "ridge is below the rounding of K", "Raise ridge")


@lean_jit
def _bracket(found: Nystrom, lower: Array, ridge: Array) -> tuple[Array, Array, Array]:
    """Estimates, overestimates, and whether the estimates are in doubt."""
    residuals, room = found.residuals, 1 - lower
    whole = residuals + jnp.square(found.factor).sum(axis=1)
    rounding = _ROUNDING_ULPS * jnp.finfo(lower.dtype).eps * whole
    # Sherman and Morrison's formula, for adding eᵢ to that one entry of FFᵀ.
    estimates = lower + room**2 * residuals / (ridge + room * residuals)
    padded = residuals + rounding
    upper = lower + jnp.square(safe_root(padded) + safe_root(lower * padded.sum())) / ridge
    upper = jnp.minimum(upper, whole / (whole + ridge))
    in_doubt = (residuals / (residuals + ridge)).sum() > _MOST_IN_DOUBT * lower.sum()
    return nan_unless(ridge > 0, estimates), nan_unless(ridge > 0, upper), in_doubt
