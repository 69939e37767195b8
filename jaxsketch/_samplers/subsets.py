"""Uniform subsets by Floyd's algorithm, whose cost does not depend on the size of the population.

To choose k of n, step j picks a number up to its own top, n − k + j, and takes the top instead if
the pick is already in the subset. The subset is uniform; the order of its members is not.

Source: Bentley, "A sample of brilliance", CACM, 1987.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsketch._core.settings import standard_settings
from jaxsketch._native.primitive import run_kernel
from jaxsketch._samplers.wide_integers import random_below

_MOST_STEPS = 16


def random_subset(
    key: PRNGKeyArray, k: ArrayLike, n: ArrayLike, slots: int | None = None
) -> Int[Array, " slots"]:
    """k distinct numbers below n. If k is traced, any further `slots` hold nothing of use."""
    slots = int(k) if slots is None else slots  # type: ignore[arg-type]
    # No step depends on a later one, so these are the first steps of a larger choice.
    n = jnp.asarray(n - k, jnp.int32) + slots  # type: ignore[operator]
    return without_repeats(random_below(key, slots, tops(slots, n) + 1), n)


def ascending(numbers: Int[Array, " k"]) -> Int[Array, " k"]:
    """32-bit numbers, sorted."""
    return run_kernel("ascending", _sorted, [numbers], numbers.shape)


def _sorted(numbers: Array) -> Array:
    return jnp.sort(numbers, stable=False)


def tops(k: int, n: Array | int) -> Int[Array, " k"]:
    """The largest number that each step may pick."""
    return jnp.arange(-k, 0, dtype=jnp.int32) + n


def without_repeats(picks: Int[Array, " k"], n: Array | int) -> Int[Array, " k"]:
    """The subset that these picks lead to."""
    operands = picks.astype(jnp.int32), jnp.asarray(n, jnp.int32)
    return run_kernel("without_repeats", _settle, operands, picks.shape)


@standard_settings
def _settle(picks: Array, n: Array) -> Array:
    solve = _step_by_step if len(picks) <= _MOST_STEPS else _all_at_once
    return solve(picks, n)


def _step_by_step(picks: Array, n: Array) -> Array:
    k = len(picks)

    def settle(step: Array, members: Array) -> Array:
        taken = ((members == members[step]) & (jnp.arange(k) < step)).any()
        return members.at[step].set(jnp.where(taken, tops(k, n)[step], members[step]))

    return lax.fori_loop(1, k, settle, picks)


def _all_at_once(picks: Array, n: Array) -> Array:
    """A pick is taken if it was picked before, or is the top of a step whose own pick was taken."""
    k = len(picks)
    steps = jnp.arange(k, dtype=jnp.int32)
    ordered = jnp.sort(picks, stable=False)
    group = jnp.searchsorted(ordered, picks)
    repeated = jnp.full(k, k, jnp.int32).at[group].min(steps)[group] < steps
    source = jnp.where(picks >= n - k, picks - (n - k), steps)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        taken, _ = state
        return taken | taken[source], (taken[source] & ~taken).any()

    taken, _ = lax.while_loop(lambda state: state[1], spread, (repeated, jnp.bool_(True)))
    return jnp.where(taken, tops(k, n), picks)
