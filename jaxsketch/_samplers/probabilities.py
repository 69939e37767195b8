"""From a user's scores to sampling probabilities."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsketch._core.arrays import as_proportions
from jaxsketch._core.checks import as_size, largest, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import power_of_two_scale
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.sharded import replicated
from jaxsketch._samplers.alias import MAX_ROWS


def as_scores(scores: ArrayLike, n: int | None = None) -> Float[Array, " n"]:
    """Scores that can be sampled from. Bad values raise, except under a trace."""
    scores = as_score_vector(scores, n)
    require_usable(_usable(scores), scores)
    return scores


def as_score_vector(scores: ArrayLike, n: int | None = None) -> Float[Array, " n"]:
    """Scores whose values are yet to be checked."""
    scores = replicated(as_proportions(scores, "scores", n))
    as_size(len(scores), "the number of scores", most=MAX_ROWS)
    return scores


def require_usable(usable: Array, scores: Array) -> None:
    """Raise with the scores' fault, if the flag is known to be false."""
    require(usable, lambda: _fault(scores))


def normalize(scores: Float[Array, " n"]) -> Float[Array, " n"]:
    """Scores divided by their sum, or all NaN if they cannot be sampled from."""
    return nan_unless(_usable(scores), shares_of(scores))


@jax.jit
def shares_of(scores: Float[Array, " n"]) -> Float[Array, " n"]:
    """Scores divided by their sum, without overflow. If all are zero, they stay so."""
    scaled = scores * power_of_two_scale(scores.max())
    total = scaled.sum()
    return scaled / jnp.where(total == 0, 1, total)


def drawable(probabilities: Float[Array, " n"]) -> Float[Array, " n"]:
    """Constant probabilities for choosing indices. NaN becomes uniform: the weights carry it."""
    probabilities = frozen(probabilities)
    return jnp.where(jnp.isnan(probabilities), 1 / len(probabilities), probabilities)


@lean_jit
def or_uniform(scores: Float[Array, " n"]) -> Float[Array, " n"]:
    """The scores, or equal ones for a matrix of rank 0, where any sample is exact."""
    return jnp.where((scores == 0).all(), 1, scores)


@lean_jit
def largest_ratio(scores: Float[Array, " n"], chances: Float[Array, " n"]) -> Array:
    """The largest τᵢ/pᵢ over the rows with τᵢ > 0. It is infinite if one cannot be drawn."""
    return largest(scores / jnp.where((scores == 0) & (chances == 0), 1, chances))


@lean_jit
def _usable(scores: Array) -> Bool[Array, ""]:
    return (jnp.isfinite(scores) & (scores >= 0)).all() & (scores > 0).any()


def _fault(scores: Array) -> str:
    bad = ~(jnp.isfinite(scores) & (scores >= 0))
    if not bad.any():
        return "scores are all zero, so no row can be drawn. Use js.uniform(n, k) instead."
    row = int(bad.argmax())
    return (
        f"scores must be finite and non-negative, but scores[{row}] is {scores[row]}. "
        "Give a row score 0 to leave it out, and cap infinite estimates at 1."
    )
