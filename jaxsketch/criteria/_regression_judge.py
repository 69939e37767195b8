"""One trial of sketched regression, judged in d dimensions.

With G = UᵀSᵀSU and C = UᵀSᵀSB⊥, the sketched solution has A(X̃ − X*) = U·G⁻¹C, so its squared
residual exceeds R² by ‖G⁻¹C‖². That needs an invertible G: a pseudo-inverse would overlook the
error in a lost direction. So a trial whose G is nearly singular is solved in full instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxsketch._core.compiling import jit
from jaxsketch._core.precision import dot
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.implicit import as_column
from jaxsketch._linalg.lost_rank import default_rtol, mixed_rounding
from jaxsketch._linalg.spectrum import eigenvalues_between, pad_spectrum, solve_positive_definite
from jaxsketch._samplers.sketch import Sketch
from jaxsketch._solvers.direct import solve_directly
from jaxsketch._solvers.norms import column_norms, frobenius_norm
from jaxsketch._solvers.optimum import Optimum
from jaxsketch.criteria._criterion import Verdict


class Problem(NamedTuple):
    """All that a trial needs to be solved in full. `columns` is [U, B⊥/R]."""

    A: Matrix
    B: Matrix
    columns: Matrix
    optimum: Optimum


class Limits(NamedTuple):
    """Where each event becomes a failure, rounding included."""

    excess: Array
    sc1: Array | float
    sc2: Array


class _Outcome(NamedTuple):
    excess: Float[Array, ""]
    solution_error: Float[Array, ""]
    lost_rank: Bool[Array, ""]


class RegressionJudge(Pytree):
    """Given the optimum's `inverse`, which the solution's error needs, it also keeps its values."""

    problem: Problem
    limits: Limits
    inverse: Float[Array, "d d"] | None

    def __call__(self, moments: Array, sketch: Callable[[], Sketch] | None) -> Verdict:
        optimum = self.problem.optimum
        white, d, dtype = optimum.white, len(optimum.x), optimum.x.dtype
        G, coupling = pad_spectrum(moments[:d, :d], white.rank), moments[:d, d:]
        cross_term = jnp.square(coupling).sum()
        limits = Limits(*(jnp.asarray(limit, dtype) for limit in self.limits))

        # Below this, G⁻¹C loses half its digits, or S·A may count as rank deficient.
        floor = jnp.maximum(
            jnp.finfo(dtype).eps ** 0.5, (4 * default_rtol(d, dtype) * white.condition) ** 2
        )
        shifts = jnp.array([limits.sc1, floor * jnp.diag(G).max(initial=1)], dtype)
        sc1, invertible = jax.vmap(lambda low: eigenvalues_between(G, low, None))(shifts)

        error = solve_positive_definite(G, coupling)
        change = jnp.zeros_like(error) if self.inverse is None else dot(self.inverse, error)
        solution_error = jnp.square(optimum.residual_norm * change).sum()
        outcome = _Outcome(jnp.square(error).sum(), solution_error, jnp.bool_(False))
        doubtful = ~invertible & jnp.isfinite(jnp.trace(G) + cross_term)
        if sketch is not None:
            outcome = _solve_if(doubtful, outcome, self.problem, sketch)

        values = {"excess": outcome.excess, "solution_error": outcome.solution_error}
        return Verdict(
            failed=~(outcome.excess <= limits.excess),
            events={"sc1": ~sc1, "sc2": ~(cross_term <= limits.sc2)},
            tallies={"lost_rank": outcome.lost_rank},
            values=None
            if self.inverse is None
            else values | {"sc1": sc1, "cross_term": cross_term},
            undecided=doubtful & (sketch is None),
        )


@jit
def _solve_in_full(problem: Problem, sketch: Callable[[], Sketch]) -> _Outcome:
    (A, B, columns, optimum), S = problem, sketch()
    d, R = A.shape[1], optimum.residual_norm
    targets = S._apply(as_column(B)).astype(A.dtype), R * S._apply(columns)[:, d:]
    solution = solve_directly(
        S._apply(A), jnp.hstack(targets), None, rounding=mixed_rounding(d, A.dtype)
    )
    x, correction = jnp.split(solution.x, 2, axis=1)
    # With the rank kept, fitting the residual gives X̃ − X* free of the rounding of a large B.
    lost_rank = solution.rank < optimum.white.rank
    error = jnp.where(lost_rank, x - optimum.x, correction)
    gaps = column_norms(optimum.fitted(error)) - jnp.where(lost_rank, optimum.rounding, 0)
    gap = frobenius_norm(jnp.maximum(gaps, 0))
    return _Outcome(jnp.where(gap == 0, 0, jnp.square(gap / R)), jnp.square(error).sum(), lost_rank)


@custom_vmap
def _solve_if(
    needed: Array, otherwise: _Outcome, problem: Problem, sketch: Callable[[], Sketch]
) -> _Outcome:
    return lax.cond(needed, lambda: _solve_in_full(problem, sketch), lambda: otherwise)


@_solve_if.def_vmap
@standard_settings
def _solve_those_needed(size: int, batched: Any, *arguments: Any) -> tuple[_Outcome, _Outcome]:
    """Under `vmap` a conditional would solve every trial, so loop over those that need it."""
    needed, outcomes = jax.tree.map(lambda x: jnp.broadcast_to(x, size), arguments[:2])

    def solve_next(state: tuple[Array, _Outcome]) -> tuple[Array, _Outcome]:
        pending, outcomes = state
        i = pending.argmax()
        own = jax.tree.map(lambda x, varies: x[i] if varies else x, arguments, tuple(batched))
        outcomes = jax.tree.map(lambda all_, one: all_.at[i].set(one), outcomes, _solve_if(*own))
        return pending.at[i].set(False), outcomes

    _, outcomes = lax.while_loop(lambda state: state[0].any(), solve_next, (needed, outcomes))
    return outcomes, jax.tree.map(lambda _: True, outcomes)
