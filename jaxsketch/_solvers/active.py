"""Regression from few labels. These functions run on the host: the number of labels varies."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.checks import as_key, as_size, is_traced
from jaxsketch._core.labelled import labels_of, require_same_rows
from jaxsketch._core.lost_precision import lost_in_this_call, warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike, Numbers
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.user_matrices import has_leverage_sampler, own_leverage_sampler
from jaxsketch._samplers.drawing import SamplerLike, as_sampler, draw
from jaxsketch._samplers.iid import iid
from jaxsketch._samplers.probabilities import as_scores, or_uniform
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.sketch import Sketch, as_sketch
from jaxsketch._scores import leverage_scores
from jaxsketch._solvers.accuracy import warn_if_inaccurate
from jaxsketch._solvers.inputs import all_finite, as_ridge
from jaxsketch._solvers.labels import checked_labels
from jaxsketch._solvers.sketched import rows_read, solve_on_rows
from jaxsketch._solvers.solutions import ActiveSolution


@standard_settings
@warns_once
def active_lstsq(
    key: PRNGKeyArray,
    A: MatrixLike,
    query: Callable[[np.ndarray], ArrayLike],
    k: int | None = None,
    *,
    scores: ArrayLike | None = None,
    sampler: SamplerLike | None = None,
    ridge: ArrayLike = 0.0,
) -> ActiveSolution:
    """Minimise ‖S(Ax − b)‖² + λ‖x‖² for a row sketch S, asking only for the labels that S needs.

    This is `rows_to_label`, one call of `query`, and `solve_from_labels`. It runs on the host, so
    not under `jit`. With exact scores or overestimates, `bounds.regression` holds.
    Cost: that of the scores, at most k labels, and O(kd² + d³).

    This is active regression by leverage scores. Source: Shimizu and others, arXiv:2310.04966.

    Args:
        key: The key of the draw.
        A: An n×d matrix of any rank.
        query: Takes a NumPy vector of distinct row numbers, and returns b at those rows in that
            order: one number for each, or one row of a matrix. For an implicit A the rows come as
            an array of N indices each.
        k: The number of draws. A row that is drawn twice is labelled once.
        scores: Draw by these in place of A's leverage scores.
        sampler: Draw with this row sampler, such as `pivotal(scores, k)`. It sets k.
        ridge: λ ≥ 0.

    Raises:
        LabelError: If the labels cannot be used. It holds them, so that none is lost.

    Example:
        >>> A, query = [[1, 0], [0, 0], [0, 1]], lambda rows: 10 + rows
        >>> solution = js.active_lstsq(jax.random.key(0), A, query, k=50)
        >>> print(jnp.rint(solution.x), solution.labels_used)
        [10. 12.] 2
    """
    if not callable(query):
        raise TypeError(
            f"query must be a function of row numbers, got {type(query).__name__}. "
            "If b is at hand, pass lambda rows: b[rows], or use sketch_and_solve."
        )
    require_same_rows(A=A, scores=scores, sampler=sampler)
    row_labels, A = labels_of(A), as_matrix(A, on_disk=True, tall=True)
    _require_direct_call(ridge)
    penalty = as_ridge(ridge, A.dtype)
    S = rows_to_label(key, A, k, scores=scores, sampler=sampler)
    # Whatever else can fail does so before any label is paid for.
    rows = _sketch_rows(S, A)
    return _solve(S, rows, query(np.array(S.indices, np.int64)), penalty, row_labels)


@standard_settings
@warns_once
def rows_to_label(
    key: PRNGKeyArray,
    A: MatrixLike,
    k: int | None = None,
    *,
    scores: ArrayLike | None = None,
    sampler: SamplerLike | None = None,
) -> RowSketch:
    """The first half of `active_lstsq`: a sketch whose `indices` are the rows to label.

    They are distinct and ascending, with no unused slot. A row drawn several times has the weight
    √Σw². Keep the weights too, for `solve_from_labels`. The arguments are those of `active_lstsq`,
    and this runs on the host as well. Cost: that of the scores, and O(k log k).

    Example:
        >>> js.rows_to_label(jax.random.key(0), [[1, 0], [0, 0], [0, 1]], k=50).indices
        Array([0, 2], dtype=int32)
    """
    require_same_rows(A=A, scores=scores, sampler=sampler)
    key, A = as_key(key), as_matrix(A, on_disk=True, tall=True)
    S = _as_row_sketch(draw(key, _sampler(A, k, scores, sampler)), A, "sampler must draw").merged()
    indices, weights = np.asarray(S.indices), np.asarray(S.weights)
    require_finite(np.isfinite(weights).all(), "The sampler's weights vector")
    if not weights.any():
        raise ValueError("The sampler drew no row at all. Raise k, or use another key.")
    return RowSketch(indices[weights != 0], weights[weights != 0], S._axes or S.n)


@standard_settings
@warns_once
def solve_from_labels(
    S: RowSketch, A: MatrixLike, labels: ArrayLike | Iterator[float], *, ridge: ArrayLike = 0.0
) -> ActiveSolution:
    """The second half of `active_lstsq`: `sketch_and_solve`, given only `b[S.indices]`.

    It runs on the host, and raises `LabelError` if the labels cannot be used. Cost: O(kd² + d³).

    Example:
        >>> S = js.RowSketch(indices=[0, 2], weights=[1.0, 1.0], n=3)
        >>> js.solve_from_labels(S, [[1, 0], [1, 1], [1, 2]], labels=[1, 5]).x.round()
        Array([1., 2.], dtype=float32)
    """
    row_labels, A = labels_of(A), as_matrix(A, on_disk=True, tall=True)
    _require_direct_call(labels, ridge)
    S = _as_row_sketch(S, A, "S must be")
    return _solve(S, _sketch_rows(S, A), labels, as_ridge(ridge, A.dtype), row_labels)


def _sampler(
    A: Matrix, k: int | None, scores: ArrayLike | None, sampler: SamplerLike | None
) -> Sampler:
    if sampler is None:
        k = as_size(k, "k")
        if scores is None and has_leverage_sampler(A):
            return as_sampler(own_leverage_sampler(A, k), A.shape[0])
        if scores is None:
            return iid(or_uniform(leverage_scores(A)), k)
        return iid(as_scores(scores, A.shape[0]), k)
    if scores is not None:
        raise ValueError("Both scores and sampler were given. Pass one of them.")
    sampler = as_sampler(sampler, A.shape[0])
    if k is not None and as_size(k, "k") != sampler.shape[0]:
        raise ValueError(f"k is {k}, but the sampler draws {sampler.shape[0]} rows. Leave k out.")
    return sampler


def _as_row_sketch(S: Sketch, A: Matrix, demand: str) -> RowSketch:
    S = as_sketch(S, A.shape[0])
    if not isinstance(S, RowSketch):
        raise TypeError(
            f"{demand} a row sketch, got {S!r}, which mixes rows and so needs every label. "
            "Use a row sampler such as js.iid or js.pivotal."
        )
    _require_direct_call(S, A)
    return S._named_as_in(A)


def _with_padding(S: RowSketch) -> RowSketch:
    return RowSketch(_padded(S.indices, "edge"), jax.device_put(_padded(S.weights)), S._axes or S.n)


def _sketch_rows(S: RowSketch, A: Matrix) -> Float[Array, "slots d"]:
    rows = rows_read(_with_padding(S), A)
    require_finite(all_finite(rows), "The sketch of A", A=A)
    return rows


def _solve(
    S: RowSketch, rows: Float[Array, "slots d"], labels: Any, ridge: Array | None, row_labels: Any
) -> ActiveSolution:
    labels = list(labels) if isinstance(labels, Iterator) else labels
    values = checked_labels(labels, S, rows.dtype, row_labels)
    known, narrowed = _padded(values, "edge"), lost_in_this_call()
    solution, _ = solve_on_rows(rows, known, ridge, None, _with_padding(S), narrowed)
    solution = warn_if_inaccurate(solution)
    return ActiveSolution(**vars(solution), S=S, labels=values)


def _padded(rows: Numbers, mode: Literal["constant", "edge"] = "constant") -> np.ndarray:
    """Lengthened to a power of two, so that another number of labels seldom compiles anything."""
    missing = (1 << (len(rows) - 1).bit_length()) - len(rows)
    return np.pad(np.asarray(rows), [(0, missing)] + [(0, 0)] * (rows.ndim - 1), mode)


def _require_direct_call(*values: object) -> None:
    if is_traced(values):
        raise TypeError(
            "Active regression runs on the host, so not under jit, vmap or grad. "
            "Call it directly, or use sketch_and_solve."
        )
