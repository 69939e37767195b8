"""Tropp's master bound for a sum of rank-one matrices.

For every t > 0, P[λ_max > 1 + ε] ≤ tr exp(K(t) - t(1 + ε)), where K is the sum of the logarithms of
the summands' moment generating matrices. The lower tail has -t and 1 - ε. A row's part in K only
grows with the norm of its summand, and as its chance falls. So rows that are nearly alike share
their largest norm and least chance, and after one pass the search for t reads no row again.

Concrete numbers run in NumPy's float64, and traced ones run the same lines in JAX, as constants to
differentiation. Eigenvalues are rounded up, so that the result is a bound in float32 too.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsketch._core.checks import array_module, is_traced
from jaxsketch._core.long_products import gram_matrix, long_cross
from jaxsketch._core.types import Numbers
from jaxsketch._linalg.factorisations import eigenpairs, eigenvalues
from jaxsketch.bounds._tails import Tail

State = TypeVar("State")

# The bin width for grouping rows, in log(norm) and in chance. It adds about 0.2% to the bound's k.
_FINEST_STEP = 1 / 256
_MOST_GROUPS, _MOST_ENTRIES = 2048, 2**24
_LARGEST_EXPONENT, _LARGEST_IN_FLOAT32 = 500, 40
_SUMMED_AT_ONCE, _ROUNDING_ULPS = 64, 32
_SEARCH_STEPS = 20
_GOLDEN = (5**0.5 - 1) / 2
_SIDES = {"lower": [-1], "upper": [1], "both": [-1, 1]}


class Summands(NamedTuple):
    """Groups of rows uᵢ, each row of which adds uᵢuᵢᵀ/chanceᵢ when it is drawn."""

    grams: Any  # Σuᵢuᵢᵀ over each group.
    norms: Any  # The largest τᵢ/chanceᵢ in each.
    coins: Any  # The least chance in each, if every row has a coin of its own. Else None.
    fixed: Any  # Σuᵢuᵢᵀ over the rows that are always kept, or None.
    rank: Any  # The matrices are zero beyond it.
    # The largest norm of all: 0 if no row is left to chance, and inf if one cannot be drawn.
    worst: Any


def summands_of(
    U: Numbers, rank: Numbers, chances: Numbers, fixed: Numbers | None = None, coins: bool = False
) -> Summands:
    """Group the rows of an orthonormal basis, which is zero beyond its rank. Cost: O(nr²)."""
    if is_traced(U, rank, chances, fixed):
        return _traced_summands(U, rank, jnp.asarray(chances, U.dtype), fixed, coins)
    U = np.asarray(U)[:, : int(rank)].astype(np.float64)
    fixed = fixed if fixed is not None and fixed.any() else None
    with np.errstate(all="ignore"):
        return _summands(np, U, U.shape[1], chances, fixed, coins)


def log_master(
    summands: Summands, draws: Any, below: Any, above: Any, tail: Tail = "both"
) -> Numbers:
    """The logarithm of the bound on λ_min < 1 - below or λ_max > 1 + above. They broadcast."""
    if not is_traced(summands, draws, below, above):
        draws, below, above = map(np.float64, (draws, below, above))
        with np.errstate(all="ignore"):
            return _log_master(np, summands, draws, below, above, tail)
    dtype = summands.grams.dtype if is_traced(summands) else jnp.result_type(float, below)
    with np.errstate(over="ignore"):
        numbers = jax.tree.map(lambda x: jnp.asarray(x, dtype), (summands, draws, below, above))
    return _traced_log_master(*numbers, tail=tail)


@partial(jax.jit, static_argnums=4)
def _traced_summands(U: Any, rank: Any, chances: Any, fixed: Any, coins: bool) -> Summands:
    return _summands(jnp, *lax.stop_gradient((U, rank, chances)), fixed, coins)


@partial(jax.jit, static_argnames="tail")
def _traced_log_master(*numbers: Any, tail: Tail) -> jax.Array:
    summands, draws, below, above = lax.stop_gradient(numbers)
    return _log_master(jnp, summands, draws, below, above, tail)


def _summands(xp: ModuleType, U: Any, rank: Any, chances: Any, fixed: Any, coins: bool) -> Summands:
    scores = xp.square(U).sum(axis=1)
    random = scores != 0 if fixed is None else (scores != 0) & ~fixed
    norms = xp.where(random, scores / chances, 0)
    worst = xp.where(xp.isnan(norms).any(), xp.nan, norms.max())
    random = (norms > 0) & xp.isfinite(worst)
    most = min(_MOST_GROUPS, max(_MOST_ENTRIES // max(U.shape[1], 1) ** 2, 8))

    def coarser(state: tuple) -> tuple:
        """Twice the step, the rows in the order of their bins, and which of those start a bin."""
        step = 2 * state[0]
        labels = xp.floor(xp.log(norms) / step) + coins * xp.floor(chances / step) * step / 2
        order = xp.argsort(xp.where(random, labels, xp.inf)).astype(np.int32)
        return step, order, random[order] & (labels[order] != xp.append(xp.nan, labels[order[:-1]]))

    first = xp.asarray(_FINEST_STEP / 2, U.dtype), xp.zeros(len(U), np.int32), xp.ones(len(U), bool)
    _, order, starts = _while(
        xp, lambda state: (state[0] < _FINEST_STEP) | (state[2].sum() > most), coarser, first
    )
    grouped = _whole_groups if xp is np else partial(_groups_in_pieces, most)
    grams, norms, least = grouped(U, norms, chances, order, starts, random.sum())
    if fixed is not None:
        fixed = U[fixed].T @ U[fixed] if xp is np else gram_matrix(U * fixed[:, None])
    return Summands(grams, norms, least if coins else None, fixed, rank, worst)


def _whole_groups(U: Any, norms: Any, chances: Any, order: Any, starts: Any, count: Any) -> tuple:
    """Each group's Gram matrix, largest norm and least chance. Only `count` rows are in one."""
    order, (starts,) = order[:count], np.nonzero(starts)
    grams = np.stack([rows.T @ rows for rows in np.split(U[order], starts[1:])])
    largest = np.maximum.reduceat(norms[order], starts)
    return grams, largest, np.minimum.reduceat(chances[order], starts)


