"""Bernoulli sampling: each row is kept on its own, by a coin or by Poissonisation."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.arrays import as_vector
from jaxsketch._core.checks import as_size, for_reading
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.pytree import Pytree, static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._samplers import wide_integers as wide
from jaxsketch._samplers.alias import alias_lookup, alias_table
from jaxsketch._samplers.chances import (
    coins_from,
    first_true,
    flip_coins,
    inclusion_chances,
    kept_rows,
    slots_for,
    weighted_by_chance,
)
from jaxsketch._samplers.independent import total_ratio
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.likelihood import log_ratios
from jaxsketch._samplers.probabilities import (
    as_score_vector,
    largest_ratio,
    normalize,
    require_usable,
)
from jaxsketch._samplers.protocol import LogRatios, SquaredProduct
from jaxsketch._samplers.row_sampler import RowSampler, Size, draw_rows, room_for
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.subsets import ascending

# Above this chance a row's Poisson mean exceeds 1, so a coin of its own is cheaper.
_LIKELY = 1 - 1 / math.e
# A dart (see `_Darts`) must be sorted, and so costs about as much as this many coin flips.
_COINS_PER_DART = 3


class _Darts(Pytree):
    """Bernoulli sampling by Poissonisation, in time that does not grow with n.

    A dart is one iid draw of a row, with chance proportional to μᵢ = −log(1−qᵢ). Among a
    Poisson(Σμᵢ) number of darts, the rows' counts are independent and Poisson(μᵢ), so row i is hit
    at least once with chance qᵢ. A row with μᵢ > 1 is "likely", and flips its own coin instead.
    """

    likely_rows: Int[Array, " room"]
    likely_chances: Float[Array, " room"]
    table: UInt32[Array, "buckets 2"]
    count_thresholds: wide.Wide
    count: Size | None = None  # The most darts in one draw.


class Bernoulli(RowSampler):
    """Independent rows.

    Attributes:
        chances: Each row's chance qᵢ of being kept, differentiable in the scores.
    """

    chances: Float[Array, " n"]
    _darts: _Darts | None
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.chances.shape[-1]

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        n, darts = self.shape[1], self._darts
        rows = partial(draw_rows, "bernoulli_rows", shape=(min(n, slots_for(self.k)), n))
        if darts is None:
            return rows(_flip, key, self.chances, overflows=True)
        # A pickle of an earlier release has room for exactly its darts.
        count = np.int32(len(darts.likely_rows)) if darts.count is None else darts.count
        arrays = darts.likely_rows, darts.likely_chances, darts.table, *darts.count_thresholds
        most = min(_darts_for(self.k), len(darts.likely_rows))
        return rows(_throw, key, self.chances, *arrays, count, overflows=True, most=most)

    @standard_settings
    def exponent(self, scores: ArrayLike) -> Array:
        """min qᵢ/τᵢ over the rows that are left to chance, for the exact scores τ."""
        return _exponent(as_vector(scores, "scores", self.shape[1]), self.chances)

    def _law(self) -> Law:
        chances = for_reading(self.chances)
        return Law("coins", 1, chances, chances == 1)

    def _product_variance(self, terms: Array, squared_product: SquaredProduct) -> Array:
        return total_ratio(terms * (1 - self.chances), self.chances)

    def _log_ratios(self) -> LogRatios:
        kept, dropped = log_ratios(self.chances, (self.chances > 0) & (self.chances < 1))
        return LogRatios(kept, kept - dropped, dropped.sum())

    @property
    def _largest_size(self) -> int:
        return self.shape[1]


@standard_settings
@keeps_row_labels
def bernoulli(scores: ArrayLike, k: int) -> Bernoulli:
    """Keep each row on its own, with chance qᵢ = min(1, c·scoresᵢ) and weight 1/√qᵢ.

    c makes Σqᵢ = k, so k is the expected number of rows, unless fewer scores than that are
    positive. The sketch has about k + 7.5√k slots: the kept rows in ascending order, then unused
    ones. They overflow with a chance below 2·10⁻¹², which sets `S.overflow`. The Chernoff bound
    holds. Cost: O(n log n) once, then O(k log k) for each draw.

    Survey statistics calls this Poisson sampling. When k ≪ n it is drawn by Poissonisation.
    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Example:
        >>> js.bernoulli([6, 1, 1, 0], k=2).chances
        Array([1. , 0.5, 0.5, 0. ], dtype=float32)
    """
    k, scores = as_size(k, "k"), as_score_vector(scores)
    chances, usable = inclusion_chances(scores, np.int32(k))
    require_usable(usable, scores)
    n, count = len(scores), _darts_for(k)
    if n <= _COINS_PER_DART * count:
        return Bernoulli(chances, None, k)
    return Bernoulli(chances, _prepare_darts(chances, count), k)


def _darts_for(k: int) -> int:
    """A row takes 1 or −log(1−qᵢ) darts on average, which is at most qᵢ/_LIKELY."""
    return slots_for(k / _LIKELY)


def _flip(key: PRNGKeyArray, chances: Array, shape: tuple[int, int]) -> RowSketch:
    return kept_rows(flip_coins(key, chances), chances, shape[0])


def _throw(
    key: PRNGKeyArray, chances: Array, *arrays: Array, shape: tuple[int, int], most: int
) -> RowSketch:
    (likely_rows, likely_chances, table, high, low, darts), (slots, n) = arrays, shape
    random, places = wide.random_wide(key, most + 1), jnp.arange(most + 1)
    passed = ~wide.greater(wide.Wide(high[: most + 1], low[: most + 1]), wide.take(random, darts))
    random, likely = wide.take(random, slice(most)), likely_rows[:most] < n
    end = likely.sum() + (passed & (places <= darts)).sum()
    rows = jnp.where(likely, likely_rows[:most], alias_lookup(random, table))
    thrown = places[:most] < jnp.minimum(end, darts)
    hit = jnp.where(likely, coins_from(random, likely_chances[:most]), thrown)
    rows = ascending(jnp.where(hit, rows, n))
    new = (rows < n) & (jnp.diff(rows, prepend=-1) > 0)
    distinct = rows.at[first_true(new, slots)].get(mode="fill", fill_value=n)
    return weighted_by_chance(distinct, chances, (end > darts) | (new.sum() > slots))


@lean_jit
def _exponent(scores: Array, chances: Array) -> Array:
    return 1 / largest_ratio(jnp.where(chances == 1, 0, scores), chances)


def _prepare_darts(chances: Array, count: int) -> _Darts:
    room = room_for(count, len(chances))
    rows, likely_chances, table, total = _aim(frozen(chances), room=room)
    return _Darts(
        rows, likely_chances, table, _poisson_thresholds(total, room), jnp.asarray(np.int32(count))
    )


@partial(jax.jit, static_argnames="room")
def _aim(chances: Array, *, room: int) -> tuple[Array, Array, Array, Array]:
    """The likely rows and their chances, the table for the others, and the mean number of darts."""
    means = -jnp.log1p(-jnp.where(chances > _LIKELY, 0, chances))
    rows = first_true(chances > _LIKELY, room)
    likely_chances = chances.at[rows].get(mode="fill", fill_value=0)
    return rows, likely_chances, alias_table(normalize(means)), jnp.nan_to_num(means.sum())


@partial(lean_jit, static_argnames="most")
def _poisson_thresholds(mean: Array, most: int) -> wide.Wide:
    """2⁶⁴·P[count ≤ j] for j up to `most`, accurate in both tails.

    `jax.random.poisson` works in float32, which is too coarse for large means and rare counts.
    """
    # Summing log(P[j]/P[j−1]) outward from the mode keeps the sums small where the chances matter.
    j = jnp.arange(1, most + 2, dtype=mean.dtype)
    steps = jnp.where(j < 2 * mean, -jnp.log1p((j - mean) / mean), jnp.log(mean / j))
    above = jnp.cumsum(jnp.where(j > mean, steps, 0))
    below = lax.cumsum(jnp.where(j > mean, 0, -steps), reverse=True)
    masses = jnp.exp(jnp.pad(above, (1, 0)) + jnp.pad(below, (0, 1)))
    masses /= masses.sum()
    at_most, beyond = jnp.cumsum(masses)[:-1], lax.cumsum(masses, reverse=True)[1:]
    tail = wide.from_chance(jnp.minimum(at_most, beyond))
    return wide.where(at_most < beyond, tail, wide.Wide(~tail.high, ~tail.low))
