"""The basis and the scores of an implicit matrix, from its Gram factor and with no visit to it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import DTypeLike

from jaxsketch._core.compiling import jit, lean_jit
from jaxsketch._core.lost_precision import warn_if_imprecise
from jaxsketch._core.precision import dot
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.implicit import ImplicitMatrix, MappedMatrix, condensed
from jaxsketch._linalg.inputs import require_finite
from jaxsketch._linalg.lost_rank import default_rtol, rounding_level
from jaxsketch._linalg.passes import squared_row_norms
from jaxsketch._linalg.row_numbers import require_visitable
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.whitening import Whitening, contradicts, whiten

# A Gram factor was itself computed, so it carries more rounding than a matrix's own entries.
FACTOR_ROUNDING = 4
_PROBED_ROWS = 1024


class ImplicitScores(Pytree):
    """The leverage scores of `matrix`, which are computed only for the rows that are asked for.

    Call it with k×N indices. If the rows are few enough to visit, it also converts to an array.
    """

    matrix: ImplicitMatrix
    transform: Float[Array, "d d"]
    rank: Int[Array, ""]

    @property
    def basis(self) -> MappedMatrix:
        """An orthonormal basis of the column space, zero beyond the rank."""
        return MappedMatrix(self.matrix, self.transform)

    @standard_settings
    def __call__(self, indices: Int[Array, "k N"]) -> Float[Array, " k"]:
        return jnp.square(take_rows(self.basis, jnp.asarray(indices))).sum(axis=1)

    @standard_settings
    def __jax_array__(self) -> Float[Array, " n"]:
        remedy = "Sample it with its own sampler, such as method=js.tensor.sampler."
        require_visitable(self.matrix, "A, whose scores are wanted,", remedy)
        return _row_norms(self.basis, None, None, None)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        with jax.ensure_compile_time_eval():
            return np.array(self.__jax_array__(), dtype)


def implicit_scores(A: ImplicitMatrix) -> tuple[ImplicitScores, Whitening]:
    """The scores and the whitening, as constants. Raises, outside a trace, for NaN and inf."""
    A = frozen(A)
    scores, white = _scores(A)
    require_finite(white.valid)
    warn_if_imprecise(white.imprecise, A.dtype)
    return scores, white


def whiten_factor(R: Matrix) -> Whitening:
    """`whiten`, for a Gram factor. Its last rows may be all rounding, which proves no lost rank."""
    return whiten(R, rounding=FACTOR_ROUNDING * default_rtol(R.shape[1], R.dtype))


def scores_from_factor(A: ImplicitMatrix, R: Array) -> tuple[ImplicitScores, Whitening]:
    """As `implicit_scores`, given A's Gram factor. Lost rank is looked for in R and a few rows."""
    white = whiten_factor(R)
    scores = ImplicitScores(A, white.column_scale[:, None] * white.transform, white.rank)

    def is_lost() -> Array:
        dropped = jnp.linalg.norm(dot(R * white.column_scale, white.null_space), axis=0).max()
        shape = _PROBED_ROWS, len(A.row_shape)
        probed = np.random.default_rng(0).integers(A.row_shape, size=shape, dtype=np.int32)
        lost = contradicts(A.rows(jnp.asarray(probed)), white)
        return lost | (dropped > FACTOR_ROUNDING * rounding_level(R.shape[1], R.dtype))

    lost = jax.lax.cond(white.rank < R.shape[1], is_lost, lambda: jnp.zeros_like(white.valid))
    return scores, white._replace(imprecise=white.imprecise | lost)


@lean_jit
def _scores(A: ImplicitMatrix) -> tuple[ImplicitScores, Whitening]:
    return scores_from_factor(A, jnp.asarray(condensed(A)))


_row_norms = jit(squared_row_norms)
