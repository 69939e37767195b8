"""What a solution may claim for itself, and the warning when it is not much."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.checks import is_traced
from jaxsketch._core.lost_precision import (
    LIMIT,
    is_swamped,
    loses_variation,
    warn_if_imprecise,
)
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._solvers.implicit import Fit
from jaxsketch._solvers.solutions import SketchedSolution, Solution

_ONE_DIGIT = 0.1

Solved = TypeVar("Solved", Solution, SketchedSolution)


class Judged(NamedTuple):
    """A fit, whether its input was valid, and what it may claim."""

    x: Float[Array, "d p"]
    residual_norm: Float[Array, ""]
    error_estimate: Float[Array, ""]
    rank: Int[Array, ""]
    iterations: Int[Array, ""]
    valid: Bool[Array, ""]
    converged: Bool[Array, ""]
    imprecise: Bool[Array, ""]

    def spoilt(self, spoilt: Array | bool) -> "Judged":
        """With its claims withdrawn, if an argument lost what the answer depends on."""
        if spoilt is False:
            return self
        converged = self.converged & jnp.logical_not(spoilt)
        return self._replace(converged=converged, imprecise=self.imprecise | spoilt)

    def with_lost_rank(self, lost: Array) -> "Judged":
        """With no digit claimed, if a real direction was dropped."""
        estimate = jnp.where(lost, jnp.inf, self.error_estimate)
        return self.spoilt(lost)._replace(error_estimate=estimate)

    def shared_fields(self, b: Array, narrowed: bool) -> dict[str, Array]:
        """The fields of every solution, for the targets b as they were before any cast."""
        found = self.spoilt(narrowed or loses_variation(b, self.x.dtype))
        names = "rank", "converged", "error_estimate", "imprecise"
        x = self.x.reshape(len(self.x), *b.shape[1:])
        return {"x": x} | {name: getattr(found, name) for name in names}


def judged(fit: Fit, white: Whitening, bare: Whitening | None, B: Array, fitted: Array) -> Judged:
    """Judge a fit to the targets `fitted`, which are B or its sketch.

    An offset in B is the largest coefficient, so an error in the others hardly shows in ‖δx‖/‖x‖.
    """
    bare, deficient = bare or white, (bare or white).rank < len(white.factor)
    small = LIMIT * fitted.size**0.5 * abs(fitted).max()
    offset_fitted = (bare.rank > 1) & (fit.residual_norm < small)
    found = Judged(
        fit.x,
        fit.residual_norm,
        fit.error_estimate,
        white.rank,
        fit.iterations,
        valid=white.valid & jnp.isfinite(fitted).all(),
        converged=fit.converged & (fit.error_estimate < _ONE_DIGIT),
        imprecise=(deficient & bare.imprecise) | (fit.rounding_error > LIMIT),
    )
    return found.spoilt(offset_fitted & is_swamped(B)).with_lost_rank(bare.lost_rank)


def warn_if_inaccurate(solution: Solved) -> Solved:
    """The solution, after a warning if it is known to be imprecise."""
    if is_traced(solution.imprecise) or not solution.imprecise:
        return solution
    estimate = solution.error_estimate
    if estimate is None or is_traced(estimate) or estimate > LIMIT:
        cause = (
            "x may have few correct digits or none (see its error_estimate), because the columns "
            "of A are too nearly dependent for this b, or its rows too unequal in size"
        )
        warn_if_imprecise(True, solution.x.dtype, cause)
    else:
        cause = "b varies too little for its size, or columns of A differ by little but rounding"
        warn_if_imprecise(True, solution.x.dtype, cause, "Centre b and the columns of A")
    return solution
