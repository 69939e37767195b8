"""What independent draws allow: Bernstein's bound, and one sample that serves many sizes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsketch import bounds
from jaxsketch._core.arrays import as_vector
from jaxsketch._core.checks import array_module, for_reading, is_traced
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.devices import platform_of
from jaxsketch._core.pytree import Pytree, static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix
from jaxsketch._linalg.lazy import scaled_rows
from jaxsketch._native.loading import native_kernels
from jaxsketch._native.primitive import run_kernel
from jaxsketch._samplers.alias import take_in_bounds
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.probabilities import largest_ratio
from jaxsketch._samplers.protocol import Grams, Replay, Sampler, SquaredProduct
from jaxsketch._samplers.row_grams import drawn_grams, running_grams
from jaxsketch._samplers.row_sampler import RowSampler
from jaxsketch._samplers.row_sketch import RowSketch, unchecked_sketch
from jaxsketch._samplers.threefry import draws_by_position

INDEPENDENT_BOUNDS: tuple[Callable[..., Array], ...] = bounds.bernstein, bounds.chernoff

# Gram matrices are summed in pieces: (the most rows in one, its fixed overhead in rows).
_CPU_PIECES, _ACCELERATOR_PIECES = (256, 48), (2**16, 2**12)


class BoundedAsIndependent(Sampler):
    """Rows to which the bounds for k independent draws apply. A subclass gives `probabilities`."""

    @property
    def _chances(self) -> Float[Array, " n"]:
        return self.probabilities  # type: ignore[attr-defined]

    @property
    def _count(self) -> int | np.ndarray:
        """The k of the formulas."""
        return self.shape[0]

    @standard_settings
    def L(self, scores: ArrayLike) -> Array:
        """The L of the bounds, max τᵢ/pᵢ, for a matrix with the exact leverage scores τ."""
        chances = self._chances
        return largest_ratio(as_vector(scores, "scores", len(chances)), chances)

    @standard_settings
    def exponent(self, scores: ArrayLike) -> Array:
        """k/L, for the exact scores τ."""
        return _quotient(self._count, self.L(scores))

    def _log_bounds(self, scores: Array, rank: Array, eps: Array) -> dict[str, Array]:
        L = self.L(scores)
        L = array_module(L).maximum(for_reading(L), 1)
        return {
            f.__name__: f(self._count, eps, rank=rank, L=L, log=True) for f in INDEPENDENT_BOUNDS
        }

    def _law(self) -> Law:
        return Law("independent", self._count, for_reading(self._chances))

    def _product_variance(self, terms: Array, squared_product: SquaredProduct) -> Array:
        exact = squared_product(jnp.ones(len(terms), bool))
        return variance_of_one_draw(terms, self._chances, exact) / self._count


class IndependentRows(BoundedAsIndependent, RowSampler):
    """k independent draws. A subclass supplies `probabilities` and `_draw`."""

    def _indices(self, key: PRNGKeyArray) -> Int[Array, " k"]:
        return self.draw(key).indices

    @property
    def _alias_table(self) -> Array | None:
        """The table that `_indices` draws from, or None if it draws uniformly."""
        return None

    def _padded(self, size: int) -> Sampler:
        return self  # `Prefixes` has its sizes at run time already.

    def _grams(self, C: Matrix, part: GramPart, replayed: bool) -> Grams:
        return Prefixes.of(self, self.shape[:1])._grams(C, part, replayed)


class Prefixes(BoundedAsIndependent):
    """Independent draws at ascending `sizes`, each sample being the start of the next.

    Its bounds have a row for each size. `single` draws one row, so that k is in no compiled type.
    """

    single: IndependentRows
    sizes: Float[np.ndarray, " sizes"]  # A bound may ask for more rows than an integer holds.

    @staticmethod
    def of(sampler: IndependentRows, sizes: Sequence[int] | np.ndarray) -> "Prefixes":
        return Prefixes(sampler._resized(1), np.asarray(sizes, np.float64))

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.sizes[-1]), self.single.shape[1]

    @property
    def _chances(self) -> Float[Array, " n"]:
        return self.single._chances

    @property
    def _count(self) -> np.ndarray:
        return self.sizes[:, None]

    def _grams(self, C: Matrix, part: GramPart, replayed: bool) -> Grams:
        # With the rows weighted once, a trial only gathers.
        rows, sizes = _weighted(self.single, C), self.sizes.astype(np.int32)
        on_cpu = platform_of(C) == "cpu"
        dense = isinstance(rows, jax.Array)
        if not (on_cpu and native_kernels() and dense and part.whole and draws_by_position()):
            largest = self.single._resized(self.shape[0])
            return _PrefixGrams(largest, None, rows, sizes, part, _piece_length(sizes, on_cpu))
        # A trace may yet be lowered for an accelerator, where the pieces matter.
        piece = _piece_length(sizes, on_cpu=False) if is_traced(rows) else _CPU_PIECES[0]
        return _PrefixGrams(None, self.single._alias_table, rows, sizes, part, piece)

    def _replay(self) -> Replay:
        return Partial(_prefix, self.single._resized(self.shape[0]), self.sizes.astype(np.int32))

    def _one_by_one(self) -> list[Sampler]:
        return [self.single._resized(int(k)) for k in self.sizes]


# Constructors whose sample of k rows is a prefix of any larger one, so that a curve draws once.
NESTING: list[Callable[..., object]] = []


def variance_of_one_draw(terms: Array, chances: Array, squared_product: Array) -> Array:
    """Σ‖xᵢ‖²‖yᵢ‖²/pᵢ − ‖XᵀY‖_F², which rounding must not make negative."""
    return jnp.maximum(total_ratio(terms, chances) - squared_product, 0)


def total_ratio(terms: Array, chances: Array) -> Array:
    """Σ termᵢ/chanceᵢ. It is infinite if a term that is not 0 has no chance."""
    return (terms / jnp.where((terms == 0) & (chances == 0), 1, chances)).sum()


class _PrefixGrams(Pytree):
    """From a key to G at each size, for rows that are weighted for one draw.

    With no `largest` sampler, a kernel draws the rows itself, and k is in no compiled type.
    """

    largest: IndependentRows | None
    table: Array | None
    rows: Matrix
    sizes: Int[np.ndarray, " sizes"]
    part: GramPart
    piece: int = static()

    def __call__(self, key: PRNGKeyArray) -> Array:
        if self.largest is None:
            sums = drawn_grams(
                key, jnp.asarray(self.rows), jnp.asarray(self.sizes), self.table, piece=self.piece
            )
        elif len(self.sizes) == 1:
            sums = self.part(take_in_bounds(self.rows, self.largest._indices(key)))[None]
        else:
            indices = jnp.pad(self.largest._indices(key), (0, self.piece))

            def rows_from(start: Array) -> Array:
                return take_in_bounds(self.rows, lax.dynamic_slice(indices, [start], [self.piece]))

            sums = running_grams(rows_from, jnp.asarray(self.sizes), self.part)
        return sums / lax.expand_dims(self.sizes.astype(sums.dtype), range(1, sums.ndim))


def _piece_length(ascending: np.ndarray, on_cpu: bool) -> int:
    """The length that covers the gaps between the sizes with the least work."""
    longest, overhead = _CPU_PIECES if on_cpu else _ACCELERATOR_PIECES
    gaps = np.diff(ascending, prepend=0)
    lengths = np.arange(1, 257) * (longest // 256)
    pieces = (-(-gaps[:, None] // lengths)).sum(axis=0)
    return int(lengths[np.argmin(pieces * (lengths + overhead))])


@lean_jit
def _quotient(k: int | np.ndarray, L: Array) -> Array:
    return (k / L).astype(L.dtype)


@lean_jit
def _weighted(single: IndependentRows, C: Matrix) -> Matrix:
    """C with each row weighted for one draw."""
    chances = lax.stop_gradient(single._chances)
    if not isinstance(C, jax.Array):
        return _over_roots(C, chances)
    return run_kernel("over_roots", _over_roots, [C, chances], C.shape)


@standard_settings
def _over_roots(C: Matrix, chances: Array) -> Any:
    return scaled_rows(jnp.where(chances == 0, 0, 1 / jnp.sqrt(chances)), C)


def _prefix(largest: IndependentRows, sizes: Array, key: PRNGKeyArray, place: Array) -> RowSketch:
    S, size = largest.draw(key), jnp.asarray(sizes)[place]
    k, n = S.shape
    scale = jnp.sqrt(k / size.astype(S.dtype))
    return unchecked_sketch(S.indices, jnp.where(jnp.arange(k) < size, scale * S.weights, 0), n)
