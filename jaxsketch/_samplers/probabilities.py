"""From a user's scores to sampling probabilities."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsketch._core.arrays import as_proportions
from jaxsketch._core.checks import as_size, largest, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.sharded import replicated
from jaxsketch._native.primitive import run_kernel, run_operation
from jaxsketch._samplers.alias import MAX_ROWS

# A key keeps its draws only if the shares keep their last bits, so the kernel rounds as XLA does.
# From this length on XLA sums in a library, whose order depends on the processor, so it is asked.
_LONG_SUM = 4096
_BY_RECIPROCAL = jax.__version_info__ < (0, 12, 1)  # How XLA divides an array by a number.


def as_scores(scores: ArrayLike, n: int | None = None) -> Float[Array, " n"]:
    """Scores that can be sampled from. Bad values raise, except under a trace."""
    scores = as_score_vector(scores, n)
    require_usable(shares_and_flag(frozen(scores))[1], scores)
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
    return shares_and_flag(scores)[0]


def shares_of(scores: Float[Array, " n"]) -> Float[Array, " n"]:
    """Scores divided by their sum, without overflow. If all are zero, they stay so."""
    return shares_and_flag(scores, strict=False)[0]


@partial(jax.jit, static_argnames="strict")
def shares_and_flag(
    scores: Float[Array, " n"], strict: bool = True
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """`normalize`, or `shares_of` unless `strict`, and whether the scores can be sampled from."""
    total = None
    if len(scores) >= _LONG_SUM:
        total = run_kernel("scaled_scores", _scaled, [frozen(scores)], scores.shape).sum()
    operands = scores, total, np.bool_(_BY_RECIPROCAL), np.bool_(strict)
    like = scores, jax.ShapeDtypeStruct((), bool)
    return run_operation("shares", _over_their_sum, operands, like)


def drawable(probabilities: Float[Array, " n"]) -> Float[Array, " n"]:
    """Constant probabilities for choosing indices. NaN becomes uniform: the weights carry it."""
    probabilities = frozen(probabilities)
    return jnp.where(jnp.isnan(probabilities), 1 / len(probabilities), probabilities)


@lean_jit
def or_uniform(scores: Float[Array, " n"]) -> Float[Array, " n"]:
    """The scores, or equal ones for a matrix of rank 0, where any sample is exact."""
    return run_kernel("or_uniform", _ones_for_zeros, [scores], scores.shape)


@lean_jit
def largest_ratio(scores: Float[Array, " n"], chances: Float[Array, " n"]) -> Array:
    """The largest τᵢ/pᵢ over the rows with τᵢ > 0. It is infinite if one cannot be drawn."""
    return run_kernel("largest_ratio", _largest_ratio, [scores, chances], ())


@standard_settings
def _ones_for_zeros(scores: Array) -> Array:
    return jnp.where((scores == 0).all(), 1, scores)


@standard_settings
def _largest_ratio(scores: Array, chances: Array) -> Array:
    return largest(scores / jnp.where((scores == 0) & (chances == 0), 1, chances))


@standard_settings
def _scaled(scores: Array) -> Array:
    return scores * power_of_two_scale(scores.max())


@standard_settings
def _over_their_sum(
    scores: Array, _: Array | None, __: Array, strict: Array
) -> tuple[Array, Array]:
    scaled, usable = _scaled(scores), _usable(scores)
    total = scaled.sum()
    return nan_unless(usable | ~strict, scaled / jnp.where(total == 0, 1, total)), usable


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
