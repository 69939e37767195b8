"""Exact leverage scores and coherence."""

from functools import partial
from typing import Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.arrays import as_scalar, as_vector
from jaxsketch._core.bad_entries import bad_weights
from jaxsketch._core.checks import as_size, check_range, is_traced, largest, nan_unless, require
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import (
    IMPRECISE_NOTE,
    LIMIT,
    lost_in_this_call,
    warn_if_imprecise,
    warns_once,
)
from jaxsketch._core.precision import dot
from jaxsketch._core.results import Result
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of
from jaxsketch._linalg.factorisations import singular_triples
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.lazy import as_dense
from jaxsketch._linalg.lost_rank import above_cutoff, least_rtol, loses_digits
from jaxsketch._linalg.moving_frame import MovingFrame
from jaxsketch._linalg.on_disk import compiled_for, control_flow_for
from jaxsketch._linalg.passes import squared_row_norms
from jaxsketch._linalg.whitening import Whitening, whiten
from jaxsketch._native.primitive import run_operation
from jaxsketch._native.varying import varying_like
from jaxsketch._scores.derivatives import with_score_derivatives
from jaxsketch._scores.wide import column_space, is_well_regularised, with_the_same_row_products

_HEAVY_WEIGHTS = {
    "cause": "the weights are too unequal, or the columns of A too nearly dependent",
    "remedy": "Cap the largest weights, and centre the columns",
}


class ScoreInfo(Result):
    """What `leverage_scores(A, return_info=True)` found out about A.

    Attributes:
        rank: The number of directions that the scores count. A ridge counts as the rows √λ·I.
        condition: An estimate, from below, of the condition number among those directions, once
            the columns have unit norm. The scores are off by about this many machine epsilons.
        imprecise: Whether rank or digits were lost to the precision, or the input is not valid.
    """

    rank: Int[Array, ""]
    condition: Float[Array, ""]
    imprecise: Bool[Array, ""]

    def _notes(self) -> list[str]:
        return [IMPRECISE_NOTE] if np.any(self.imprecise) else []


@overload
def leverage_scores(
    A: MatrixLike,
    *,
    weights: ArrayLike | None = ...,
    ridge: ArrayLike = ...,
    rank: int | None = ...,
    rtol: ArrayLike | None = ...,
    progress: bool = ...,
    return_info: Literal[False] = ...,
) -> Float[Array, " n"]: ...
@overload
def leverage_scores(
    A: MatrixLike,
    *,
    weights: ArrayLike | None = ...,
    ridge: ArrayLike = ...,
    rank: int | None = ...,
    rtol: ArrayLike | None = ...,
    progress: bool = ...,
    return_info: Literal[True],
) -> tuple[Float[Array, " n"], ScoreInfo]: ...
@standard_settings
@warns_once
def leverage_scores(
    A: MatrixLike,
    *,
    weights: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    rank: int | None = None,
    rtol: ArrayLike | None = None,
    progress: bool = False,
    return_info: bool = False,
) -> Float[Array, " n"] | tuple[Float[Array, " n"], ScoreInfo]:
    """The leverage score of each row: τᵢ = wᵢ·aᵢᵀ(AᵀWA + λI)⁺aᵢ.

    Without a ridge the scores lie in [0, 1] and sum to the rank. Their error is that of a QR
    factorisation. Cost: O(nd²) time in two passes over A, a few more if A is ill conditioned,
    and O(n + d²) memory. If d > n, O(n²d) time and a dense copy of A, except for derivatives, and
    for `rtol` together with a ridge.

    If the precision loses rank or digits, the scores are the best that it allows, and a direct call
    warns. Under a trace, ask for the info and read its `imprecise`.

    The scores are differentiable in A, `weights` and `ridge` to any order, along changes that keep
    the rank. With `rank`, the last singular value that counts must exceed the next one.

    The method is a variant of iterated CholeskyQR. Source: Fukaya and others, arXiv:1809.11085.

    Args:
        A: An n×d matrix of any rank: dense, sparse, sharded by rows, or on disk.
        weights: The diagonal of W, non-negative. All ones by default.
        ridge: λ ≥ 0.
        rank: Count only this many leading singular directions. Unlike plain scores, these depend
            on the units of the columns.
        rtol: Once the columns have unit norm, singular values below `rtol` times the largest
            count as zero. The least is 2 machine epsilons. By default only what rounding can
            explain counts as zero: about 2 + √d epsilons.
        progress: Show a bar for each pass over a matrix on disk.
        return_info: Return `(scores, info)`, with `info.rank`, `.condition` and `.imprecise`.

    Example:
        >>> js.leverage_scores([[1, 0], [0, 1], [0, 1]]).round(3)
        Array([1. , 0.5, 0.5], dtype=float32)
        >>> scores, info = js.leverage_scores(jnp.ones((3, 2)), return_info=True)
        >>> int(info.rank), bool(info.imprecise)
        (1, False)
    """
    require_same_rows(A=A, weights=weights)
    check_range(ridge, "ridge", 0, closed="low")
    ridge_moves, has_ridge = is_traced(ridge), is_traced(ridge) or bool(np.asarray(ridge).any())
    # `rtol` applies to the singular values of A stacked on √λ·I, which the n×n reduction of a wide
    # A does not keep.
    reduces = rtol is None or not has_ridge
    A = as_matrix(A, on_disk=True, progress=progress, reduced_if_wide=reduces)
    if weights is not None:
        weights = as_vector(weights, "weights", A.shape[0], A.dtype)
    if rtol is not None:
        check_range(rtol, "rtol", 0, 1, closed="low")
        rtol = as_scalar(rtol, "rtol", A.dtype)
    if rank is not None:
        rank = as_size(rank, "rank", most=A.shape[1])
    penalty = as_scalar(ridge, "ridge", A.dtype) if has_ridge else None
    compute = compiled_for(A, _wide_scores if reduces and A.shape[0] < A.shape[1] else _tall_scores)
    found = compute(A, weights, penalty, rtol, rank, ridge_moves)
    if not (is_traced(found.valid) or found.valid):
        if weights is not None:
            require((weights >= 0) & (weights < np.inf), lambda: bad_weights(weights))
        require_finite(found.valid, A=A)
    warn_if_imprecise(found.imprecise, A.dtype, **({} if weights is None else _HEAVY_WEIGHTS))
    if not return_info:
        return found.values
    imprecise = jnp.ones_like(found.imprecise) if lost_in_this_call() else found.imprecise
    return found.values, ScoreInfo(found.rank, found.condition, imprecise)


