"""Lower the weights of rows until no leverage score exceeds its limit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.arrays import as_real, as_scalar, as_vector
from jaxsketch._core.checks import as_size, check_range, nan_unless, require
from jaxsketch._core.compiling import jit
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import (
    IMPRECISE_NOTE,
    lost_in_this_call,
    warn_if_imprecise,
    warns_once,
)
from jaxsketch._core.precision import dot
from jaxsketch._core.results import Result
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, Matrix, MatrixLike
from jaxsketch._estimates.row_space import row_space, scores_against
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.factorisations import eigenpairs
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.passes import gram, squared_row_norms
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.whitening import Whitening, whiten

# With full steps, two rows that share a direction would swap their scores for ever.
_DAMPING = 3 / 4


class Reweighting(Result):
    """A diagonal W that caps the leverage scores of WA.

    Attributes:
        diagonal: W, in [0, 1]. WA is `diagonal[:, None] * A`.
        scores: The leverage scores of WA.
        converged: Whether, to within `rtol`, no score exceeds its limit and each row with
            0 < Wᵢᵢ < 1 meets it.
        iterations: The number of times that the weights were changed.
        imprecise: Whether rank or digits of A were lost to the precision. A direct call then warns.
    """

    diagonal: Float[Array, " n"]
    scores: Float[Array, " n"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    imprecise: Bool[Array, ""] | bool = False

    def _notes(self) -> list[str]:
        if np.any(self.imprecise):
            return [IMPRECISE_NOTE]
        if np.all(self.converged):
            return []
        return ["Not converged. Raise max_iterations or rtol, or work in float64."]


@standard_settings
@warns_once
def reweight(
    A: MatrixLike, limits: ArrayLike, *, rtol: ArrayLike | None = None, max_iterations: int = 1000
) -> Reweighting:
    """A diagonal 0 ⪯ W ⪯ I with τᵢ(WA) ≤ uᵢ for every row, and Σuᵢ ≤ d over the rows it lowers.

    It is the limit of lowering each offending row until its score meets its limit. Rows that no
    positive weights could bring within their limits get exactly 0. W multiplies A, so the `weights`
    of `leverage_scores` are W². The result is a constant to differentiation: its gradient is zero.
    Cost: O(nd²) for each iteration. Tens are usual, and more when the limits of the lowered rows
    sum to nearly the rank that they span.

    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Args:
        A: An n×d matrix.
        limits: u, positive: one for each row, or one for all.
        rtol: How far a score may miss its limit, as a fraction. The default is √(machine epsilon).
        max_iterations: When to stop and report that `converged` is false.

    Example:
        >>> A = jnp.array([[1.0, 0], [1, 0], [2, 0], [0, 1]])
        >>> [round(w, 2) for w in js.reweight(A, 0.5).diagonal.tolist()]
        [1.0, 1.0, 0.71, 0.0]
    """
    require_same_rows(A=A, limits=limits)
    A = as_matrix(A)
    limits = as_real(limits, "limits", A.dtype, each_entry=True)
    limits = jnp.full(A.shape[0], limits) if limits.ndim == 0 else limits
    limits = as_vector(limits, "limits", A.shape[0], A.dtype)
    require(limits > 0, "limits must be positive. To remove a row, drop it from A.")
    rtol = float(jnp.finfo(A.dtype).eps) ** 0.5 if rtol is None else rtol
    check_range(rtol, "rtol", 0, 1)
    most = as_size(max_iterations, "max_iterations", least=0)
    result, finite = _reweight(
        A, limits, as_scalar(rtol, "rtol", A.dtype), most, lost_in_this_call()
    )
    require_finite(finite, A=A)
    warn_if_imprecise(result.imprecise, A.dtype)
    return result


class _State(NamedTuple):
    result: Reweighting
    proposal: Float[Array, " n"]
    finite: Bool[Array, ""]


@jit
def _reweight(
    A: Matrix, limits: Array, rtol: Array, most: Array | int, narrowed: Array | bool
) -> tuple[Reweighting, Array]:
    A, limits, rtol = frozen((A, replicated(limits), rtol))
    usable = (limits > 0).all() & (rtol > 0) & (rtol < 1)
    highest, lowest = limits * (1 + rtol), limits * (1 - rtol)

    def improve(state: _State) -> _State:
        diagonal = state.proposal
        # Scores ignore a common factor, and this one keeps the squares of tiny weights in range.
        scale = diagonal / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1).min())
        white = whiten(A, scale**2)
        scores = squared_row_norms(A, scale, white.column_scale, white.transform)
        scores = jnp.minimum(replicated(scores), 1)
        offending, lowered = scores > highest, (diagonal > 0) & (diagonal < 1)
        converged = ~(offending | (lowered & (scores < lowest))).any()
        stepped = jnp.minimum(diagonal * _step(scores, limits), 1)
        proposal = jnp.where(offending | lowered, stepped, diagonal)
        proposal = jnp.where(_hopeless(A, scale, white, offending, highest), 0, proposal)
        iterations = state.result.iterations + 1
        # Only the first iteration, at W = I, can flag lost precision: later weights are extreme on
        # purpose.
        imprecise = state.result.imprecise | ((iterations == 0) & white.imprecise)
        result = Reweighting(diagonal, scores, converged, iterations, imprecise)
        return _State(result, proposal, white.valid)

    def unfinished(state: _State) -> Array:
        return state.finite & ~state.result.converged & (state.result.iterations < most)

    ones = jnp.ones_like(limits)
    start = _State(
        Reweighting(ones, ones, jnp.bool_(False), jnp.int32(-1), narrowed), ones, jnp.bool_(True)
    )
    result, _, finite = lax.while_loop(unfinished, improve, start)
    valid = finite & usable
    diagonal, scores = nan_unless(valid, result.diagonal), nan_unless(valid, result.scores)
    return Reweighting(
        diagonal, scores, result.converged & valid, result.iterations, result.imprecise
    ), finite


def _step(scores: Array, limits: Array) -> Array:
    """The factor for each Wᵢᵢ. Were the others fixed, the odds τ/(1 − τ) would follow Wᵢᵢ²."""
    # Near 0 and 1 a score's odds are lost to rounding, so the step is kept finite.
    finfo = jnp.finfo(scores.dtype)
    odds = jnp.maximum(scores, finfo.eps * limits) / jnp.maximum(1 - scores, finfo.eps)
    return (limits / (1 - limits) / odds) ** (_DAMPING / 2)


def _hopeless(A: Matrix, scale: Array, white: Whitening, offending: Array, limits: Array) -> Array:
    """The largest set of offending rows whose weights must all be 0.

    Suppose that in the directions which only a set of rows carries, each of them scores above its
    limit. Then any part of the set has limits that sum to less than the number of those directions
    that it spans, and its scores sum to at least that under any positive weights.
    """
    d = A.shape[1]

    def prune(state: tuple[Array, Array]) -> tuple[Array, Array]:
        suspects, _ = state
        others = row_space(A, jnp.where(suspects, 0, scale**2))

        def offend_alone() -> Array:
            outside = suspects & jnp.isinf(replicated(scores_against(others, A, scale)))
            share = gram(A, jnp.where(outside, scale, 0), white.column_scale, white.transform)
            # The directions that only these rows carry have the largest eigenvalue, which is 1.
            theirs = jnp.arange(d) >= d - (white.rank - others.white.rank)
            basis = dot(white.transform, eigenpairs(share)[1] * theirs)
            alone = replicated(squared_row_norms(A, scale, white.column_scale, basis))
            return outside & (alone > limits)

        left = lax.cond(others.white.rank < white.rank, offend_alone, lambda: suspects & False)
        return left, left.any() & (left != suspects).any()

    return lax.while_loop(lambda state: state[1], prune, (offending, offending.any()))[0]
