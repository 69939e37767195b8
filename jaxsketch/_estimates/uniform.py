"""Overestimates of the leverage scores from a uniform sample of rows."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.checks import as_key, as_size, nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._estimates.precision import warn_if_also_imprecise
from jaxsketch._estimates.row_space import row_space, scores_against
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.sharded import sharded_like
from jaxsketch._samplers.subsets import random_subset


@standard_settings
@warns_once
def uniform_score_estimates(key: PRNGKeyArray, A: MatrixLike, m: int) -> Float[Array, " n"]:
    """Overestimates of the leverage scores from m distinct uniform rows B, with m at most n.

    Each row gets its score within B and itself: τᵢᴮ for a row of B, else 1/(1 + 1/τᵢᴮ), which is 1
    outside B's row space. Every draw gives overestimates, up to rounding, and their sum has a mean
    of at most n·rank/m. The result is a constant to differentiation: its gradient is zero.
    Cost: O(md²) to factor B, and O(nd²) in one pass.

    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Example:
        >>> estimates = js.uniform_score_estimates(jax.random.key(0), jnp.ones((5, 1)), m=2)
        >>> sorted(round(u, 2) for u in estimates.tolist())
        [0.33, 0.33, 0.33, 0.5, 0.5]
    """
    key, A = as_key(key), as_matrix(A)
    estimates, valid, imprecise = _estimate(key, A, as_size(m, "m", most=A.shape[0]))
    require_finite(valid, A=A)
    warn_if_also_imprecise(imprecise, A)
    return estimates


@partial(jit, static_argnames="m")
def _estimate(key: PRNGKeyArray, A: Matrix, m: int) -> tuple[Array, Array, Array]:
    rows = random_subset(key, m, A.shape[0])
    space = row_space(take_rows(A, rows))
    scores = scores_against(space, A)
    sampled = sharded_like(jnp.zeros(A.shape[0], bool).at[rows].set(True), scores)
    estimates = jnp.where(sampled, jnp.minimum(scores, 1), 1 / (1 + 1 / scores))
    valid = ~jnp.isnan(scores).any()
    return nan_unless(valid, estimates), valid, space.white.imprecise
