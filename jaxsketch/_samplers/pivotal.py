"""Deville–Tillé pivotal sampling: exactly k distinct rows, each with its own inclusion chance.

In row order, the surviving row duels the next one for their joint chance. If that is below 1, one
of them takes it all. Otherwise one is selected, and the other survives with what is left over.

The duels need no loop over the rows. Lay the chances end to end and cut the line into k stretches
of length 1. Each stretch selects one of two rows. Its *closer* is the row that reaches its end, and
may overhang into the next. Its *challenger* is the row that owns a uniform point before the closer:
a row inside the stretch, or the survivor of the one before. Lengths are in exact fixed point.

Source: Chauvet, arXiv:1211.5442, who shows that this is Deville's systematic sampling.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsketch._core.checks import as_size
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._samplers import wide_integers as wide
from jaxsketch._samplers.alias import exact_shares
from jaxsketch._samplers.chances import inclusion_chances, weighted_by_chance
from jaxsketch._samplers.probabilities import as_score_vector, drawable, normalize, require_usable
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.threefry import split
from jaxsketch._samplers.wide_integers import Wide


class Pivotal(Sampler):
    """Distinct rows chosen by duels.

    Attributes:
        chances: Each row's chance qᵢ of being selected.
    """

    chances: Float[Array, " n"]
    _ends: Wide  # Running totals of the chances, in fixed point.
    _closers: Int[Array, " k"]  # The row that reaches the end of each stretch, or else n.
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.chances.shape[-1]

    def draw(self, key: PRNGKeyArray) -> RowSketch:
        k, n = self.shape
        point_key, duel_key = split(key)
        starts, one, closers = _stretch_starts(k), wide.constant(_unit(k)), self._closers
        closer_start = wide.take(self._ends, closers - 1)
        closer_start = wide.where(closers > 0, closer_start, wide.constant(0))
        closer_end = wide.take(self._ends, jnp.minimum(closers, n - 1))
        used = wide.greater(closer_end, starts)

        point = wide.add(starts, wide.random_part(point_key, wide.subtract(closer_start, starts)))
        owners = wide.first_above(self._ends, point)
        # The previous closer's overhang belongs to the survivor of its duel, marked −1.
        owners = jnp.where(owners == _previous(closers), -1, owners)

        # The challenger is selected with chance (1 − q)/(1 − overhang), for the closer's q.
        overhang = wide.subtract(closer_end, wide.add(starts, one))
        slack = wide.subtract(one, wide.subtract(closer_end, closer_start))
        roll = wide.random_part(duel_key, wide.subtract(one, overhang))
        challenger_wins = wide.greater(slack, roll) | (closers == n)

        # Survivors never move back, so a running maximum fills in each −1.
        survivors = lax.cummax(jnp.where(challenger_wins, closers, owners))
        challengers = jnp.maximum(owners, _previous(survivors))
        selected = jnp.where(challenger_wins, challengers, closers)
        return weighted_by_chance(jnp.where(used, selected, n), self.chances)

    @property
    def _largest_size(self) -> int:
        return self.shape[1]


@standard_settings
@keeps_row_labels
def pivotal(scores: ArrayLike, k: int) -> Pivotal:
    """Select exactly k distinct rows, row i with chance qᵢ = min(1, c·scoresᵢ) and weight 1/√qᵢ.

    c makes Σqᵢ = k. If fewer than k scores are positive, those rows are kept and the other slots
    are unused. Neighbouring rows compete, so the sample spreads evenly along the rows, and sorting
    similar rows together helps. No bound is reported: none is published with explicit constants.
    Cost: O(n) once, then O(k log n) for each draw.

    This is Deville and Tillé's pivotal method, in row order. Sources: Chauvet, arXiv:1211.5442;
    with leverage scores, Shimizu, Cheng, Musco and Weare, arXiv:2310.04966.

    Example:
        >>> S = js.draw(jax.random.key(0), js.pivotal([3, 0, 1, 0], k=3))
        >>> S.indices[:2], S.weights
        (Array([0, 2], dtype=int32), Array([1., 1., 0.], dtype=float32))
    """
    k, scores = as_size(k, "k"), as_score_vector(scores)
    sampler, usable = _prepare(scores, k=k)
    require_usable(usable, scores)
    return sampler


@partial(jax.jit, static_argnames="k")
def _prepare(scores: Array, *, k: int) -> tuple[Pivotal, Array]:
    chances = inclusion_chances(scores, k)
    ends, closers = _lay_out(chances, *_open_shares(chances, k), k=k)
    return Pivotal(chances, ends, closers, k), ~jnp.isnan(chances[0])


def _open_shares(chances: Array, k: Array | int) -> tuple[Array, Array]:
    """The rows that are certain, and the others' shares of the rest of the line."""
    chances = jnp.nan_to_num(frozen(chances))
    # If rounding put k rows at 1, they still have to make room for the others.
    crowded = ((chances == 1).sum() >= k) & ((chances > 0).sum() > k)
    certain = (chances == 1) & ~crowded
    return certain, drawable(normalize(jnp.where(certain, 0, chances)))


def _lay_out(chances: Array, certain: Array, shares: Array, k: int) -> tuple[Wide, Array]:
    n, one, zero = len(chances), wide.constant(_unit(k)), wide.constant(0)
    lengths = exact_shares(shares, (k - certain.sum(dtype=jnp.int32)) * _unit(k))
    lengths = wide.where(~certain & (chances > 0), lengths, zero)
    # A length cut back to 1 leaves the last stretch without a closer, so its challenger wins.
    ends = wide.running_total(wide.where(certain | wide.greater(lengths, one), one, lengths))
    last_points = wide.add(_stretch_starts(k), wide.subtract(one, wide.constant(0, 1)))
    closed = wide.greater(wide.take(ends, -1), last_points)
    return ends, jnp.where(closed, wide.first_above(ends, last_points), n)


def _unit(k: int) -> int:
    """The length that stands for a chance of 1: as large as k of them allow."""
    return 1 << (31 - k.bit_length())


def _stretch_starts(k: int) -> Wide:
    return Wide(jnp.arange(k, dtype=jnp.uint32) * _unit(k), jnp.zeros(k, jnp.uint32))


def _previous(rows: Array) -> Array:
    return jnp.pad(rows[:-1], (1, 0), constant_values=-1)
