"""Rows of a Khatri–Rao product by their exact leverage scores, one index at a time.

With U = A·W orthonormal, the scores are an even mixture of the squares of U's columns. So choose a
column, and start from x = that column of W. Let Fⱼ = QⱼRⱼ, and let T be a Gram factor of the later
factors' product. Row f of Fⱼ then has a chance proportional to ‖T(x∘f)‖², and x becomes x∘f. That
is a mixture over the rows t of T, in which row q of Qⱼ has a chance proportional to (q·v)², for
v = Rⱼ(x∘t). This much is the scheme of Bharadwaj and others (arXiv 2301.12584), in square roots.
In place of their tree of Gram matrices, q is drawn by rejection.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import cross, dot, power_of_two_scale
from jaxsketch._linalg.passes import transformed
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._samplers import threefry
from jaxsketch._samplers.alias import alias_table, take_in_bounds
from jaxsketch._samplers.probabilities import normalize
from jaxsketch._scores.implicit import whiten_factor
from jaxsketch.tensor._gram_factors import of_suffixes, standard_rotation
from jaxsketch.tensor._laws import PIECE, RowLaw, padded
from jaxsketch.tensor._rejection import rows_by_rejection, uniform_of


class ExactLaw(RowLaw):
    """Rows by leverage. All is in units in which the factors' columns have norms near 1."""

    bases: Float[Array, "N n d"]  # Each factor's orthonormal basis Qⱼ, with rows scaled to norm 1.
    lengths: Float[Array, "N n"]  # The norms of those rows before scaling.
    tables: UInt32[Array, "N buckets 2"]
    own: Float[Array, "N d d"]  # Each factor's Rⱼ, with Fⱼ = QⱼRⱼ.
    later: Float[Array, "N d d"]  # For each j, a Gram factor T of the product of the later factors.
    transform: Float[Array, "d d"]

    @staticmethod
    def of(
        factors: Sequence[Array], whitenings: Sequence[Whitening]
    ) -> tuple["ExactLaw", Whitening]:
        """The law of a product that is not zero, and the whitening of its Gram factor."""
        own = [white.factor for white in whitenings]
        # The other factors enter by a QR factorisation, which forgets their bases.
        last = cross(standard_rotation(whitenings[-1]), own[-1])
        whole, *later = of_suffixes([*own[:-1], last])
        white = whiten_factor(whole)
        transform = white.column_scale[:, None] * dot(white.transform, standard_rotation(white))
        small = jnp.stack(own), jnp.stack(later), transform
        rank = white.rank.astype(whole.dtype)
        return ExactLaw(rank, *_bases_and_tables(factors, whitenings), *small), white

    def root_chances(self, indices: Int[Array, "k N"]) -> Float[Array, " k"]:
        units, lengths = (jax.vmap(take_rows)(x, indices.T) for x in (self.bases, self.lengths))
        parts = jax.vmap(dot)(units * lengths[..., None], self.own)
        rows = dot(parts.prod(axis=0), self.transform)
        scale = power_of_two_scale(jnp.abs(rows).max(axis=1))
        return jnp.sqrt(jnp.square(rows * scale[:, None]).sum(axis=1) / self.L) / scale

    def _indices(self, key: PRNGKeyArray) -> Int[Array, "piece N"]:
        N, _, d = self.bases.shape
        start, columns = self.transform.T, jnp.arange(d)
        words = threefry.blocks(key, jnp.arange((2 * N + 1) * PIECE, dtype=jnp.uint32)).T
        keys, spare = jnp.split(words.reshape(-1, PIECE, 2), [N])
        uniform = uniform_of(spare[..., 0], start.dtype)
        column = _choose(uniform[-1], (columns < self.L).astype(start.dtype))

        def chances_of_t(j: Array | int, x: Array) -> Array:
            both = (self.later[j][:, None] * self.own[j]).reshape(-1, d)
            return jnp.square(dot(x, both.T)).reshape(-1, d, d).sum(axis=2)

        # Only between the first factor and the last does the choice of t cost d³ for each draw.
        first = take_in_bounds(chances_of_t(0, start), column)
        last = jnp.zeros_like(first) + (columns == 0)

        def next_index(x: Array, j: Array) -> tuple[Array, Array]:
            chances = jnp.where(j == 0, first, last)
            if N > 2:
                chances = lax.cond((j > 0) & (j < N - 1), chances_of_t, lambda *_: chances, j, x)
            t = take_in_bounds(self.later[j], _choose(uniform[j], chances))
            v = dot(x * t, self.own[j].T)
            v /= jnp.linalg.norm(v, axis=1, keepdims=True)
            index = rows_by_rejection(self.bases, self.tables, j, v, keys[j])
            x *= dot(self.bases.at[j, index].get(mode="clip"), self.own[j])
            return x * power_of_two_scale(jnp.abs(x).max(axis=1, keepdims=True)), index

        return lax.scan(next_index, take_in_bounds(start, column), jnp.arange(N))[1].T


def _choose(uniform: Float[Array, " piece"], weights: Array) -> Int[Array, " piece"]:
    """For each uniform number, a position on the last axis in proportion to `weights`."""
    d = weights.shape[-1]
    totals = jnp.where(weights > 0, dot(weights, jnp.triu(jnp.ones((d, d), weights.dtype))), 0)
    reached = totals >= uniform[:, None] * totals.max(axis=-1, keepdims=True)
    return jnp.where(reached, np.arange(d, dtype=np.int32), d - 1).min(axis=1)


@lean_jit
def _bases_and_tables(
    factors: Sequence[Array], whitenings: Sequence[Whitening]
) -> tuple[Array, Array, Array]:
    n = max(map(len, factors))
    pairs = zip(factors, whitenings, strict=True)
    bases = jnp.stack(
        [padded(transformed(F, None, w.column_scale, w.transform), n) for F, w in pairs]
    )
    scores = jnp.square(bases).sum(axis=2)
    lengths, tables = (
        jnp.sqrt(scores),
        jax.vmap(lambda s: alias_table(normalize(s)))(scores),
    )
    return bases / jnp.where(lengths == 0, 1, lengths)[..., None], lengths, tables
