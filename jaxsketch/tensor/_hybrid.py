"""The product of the factors' scores, with the rows above a threshold kept for certain.

With each factor's rows sorted by chance, the kept rows form a staircase, which is found one index
at a time (Larsen and Kolda, SIMAX 43(3), 2022). The other rows fall into boxes: a prefix of a kept
row, then any index too unlikely to extend it, then anything. A draw picks a box and a row in it.
So nothing is rejected, however little chance the kept rows leave.
"""

import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import tie_tolerance
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.types import Numbers
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._samplers import threefry
from jaxsketch._samplers import wide_integers as wide
from jaxsketch._samplers.alias import alias_draw, alias_table, exact_shares
from jaxsketch._samplers.probabilities import drawable, normalize
from jaxsketch._samplers.wide_integers import Wide
from jaxsketch.tensor._laws import (
    PIECE,
    RowLaw,
    leverage_chances,
    padded,
    product_of_ranks,
    root_product,
    weights_of,
)

_WHOLE = 2**30  # What a factor's chances add up to in fixed point.
_LEAST_CAPACITY = 1024


class _Sorted(Pytree):
    """Each factor's chances, its rows from likeliest to least, and the total before each place."""

    chances: Float[Array, "N n"]
    order: Int[Array, "N n"]
    totals: Wide


class HybridLaw(RowLaw):
    """The first `kept` slots hold the fixed rows. `rest` is 1 − p_det."""

    factors: _Sorted
    # Each box's least index along each axis, as positions in `factors.order`. Level j holds the
    # boxes that leave the kept rows at axis j, and level N holds the kept rows themselves.
    corners: Int[Array, "N+1 capacity N"]
    table: UInt32[Array, "buckets 2"]
    kept: Int[Array, ""]
    rest: Float[Array, ""]
    threshold: Float[Array, ""]

    independent: ClassVar[bool] = False

    @staticmethod
    def of(
        factors: Sequence[Array], whitenings: Sequence[Whitening], threshold: Numbers, k: int
    ) -> tuple["HybridLaw", Bool[Array, ""]]:
        """The law, and whether its fixed rows leave a slot for the others."""
        # Round k up to one of a few buffer sizes, so that nearby k share a compilation.
        capacity = _LEAST_CAPACITY
        while capacity < k:
            capacity *= 4
        ranks = product_of_ranks(whitenings)
        return _staircase(_sorted(factors, whitenings), ranks, threshold, k, capacity=capacity)

    def piece(self, key: PRNGKeyArray, slots: Array, k: Array) -> tuple[Array, Array]:
        _, capacity, N = self.corners.shape
        keys, fixed, n = (
            threefry.split(key, N + 1),
            slots < self.kept,
            self.factors.order.shape[1],
        )
        box = alias_draw(keys[N], self.table, PIECE)
        level = jnp.where(fixed, N, box // capacity)
        first = self.corners[level, jnp.where(fixed, slots, box % capacity)].T
        beyond = jnp.where(jnp.arange(N)[:, None] < level, first + 1, n)
        indices = jax.vmap(_row_between)(keys[:N], self.factors, first, beyond).T
        root = root_product(self.factors.chances, indices)
        drawn = jnp.sqrt(self.rest) * weights_of(root, jnp.maximum(k - self.kept, 1))
        # With nothing to draw, a slot repeats the likeliest row, so that no further row is read.
        used = fixed | (self.rest != 0)
        indices = jnp.where(used[:, None], indices, self.factors.order[:, 0])
        return indices, nan_unless(self.rest >= 0, jnp.where(fixed, 1, drawn))

    def root_chances(self, indices: Int[Array, "k N"]) -> Float[Array, " k"]:
        root = root_product(self.factors.chances, indices)
        return jnp.where(self.is_fixed(indices) | (root == 0), 0, root / jnp.sqrt(self.rest))

    def is_fixed(self, indices: Int[Array, "k N"]) -> Bool[Array, " k"]:
        return jnp.square(root_product(self.factors.chances, indices)) > self.threshold

    def draws(self, k: int | Array) -> Array:
        return (k - self.kept) * (self.rest != 0)


def _row_between(key: PRNGKeyArray, factor: _Sorted, first: Array, beyond: Array) -> Array:
    """For each range of sorted places, a row in it, in proportion to its chance."""
    low, high = wide.take(factor.totals, first), wide.take(factor.totals, beyond)
    point = wide.add(low, wide.random_part(key, wide.subtract(high, low)))
    return factor.order[wide.first_above(factor.totals, point) - 1]


@lean_jit
def _sorted(factors: Sequence[Array], whitenings: Sequence[Whitening]) -> _Sorted:
    def of_factor(chances: Array) -> _Sorted:
        order = jnp.argsort(-chances).astype(jnp.int32)
        shares = exact_shares(jnp.pad(drawable(chances)[order], (1, 0)), _WHOLE)
        return _Sorted(chances, order, wide.running_total(shares))

    n = max(map(len, factors))
    chances = [padded(p, n) for p in map(leverage_chances, factors, whitenings)]
    return jax.vmap(of_factor)(jnp.stack(chances))


@functools.partial(lean_jit, static_argnames="capacity")
def _staircase(
    factors: _Sorted, ranks: Array, threshold: Numbers, k: int, capacity: int
) -> tuple[HybridLaw, Array]:
    N, dtype = len(factors.order), factors.chances.dtype
    descending = jnp.take_along_axis(factors.chances, factors.order, axis=1)
    likeliest_ending = jnp.where(jnp.arange(N) > jnp.arange(N)[:, None], descending[:, 0], 1).prod(
        1
    )
    limit, slots = threshold * (1 + tie_tolerance(0, dtype)), jnp.arange(capacity, dtype=jnp.int32)

    def extend(prefixes: tuple[Array, Array], j: Array) -> tuple[tuple, tuple]:
        """Keep the prefixes that some kept row begins with: no more than there are kept rows."""
        places, chances = prefixes
        needed = jnp.where(chances > 0, limit / (chances * likeliest_ending[j]), jnp.inf)
        counts = jnp.searchsorted(-descending[j], -needed).astype(jnp.int32)
        left = wide.subtract(wide.constant(_WHOLE), wide.take(factors.totals, (j, counts)))  # type: ignore[arg-type]
        boxes = places.at[:, j].set(counts), chances * (wide.to_float(left, dtype) / _WHOLE)
        ends = jnp.cumsum(counts)
        parent = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), capacity - 1)
        own, alive = slots - (ends - counts)[parent], slots < ends[-1]
        own = jnp.where(alive, own, 0)
        longer = jnp.where(alive, chances[parent] * descending[j, own], 0)
        return (places[parent].at[:, j].set(own), longer), (*boxes, counts.sum(dtype=dtype))

    empty = jnp.zeros((capacity, N), jnp.int32), (slots == 0).astype(dtype)
    (fixed, _), (corners, masses, counts) = lax.scan(extend, empty, jnp.arange(N))
    fits = (counts.max() + (masses != 0).any() <= k) & (threshold >= 0)
    rest = nan_unless(fits & ~jnp.isnan(descending).any(), masses.sum())
    table = alias_table(normalize(masses.ravel()))
    corners, kept = jnp.concatenate([corners, fixed[None]]), counts[-1].astype(jnp.int32)
    return HybridLaw(ranks * rest, factors, corners, table, kept, rest, jnp.asarray(limit)), fits
