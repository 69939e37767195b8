"""Leveraged volume sampling (Dereziński, Warmuth and Hsu, 2018).

The first rank-many rows are a projection determinantal point process, drawn by the chain rule: each
in proportion to its squared distance from the span of those before. That distance is at most the
row's score, so rows are proposed by their scores and accepted by the ratio of the two.
"""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsketch._core.checks import as_size, for_reading, nan_unless, require
from jaxsketch._core.labelled import keeps_row_labels
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.precision import cross, dot
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of
from jaxsketch._linalg.inputs import as_matrix
from jaxsketch._samplers.alias import alias_draw, take_in_bounds
from jaxsketch._samplers.chances import flip_coins
from jaxsketch._samplers.iid import IID, iid
from jaxsketch._samplers.probabilities import or_uniform
from jaxsketch._samplers.row_sampler import RowSampler, Size, draw_rows
from jaxsketch._samplers.row_sketch import RowSketch, padded_sketch
from jaxsketch._samplers.threefry import split
from jaxsketch._scores import leverage_scores
from jaxsketch._scores.basis import basis_of


class Volume(RowSampler):
    """Rows that span A's row space, and then independent rows."""

    _by_scores: IID
    _U: Matrix
    _rank: Int[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return self._by_scores.shape

    @property
    def probabilities(self) -> Float[Array, " n"]:
        """Each row's chance of filling a given slot: its leverage score over the rank."""
        return self._by_scores.probabilities

    def _resized(self, k: int) -> Self:
        return dataclasses.replace(self, _by_scores=self._by_scores._resized(k))  # type: ignore[type-var]

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        arrays = (
            self.probabilities,
            k,
            self._by_scores._table,
            self._U,
            self._rank.astype(jnp.int32),
        )
        if not isinstance(self._U, jax.Array):
            return _by_chain_rule(key, *frozen(arrays), shape=self.shape)
        return draw_rows("volume_rows", _by_chain_rule, key, *arrays, shape=self.shape)  # type: ignore[arg-type]


@standard_settings
@warns_once
@keeps_row_labels
def volume(A: MatrixLike, k: int) -> Volume:
    """Sample k rows, k ≥ rank r, so that least squares on them is exactly unbiased.

    The first r rows are distinct, and are the set T with chance det(U_T)², for an orthonormal basis
    U. The other k − r are independent draws by A's leverage scores. Each has the weight 1/√(k·pᵢ),
    with pᵢ = τᵢ/r. S·A never loses rank, and `sketch_and_solve` has the mean A⁺b, which under `iid`
    it has not. No bound is reported.
    Cost: O(nd²) once, then O(k + d³·log d) for each draw, whatever n is.

    This is leveraged volume sampling. Source: Dereziński, Warmuth and Hsu, NeurIPS 2018.

    Example:
        >>> S = js.draw(jax.random.key(0), js.volume([[1, 0], [0, 0], [0, 1]], k=2))
        >>> sorted(S.indices.tolist())
        [0, 2]
    """
    k, A = as_size(k, "k"), as_matrix(A)
    basis = basis_of(A)
    require(
        for_reading(basis.rank) <= k,
        lambda: f"k must be at least the rank of A, {basis.rank}, got {k}. Raise k.",
    )
    # The law moves with A, which `expectation` must see in order to refuse that derivative.
    scores = with_derivatives_of(leverage_scores, basis.scores, A)
    return Volume(iid(or_uniform(scores), k), basis.U, basis.rank)


def _by_chain_rule(
    key: PRNGKeyArray,
    p: Array,
    k: Size,
    table: Array,
    U: Matrix,
    rank: Array,
    shape: tuple[int, int],
) -> RowSketch:
    (slots, n), (spanning_key, rest_key) = shape, split(key)
    # NaN is never accepted, so the loop must not wait for it.
    wanted = jnp.where(jnp.isnan(p[0]), 0, jnp.minimum(rank, k))
    rows = _with_spanning_rows(spanning_key, alias_draw(rest_key, table, slots), table, U, wanted)
    weights = nan_unless(rank <= k, 1 / jnp.sqrt(k * take_in_bounds(p, rows)))
    return padded_sketch(rows, weights, jnp.arange(slots) < k, n)


def _with_spanning_rows(
    key: PRNGKeyArray, indices: Array, table: Array, U: Matrix, wanted: Array
) -> Array:
    d, dtype = U.shape[1], U.dtype

    def propose(state: tuple) -> tuple:
        found, key, indices, span = state
        key, row_key, coin_key = split(key, 3)
        index = alias_draw(row_key, table, 1)
        row = outside = take_in_bounds(U, index)[0]
        for _ in range(2):  # Gram–Schmidt keeps its orthogonality only if done twice.
            outside -= cross(span, dot(span, outside))
        distance = jnp.square(outside).sum()
        accepted = flip_coins(coin_key, distance[None] / jnp.square(row).sum())[0]
        # What rounding leaves of a row in the span must not count as a new direction.
        accepted &= distance > (4 * d * jnp.finfo(dtype).eps) ** 2 * jnp.square(row).sum()
        direction = jnp.where(accepted, outside * lax.rsqrt(distance), 0)
        indices, span = indices.at[found].set(index[0]), span.at[found].set(direction)
        return found + accepted, key, indices, span

    start = jnp.int32(0), key, indices, jnp.zeros((d, d), dtype)
    return lax.while_loop(lambda state: state[0] < wanted, propose, start)[2]
