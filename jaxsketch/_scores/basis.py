"""An orthonormal basis of a matrix's column space, with its scores."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.lost_precision import warn_if_imprecise
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.inputs import require_finite
from jaxsketch._linalg.passes import squared_row_norms
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.whitening import orthonormal_basis


class Basis(NamedTuple):
    """U, which is zero beyond the rank, and its squared row norms."""

    U: Matrix
    scores: Float[Array, " n"]
    rank: Int[Array, ""]
    imprecise: Bool[Array, ""]


def basis_of(A: Matrix) -> Basis:
    """A's basis, as a constant to differentiation. Raises, outside a trace, for NaN and inf."""
    basis, valid = _basis(A)
    require_finite(valid, A=A)
    warn_if_imprecise(basis.imprecise, A.dtype)
    return basis


@lean_jit
def _basis(A: Matrix) -> tuple[Basis, Array]:
    U, white = orthonormal_basis(A)
    scores = replicated(squared_row_norms(U, None, None, None))
    return Basis(U, scores, white.rank, white.imprecise), white.valid
