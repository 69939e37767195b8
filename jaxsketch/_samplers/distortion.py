"""How far a sketch is from preserving every norm in A's column space."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.long_products import gram_matrix
from jaxsketch._core.lost_precision import warn_if_imprecise, warns_once
from jaxsketch._core.precision import dot
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of, with_value
from jaxsketch._linalg.implicit import ImplicitMatrix, condensed, has_gram_factor
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.moving_frame import MovingFrame
from jaxsketch._linalg.spectrum import extreme_eigenvalues
from jaxsketch._linalg.subspaces import spectral_norm
from jaxsketch._linalg.whitening import orthonormal_basis
from jaxsketch._native.primitive import run_kernel
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.sketch import Sketch, as_sketch
from jaxsketch._scores.implicit import scores_from_factor


@standard_settings
@warns_once
def distortion(S: Sketch | ArrayLike, A: MatrixLike) -> Float[Array, ""]:
    """‖UᵀSᵀSU − I‖₂, for an orthonormal basis U of A's column space.

    It is the least ε with (1−ε)‖Ax‖² ≤ ‖SAx‖² ≤ (1+ε)‖Ax‖² for all x. S is a sketch or a dense
    k×n array. It is differentiable in A and in S's weights, with a subgradient where the extreme
    eigenvalues tie. Cost: O(nd²) for the basis, plus S·U. An implicit matrix that has a
    Gram factor gives its basis at no cost in n.

    Example:
        >>> S = js.RowSketch(indices=[0, 1], weights=[1.0, 0.5], n=2)
        >>> round(float(js.distortion(S, jnp.eye(2))), 3)
        0.75
    """
    require_same_rows(A=A, S=S)
    A = as_matrix(A, tall=has_gram_factor(A))
    value, valid, imprecise = _distortion(as_sketch(S, A.shape[0]), A)
    require_finite(valid, A=A)
    warn_if_imprecise(imprecise, A.dtype)
    return value


@lean_jit
def _distortion(S: Sketch, A: Matrix) -> tuple[Array, Array, Array]:
    short = condensed(A)
    if isinstance(A, ImplicitMatrix) and has_gram_factor(A):
        scores, white = scores_from_factor(frozen(A), jnp.asarray(frozen(short)))
        U: Matrix = scores.basis
    else:
        U, white = orthonormal_basis(A)
    G = frozen(S)._gram(U, GramPart())
    value = run_kernel("distortion", _farthest_from_one, (G, white.rank), ())
    value = with_derivatives_of(_twin, value, S, A, MovingFrame(white, short), G)
    return value, white.valid, white.imprecise


@standard_settings
def _farthest_from_one(G: Array, rank: Array) -> Array:
    low, high = extreme_eigenvalues(G, rank)
    return jnp.maximum(1 - low, high - 1)


def _twin(S: Sketch, A: Matrix, frame: MovingFrame, G: Array) -> Array:
    rows = dot(S._apply(A), frame.in_own_units(frame.transform()))
    error = with_value(G, gram_matrix(rows)) - jnp.diag(frame.white.kept).astype(G.dtype)
    finite = jnp.isfinite(error).all()
    return nan_unless(finite, spectral_norm(jnp.where(finite, error, 0)))
