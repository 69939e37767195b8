"""Gaussian and Rademacher sketches. Their columns are generated when needed, a tile at a time."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray, UInt32

from jaxsketch import bounds
from jaxsketch._core.checks import as_key, as_size
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.precision import cross, dot
from jaxsketch._core.pytree import static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.factorisations import orthonormal_factor
from jaxsketch._linalg.rows import block_rows, fold_blocks
from jaxsketch._linalg.whitening import whiten
from jaxsketch._native.primitive import run_kernel
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.protocol import Grams, SizedSampler
from jaxsketch._samplers.sketch import Sketch
from jaxsketch._samplers.threefry import folded_keys, normals, random_words

Entries = Literal["normal", "signs"]

_MOST_TILE_ENTRIES = 2**24
_LEAST_TILE_ROWS = 256  # With fewer, adding each tile's product to the total is most of the work.
_normals = normals  # Pickles of format 1 refer to the function by this name.


class GeneratedSketch(Sketch):
    """Column i comes from `fold_in(key, i)`, so the way X is cut into blocks does not matter."""

    _key_data: UInt32[Array, " 2"]  # jax 0.12 cannot serialise an export that returns a typed key.
    _entries: Entries = static()
    _shape: tuple[int, int] = static()
    _dtype: str = static()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 1 hold a key, the function that draws entries, and a NumPy dtype."""
        if "key" in state:
            state["_key_data"] = jax.random.key_data(as_key(state.pop("key")))
        entries = {normals: "normal", random_signs: "signs"}.get(drawn := state["_entries"], drawn)
        vars(self).update(state, _entries=entries, _dtype=str(state["_dtype"]))

    @property
    def key(self) -> PRNGKeyArray:
        """The Threefry key that the entries come from."""
        return jax.random.wrap_key_data(self._key_data, impl="threefry2x32")

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self._dtype)

    def _apply(self, X: Matrix) -> Array:
        k, n = self.shape

        # Checkpointed, or a gradient would store every tile: the whole dense sketch.
        @partial(jax.checkpoint, prevent_cse=False)
        def add_tile(
            S: GeneratedSketch, total: Array, tile: tuple[Array, Array]
        ) -> tuple[Array, None]:
            rows, numbers = tile
            return total + S._product(numbers, rows), None

        def add_block(S: GeneratedSketch, total: Array, block: Array, numbers: Array) -> Array:
            return lax.scan(partial(add_tile, S), total, (S._tiles(block), S._tiles(numbers)))[0]

        zeros = jnp.zeros((k, X.shape[1]), X.dtype)
        return (
            fold_blocks(X, Partial(add_block, self), zeros, jnp.arange(n, dtype=jnp.int32))
            * k**-0.5
        )

    def _apply_transposed(self, Y: Array) -> Array:
        k, n = self.shape
        product = jax.checkpoint(lambda numbers: dot(self._columns(numbers, Y.dtype), Y))
        tiles = lax.map(product, self._tiles(jnp.arange(n, dtype=jnp.int32)))
        return lax.collapse(tiles, 0, 2)[:n] * k**-0.5

    def _product(self, numbers: Array, rows: Array) -> Array:
        """These columns of √k·S, times as many rows."""
        if self._entries == "normal":
            return cross(self._columns(numbers, rows.dtype), rows)
        k = self.shape[0]
        words = jax.vmap(partial(random_words, count=-(-k // 32)))(folded_keys(self.key, numbers))
        return run_kernel("signed_sums", _signed_sums, [rows, words], (k, rows.shape[1]), k=k)

    def _columns(self, numbers: Array, dtype: DTypeLike) -> Array:
        """These columns of √k·S, as rows."""
        entries = normals if self._entries == "normal" else random_signs
        keys = folded_keys(self.key, numbers)
        return jax.vmap(lambda key: entries(key, self.shape[0], self.dtype))(keys).astype(dtype)

    def _tiles(self, rows: Array) -> Array:
        """`rows` cut into equal pieces, padded with zeros."""
        k = self.shape[0]
        fitting = min(max(block_rows(1) // k, _LEAST_TILE_ROWS), _MOST_TILE_ENTRIES // k)
        count = -(-len(rows) // max(1, fitting))
        padding = [(0, -len(rows) % count)] + [(0, 0)] * (rows.ndim - 1)
        return jnp.pad(rows, padding).reshape(count, -(-len(rows) // count), *rows.shape[1:])


class Gaussian(SizedSampler):
    """Independent normal entries."""

    def draw(self, key: PRNGKeyArray) -> GeneratedSketch:
        return _generated(key, "normal", self.shape)

    def _log_bounds(self, scores: Array, rank: Array, eps: Array) -> dict[str, Array]:
        return {"gaussian": bounds.gaussian(self.k, eps, rank=rank, log=True)}

    def _law(self) -> Law:
        return Law("normal", self.k)

    def _grams(self, C: Matrix, part: GramPart, replayed: bool) -> Grams:
        if replayed:
            return super()._grams(C, part, replayed)
        # With C = QR, S·Q is itself a Gaussian sketch, of m columns in place of n.
        R = _triangular_factor(C)
        return Partial(_small_gram, Gaussian(len(R), self.k), R, part)


class Rademacher(SizedSampler):
    """Independent random signs."""

    def draw(self, key: PRNGKeyArray) -> GeneratedSketch:
        return _generated(key, "signs", self.shape)

    def _log_bounds(self, scores: Array, rank: Array, eps: Array) -> dict[str, Array]:
        return {"rademacher": bounds.rademacher(self.k, eps, rank=rank, log=True)}


@standard_settings
def gaussian(n: int, k: int) -> Gaussian:
    """A k×n sketch of independent normal entries with variance 1/k.

    It reports the bound `"gaussian"`, whatever the matrix. The sketch holds only its key.
    Cost: O(knd) for S @ X with X of d columns. A trial of `verify` takes O(kd²), except for
    regression, since it draws S·U directly. That has the same law, but `draw` cannot replay it.

    Source: Rudelson and Vershynin, arXiv:1003.2990.

    Example:
        >>> (js.draw(jax.random.key(0), js.gaussian(100, 5)) @ jnp.ones((100, 2))).shape
        (5, 2)
    """
    return Gaussian(as_size(n, "n"), as_size(k, "k"))


@standard_settings
def rademacher(n: int, k: int) -> Rademacher:
    """A k×n sketch of independent entries ±1/√k.

    It reports the bound `"rademacher"`, whatever the matrix. The sketch holds only its key.
    Cost: O(knd) for S @ X with X of d columns.

    Source: Achlioptas, "Database-friendly random projections".

    Example:
        >>> jnp.abs(js.draw(jax.random.key(0), js.rademacher(2, 4)).todense())[0]
        Array([0.5, 0.5], dtype=float32)
    """
    return Rademacher(as_size(n, "n"), as_size(k, "k"))


def random_signs(key: PRNGKeyArray, count: int, dtype: DTypeLike) -> Array:
    """Independent entries ±1, one from each random bit."""
    return _signs_in(random_words(key, -(-count // 32)), count, dtype)


def _signs_in(words: Array, count: int, dtype: DTypeLike) -> Array:
    bits = (words[:, None] >> jnp.arange(32, dtype=jnp.uint32)) & 1
    return 1 - 2 * bits.ravel()[:count].astype(dtype)


@standard_settings
def _signed_sums(rows: Array, words: Array, k: int) -> Array:
    return cross(jax.vmap(lambda own: _signs_in(own, k, rows.dtype))(words), rows)


def _generated(key: PRNGKeyArray, entries: Entries, shape: tuple[int, int]) -> GeneratedSketch:
    return GeneratedSketch(jax.random.key_data(key), entries, shape, jnp.result_type(float).name)


@lean_jit
def _triangular_factor(C: Matrix) -> Array:
    """A small R with RᵀR = CᵀC."""
    if isinstance(C, jax.Array):
        return cross(orthonormal_factor(C), C)
    white = whiten(C)
    return white.factor / white.column_scale


def _as_rows(entries: Array, width: int) -> Array:
    return entries.reshape(-1, width)


def _small_gram(sampler: Gaussian, R: Array, part: GramPart, key: PRNGKeyArray) -> Array:
    k, m = sampler.shape
    # Fused with a reshape, the inverse error function would be vectorised over only m entries.
    Z = run_kernel("as_rows", _as_rows, [normals(as_key(key), k * m, R.dtype)], (k, m), width=m)
    R = R * k**-0.5
    return (cross(R, dot(part(Z), R)) if part.whole and k > m else part(dot(Z, R)))[None]