@standard_settings
def coherence(A: MatrixLike) -> Float[Array, ""]:
    """The largest leverage score, maxᵢ τᵢ, which lies between rank/n and 1.

    Cost: that of `leverage_scores`.

    Source: Ipsen and Wentworth, arXiv:1203.4809.

    Example:
        >>> round(float(js.coherence(jnp.ones((4, 1)))), 3)
        0.25
    """
    return largest(leverage_scores(A))


class _Scores(NamedTuple):
    """The scores, whether the input was valid, and the fields of their info."""

    values: Array
    valid: Array
    rank: Array
    condition: Array
    imprecise: Array


@partial(lean_jit, static_argnames=("rank", "ridge_moves"))
def _tall_scores(
    A: Matrix,
    weights: Array | None,
    ridge: Array | None,
    rtol: Array | None,
    rank: int | None,
    ridge_moves: bool,
) -> _Scores:
    """The usual case is one operation on a plain array, and so is its gradient."""
    if not isinstance(A, jax.Array) or rtol is not None or rank is not None:
        return _scores(A, weights, ridge, rtol, rank, ridge_moves)
    white = Whitening.like(A)
    like = ShapeDtypeStruct(A.shape[:1], A.dtype), white.valid, white.rank, white.condition
    return run_operation(
        "scores",
        _scores,
        (A, weights, ridge),
        _Scores(*like, white.imprecise),  # type: ignore[arg-type]
        pullback="scores_pullback",
        ridge_moves=ridge_moves,
    )


@standard_settings
def _scores(
    A: Matrix,
    weights: Array | None,
    ridge: Array | None,
    rtol: Array | None = None,
    rank: int | None = None,
    ridge_moves: bool = False,
) -> _Scores:
    fixed, fixed_ridge, rtol = frozen((A, ridge, rtol))
    row_scale = None if weights is None else jnp.sqrt(frozen(weights))

    def narrowed(whole: Whitening) -> tuple[Whitening, Array, Whitening]:
        """With the number of its directions above `rtol`, and what `rtol` and `rank` leave."""
        cut = whole if rtol is None else _cut_off(whole, rtol)
        return whole, cut.rank, cut if rank is None else _leading_directions(cut, rank)

    def whiten_at(ridge: Array | None) -> Whitening:
        least = None if rtol is None else least_rtol(A.dtype)
        return whiten(fixed, ridge=ridge, row_scale=row_scale, rounding=least)

    if fixed_ridge is None:
        whole, above_rtol, white = narrowed(whiten_at(None))
        imprecise = white.imprecise
    else:
        # A tiny ridge leaves an exact dependency ill conditioned, but no row has a part in it.
        # So a doubt is settled without the ridge, in a loop that compiles the whitening once.
        def in_doubt(state: tuple[Array, Whitening, Array]) -> Array:
            done, _, imprecise = state
            return (done == 0) | ((done == 1) & imprecise & (fixed_ridge > 0))

        def advance(state: tuple[Array, Whitening, Array]) -> tuple[Array, Whitening, Array]:
            done, first, _ = state
            found = whiten_at(jnp.where(done == 0, fixed_ridge, 0))
            first = jax.tree.map(partial(jnp.where, done == 0), found, first)
            return done + 1, first, narrowed(found)[2].imprecise

        blank = jax.tree.map(jnp.zeros_like, Whitening.like(A))
        start = varying_like((np.int32(0), blank, np.False_), fixed, row_scale, fixed_ridge, rtol)
        done, whole, imprecise = control_flow_for(A)[1](in_doubt, advance, start)
        settled = (done == 2) & ~imprecise
        whole, above_rtol, white = narrowed(whole.without_faint_directions(settled))
    norms = squared_row_norms(fixed, row_scale, white.column_scale, white.transform)
    scores = jnp.minimum(norms, 1)
    change = ridge - frozen(ridge) if ridge is not None and ridge_moves else None
    frame = MovingFrame(whole, A, weights, fixed_ridge, change)
    scores = with_score_derivatives(scores, frame, None if rtol is None else above_rtol, rank)
    found = _Scores(scores, white.valid, white.rank, white.condition, imprecise)
    return _checked(found, rtol)