def _groups_in_pieces(
    most: int, U: Any, norms: Any, chances: Any, order: Any, starts: Any, count: Any
) -> tuple:
    """The same in fixed shapes: each group is cut into pieces of one length, padded with zeros."""
    n, length = len(U), -(-len(U) // most)
    place, group = jnp.arange(n), jnp.cumsum(starts) - 1
    group = jnp.where(place < count, group, n)
    within = place - lax.cummax(jnp.where(starts, place, 0))
    opens = (within % length == 0) & (place < count)
    # A spare piece has no rows, and the norm and the chance of the first.
    (first,) = jnp.nonzero(opens, size=min(n, most + n // length), fill_value=0)
    places, owner = first[:, None] + jnp.arange(length), group[first]
    own = group.at[places].get(mode="fill", fill_value=n) == owner[:, None]
    own &= (jnp.arange(len(first)) < opens.sum())[:, None]
    grams = jax.vmap(gram_matrix)(jnp.where(own[..., None], U[order[places]], 0))
    largest = jax.ops.segment_max(norms[order], group, most)[owner]
    return grams, largest, jax.ops.segment_min(chances[order], group, most)[owner]


def _log_master(
    xp: ModuleType, summands: Summands, draws: Any, below: Any, above: Any, tail: Tail
) -> Any:
    draws, below, above = xp.broadcast_arrays(draws, below, above)
    worst, sides = summands.worst, _SIDES[tail]
    total, searched = xp.full_like(draws, -xp.inf), (worst > 0) & (worst < xp.inf)
    if draws.size and (xp is jnp or searched):
        room = xp.stack([above if side > 0 else below for side in sides])
        side = xp.stack([xp.full_like(draws, side) for side in sides])
        possible = (draws > 0) & (room > 0) & xp.isfinite(draws + room) & (side * room >= -1)
        entries = (xp.where(possible, each, 1).ravel() for each in (draws, room, side))
        logs = _tails(xp, summands, *entries).reshape(possible.shape)
        total = _log_sum_exp(xp, xp.where(possible, logs, -xp.inf), axis=0)
    certain = (draws == 0) | (xp.minimum(below, above) == 0) | ~searched
    total = xp.where(worst == 0, -xp.inf, xp.where(certain, 0, xp.minimum(total, 0)))
    return xp.where(xp.isnan(draws + below + above + worst), xp.nan, total)


def _tails(xp: ModuleType, summands: Summands, draws: Any, room: Any, side: Any) -> Any:
    """For each entry, the logarithm of the bound on its side: -1 for the lower, 1 for the upper."""
    grams, norms, coins, fixed, rank, worst = summands
    flat, d = grams.reshape(len(grams), -1), grams.shape[-1]
    eigvalsh, eigh = (np.linalg.eigvalsh, np.linalg.eigh) if xp is np else (_eigvalsh, _eigh)
    product = np.matmul if xp is np else partial(jnp.matmul, precision="highest")
    largest = _LARGEST_EXPONENT if flat.dtype == np.float64 else _LARGEST_IN_FLOAT32
    # K is semidefinite, so the eigenvalues beyond the rank are those nearest to 0.
    place = xp.arange(d)
    counted = xp.where(side[:, None] > 0, place >= d - rank, place < rank)

    def log_bound(log_theta: Any) -> Any:
        theta = (side * xp.exp(log_theta))[:, None]  # θ = t/draws.
        if coins is not None:
            # What would overflow is taken outside the logarithm, which can only raise that.
            outside = xp.maximum(theta * norms - largest, 0)
            growth = coins * xp.expm1(theta * norms - outside)
            growth = (xp.log1p(_rounded_up(growth, abs(growth))) + outside) / coins
            outside = 0
        else:
            outside = xp.maximum(theta * worst - largest, 0)
            growth = xp.expm1(xp.maximum(theta * norms - outside, xp.minimum(theta * norms, 0)))
        weights = growth / norms
        K = weights @ flat if xp is np else long_cross(weights.T, flat, _SUMMED_AT_ONCE)
        K = K.reshape(-1, d, d)
        if coins is None and fixed is None:
            spectrum: Any = _log_moments(eigvalsh(K))
        else:
            if coins is None:
                values, vectors = eigh(K)
                K = product(vectors * _log_moments(values)[:, None], vectors.mT)
            spectrum = eigvalsh(K if fixed is None else K + theta[..., None] * fixed)
            spectrum = _rounded_up(spectrum, abs(spectrum).max(axis=1, keepdims=True))
        exponents = draws[:, None] * (spectrum + outside - theta * (1 + (side * room)[:, None]))
        value = _log_sum_exp(xp, xp.where(counted, exponents, -xp.inf), axis=1)
        return xp.where(xp.isnan(value), xp.inf, value)

    # The search starts below the θ of Chernoff's bound, and ends before float64 overflows.
    low = xp.log(xp.log1p(room) / 4) - xp.log(worst)
    limiting = xp.where(side > 0, worst, xp.maximum(norms.min(), 1e-12 * worst))
    return _least(xp, log_bound, low, xp.log(_LARGEST_EXPONENT / limiting))


_eigvalsh, _eigh = jax.vmap(eigenvalues), jax.vmap(eigenpairs)


def _rounded_up(values: Any, scale: Any) -> Any:
    return values + _ROUNDING_ULPS * float(np.finfo(values.dtype).eps) * scale


def _log_moments(eigenvalues: Any) -> Any:
    """log(1 + λ). Where that sum cancels, it is rounded up."""
    xp, scale = array_module(eigenvalues), abs(eigenvalues).max(axis=1, keepdims=True)
    return xp.log1p(xp.maximum(_rounded_up(eigenvalues, scale), 1e-6 - 1))


def _log_sum_exp(xp: ModuleType, logs: Any, axis: int) -> Any:
    return np.logaddexp.reduce(logs, axis) if xp is np else jax.nn.logsumexp(logs, axis)


def _least(xp: ModuleType, f: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """The least value that a golden-section search meets, for each pair of ends."""

    def narrowed(state: tuple) -> tuple:
        step, low, high, best, value = state
        other = low + xp.where(best - low > high - best, 1 - _GOLDEN, _GOLDEN) * (high - low)
        trial = f(other)
        better = (trial < value) | (step == 0)
        best, worse = xp.where(better, other, best), xp.where(better, best, other)
        # The first step gives up `low` for itself, which narrows nothing.
        low, high = xp.where(worse < best, worse, low), xp.where(worse < best, high, worse)
        return step + 1, low, high, best, xp.where(better, trial, value)

    first = 0, low, high, low, xp.full_like(low, xp.inf)
    return _while(xp, lambda state: state[0] <= _SEARCH_STEPS, narrowed, first)[-1]


def _while(
    xp: ModuleType, goes_on: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state
