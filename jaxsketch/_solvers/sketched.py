"""Sketch-and-solve."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsketch._core.checks import is_traced
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import lost_in_this_call, warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.implicit import ImplicitMatrix
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.lost_rank import mixed_rounding
from jaxsketch._linalg.on_disk import compiled_for, control_flow_for
from jaxsketch._linalg.row_numbers import is_visitable
from jaxsketch._linalg.whitening import whiten
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.sketch import Sketch, as_sketch
from jaxsketch._solvers.accuracy import Judged, warn_if_inaccurate
from jaxsketch._solvers.direct import solve_directly
from jaxsketch._solvers.implicit_targets import TargetsLike, is_indexed, targets_at
from jaxsketch._solvers.inputs import all_finite, as_ridge, as_targets, overflow_of
from jaxsketch._solvers.solutions import SketchedSolution


@standard_settings
@warns_once
def sketch_and_solve(
    S: Sketch | ArrayLike, A: MatrixLike, b: TargetsLike, *, ridge: ArrayLike = 0.0
) -> SketchedSolution:
    """Minimise ‖S(Ax − b)‖² + λ‖x‖², taking the shortest x if several do.

    It is differentiable in A, b, the ridge and the sketch's weights, in both modes and to any
    order, wherever the rank of S·A is constant. A row sketch reads only its own rows of A and b.
    Cost: S·A and S·b, then O(kd² + d³).

    Source: Larsen and Kolda, arXiv:2201.10638.

    Args:
        S: A sketch, or a dense k×n array. One that overflowed raises, or gives NaN under a trace.
        A: An n×d matrix of any rank: dense, sparse, sharded, on disk or implicit. x has its dtype.
        b: A vector of n entries, or a matrix of n rows. For an implicit A it may also be a function
            of the k×N indices, an array with an axis for each index, or implicit too.
        ridge: λ ≥ 0.

    Returns:
        A solution with `x`, `rank`, `rank_deficient`, `sketched_residual_norm`, `overflow`,
        `error_estimate` and `imprecise`. If rank or digits are lost, a direct call warns.

    Example:
        >>> S = js.RowSketch(indices=[0, 2], weights=[1.0, 1.0], n=3)
        >>> js.sketch_and_solve(S, [[1, 0], [1, 1], [1, 2]], [1, 0, 5]).x.round()
        Array([1., 2.], dtype=float32)
    """
    require_same_rows(A=A, b=b, S=S)
    A = as_matrix(A, on_disk=True, tall=True)
    S, penalty = as_sketch(S, A.shape[0]), as_ridge(ridge, A.dtype)
    if isinstance(S, RowSketch) and isinstance(A, ImplicitMatrix) and is_indexed(b, A):
        chosen = jax.ShapeDtypeStruct((S.shape[0], A.shape[1]), A.dtype)
        b = as_targets(targets_at(b, A, S._named_as_in(A).indices), chosen)
        solution, valid = solve_on_rows(rows_read(S, A), b, penalty, None, S, lost_in_this_call())
    else:
        b = _as_every_target(b, A)
        solution, valid = _solve(S, A, b, penalty, lost_in_this_call())
    if not (is_traced(valid) or valid):
        require_finite(all_finite(S @ A), "The sketch of A", A=A)
        require_finite(valid, "The sketch of b", b=None if isinstance(A, ImplicitMatrix) else b)
    return warn_if_inaccurate(solution)


def rows_read(S: RowSketch, A: Matrix) -> Float[Array, "k d"]:
    """The rows of A that S reads, without their weights."""
    return _unweighted(S) @ A


@partial(lean_jit, static_argnames="narrowed")
def solve_on_rows(
    A: Array,
    b: Any,
    ridge: Array | None,
    indices: Array | None,
    S: RowSketch,
    narrowed: bool,
    whole: Array | None = None,
) -> tuple[SketchedSolution, Array]:
    """The solution on these rows, or on all, at the weights of S, and whether they were finite."""
    weights = S._column_of_weights(A.dtype)[:, 0]
    found = solve_directly(A, b, ridge, indices=indices, weights=weights, whole=whole)
    return _solution(found, b if whole is None else whole, S.overflow, narrowed)


def _as_every_target(b: TargetsLike, A: Matrix) -> Array:
    if not is_visitable(A):
        raise ValueError(
            f"A has {A.shape[0]:,} rows, too many for b to be a vector. Pass b as a function "
            f"of the k×N indices, an array of shape {getattr(A, 'row_shape', ())}, or an "
            "implicit matrix."
        )
    return as_targets(b, A)


def _solve(
    S: Sketch, A: Matrix, b: Array, ridge: Array | None, narrowed: bool
) -> tuple[SketchedSolution, Array]:
    if not isinstance(S, RowSketch):
        solve = compiled_for(A, _solve_mixed)
        return solve(S @ A, S @ b, ridge, A, b, overflow_of(S), narrowed)
    if isinstance(A, jax.Array):  # The solve reads the rows itself.
        return solve_on_rows(A, b, ridge, S._indices_in(A), S, narrowed)
    return solve_on_rows(rows_read(S, A), rows_read(S, b), ridge, None, S, narrowed, b)


@lean_jit
def _unweighted(S: RowSketch) -> RowSketch:
    return RowSketch(S.indices, jnp.ones_like(S.weights), S._axes or S.n)


@partial(lean_jit, static_argnames="narrowed")
def _solve_mixed(
    SA: Array, Sb: Array, ridge: Array | None, A: Matrix, b: Array, overflow: Array, narrowed: bool
) -> tuple[SketchedSolution, Array]:
    """Mixed rows can hide a column's offset, so a deficient rank is checked on A itself."""
    found = _solve_sketch(SA, Sb, ridge, b)

    def is_lost() -> Array:
        whole = whiten(A)
        return whole.lost_rank | (whole.imprecise & (whole.rank > found.rank))

    deficient = found.rank < A.shape[1]
    lost = control_flow_for(A)[0](deficient, is_lost, lambda: jnp.zeros_like(deficient))
    return _solution(found.with_lost_rank(lost), b, overflow, narrowed)


@lean_jit
def _solve_sketch(SA: Array, Sb: Array, ridge: Array | None, b: Array) -> Judged:
    return solve_directly(SA, Sb, ridge, rounding=mixed_rounding(SA.shape[1], SA.dtype), whole=b)


def _solution(
    found: Judged, b: Array, overflow: Array | bool, narrowed: bool
) -> tuple[SketchedSolution, Array]:
    solution = SketchedSolution(
        sketched_residual_norm=found.residual_norm,
        overflow=jnp.asarray(overflow, bool),
        **found.shared_fields(b, narrowed),
    )
    return solution, found.valid
