"""Repeated halving: score each half of the rows against a sample of its own half."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsketch._core.checks import as_key
from jaxsketch._core.compiling import jit
from jaxsketch._core.lost_precision import lost_in_this_call, warn_if_imprecise, warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._estimates.estimator import Estimator, estimator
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
from jaxsketch._linalg.rows import block_rows, take_rows
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.whitening import whiten
from jaxsketch._samplers.chances import first_true, flip_coins, slots_for

# Buffers are sized for estimates that sum to this many times d. They usually sum to 2d/SHRINK. An
# overflow in a round only loosens the next estimates, so rounds get less headroom.
_ROUND_SUM_PER_COLUMN = 4
_FINAL_SUM_PER_COLUMN = 5


class _Sample(NamedTuple):
    """Rows of A whose Gram matrix is below that of their half. Unused weights are 0."""

    rows: Int[Array, " slots"]
    weights: Float[Array, " slots"]


@standard_settings
@warns_once
def repeated_halving(
    key: PRNGKeyArray, A: MatrixLike, *, eps: float, delta: float
) -> IterativeSketch:
    """Rows of A with distortion at most `eps`, except with chance `delta`, without factoring A.

    A half, which takes each row with chance ½, is approximated by recursion, or kept once small. A
    is scored against that approximation, and its rows are kept with chances min(1, m·uᵢ), for the m
    of Chernoff's bound. Where Gaussian probes are cheaper they score all rounds but the last. The
    sketch has room for about twice the rows that it usually keeps, and sets `overflow` if that is
    too little.

    `eps` and `delta` lie in (0, 1) and set the sketch's size, so they cannot be traced. The sketch
    is a constant to differentiation. Cost: O(log(n/d)) rounds that each factor O(d·log(d/δ)) rows,
    and O(nd²) for all the scoring together.

    Source: Cohen and others, "Uniform sampling for matrix approximation".

    Returns:
        A `RowSketch` that also has `estimates`, `rounds`, `round_rows` and `round_sums`. The rounds
        go from the smallest half to A itself.

    Example:
        >>> S = js.repeated_halving(jax.random.key(0), jnp.eye(20_000, 4), eps=0.5, delta=0.01)
        >>> S.indices.tolist()[:4], S.weights.tolist()[:5]
        ([0, 1, 2, 3], [1.0, 1.0, 1.0, 1.0, 0.0])
    """
    key, A = as_key(key), as_matrix(A)
    eps, delta = as_static_fraction(eps, "eps"), as_static_fraction(delta, "delta")
    n, d = A.shape
    S, finite = _halve(key, A, eps, delta, cheapest_rounds(n, d, delta, _work), lost_in_this_call())
    require_finite(finite, A=A)
    warn_if_imprecise(S.imprecise, A.dtype)
    return S


def _halvings(n: int, d: int, rounds: Rounds) -> tuple[int, int]:
    """How many halvings make the rows few enough to keep, and the slots of a round's sample."""
    few = rounds.exponent * _ROUND_SUM_PER_COLUMN * rounds.inflation * d
    return max(1, math.ceil(math.log2(n / few))), min(n, slots_for(min(few, n / 2)))


def _work(n: int, d: int, rounds: Rounds) -> tuple[int, int]:
    halvings, slots = _halvings(n, d, rounds)
    return n - 2 * (n >> halvings), halvings * slots


def _nested_halves(
    key: PRNGKeyArray, n: int, halvings: int
) -> tuple[Int[Array, " n"], Int[Array, " halvings"]]:
    """An order of the rows in which each half is a prefix, and the halves' sizes, smallest first.

    Each row tosses coins until it drops out. Counting then orders the rows in a fraction of the
    time that a shuffle takes.
    """
    depths = jnp.minimum(lax.clz(jax.random.bits(key, (n,), jnp.uint32)), halvings)

    def place(state: tuple[Array, Array], depth: Array) -> tuple[tuple[Array, Array], Array]:
        places, size = state
        counts = size + jnp.cumsum(depths == depth, dtype=jnp.int32)
        return (jnp.where(depths == depth, counts - 1, places), counts[-1]), counts[-1]

    start = jnp.full(n, n, jnp.int32), jnp.int32(0)
    (places, _), sizes = lax.scan(place, start, jnp.arange(halvings, 0, -1, dtype=jnp.uint32))
    order = jnp.zeros(n, jnp.int32).at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
    return order, sizes


