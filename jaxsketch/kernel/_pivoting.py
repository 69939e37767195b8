"""Randomly pivoted Cholesky, accelerated (Epperly, Tropp and Webber, arXiv:2410.03969).

Each round proposes points in proportion to the diagonal of K − FFᵀ, and accepts each in turn with
chance (its residual now)/(its residual when proposed). By rejection sampling, the pivots have the
law of those drawn one by one, and the work on all n points is in matrix products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsketch._core.precision import dot
from jaxsketch._core.settings import standard_settings
from jaxsketch._native.primitive import one_at_a_time, run_kernel
from jaxsketch._samplers.alias import alias_draw, alias_table
from jaxsketch._samplers.probabilities import normalize
from jaxsketch.kernel._entries import Kernel, diagonal, entries

BLOCK = 128
_PROPOSALS_PER_PIVOT = 4
# A residual below this many machine epsilons of its entry of K is rounding, and is never a pivot.
_NOISE_ULPS = 64


class _Progress(NamedTuple):
    key: PRNGKeyArray
    factor: Float[Array, "n slots"]  # With a spare block, for the last round to spill into.
    indices: Int[Array, " rank"]
    residuals: Float[Array, " n"]
    rank: Int[Array, ""]
    finished: Bool[Array, ""]


def pivoted_cholesky(
    key: PRNGKeyArray, kernel: Kernel, X: Array, rank: int, trace_goal: Array, block: int = BLOCK
) -> tuple[Float[Array, "n rank"], Int[Array, " rank"]]:
    """F and its pivots, until tr(K − FFᵀ) ≤ `trace_goal`. Unused slots hold zeros and −1."""
    n, most, whole = len(X), min(rank, len(X)), diagonal(kernel, X)
    block = min(block, most)
    noise, slots = _NOISE_ULPS * jnp.finfo(X.dtype).eps * whole, jnp.arange(block, dtype=jnp.int32)

    def is_finished(residuals: Array, count: Array) -> Array:
        left = jnp.maximum(residuals, 0).sum()
        return (count >= most) | ~(residuals > noise).any() | ~(left > trace_goal)

    def add_pivots(state: _Progress) -> _Progress:
        key, propose_key, accept_key = jax.random.split(state.key, 3)
        table = alias_table(normalize(jnp.where(state.residuals > noise, state.residuals, 0)))
        proposed = alias_draw(propose_key, table, _PROPOSALS_PER_PIVOT * block)
        known = state.factor[proposed]
        among = less_product(entries(kernel, X[proposed], X[proposed]), known, known.T, state.rank)
        chances = jax.random.uniform(accept_key, proposed.shape, X.dtype)
        bars = jnp.maximum(chances * jnp.diag(among), noise[proposed])
        places, lower = _accept(among, bars, block, jnp.minimum(block, most - state.rank))
        pivots = jnp.where(places >= 0, proposed[places], n)

        columns = entries(kernel, X, X[proposed[places]])
        columns = less_product(columns, state.factor, known[places].T, state.rank)
        columns = divide_by_transpose(columns, lower).at[pivots].set(lower, mode="drop")
        # The goal may be reached within the block.
        gains = jnp.where(places >= 0, jnp.square(columns).sum(axis=0), 0)
        before = jnp.maximum(state.residuals, 0).sum() - (jnp.cumsum(gains) - gains)
        kept = (places >= 0) & ~((before <= trace_goal) & (trace_goal > 0))
        columns = jnp.where(kept, columns, 0)

        residuals = state.residuals - jnp.square(columns).sum(axis=1)
        # A proposal whose recomputed residual is only rounding gets the residual 0, or it would be
        # proposed and rejected for ever.
        spent = jnp.where(jnp.diag(among) > noise[proposed], n, proposed)
        residuals = residuals.at[jnp.hstack([jnp.where(kept, pivots, n), spent])].set(
            0, mode="drop"
        )
        count = state.rank + kept.sum(dtype=jnp.int32)
        return _Progress(
            key,
            lax.dynamic_update_slice_in_dim(state.factor, columns, state.rank, 1),
            state.indices.at[state.rank + slots].set(jnp.where(kept, pivots, -1), mode="drop"),
            residuals,
            count,
            is_finished(residuals, count),
        )

    zero = jnp.zeros((), jnp.int32)
    empty = jnp.zeros((n, most + block), X.dtype), jnp.full(rank, -1, jnp.int32)
    start = _Progress(key, *empty, whole, zero, is_finished(whole, zero))
    end = lax.while_loop(lambda state: ~state.finished, add_pivots, start)
    return jnp.pad(end.factor[:, :most], ((0, 0), (0, rank - most))), end.indices


@one_at_a_time
@standard_settings
def divide_by_transpose(rows: Array, lower: Array) -> Array:
    """rows·L⁻ᵀ, for a lower triangular L."""
    return solve_triangular(lower, rows.T, lower=True).T


def _accept(among: Array, bars: Array, block: int, most: Array) -> tuple[Array, Array]:
    """Take each proposal whose residual is still above its bar, up to `most` of them.

    Returns their places, padded with −1, and their Cholesky factor, padded with the identity.
    """
    order = jnp.arange(len(among), dtype=jnp.int32)

    def take(state: tuple) -> tuple:
        count, waiting, residuals, places, rows = state
        place = jnp.argmax(waiting).astype(jnp.int32)
        root = jnp.sqrt(residuals[place])
        row = ((among[place] - dot(rows[:, place], rows)) / root).at[place].set(root)
        residuals -= jnp.square(row)
        waiting = (order > place) & (residuals > bars)
        return count + 1, waiting, residuals, places.at[count].set(place), rows.at[count].set(row)

    empty = jnp.full(block, -1, jnp.int32), jnp.zeros((block, len(among)), among.dtype)
    start = jnp.zeros((), jnp.int32), jnp.diag(among) > bars, jnp.diag(among), *empty
    *_, places, rows = lax.while_loop(lambda s: (s[0] < most) & s[1].any(), take, start)
    identity = jnp.eye(block, dtype=among.dtype)
    return places, jnp.where(places[:, None] >= 0, jnp.tril(rows[:, places].T), identity)


def less_product(whole: Array, left: Array, right: Array, depth: Array) -> Array:
    """whole − left[:, :depth]·right[:depth], at a cost that grows with `depth` alone."""
    return run_kernel("less_product", _less_by_blocks, [whole, left, right, depth], whole.shape)


@standard_settings
def _less_by_blocks(whole: Array, left: Array, right: Array, depth: Array) -> Array:
    block, depth = min(BLOCK, len(right)), jnp.minimum(depth, len(right))

    def subtract(step: Array, rest: Array) -> Array:
        start = jnp.minimum(step * block, len(right) - block)  # The last block may overlap.
        places = start + jnp.arange(block, dtype=start.dtype)
        wanted = (places >= step * block) & (places < depth)
        rows = jnp.where(wanted[:, None], lax.dynamic_slice_in_dim(right, start, block), 0)
        return rest - dot(lax.dynamic_slice_in_dim(left, start, block, 1), rows)

    return lax.fori_loop(0, (depth + block - 1) // block, subtract, whole)
