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
import numpy as np
from jax import ShapeDtypeStruct, lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsketch._core.checks import as_size
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._native.primitive import run_operation
from jaxsketch._samplers import wide_integers as wide
from jaxsketch._samplers.alias import exact_shares
from jaxsketch._samplers.chances import inclusion_chances, weighted_by_chance
from jaxsketch._samplers.probabilities import as_score_vector, drawable, normalize, require_usable
from jaxsketch._samplers.row_sampler import RowSampler, Size, draw_rows, room_for
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.threefry import split
from jaxsketch._samplers.wide_integers import Wide


class Pivotal(RowSampler):
    """Distinct rows chosen by duels.

    Attributes:
        chances: Each row's chance qᵢ of being selected.
    """

    chances: Float[Array, " n"]
    _ends: Wide  # Running totals of the chances, in fixed point.
    _closers: Int[Array, " room"]  # The row that reaches the end of each stretch, or else n.
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.chances.shape[-1]

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        arrays = self.chances, k, *self._ends, self._closers
        return draw_rows("pivotal_rows", _duel, key, *arrays, shape=self.shape)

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
    chances, usable = inclusion_chances(scores, np.int32(k))
    require_usable(usable, scores)
    ends, closers = _lay_out(chances, np.int32(k), room=room_for(k, len(scores)))
    return Pivotal(chances, ends, closers, k)


def _duel(
    key: PRNGKeyArray, chances: Array, k: Size, *arrays: Array, shape: tuple[int, int]
) -> RowSketch:
    ends, (slots, n) = Wide(*arrays[:2]), shape
    places = jnp.arange(slots)
    closers = arrays[2].at[places].get(mode="fill", fill_value=n)
    point_key, duel_key = split(key)
    starts, one = _stretch_starts(k, slots), wide.constant(_unit(k))
    closer_start = wide.take(ends, closers - 1)
    closer_start = wide.where(closers > 0, closer_start, wide.constant(0))
    closer_end = wide.take(ends, jnp.minimum(closers, n - 1))
    used = wide.greater(closer_end, starts) & (places < k)

    point = wide.add(starts, wide.random_part(point_key, wide.subtract(closer_start, starts)))
    owners = wide.first_above(ends, point)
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
    return weighted_by_chance(jnp.where(used, selected, n), chances)


@partial(jax.jit, static_argnames="room")
def _lay_out(chances: Array, k: Size, *, room: int) -> tuple[Wide, Array]:
    flags, words = (ShapeDtypeStruct(chances.shape, dtype) for dtype in (bool, np.uint32))
    certain, rest = run_operation("open_chances", _open, [frozen(chances), k], (flags, chances))
    like = Wide(words, words), ShapeDtypeStruct((room,), np.int32)  # type: ignore[arg-type]
    return run_operation("lay_out", _end_to_end, [normalize(rest), certain, k], like, room=room)


@standard_settings
def _open(chances: Array, k: Size) -> tuple[Array, Array]:
    """The rows that are certain, and the chances of the others."""
    # If rounding put k rows at 1, they still have to make room for the others.
    crowded = ((chances == 1).sum() >= k) & ((chances > 0).sum() > k)
    certain = (chances == 1) & ~crowded
    return certain, jnp.where(certain, 0, chances)


@standard_settings
def _end_to_end(shares: Array, certain: Array, k: Size, room: int) -> tuple[Wide, Array]:
    n, one, zero = len(shares), wide.constant(_unit(k)), wide.constant(0)
    lengths = exact_shares(drawable(shares), (k - certain.sum(dtype=jnp.int32)) * _unit(k))
    lengths = wide.where(shares > 0, lengths, zero)
    # A length cut back to 1 leaves the last stretch without a closer, so its challenger wins.
    ends = wide.running_total(wide.where(certain | wide.greater(lengths, one), one, lengths))
    last_points = wide.add(_stretch_starts(k, room), wide.subtract(one, wide.constant(0, 1)))
    closed = wide.greater(wide.take(ends, -1), last_points) & (jnp.arange(room) < k)
    return ends, jnp.where(closed, wide.first_above(ends, last_points), n)


def _unit(k: Size) -> Array:
    """The length that stands for a chance of 1: as large as k of them allow."""
    return 1 << (lax.clz(k) - 1)


def _stretch_starts(k: Size, count: int) -> Wide:
    starts = jnp.arange(count, dtype=jnp.uint32) * _unit(k).astype(jnp.uint32)
    return Wide(starts, jnp.zeros_like(starts))


def _previous(rows: Array) -> Array:
    return jnp.pad(rows[:-1], (1, 0), constant_values=-1)
