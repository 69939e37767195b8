"""What a given sketch, or a given set of probabilities, guarantees."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxsketch import bounds
from jaxsketch._core.arrays import as_scalar
from jaxsketch._core.checks import array_module, check_range, nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import (
    IMPRECISE_NOTE,
    lost_in_this_call,
    warn_if_imprecise,
    warns_once,
)
from jaxsketch._core.precision import coarsest_dtype, cross, dot, tie_tolerance
from jaxsketch._core.results import Result
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of, with_value
from jaxsketch._linalg.factorisations import singular_values
from jaxsketch._linalg.inputs import as_matrix
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._linalg.moving_frame import MovingFrame
from jaxsketch._linalg.rows import matmul, transposed_matmul
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.spectrum import extreme_eigenvalues
from jaxsketch._samplers.probabilities import as_scores, largest_ratio, normalize
from jaxsketch._samplers.sketch import Sketch, as_sketch
from jaxsketch._solvers.inputs import as_targets, overflow_of
from jaxsketch._solvers.norms import frobenius_norm
from jaxsketch._solvers.optimum import Optimum, optimum_of, sketched_moments


class Conditions(Result):
    """The two structural conditions, and what follows from them.

    Attributes:
        sc1: Whether `smallest_eigenvalue` ≥ 1/√2.
        sc2: Whether `cross_term` ≤ ε/2.
        hold: Whether both do. Then ‖AX̃ − B‖_F² ≤ (1 + ε)R².
        smallest_eigenvalue: λ_min(UᵀSᵀSU).
        cross_term: ‖UᵀSᵀSB⊥‖_F²/R², or 0 if R = 0.
        residual_norm: R, the least residual norm. It is 0 if it is within rounding of that.
        solution_error_bound: εR²/σ_min², a bound on ‖X̃ − X*‖_F². Infinite unless `hold`.
        relative_error_bound: εκ²(1/γ² − 1), a bound on ‖X̃ − X*‖_F²/‖X*‖_F², with
            γ = ‖AX*‖_F/‖B‖_F. Infinite unless `hold`.
        imprecise: Whether rank or digits were lost to the precision. A direct call then warns.
    """

    sc1: Bool[Array, ""]
    sc2: Bool[Array, ""]
    hold: Bool[Array, ""]
    smallest_eigenvalue: Float[Array, ""]
    cross_term: Float[Array, ""]
    residual_norm: Float[Array, ""]
    solution_error_bound: Float[Array, ""]
    relative_error_bound: Float[Array, ""]
    imprecise: Bool[Array, ""] | bool = False

    def _notes(self) -> list[str]:
        return [IMPRECISE_NOTE] if np.any(self.imprecise) else []


@standard_settings
@warns_once
def structural_conditions(
    S: Sketch | ArrayLike, A: MatrixLike, b: ArrayLike, *, eps: ArrayLike
) -> Conditions:
    """Measure SC1, λ_min(UᵀSᵀSU) ≥ 1/√2, and SC2, ‖UᵀSᵀSB⊥‖_F² ≤ εR²/2, for one sketch.

    U is an orthonormal basis of A's column space, and B⊥ is the least residual, of norm R. If both
    hold, `sketch_and_solve` comes within 1 + ε of R², whatever S is. The result's `hold` says so,
    and it also bounds the error of the solution. A tie holds. Its numbers are differentiable in A,
    b, ε and the weights of S. Cost: O(nd²), plus S·U.

    Source: Larsen and Kolda, arXiv:2201.10638.

    Example:
        >>> S = js.RowSketch(indices=[0, 1], weights=[1.0, 0.5], n=2)
        >>> conditions = js.structural_conditions(S, [[1], [1]], [1, -1], eps=0.5)
        >>> round(float(conditions.smallest_eigenvalue), 3), bool(conditions.hold)
        (0.625, False)
    """
    require_same_rows(A=A, b=b, S=S)
    A = as_matrix(A)
    S, b = as_sketch(S, A.shape[0]), as_targets(b, A)
    check_range(eps, "eps", 0)
    eps, (optimum, columns) = as_scalar(eps, "eps", A.dtype), optimum_of(A, b)
    conditions = _conditions(S, A, b, optimum, columns, eps, overflow_of(S), lost_in_this_call())
    warn_if_imprecise(conditions.imprecise, A.dtype)
    return conditions


@standard_settings
@warns_once
def misestimation(probabilities: ArrayLike, scores: ArrayLike) -> Float[Array, ""]:
    """The largest β with pᵢ ≥ β·scoresᵢ/Σscores for every row. It lies in [0, 1].

    With a matrix's exact leverage scores, the regression bounds hold with L = rank/β. With its
    squared row norms, β is that of `bounds.product_error`. The probabilities need not sum to 1.
    Cost: O(n).

    Source: Larsen and Kolda, arXiv:2201.10638.

    Example:
        >>> float(js.misestimation([1, 1, 1, 1], scores=[1, 1, 0, 0]))
        0.5
    """
    require_same_rows(scores=scores, probabilities=probabilities)
    scores = as_scores(scores)
    return _misestimation(as_scores(probabilities, len(scores)), scores)


def sc1_limit(dtype: DTypeLike) -> float:
    """The least λ_min at which SC1 holds, allowing for rounding in `dtype`."""
    return 0.5**0.5 - tie_tolerance(0.0, dtype)


def with_tolerance(limit: Array, dtype: DTypeLike) -> Array:
    """A limit on a squared norm, widened by the norm's rounding. NaN unless it is positive."""
    xp = array_module(limit)
    root = xp.sqrt(limit)
    return xp.where(limit > 0, (root + tie_tolerance(root, dtype)) ** 2, np.nan)


