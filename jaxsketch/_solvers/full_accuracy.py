"""Least squares to full accuracy."""

from functools import partial
from typing import Literal

from jaxtyping import Array, PRNGKeyArray

from jaxsketch._core.checks import as_key, as_size, is_traced
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import lost_in_this_call, warn_at_caller, warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.whitening import contradicts
from jaxsketch._samplers.sparse_sign import sparse_sign
from jaxsketch._samplers.threefry import split
from jaxsketch._solvers.accuracy import Judged, judged, warn_if_inaccurate
from jaxsketch._solvers.conjugate_gradients import Preconditioned
from jaxsketch._solvers.direct import solve_directly
from jaxsketch._solvers.implicit import least_squares
from jaxsketch._solvers.inputs import all_finite, as_ridge, as_targets
from jaxsketch._solvers.preconditioner import keeps_rank, whiten_sketch
from jaxsketch._solvers.ridge import with_and_without_ridge
from jaxsketch._solvers.solutions import NOT_CONVERGED, Solution

# With a sketch of 12d rows, each step of conjugate gradients divides the error by about √12. The
# least size keeps the sketch reliable when d is small.
_ROWS_PER_COLUMN = 12
_LEAST_ROWS = 128
# From this many rows on, half as many nonzeros still almost never make two rows of A collide.
_FEW_COLLISIONS = 2048
# Sketch only if d is at least this times √(columns of b). Below that, a direct solve is faster.
_LEAST_COLUMNS = 200


@standard_settings
@warns_once
def lstsq(
    key: PRNGKeyArray,
    A: MatrixLike,
    b: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    method: Literal["auto", "direct", "sketch"] = "auto",
    max_iterations: int = 200,
) -> Solution:
    """Minimise ‖Ax − b‖² + λ‖x‖² as accurately as LAPACK, taking the shortest x if several do.

    A large problem is sketched, and the sketch preconditions conjugate gradients, which are
    restarted until the answer is backward stable. A small one is solved directly. The rank does
    not depend on the units of the columns. Derivatives in A, b and the ridge are implicit, and
    hold in both modes and to any order wherever the rank is constant.

    Cost: O(nd·log(1/ε) + d³) for machine precision ε if sketched, else O(nd² + d³). A gradient
    takes one more solve with the same preconditioner, and two if A is rank deficient.

    The sketched solver is sketch-and-precondition with iterative refinement (SPIR). Source:
    Epperly, Meier and Nakatsukasa, arXiv:2406.03468.

    Args:
        key: The key of the sketch. It changes x only by rounding.
        A: An n×d matrix of any rank: dense, sparse, or sharded by rows. x takes its dtype.
        b: A vector of n entries, or a matrix of n rows.
        ridge: λ ≥ 0.
        method: "direct" or "sketch". By default the shapes decide.
        max_iterations: The most steps of conjugate gradients. If they do not suffice, `converged`
            is false, and a direct call warns.

    Returns:
        A solution with `x`, `rank`, `residual_norm`, `iterations`, `converged`, `error_estimate`
        and `imprecise`. If rank or digits are lost to the precision, a direct call warns.

    Example:
        >>> solution = js.lstsq(jax.random.key(0), [[1, 0], [1, 1], [1, 2]], [1, 0, 5])
        >>> round(float(solution.x[1]), 3), bool(solution.converged)
        (2.0, True)
    """
    require_same_rows(A=A, b=b)
    key, A = as_key(key), as_matrix(A)
    b, penalty = as_targets(b, A), as_ridge(ridge, A.dtype)
    max_iterations = as_size(max_iterations, "max_iterations")
    k = _sketch_rows(method, A.shape, b.size // len(b))
    solution, valid = _solve(key, A, b, penalty, max_iterations, lost_in_this_call(), k)
    if not (is_traced(valid) or valid):
        require_finite(all_finite(b), "b", b=b)
        require_finite(valid, A=A)
    if not (is_traced(solution.converged) or solution.converged or solution.imprecise):
        warn_at_caller(f"lstsq: {NOT_CONVERGED}", RuntimeWarning)
    return warn_if_inaccurate(solution)


def _sketch_rows(method: str, shape: tuple[int, ...], targets: int) -> int | None:
    """The size of the sketch, or None for a direct solve."""
    if method not in ("auto", "direct", "sketch"):
        raise ValueError(f'method must be "auto", "direct" or "sketch", got {method!r}.')
    n, d = shape
    k = max(_ROWS_PER_COLUMN * d, _LEAST_ROWS)
    pays = n >= 2 * k and d >= _LEAST_COLUMNS * targets**0.5
    return k if method == "sketch" or (method == "auto" and pays) else None


@partial(lean_jit, static_argnames=("narrowed", "k"))
def _solve(
    key: PRNGKeyArray,
    A: Matrix,
    b: Array,
    ridge: Array | None,
    max_iterations: Array | int,
    narrowed: bool,
    k: int | None,
) -> tuple[Solution, Array]:
    if k is None:
        found = solve_directly(A, b, ridge)
    else:
        found = _by_a_sketch(
            key, A, b.reshape(len(b), -1).astype(A.dtype), ridge, max_iterations, k
        )
    own = {"residual_norm": found.residual_norm, "iterations": found.iterations}
    return Solution(**own, **found.shared_fields(b, narrowed)), found.valid


def _by_a_sketch(
    key: PRNGKeyArray, A: Matrix, B: Array, ridge: Array | None, max_iterations: Array | int, k: int
) -> Judged:
    sketch_key, probe_key = split(key)
    S = sparse_sign(A.shape[0], k, nonzeros=4 if k >= _FEW_COLLISIONS else 8).draw(sketch_key)
    fixed, fixed_B = frozen((A, B))
    sketched = S._apply(fixed)
    white, bare = with_and_without_ridge(partial(whiten_sketch, sketched), ridge, A.shape[1])
    fit = least_squares(A, B, ridge, Preconditioned(white, S, sketched, max_iterations), bare)
    bare = bare or white
    complete = keeps_rank(probe_key, bare, fixed)
    # Sketching adds rounding of its own, so only A's rows can tell whether rank was lost.
    bare = bare._replace(lost_rank=contradicts(fixed, bare, needed=complete))
    return judged(fit._replace(converged=fit.converged & complete), white, bare, fixed_B, fixed_B)
