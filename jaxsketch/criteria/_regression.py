"""Sketched least squares."""

import math
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsketch import bounds
from jaxsketch._core.arrays import as_real
from jaxsketch._core.compiling import lean_jit
from jaxsketch._core.labelled import keeps_row_labels, require_same_rows
from jaxsketch._core.lost_precision import warn_if_imprecise, warns_once
from jaxsketch._core.precision import dot
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix, MatrixLike
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._linalg.implicit import ImplicitMatrix
from jaxsketch._linalg.inputs import as_matrix
from jaxsketch._linalg.passes import squared_row_norms
from jaxsketch._linalg.sharded import replicated
from jaxsketch._linalg.spectrum import pad_spectrum, solve_positive_definite
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._samplers.gram_parts import GramPart
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._solvers.guarantees import sc1_limit, with_tolerance
from jaxsketch._solvers.implicit_optimum import implicit_optimum, joined
from jaxsketch._solvers.implicit_targets import TargetsLike
from jaxsketch._solvers.inputs import as_targets
from jaxsketch._solvers.optimum import Optimum, optimum_of
from jaxsketch.criteria._criterion import Judge, LogBounds
from jaxsketch.criteria._regression_judge import Limits, Problem, RegressionJudge
from jaxsketch.criteria._span import SpanCriterion, or_lost_in_this_call

_BOUND = "structural"
_inverse = jax.jit(Optimum.inverse)
for _part in (Optimum, Whitening):
    jax.export.register_namedtuple_serialization(
        _part, serialized_name=f"jaxsketch.{_part.__name__}"
    )


class Regression(SpanCriterion):
    """The criterion of `js.criteria.regression`. Its columns are U, and then B⊥/R."""

    _B: Matrix
    _optimum: Optimum

    _quantity: ClassVar[str] = "excess squared residual"
    _event: ClassVar[str] = "residual"
    _replayed: ClassVar[bool] = True

    @standard_settings
    def error(self, G: Float[Array, "m m"]) -> Float[Array, ""]:
        """‖AX̃ − B‖_F²/R² − 1 = ‖G₁₁⁻¹G₁₂‖_F², for a sketch that keeps A's rank.

        It is inf if G₁₁ is not positive definite.
        """
        d, G = self._A.shape[1], as_real(G, "G")
        gram = pad_spectrum(G[:d, :d], self.rank)
        # Implicit derivatives are further solves, so they run in the kernel too.
        change = lax.custom_linear_solve(
            partial(dot, gram),
            G[:d, d:],
            lambda _, right: solve_positive_definite(gram, right),
            symmetric=True,
        )
        error = jnp.square(change).sum()
        return jnp.where(jnp.isnan(error) & jnp.isfinite(G).all(), jnp.inf, error)

    @property
    def _part(self) -> GramPart:
        return GramPart.with_rows(self._A.shape[1], self.columns.shape[1])

    def _judge(self, eps: Array, dtype: np.dtype, values: bool) -> Judge:
        limits = Limits(
            with_tolerance(eps, dtype), sc1_limit(dtype), with_tolerance(eps / 2, dtype)
        )
        problem = Problem(self._A, self._B, self.columns, self._optimum)
        return RegressionJudge(problem, limits, _inverse(self._optimum) if values else None)

    def _log_bounds(self, sampler: Sampler, eps: Array) -> LogBounds:
        m = sampler.exponent(self.scores)
        return (
            {} if m is None else {_BOUND: bounds.regression(m, eps, rank=self.rank, L=1, log=True)}
        )

    def _event_bounds(self, sampler: Sampler, eps: Array) -> dict[str, LogBounds]:
        if (m := sampler.exponent(self.scores)) is None:
            return {"sc1": {}, "sc2": {}}
        return {
            "sc1": {_BOUND: bounds.sc1(m, rank=self.rank, L=1, log=True)},
            "sc2": {_BOUND: bounds.sc2(m, eps, rank=self.rank, L=1, log=True)},
        }

    def _details(self) -> dict[str, Array]:
        return super()._details() | {"residual_norm": self._optimum.residual_norm}

    def _size_range(self, eps: float, delta: float) -> tuple[int, int]:
        # For a Gaussian sketch the excess is about χ²ᵣ/k, and rank must not be lost.
        rank = max(int(self.rank), 1)
        return 1, math.ceil(4 * (rank - math.log(delta)) / eps + 2 * rank * math.log(rank / delta))


@standard_settings
@warns_once
@keeps_row_labels
def regression(A: MatrixLike, b: TargetsLike) -> Regression:
    """Fail if ‖AX̃ − B‖_F² > (1 + ε)R², where X̃ is `sketch_and_solve`'s and R the least residual.

    b is a vector or a matrix B. A trial that loses rank is judged by its minimum-norm answer, and
    one that keeps it succeeds if R = 0. Reports also count the failures of the two structural
    conditions, as `sc1` and `sc2`. If the sampler has an exponent, each of the three has a bound
    named "structural": `bounds.regression`, `bounds.sc1` and `bounds.sc2`. With `values=True`, a
    report keeps each trial's "excess" ‖AX̃ − B‖_F²/R² − 1, "solution_error" ‖X̃ − X*‖_F², "sc1"
    (whether it held) and "cross_term" ‖UᵀSᵀSB⊥‖_F²/R².
    For an implicit A, b may be as in `sketch_and_solve`. Every row is then visited once, unless b
    is implicit too and `A.beside(b)` has a Gram factor, as for two Khatri–Rao products.
    Cost: O(nd²) once, then O(d³) for each trial, and O(kd²) more for one that loses rank.

    Source: Larsen and Kolda, arXiv:2201.10638.

    Example:
        >>> criterion = js.criteria.regression([[1], [1]], [1, -1])
        >>> print(f"{criterion.bounds(js.uniform(2, 400), eps=0.5)['structural']:.2f}")
        0.01
    """
    require_same_rows(A=A, b=b)
    both, A = joined(A, b), as_matrix(A, tall=True)
    if both is not None:
        return _without_a_visit(A, both)  # type: ignore[arg-type]
    A, b = frozen((A, as_targets(b, A)))
    optimum, columns = optimum_of(A, b)
    warn_if_imprecise(optimum.imprecise, A.dtype)
    scores, imprecise = _scores(columns, A.shape[1]), or_lost_in_this_call(optimum.imprecise)
    return Regression(columns, scores, optimum.white.rank, imprecise, A, b, optimum)


def _without_a_visit(A: ImplicitMatrix, both: ImplicitMatrix) -> Regression:
    optimum, columns, scores = implicit_optimum(A, both)
    cause = "b lies too near the span of A, or the columns of A are too nearly dependent"
    warn_if_imprecise(optimum.imprecise, A.dtype, cause, "Subtract a rough fit from b")
    B, imprecise = both.times(np.eye(both.shape[1])[:, A.shape[1] :]), optimum.imprecise
    return Regression(columns, scores, scores.rank, imprecise, frozen(A), B, optimum)  # type: ignore[arg-type]


@lean_jit
def _scores(columns: Matrix, d: Array | int) -> Array:
    in_basis = (jnp.arange(columns.shape[1]) < d).astype(columns.dtype)
    return replicated(squared_row_norms(columns, None, in_basis, None))
