"""What the ways to draw rows of a product share, and the simplest of them."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.pytree import Pytree
from jaxsketch._linalg.passes import squared_row_norms
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._samplers.alias import alias_lookup, alias_table
from jaxsketch._samplers.probabilities import normalize, or_uniform
from jaxsketch._samplers.wide_integers import random_wide, take

# Rows are drawn this many at a time, each piece from a key of its own. So a loop over the pieces
# serves every k with one compilation.
PIECE = 128


class RowLaw(Pytree):
    """A distribution over the rows of a product.

    Attributes:
        L: A proved bound on τᵢ/pᵢ, over the rows that are drawn at random.
    """

    L: Float[Array, ""]

    independent: ClassVar[bool] = True  # Whether every slot is an independent draw.

    def piece(
        self, key: PRNGKeyArray, slots: Int[Array, " piece"], k: Array
    ) -> tuple[Int[Array, "piece N"], Float[Array, " piece"]]:
        """The rows in these slots of a sketch of k rows, and their weights."""
        indices = self._indices(key)
        return indices, weights_of(self.root_chances(indices), k)

    def root_chances(self, indices: Int[Array, "k N"]) -> Float[Array, " k"]:
        """√pᵢ. Among 10⁴⁰ rows, pᵢ itself would underflow in float32."""
        raise NotImplementedError

    def is_fixed(self, indices: Int[Array, "k N"]) -> Bool[Array, " k"] | bool:
        """Whether these rows are kept for certain."""
        return False

    def draws(self, k: int | Array) -> int | Array:
        """How many of k slots are drawn at random."""
        return k

    def _indices(self, key: PRNGKeyArray) -> Int[Array, "piece N"]:
        raise NotImplementedError


class ProductLaw(RowLaw):
    """Each index on its own, by its factor's leverage scores."""

    chances: tuple[Array, ...]
    tables: tuple[UInt32[Array, "buckets 2"], ...]

    @staticmethod
    def of(factors: Sequence[Array], whitenings: Sequence[Whitening]) -> "ProductLaw":
        chances, tables = zip(*map(_chances_and_table, factors, whitenings), strict=True)
        return ProductLaw(product_of_ranks(whitenings), chances, tables)

    def root_chances(self, indices: Int[Array, "k N"]) -> Float[Array, " k"]:
        return root_product(self.chances, indices)

    def _indices(self, key: PRNGKeyArray) -> Int[Array, "piece N"]:
        random = random_wide(key, len(self.tables) * PIECE)
        parts = (take(random, slice(j * PIECE, (j + 1) * PIECE)) for j in range(len(self.tables)))
        return jnp.stack(list(map(alias_lookup, parts, self.tables)), axis=1)


def weights_of(root_chances: Array, draws: Array) -> Array:
    """1/√(draws·pᵢ), or 0 for a row whose chance is all rounding."""
    return jnp.where(root_chances == 0, 0, 1 / (root_chances * jnp.sqrt(draws * 1.0))).astype(
        root_chances.dtype
    )


def root_product(chances: Sequence[Array] | Array, indices: Int[Array, "k N"]) -> Array:
    """√Πⱼ chances[j][indices[:, j]]."""
    return math.prod(jnp.sqrt(take_rows(p, indices[:, j])) for j, p in enumerate(chances))  # type: ignore[return-value]


def product_of_ranks(whitenings: Sequence[Whitening]) -> Float[Array, ""]:
    """Π rank(Fⱼ), which bounds L because a row's score is at most the product of its factors'."""
    dtype = whitenings[0].factor.dtype
    return math.prod((white.rank + (white.rank == 0)).astype(dtype) for white in whitenings)  # type: ignore[return-value]


def leverage_chances(F: Array, white: Whitening) -> Float[Array, " n"]:
    """F's scores over their sum. They are equal at rank 0, and NaN if F is not finite."""
    return normalize(or_uniform(squared_row_norms(F, None, white.column_scale, white.transform)))


def padded(array: Array, rows: int) -> Array:
    """With rows of zeros, so that factors of unequal heights can be stacked and looped over."""
    return jnp.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))


@lean_jit
def _chances_and_table(F: Array, white: Whitening) -> tuple[Array, Array]:
    chances = leverage_chances(F, white)
    return chances, alias_table(chances)
