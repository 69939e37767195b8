"""Refinement sampling: lower a set of overestimates by undersampling, round after round."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxsketch._core.checks import as_key
from jaxsketch._core.compiling import jit
from jaxsketch._core.lost_precision import lost_in_this_call, warn_if_imprecise, warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._estimates.estimator import estimator
from jaxsketch._iterative.plan import (
    SHRINK,
    Rounds,
    as_static_fraction,
    cheapest_rounds,
    final_slots,
)
from jaxsketch._iterative.steps import IterativeSketch, cheapened, final_sketch
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.inputs import as_matrix, require_finite
from jaxsketch._linalg.passes import column_magnitudes
from jaxsketch._linalg.rows import take_rows
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.whitening import whiten
from jaxsketch._samplers.chances import flip_coins, kept_rows

_FINAL_SUM_PER_COLUMN = 3  # A round at α = 1 leaves no more than this.


@standard_settings
@warns_once
def refinement_sampling(
    key: PRNGKeyArray, A: MatrixLike, *, eps: float, delta: float
) -> IterativeSketch:
    """Rows of A with distortion at most `eps`, except with chance `delta`, without factoring A.

    From u = 1, each round is `undersample` at α = min(1, 6d/Σu), which at least halves Σu. The
    round at α = 1 is the last, and leaves Σu ≤ 3·rank. Rows are then kept with chances
    min(1, m·uᵢ), for the m of Chernoff's bound. Where Gaussian probes are cheaper they score all
    rounds but the last, and 6 becomes 2 + 4κ for their inflation κ.

    `eps` and `delta` lie in (0, 1) and set the sketch's size, so they cannot be traced. The sketch
    is a constant to differentiation. Cost: O(log(n/d)) rounds, each of which factors
    O(d·log(d/δ)) rows and makes one pass over A in O(nd²), or O(nd·log n) with probes.

    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Returns:
        A `RowSketch` that also has `estimates`, `rounds`, `round_rows` and `round_sums`.

    Example:
        >>> S = js.refinement_sampling(jax.random.key(0), jnp.eye(20_000, 4), eps=0.5, delta=0.01)
        >>> S.indices.tolist()[:4], int(S.rounds)
        ([0, 1, 2, 3], 2)
    """
    key, A = as_key(key), as_matrix(A)
    eps, delta = as_static_fraction(eps, "eps"), as_static_fraction(delta, "delta")
    n, d = A.shape
    S, finite = _refine(
        key, A, eps, delta, cheapest_rounds(n, d, delta, _work), lost_in_this_call()
    )
    require_finite(finite, A=A)
    warn_if_imprecise(S.imprecise, A.dtype)
    return S


def _target(d: int, rounds: Rounds) -> float:
    """The α·Σu at which a round halves Σu, though estimates overshoot by their inflation."""
    return 2 * (1 + 2 * rounds.inflation) * d


def _most_rounds(n: int, target: float) -> int:
    return 1 + max(0, math.ceil(math.log2(n / target)))


def _work(n: int, d: int, rounds: Rounds) -> tuple[int, int]:
    """Either kind of round divides Σu by about 4, so they are compared one round to one."""
    return n, rounds.slots(_target(d, rounds), n)


@partial(jit, static_argnames=("eps", "delta", "rounds"))
def _refine(
    key: PRNGKeyArray,
    A: Matrix,
    eps: float,
    delta: float,
    rounds: Rounds,
    narrowed: Array | bool = False,
) -> tuple[IterativeSketch, Array]:
    A, (n, d) = frozen(A), A.shape
    magnitudes = column_magnitudes(A, None)
    target = _target(d, rounds)
    most = _most_rounds(n, target)
    rounds_key, final_key = jax.random.split(key)

    def refine(state: tuple) -> tuple:
        _, done, estimates, counts, sums, imprecise = state
        coin_key, probe_key = jax.random.split(jax.random.fold_in(rounds_key, done))
        alpha = jnp.minimum(target / estimates.sum(), 1)
        last = (alpha == 1) | (done == most - 1)
        chances = jnp.minimum(alpha * rounds.exponent * estimates, 1)
        keep = flip_coins(coin_key, chances)
        sample = kept_rows(keep, chances, rounds.slots(target, n))
        white = whiten(take_rows(A, sample.indices), sample.weights**2)
        exact = estimator(white, magnitudes).inflated(1 / (SHRINK * alpha))
        if rounds.probes is None:
            scores = exact.scores(A)
        else:
            cheap = cheapened(probe_key, exact, rounds)
            scores = lax.cond(last, lambda: exact.scores(A), lambda: cheap.scores(A))
        estimates = jnp.minimum(estimates, replicated(scores))
        counts = counts.at[done].set(keep.sum(dtype=jnp.int32))
        return (
            last,
            done + 1,
            estimates,
            counts,
            sums.at[done].set(estimates.sum()),
            imprecise | white.imprecise,
        )

    records = jnp.zeros(most, jnp.int32), jnp.zeros(most, A.dtype)
    start = jnp.bool_(False), jnp.int32(0), jnp.ones(n, A.dtype), *records, jnp.bool_(False)
    _, done, estimates, counts, sums, imprecise = lax.while_loop(
        lambda state: ~state[0], refine, start
    )
    finite = jnp.isfinite(magnitudes).all()
    slots = final_slots(n, d, eps, delta, _FINAL_SUM_PER_COLUMN * d)
    S = final_sketch(
        final_key,
        estimates,
        counts,
        sums,
        done,
        finite=finite,
        imprecise=imprecise | narrowed,
        d=d,
        eps=eps,
        delta=delta,
        slots=slots,
    )
    return S, finite
