"""Inclusion chances, and keeping each row on its own with its chance."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.settings import standard_settings
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._native.primitive import run_kernel, run_operation
from jaxsketch._samplers import wide_integers as wide
from jaxsketch._samplers.probabilities import shares_and_flag, shares_of
from jaxsketch._samplers.row_sampler import Size
from jaxsketch._samplers.row_sketch import RowSketch, padded_sketch

OVERFLOW_CHANCE = 1e-12
# The rows that are certain, what the others shared of k, and whether more rows became certain.
State = tuple[Array, Array, Array]


@jax.jit
def inclusion_chances(scores: Float[Array, " n"], k: Size) -> tuple[Float[Array, " n"], Array]:
    """qᵢ = min(1, c·scoresᵢ) with Σqᵢ = k, or 1 for every positive score if there are too few.

    It is differentiable in the scores, and all NaN if they cannot be sampled from, as its flag
    tells.
    """
    constant = frozen(scores)

    def cap(state: State) -> State:
        certain = state[0]
        operands = constant, shares_of(jnp.where(certain, 0, constant)), certain, k
        return run_operation("cap_chances", _cap, operands, state)

    # Capping some rows raises the others, so repeat. This is Newton's method for c.
    start = jnp.zeros_like(constant, bool), jnp.zeros_like(constant, shape=())
    certain, left, _ = lax.while_loop(
        lambda state: state[2], cap, (*start, jnp.ones_like(constant, bool, ()))
    )
    chances = jnp.where(certain, 1, left * shares_of(jnp.where(certain, 0, scores)))
    usable = shares_and_flag(constant)[1]
    return nan_unless(usable, jnp.where(chances > 1, 1, chances)), usable


@standard_settings
def _cap(scores: Array, shares: Array, certain: Array, k: Array) -> State:
    positive = scores >= jnp.finfo(scores.dtype).tiny
    too_few, left = positive.sum() <= k, (k - certain.sum()).astype(scores.dtype)
    wider = certain | (left * shares >= 1)
    # Rounding can lift k rows to 1, which would leave the others no chance at all.
    grew = ~too_few & (wider.sum() > certain.sum()) & (wider.sum() < k)
    certain = jnp.where(too_few, positive, jnp.where(grew, wider, certain))
    return certain, jnp.where(too_few, 0, left), grew


def slots_for(mean: float) -> int:
    """A size that a sum of independent coins of this mean exceeds with `OVERFLOW_CHANCE` at most.

    It solves Bernstein's inequality, which also holds for a Poisson count.
    """
    third = -math.log(OVERFLOW_CHANCE) / 3
    return math.ceil(mean + third + math.sqrt(third**2 + 6 * third * mean))


def flip_coins(key: PRNGKeyArray, chances: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Independent coins, right to 2⁻⁶⁴. A float32 uniform cannot give a chance below 2⁻²³."""
    return coins_from(wide.random_wide(key, len(chances)), chances)


def coins_from(random: wide.Wide, chances: Float[Array, " n"]) -> Bool[Array, " n"]:
    """The coins that these uniform integers decide."""
    chances = lax.stop_gradient(chances)
    return (chances >= 1) | wide.greater(wide.from_chance(chances), random)


def first_true(mask: Bool[Array, " n"], slots: int) -> Int[Array, " slots"]:
    """The positions of the first `slots` true entries, padded with n."""
    return run_kernel("first_true", _scatter_positions, [mask], (slots,), jnp.int32, slots=slots)


@standard_settings
def _scatter_positions(mask: Array, slots: int) -> Array:
    n = len(mask)
    slot = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, slots)
    positions = jnp.full(slots, n, jnp.int32)
    return positions.at[slot].set(jnp.arange(n, dtype=jnp.int32), mode="drop")


def kept_rows(keep: Bool[Array, " n"], chances: Float[Array, " n"], slots: int) -> RowSketch:
    """The rows in `keep`, ascending and at weights 1/√qᵢ, in a buffer that reports overflow."""
    return weighted_by_chance(first_true(keep, slots), chances, keep.sum() > slots)


def weighted_by_chance(
    rows: Int[Array, " slots"], chances: Float[Array, " n"], overflow: Array | bool = False
) -> RowSketch:
    """These rows at weights 1/√qᵢ, which are constants to differentiation. Row n is unused."""
    n = len(chances)
    weights = 1 / jnp.sqrt(lax.stop_gradient(chances).at[rows].get(mode="clip"))
    return padded_sketch(rows, weights, rows < n, n, overflow)
