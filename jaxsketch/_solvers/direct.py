"""Least squares by whitening and iterative refinement: on the CPU, one operation for a batch."""

from functools import partial

import jax
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Float, Int

from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of
from jaxsketch._linalg.moving_frame import scale_rows
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.whitening import whiten
from jaxsketch._native import loading
from jaxsketch._native.primitive import run_operation
from jaxsketch._solvers.accuracy import Judged, judged
from jaxsketch._solvers.implicit import least_squares
from jaxsketch._solvers.normal_equations import Direct
from jaxsketch._solvers.ridge import with_and_without_ridge

# The kernel takes one column of B at a time. For more than this, matrix products are faster.
_MOST_TARGETS = 16


def solve_directly(
    A: Matrix,
    B: Array,
    ridge: Float[Array, ""] | None,
    *,
    indices: Int[Array, " k"] | None = None,
    weights: Float[Array, " k"] | None = None,
    rounding: float | None = None,
    whole: Array | None = None,
) -> Judged:
    """The shortest X that minimises ‖W(AX − B)‖² + ridge·‖X‖², on the rows `indices` or on all.

    W is diag(`weights`), and `rounding` is as for `whiten`. If B is a sketch, `whole` is what it
    was made from, which serves only to judge the solution. A vector stands for one column.
    """
    B, whole = (None if x is None else x.reshape(len(x), -1).astype(A.dtype) for x in (B, whole))  # type: ignore[assignment]
    weights = None if weights is None else weights.astype(A.dtype)
    if not (isinstance(A, jax.Array) and B.shape[1] <= _MOST_TARGETS and loading.native_kernels()):
        return _solve(A, B, ridge, indices, weights, None, whole, stated=rounding)
    operands = A, B, ridge, indices, weights
    found = _in_a_kernel(*frozen((*operands, whole)), stated=rounding)
    moving = found.x, found.residual_norm
    x, norm = with_derivatives_of(partial(_twin, stated=rounding), moving, *operands)
    return found._replace(x=x, residual_norm=norm)


def _in_a_kernel(A: Array, B: Array, *others: Array | None, stated: float | None) -> Judged:
    ridge, indices, weights, whole = others
    dtypes = *[A.dtype] * 3, *[np.int32] * 2, *[np.bool_] * 3
    like = Judged(*map(ShapeDtypeStruct, [(A.shape[1], B.shape[1]), *[()] * 7], dtypes))  # type: ignore[arg-type]
    rounding = None if stated is None else np.asarray(stated, A.dtype)
    operands = A, B, ridge, indices, weights, rounding, whole
    return run_operation("solve", _solve, operands, like, pullback="solve_pullback", stated=stated)


def _twin(A: Array, B: Array, *others: Array | None, stated: float | None) -> tuple[Array, Array]:
    """On the sample alone, so that a batch of sketches adds into one gradient of A."""
    ridge, indices, weights = others
    A, B = (scale_rows(weights, _chosen(X, indices)) for X in (A, B))
    found = _in_a_kernel(A, B, ridge, None, None, None, stated=stated)
    return found.x, found.residual_norm


@standard_settings
def _solve(
    A: Matrix,
    B: Array,
    ridge: Array | None,
    indices: Array | None,
    weights: Array | None,
    _: Array | None,
    whole: Array | None,
    *,
    stated: float | None,
) -> Judged:
    rows, targets = _chosen(A, indices), scale_rows(weights, _chosen(B, indices))
    # The rows are whitened as they were read: once weighted, a column with a large offset would
    # look like a multiple of the intercept.
    whiten_at = partial(whiten, rows, None, row_scale=weights, rounding=stated)
    white, bare = with_and_without_ridge(whiten_at, ridge, A.shape[1])
    fit = least_squares(scale_rows(weights, rows), targets, ridge, Direct(white), bare)
    return judged(fit, white, bare, frozen(B if whole is None else whole), frozen(targets))


def _chosen(X: Matrix, indices: Array | None) -> Array:
    return X if indices is None else take_rows(X, indices)  # type: ignore[return-value]
