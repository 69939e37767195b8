"""The minimum-norm least-squares solution, and the derivative rule that all solvers share.

The solution is differentiated as a root of three equations, never through the iterations:

    r + A·x = b,    Aᵀr = λx,    x = AᵀA·z.

The last says that x lies in the row space, which turns when a rank-deficient A changes. With z and
the second equation confined to the directions that the whitening keeps, the system is square and
invertible for all nearby matrices of the same rank. So derivatives of every order need only solves
at the given A, and no singular vector is ever differentiated. At full rank, z is left at 0.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.checks import nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.precision import cross, dot, power_of_two_scale
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._native.varying import varying_like
from jaxsketch._solvers.forward_error import forward_errors
from jaxsketch._solvers.normal_equations import ScaledMatrix, Solver
from jaxsketch._solvers.norms import frobenius_norm
from jaxsketch._solvers.null_space import null_basis, project_out, relative_units
from jaxsketch._solvers.ridge import kept_to_row_space

_Triple = tuple[Float[Array, "n p"], Float[Array, "d p"], Float[Array, "d p"]]


class Fit(NamedTuple):
    """What every solver finds.

    `rounding_error` is the part of `error_estimate` that no further step would remove.
    """

    x: Array
    residual_norm: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    rounding_error: Float[Array, ""]
    error_estimate: Float[Array, ""]


def least_squares(
    A: Matrix,
    B: Array,
    ridge: Float[Array, ""] | None,
    solver: Solver,
    bare: Whitening | None = None,
) -> Fit:
    """The shortest x that minimises ‖Ax − B‖² + ridge·‖x‖², differentiable in A, B and ridge.

    With a ridge, `bare` is the whitening that `with_and_without_ridge` gives beside the solver's.
    """
    solver, bare = frozen((solver, bare))
    ridge = jnp.zeros((), A.dtype) if ridge is None else ridge
    matrix = ScaledMatrix(A, ridge, solver.white.column_scale[:, None])
    units, null = relative_units(solver.white), null_basis(bare or solver.white)
    if bare is not None:
        solver = replace(solver, white=kept_to_row_space(solver.white, bare, null))
    b_unit = power_of_two_scale(jnp.abs(frozen(B)).max(axis=0))
    B = B * b_unit

    fixed, fixed_B = frozen((matrix, B))
    zero = jnp.zeros((A.shape[1], B.shape[1]), B.dtype)
    progress = solver(fixed, fixed_B, zero)
    x = project_out(null, units * progress.x) / units
    r = fixed_B - fixed.apply(x)
    pseudoinverse = project_out(null, units * solver.white.transform)
    errors = forward_errors(fixed, pseudoinverse, units, fixed_B, r, progress._replace(x=x))
    inverse = _Inverse(fixed, solver, units, null)
    r, x = with_derivatives_of(_as_a_root, (r, x), x, matrix, B, inverse)
    x = matrix.scale * x / b_unit
    converged = progress.converged.all() & jnp.isfinite(x).all()
    return Fit(x, frobenius_norm(r / b_unit), progress.iterations, converged, *errors)


def _as_a_root(
    x: Array, matrix: ScaledMatrix, B: Array, inverse: "_Inverse"
) -> tuple[Array, Array]:
    """r and x, with the derivatives that the three equations give them."""
    # Inside `shard_map`, `custom_root` fails unless all that it closes over varies alike.
    matrix, B, inverse = varying_like((matrix, B, inverse), x)
    units, ridge = inverse.units, matrix.ridge

    @standard_settings
    def equations(unknowns: _Triple) -> _Triple:
        r, x, z = unknowns
        sides = (
            r + matrix.apply(x) - B,
            matrix.apply_transposed(r) - matrix.penalty(x),
            units * x - matrix.apply_transposed(matrix.apply(z)) / units,
        )
        return _tied(sides, B, ridge.reshape(1, 1))

    @standard_settings
    def solve_linearised(linearised: Callable[[_Triple], _Triple], sides: _Triple) -> _Triple:
        return lax.custom_linear_solve(linearised, sides, inverse.solve, inverse.solve_transposed)

    r = inverse.solver.residual(inverse.matrix, x, frozen(B), jnp.zeros_like(x))
    root = r, x, inverse.preimage(units * x)
    r, x, _ = lax.custom_root(equations, root, lambda _, root: root, solve_linearised)
    return r, x


def _tied(sides: _Triple, *arguments: Array) -> _Triple:
    """The sides times a 1 that reads the arguments, so that if one of them moves, all sides do.

    JAX cannot transpose a linear solve in which only some parts of the right-hand side move.
    """
    one = 1 + sum(argument[:, :0].sum() for argument in arguments)
    return jax.tree.map(lambda side: side * one, sides)


class _Inverse(NamedTuple):
    """Solves the three equations for any right-hand sides f, g and h, in scaled units."""

    matrix: ScaledMatrix
    solver: Solver
    units: Float[Array, "d 1"]
    null: Float[Array, "d d"]

    def solve(self, _: Callable, sides: _Triple) -> _Triple:
        f, g, h = sides
        h = self._if_deficient(h)
        seen = self.units * project_out(self.null, g / self.units)
        solved = self.units * self._normal(f, -seen)
        in_row_space = project_out(self.null, solved - h)
        x = (project_out(self.null, solved) + self._in_null_space(h)) / self.units
        r = self.solver.residual(self.matrix, x, f, -seen)
        return r, x - self._held_by_ridge(g), self.preimage(in_row_space)

    def preimage(self, in_row_space: Array) -> Array:
        """The z of the third equation."""
        return self._normal(None, self._if_deficient(self.units * in_row_space))

    def solve_transposed(self, _: Callable, sides: _Triple) -> _Triple:
        r, x, z = sides
        pull = self.units * self._normal(None, self._if_deficient(z))
        c = -self.units * project_out(self.null, x / self.units + pull)
        g = project_out(self.null, self.units * self._normal(r, c)) / self.units
        beyond = self._in_null_space(self._if_deficient(x / self.units))
        beyond -= project_out(self.null, pull)
        return self.solver.residual(self.matrix, g, r, c), g - self._held_by_ridge(x), beyond

    def _in_null_space(self, c: Array) -> Array:
        """As a difference, it would have rounding in every direction, which z magnifies by κ²."""
        return dot(self.null, cross(self.null, c))

    def _held_by_ridge(self, c: Array) -> Array:
        """The solution in A's null space, where the normal equations are the ridge alone."""
        held = (self.solver.white.rank == len(self.null)) & self.null.any()
        part = self._in_null_space(c / self.matrix.scale)
        return jnp.where(held, part / (self.matrix.ridge * self.matrix.scale), 0)

    def _normal(self, b: Array | None, c: Array) -> Array:
        return _solve_or_nan(self.solver, self.matrix, b, c)

    def _if_deficient(self, value: Array) -> Array:
        return jnp.where(self.solver.white.rank < len(self.null), value, 0)


@jit
def _solve_or_nan(solver: Solver, matrix: ScaledMatrix, b: Array | None, c: Array) -> Array:
    """A derivative has nowhere to carry a flag, so it is NaN if its solve did not converge."""
    size = jnp.abs(c).max(axis=0)
    unit = power_of_two_scale(size if b is None else jnp.maximum(size, jnp.abs(b).max(axis=0)))
    progress = solver(matrix, None if b is None else b * unit, c * unit)
    return nan_unless(progress.converged, progress.x / unit)