@partial(jit, static_argnames=("eps", "delta", "rounds"))
def _halve(
    key: PRNGKeyArray,
    A: Matrix,
    eps: float,
    delta: float,
    rounds: Rounds,
    narrowed: Array | bool = False,
) -> tuple[IterativeSketch, Array]:
    A, (n, d) = frozen(A), A.shape
    magnitudes = column_magnitudes(A, None)
    halvings, slots = _halvings(n, d, rounds)
    order_key, rounds_key, final_key = jax.random.split(key, 3)
    # With each half a prefix of one order, a single loop body serves every size.
    order, sizes = _nested_halves(order_key, n, halvings)

    def climb(state: tuple[_Sample, Estimator], step: tuple[Array, Array]) -> tuple:
        (sample, _), (key, size) = state, step
        coin_key, probe_key = jax.random.split(key)
        white = whiten(take_rows(A, sample.rows), sample.weights**2)
        exact = estimator(white, magnitudes)
        cheap = cheapened(probe_key, exact, rounds)
        larger, total = _sample_prefix(coin_key, A, order, size, cheap, rounds.exponent, slots)
        count = jnp.count_nonzero(sample.weights).astype(jnp.int32)
        return (larger, exact), (count, total, white.imprecise)

    smallest = _Sample(order[:slots], (jnp.arange(slots) < sizes[0]).astype(A.dtype))
    unused = Estimator(magnitudes, jnp.zeros((d, d), A.dtype))
    # The last round samples nothing in the loop: it scores all of A, which needs no gathering.
    steps = jax.random.split(rounds_key, halvings), jnp.pad(sizes[1:], (0, 1))
    counts: Array
    sums: Array
    imprecise: Array
    (_, exact), (counts, sums, imprecise) = lax.scan(climb, (smallest, unused), steps)
    estimates = replicated(exact.scores(A))
    sums = sums.at[-1].set(estimates.sum())
    finite = jnp.isfinite(magnitudes).all()
    slots = final_slots(n, d, eps, delta, _FINAL_SUM_PER_COLUMN * d)
    S = final_sketch(
        final_key,
        estimates,
        counts,
        sums,
        halvings,
        finite=finite,
        imprecise=imprecise[-1] | narrowed,
        d=d,
        eps=eps,
        delta=delta,
        slots=slots,
    )
    return S, finite


def _sample_prefix(
    key: PRNGKeyArray,
    A: Matrix,
    order: Int[Array, " n"],
    size: Int[Array, ""],
    scorer: Estimator,
    exponent: float,
    slots: int,
) -> tuple[_Sample, Array]:
    """Score and sample the rows `order[:size]` a block at a time, and sum their estimates."""
    block = min(block_rows(A.shape[1]), slots)

    def visit(i: Array, state: tuple[_Sample, Array, Array]) -> tuple[_Sample, Array, Array]:
        sample, count, total = state
        places = i * block + jnp.arange(block, dtype=jnp.int32)
        rows = order.at[places].get(mode="clip")
        estimates = jnp.where(places < size, scorer.scores(take_rows(A, rows)), 0)
        chances = jnp.minimum(exponent * estimates, 1)
        keep = flip_coins(jax.random.fold_in(key, i), chances)
        kept = first_true(keep, block)
        found = _Sample(
            rows.at[kept].get(mode="clip"),
            jnp.sqrt(SHRINK / chances).at[kept].get(mode="fill", fill_value=0),
        )
        free = count + jnp.arange(block, dtype=jnp.int32)
        sample = jax.tree.map(lambda x, y: x.at[free].set(y), sample, found)
        return (
            sample,
            jnp.minimum(count + keep.sum(dtype=jnp.int32), slots),
            total + estimates.sum(),
        )

    # The spare block at the end takes the rows for which there is no room.
    empty = _Sample(jnp.zeros(slots + block, jnp.int32), jnp.zeros(slots + block, A.dtype))
    start = empty, jnp.int32(0), jnp.zeros((), A.dtype)
    sample, _, total = lax.fori_loop(jnp.int32(0), (size + block - 1) // block, visit, start)
    return _Sample(sample.rows[:slots], sample.weights[:slots]), total