@jit
def _misestimation(probabilities: Array, scores: Array) -> Array:
    return jnp.minimum(1 / largest_ratio(normalize(scores), normalize(probabilities)), 1)


@jit
def _conditions(
    S: Sketch,
    A: Matrix,
    b: Array,
    optimum: Optimum,
    columns: Matrix,
    eps: Array,
    overflow: Array | bool,
    narrowed: Array | bool,
) -> Conditions:
    white, dtype = optimum.white, coarsest_dtype(columns, jnp.zeros((), S.dtype))
    problem = MovingFrame(white, A), b.reshape(len(b), -1).astype(A.dtype), optimum, columns
    rows = with_derivatives_of(_sketched_twin, frozen(S)._apply(columns), S, *problem)
    G, coupling = sketched_moments(nan_unless(overflow == 0, rows), len(white.factor))
    smallest = nan_unless(~jnp.isnan(G[0, 0]), extreme_eigenvalues(G, white.rank)[0])
    cross_term = jnp.square(coupling).sum()
    sc1, sc2 = smallest >= sc1_limit(dtype), cross_term <= with_tolerance(eps / 2, dtype)

    # A small singular value is found more accurately as a large one of the inverse.
    sigma_min = 1 / singular_values(optimum.inverse())[0]
    sigma_max = singular_values(white.factor / white.column_scale)[0]
    explained = frobenius_norm(optimum.fitted(optimum.x))
    sizes = jnp.stack([optimum.residual_norm, explained, sigma_min, sigma_max])
    R, explained, sigma_min, sigma_max = with_derivatives_of(_sizes_twin, sizes, *problem)
    absolute = bounds.solution_error(eps, residual_norm=R, sigma_min=sigma_min)
    # 1/γ² − 1 is R²/‖AX*‖², which this way does not cancel when γ is near 1.
    relative = jnp.where(absolute == 0, 0, eps * (sigma_max / sigma_min * (R / explained)) ** 2)
    hold = sc1 & sc2
    absolute, relative = (jnp.where(hold, x, jnp.inf).astype(R.dtype) for x in (absolute, relative))
    imprecise = optimum.imprecise | narrowed
    return Conditions(sc1, sc2, hold, smallest, cross_term, R, absolute, relative, imprecise)


def _moving(frame: MovingFrame, B: Array, optimum: Optimum, columns: Matrix) -> tuple[Array, Array]:
    """U and B⊥ as functions of A and B. The residual starts from its accurate value."""
    U = replicated(frame.rows(frame.transform()))
    start = as_dense(columns)[:, U.shape[1] :] * optimum.residual_norm
    residual = with_value(start, B - replicated(matmul(frame.A, optimum.x)))
    return U, jnp.where(optimum.consistent, 0, residual - dot(U, cross(U, residual)))


def _sketched_twin(S: Sketch, *problem: Any) -> Array:
    U, residual = _moving(*problem)
    R = frobenius_norm(residual)
    return S._apply(jnp.hstack([U, residual / jnp.where(R == 0, 1, R)]))


def _sizes_twin(frame: MovingFrame, B: Array, optimum: Optimum, columns: Matrix) -> Array:
    U, residual = _moving(frame, B, optimum, columns)
    sizes = singular_values(transposed_matmul(frame.A, U))
    norms = frobenius_norm(residual), frobenius_norm(cross(U, B))
    return jnp.stack([*norms, sizes[frame.white.rank - 1], sizes[0]])