@partial(lean_jit, static_argnames=("rank", "ridge_moves"))
def _wide_scores(
    A: Matrix,
    weights: Array | None,
    ridge: Array | None,
    rtol: Array | None,
    rank: int | None,
    ridge_moves: bool,
) -> _Scores:
    """`_scores` by way of an n×n matrix. Derivatives take the general way."""
    dense, row_weights, cutoff, fixed = frozen((as_dense(frozen(A)), weights, rtol, ridge))
    dense = dense if row_weights is None else jnp.sqrt(row_weights)[:, None] * dense
    space = column_space(dense, cutoff)
    scores = jnp.minimum(jnp.square(space.by_rows).sum(axis=1), 1)
    found = _Scores(scores, space.valid, space.rank, space.condition, space.imprecise)
    if ridge is not None or rank is not None:
        square = with_the_same_row_products(dense, space)
        inner = _tall_scores(square, None, fixed, None, rank, False)
        # The weak directions do not matter if they are left out, or a ridge outweighs them.
        counted = rank is None or rank >= space.rank
        matter = counted & (fixed is None or ~is_well_regularised(square, fixed))
        found = inner._replace(
            valid=found.valid & inner.valid, imprecise=inner.imprecise | (found.imprecise & matter)
        )
    twin = partial(_general_scores, rank=rank, ridge_moves=ridge_moves)
    scores = with_derivatives_of(twin, found.values, A, weights, ridge, rtol)
    return _checked(found._replace(values=scores), cutoff)


def _general_scores(
    A: Matrix, *options: Array | None, rank: int | None, ridge_moves: bool
) -> Float[Array, " n"]:
    weights, ridge, rtol = options
    return _tall_scores(A, weights, ridge, rtol, rank, ridge_moves).values


def _checked(found: _Scores, rtol: Array | None) -> _Scores:
    """NaN and a flag for bad input, which under a trace cannot raise."""
    valid = found.valid & (rtol is None or (rtol >= 0) & (rtol < 1))
    scores, condition = nan_unless(valid, found.values), nan_unless(valid, found.condition)
    return _Scores(scores, valid, found.rank, condition, found.imprecise | ~valid)


def _cut_off(white: Whitening, rtol: Array) -> Whitening:
    """The transform for the singular values above `rtol`. That is on purpose, and loses no rank."""
    left, sizes, _ = singular_triples(white.of_unit_columns)
    kept, condition = above_cutoff(sizes, rtol)
    return white._replace(
        transform=dot(white.transform, left * kept),
        factor=dot((left * kept).T, white.factor),
        rank=kept.sum(dtype=np.int32),
        condition=condition,
        imprecise=loses_digits(condition),
    )


def _leading_directions(white: Whitening, rank: int) -> Whitening:
    """The transform that gives A's leading left singular vectors. Only they need their digits."""
    in_own_units = white.factor * (white.column_scale.min() / white.column_scale)
    transform = dot(white.transform, singular_triples(in_own_units)[0][:, :rank])
    reach = jnp.linalg.norm(transform, axis=0).max() * jnp.linalg.norm(white.factor, axis=1).max()
    weak = jnp.abs(transform).max() * np.finfo(transform.dtype).eps > LIMIT
    return white._replace(
        transform=transform,
        rank=jnp.minimum(white.rank, rank),
        condition=jnp.clip(reach, 1, white.condition),
        imprecise=white.imprecise & (weak | (rank > white.rank)),
    )
