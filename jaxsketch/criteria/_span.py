"""What the criteria on a column space share."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsketch import bounds
from jaxsketch._core.lost_precision import lost_in_this_call
from jaxsketch._core.pytree import static
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._linalg.implicit import ImplicitMatrix, has_gram_factor
from jaxsketch._linalg.inputs import as_matrix
from jaxsketch._linalg.spectrum import extreme_eigenvalues
from jaxsketch._samplers.independent import INDEPENDENT_BOUNDS
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._scores.basis import basis_of
from jaxsketch._scores.implicit import implicit_scores
from jaxsketch.criteria._criterion import Criterion, LogBounds
from jaxsketch.criteria._master import master_bound


class SpanCriterion(Criterion):
    """A criterion whose first d columns are an orthonormal basis U of A's column space.

    Attributes:
        scores: A's leverage scores. For an implicit A with a Gram factor they are not stored: call
            them with k×N indices, or convert them to an array.
        rank: A's numerical rank. The columns of U beyond it are zero.
        imprecise: Whether rank or digits of A were lost to rounding.
    """

    scores: Float[Array, " n"]
    rank: Int[Array, ""]
    imprecise: Bool[Array, ""]
    _A: Matrix

    @property
    def _matrix(self) -> Matrix:
        return self._A

    def _scores(self) -> Float[Array, " n"]:
        return self.scores

    @property
    def _imprecise(self) -> Array:
        return self.imprecise

    def _details(self) -> dict[str, Array]:
        return {"rank": self.rank}


class SpectralCriterion(SpanCriterion):
    """A criterion on the extreme eigenvalues of UᵀSᵀSU, which every ε-embedding passes."""

    # Whether reports show the master bound. None shows it if it is cheap.
    _master: bool | None = static(default=None, kw_only=True)

    _quantity: ClassVar[str] = "distortion"

    def _room(self, eps: Array) -> tuple[Array, Array]:
        """How far an eigenvalue may lie below 1, and above it, with no risk of failing."""
        return eps, eps

    def _extremes(self, G: Array) -> Float[Array, " 2"]:
        return extreme_eigenvalues(jnp.asarray(G), self.rank)

    def _log_bounds(self, sampler: Sampler, eps: Array) -> LogBounds:
        room = self._room(eps)
        logs = sampler._log_bounds(self.scores, self.rank, room[0])
        return logs | master_bound(self.columns, self.rank, sampler, room, self._master)

    def _size_range(self, eps: float, delta: float) -> tuple[int, int]:
        rank = int(self.rank)
        sizes = (bounds.sample_size(bound, eps, delta, rank=rank) for bound in INDEPENDENT_BOUNDS)
        return max(rank, 1) if eps < 1 else 1, min(sizes)


def span_fields(A: MatrixLike) -> tuple[Matrix, Array, Array, Array, Matrix]:
    """The fields of a `SpectralCriterion` for a user's matrix."""
    A = as_matrix(A, tall=has_gram_factor(A))
    if isinstance(A, ImplicitMatrix) and has_gram_factor(A):
        unformed, white = implicit_scores(A)
        return unformed.basis, unformed, white.rank, or_lost_in_this_call(white.imprecise), A  # type: ignore[return-value]
    U, scores, rank, imprecise = basis_of(A)
    return U, scores, rank, or_lost_in_this_call(imprecise), A


def or_lost_in_this_call(imprecise: Array) -> Array:
    """The flag, raised also if an argument was narrowed with a warning."""
    return jax.device_put(np.True_) if lost_in_this_call() else imprecise
