"""Samplers of the rows of a Khatri–Rao or a Kronecker product."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsketch._core.arrays import as_scalar, as_vector
from jaxsketch._core.checks import MAX_COUNT, as_size, check_range, for_reading, is_traced, require
from jaxsketch._core.compiling import jit, lean_jit
from jaxsketch._core.lost_precision import warn_if_imprecise, warns_once
from jaxsketch._core.pytree import Pytree, static
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.implicit import MappedMatrix
from jaxsketch._linalg.inputs import require_finite
from jaxsketch._linalg.row_numbers import is_visitable, require_visitable, unravelled
from jaxsketch._linalg.rows import block_rows, map_slices
from jaxsketch._samplers import threefry
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.independent import INDEPENDENT_BOUNDS
from jaxsketch._samplers.probabilities import largest_ratio
from jaxsketch._samplers.protocol import Grams, Sampler
from jaxsketch._samplers.row_grams import running_grams
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._scores.implicit import ImplicitScores
from jaxsketch.tensor._laws import PIECE, RowLaw
from jaxsketch.tensor._preparation import Method, as_method, law_of
from jaxsketch.tensor._products import FactoredMatrix

_LARGEST_HYBRID = 2**22  # The hybrid law stores (N + 1)·N indices for each slot.


class TensorSampler(Sampler):
    """What `js.tensor.sampler` returns. Its sketches have k×N `indices`.

    Attributes:
        matrix: The product that it was built for.
        method: "exact", "product" or "hybrid".
    """

    matrix: FactoredMatrix
    _rows: RowLaw
    method: Method = static()
    k: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.k, self.matrix.shape[0]

    @property
    @standard_settings
    def draws(self) -> int | Array:
        """The number of random draws: k, less the rows that the hybrid keeps, which come first."""
        return self._rows.draws(self.k)

    def draw(self, key: PRNGKeyArray) -> RowSketch:
        pieces, d = -(-self.k // PIECE), self.matrix.shape[1]
        groups = -(-pieces // max(1, block_rows(d) // (4 * PIECE)))
        numbers = np.arange(groups * -(-pieces // groups), dtype=np.int32).reshape(groups, -1)
        rows = frozen(self._rows)
        found = lax.map(jax.vmap(lambda number: _piece(rows, key, number, self.k)), numbers)
        indices, weights = (x.reshape(-1, *x.shape[3:])[: self.k] for x in found)
        return RowSketch(indices, weights, self.matrix.row_shape)

    @standard_settings
    def chances(self, indices: ArrayLike) -> Float[Array, " k"]:
        """The chance that one random draw gives each of these rows. It is 0 for a fixed row."""
        indices = RowSketch(indices, np.ones(np.shape(indices)[:1]), self.matrix.row_shape).indices  # type: ignore[arg-type]
        return _chances(self._rows, indices)

    @standard_settings
    def L(self, scores: ArrayLike | None = None) -> Array:
        """The L of the bounds: at least τᵢ/pᵢ, for every row that is drawn at random.

        For the sampler's own matrix it is the proved figure that `sampler` states. Given the
        `scores` of another, it is their largest ratio, or infinite if they are too many to visit.
        """
        if scores is None:
            return self._rows.L
        if isinstance(scores, ImplicitScores):
            own = _lies_in(scores.matrix, self.matrix)
            if is_traced(own) or own or not is_visitable(self.matrix):
                return self._rows.L if own is True else jnp.where(own, self._rows.L, np.inf)
        require_visitable(self.matrix, "A", "Leave the scores out, for the sampler's own matrix.")
        return _largest_ratio(self._rows, self.matrix, as_vector(scores, "scores", self.shape[1]))

    @standard_settings
    def exponent(self, scores: ArrayLike | None = None) -> Array:
        """draws/L: the m of the Chernoff bound."""
        draws = self.draws
        return (draws + (draws == 0)) / self.L(scores)  # With no draws, L is 0 or infinite.

    def _log_bounds(self, scores: Array, rank: Array, eps: Array) -> dict[str, Array]:
        if not self._rows.independent:
            return super()._log_bounds(scores, rank, eps)
        L = for_reading(self.L(scores)).clip(1)
        return {f.__name__: f(self.k, eps, rank=rank, L=L, log=True) for f in INDEPENDENT_BOUNDS}

    def _grams(self, C: Matrix, part: GramPart, replayed: bool) -> Grams:
        return _Grams(self._rows, C, np.int32(self.k), part, self.matrix.row_shape)

    @property
    def _largest_size(self) -> int:
        return MAX_COUNT - PIECE if self._rows.independent else _LARGEST_HYBRID

    def _describe(self) -> str:
        return f"TensorSampler(method={self.method!r}, k={self.k}, matrix={self.matrix!r})"


@standard_settings
@warns_once
def sampler(
    A: FactoredMatrix,
    k: int,
    *,
    method: Method = "exact",
    threshold: ArrayLike | None = None,
) -> TensorSampler:
    """Sample k rows of a Khatri–Rao or a Kronecker product, at no cost in its number of rows.

    - "exact" draws independently by A's leverage scores, so L = rank(A).
    - "product" draws each index by its own factor's scores, so L ≤ Π rank(Fⱼ).
    - "hybrid" keeps the rows D whose product chance is above `threshold` at weight 1, and draws
      k − |D| others by that chance, so L ≤ (1 − p_det)·Π rank(Fⱼ). See `js.hybrid`.

    The Chernoff bound holds for all three, and Bernstein's for the first two. For a Kronecker
    product, "exact" and "product" are the same. This function, or a `functools.partial` of it, can
    be the `method` of a curve or a calibration. The chances are constants to differentiation, and
    gradients reach the factors through `S @ A`.

    Cost: O(Σnⱼd²) once, and O(Nd⁴) more for "exact". Then a row takes O(N) for "product",
    O(N log nⱼ) for "hybrid", and for "exact" O(Nd²) on average, and d³ more for each factor after
    the second.

    Sources: for "exact", Bharadwaj and others, arXiv:2301.12584; for the other two, Larsen and
    Kolda, SIAM J. Matrix Anal. Appl. 43(3), 2022.

    Args:
        A: A `KhatriRao` or a `Kronecker`, of any rank.
        k: The number of rows.
        method: "exact", "product" or "hybrid".
        threshold: For "hybrid". It is 1/k unless given.

    Example:
        >>> A = js.tensor.KhatriRao([jnp.eye(1000, 2)] * 3)  # Two of its 10⁹ rows are not zero.
        >>> S = js.draw(jax.random.key(0), js.tensor.sampler(A, 100))
        >>> S.indices.shape, S.merged().indices[:2].tolist()
        ((100, 3), [[0, 0, 0], [1, 1, 1]])
    """
    if not isinstance(A, FactoredMatrix):
        raise TypeError(
            f"A must be a js.tensor.KhatriRao or Kronecker, got {type(A).__name__}. For any other "
            "matrix, use js.iid(js.leverage_scores(A), k)."
        )
    method = as_method(method)
    k = as_size(k, "k", most=_LARGEST_HYBRID if method == "hybrid" else MAX_COUNT - PIECE)
    if threshold is not None and method != "hybrid":
        raise ValueError(f'threshold is for method="hybrid", got {method!r}. Leave it out.')
    if threshold is not None:
        check_range(threshold, "threshold", 0, closed="both")
        threshold = frozen(as_scalar(threshold, "threshold", A.dtype))
    law, valid, imprecise, fits = law_of(frozen(A), k, method, threshold)
    require_finite(valid, "A factor of A")
    require(
        fits,
        lambda: (
            f"threshold = {threshold} fixes so many rows that none of the k = {k} slots is left "
            "for the others. Raise threshold or k."
        ),
    )
    warn_if_imprecise(imprecise, A.dtype)
    return TensorSampler(frozen(A), law, method, k)


class _Grams(Pytree):
    """From a key to (SC)ᵀ(SC), a piece at a time, so that k is in no compiled type."""

    law: RowLaw
    columns: Matrix
    k: np.int32
    part: GramPart
    row_shape: tuple[int, ...] = static()

    def __call__(self, key: PRNGKeyArray) -> Array:
        def rows_from(start: Array) -> Array:
            indices, weights = _piece(self.law, key, start // PIECE, self.k)
            return RowSketch(indices, weights, self.row_shape)._apply(self.columns)

        return running_grams(rows_from, jnp.reshape(self.k, 1), self.part)


@jax.jit
def _piece(law: RowLaw, key: PRNGKeyArray, number: Array, k: Array) -> tuple[Array, Array]:
    slots = number * PIECE + jnp.arange(PIECE, dtype=jnp.int32)
    return law.piece(threefry.folded_keys(key, number[None])[0], slots, k)


@jax.jit
def _chances(law: RowLaw, indices: Int[Array, "k N"]) -> Float[Array, " k"]:
    return jnp.square(law.root_chances(indices))


@jit
def _largest_ratio(law: RowLaw, A: FactoredMatrix, scores: Float[Array, " n"]) -> Array:
    def of_block(numbers: Array, scores: Array) -> Array:
        indices = unravelled(numbers, A.row_shape)
        return jnp.stack([jnp.where(law.is_fixed(indices), 0, scores), _chances(law, indices)], 1)

    numbers = jnp.arange(len(scores), dtype=jnp.int32)
    return largest_ratio(*map_slices(of_block, block_rows(A.shape[1]), numbers, scores).T)


def _lies_in(A: Matrix, own: FactoredMatrix) -> Array | bool:
    """Whether A's columns are known to lie in the span of `own`, which then bounds A's scores."""
    while isinstance(A, MappedMatrix):
        A = A.source
    if not isinstance(A, FactoredMatrix) or type(A) is not type(own):
        return False
    if [F.shape for F in A.factors] != [F.shape for F in own.factors]:
        return False
    pairs = [pair for pair in zip(A.factors, own.factors, strict=True) if pair[0] is not pair[1]]
    return _all_equal(pairs) if pairs else True


@lean_jit
def _all_equal(pairs: list[tuple[Array, Array]]) -> Array:
    return jnp.stack([(F == G).all() for F, G in pairs]).all()
