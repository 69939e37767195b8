"""The normal equations (ÂᵀÂ + ridge)·x = Âᵀb + c, and their direct solution.

ÂᵀÂ is never formed. Corrections come from the true residual b − Âx, which gives the accuracy of a
QR factorisation although only a whitening of A is at hand.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsketch._core.precision import cross, dot
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.types import Matrix
from jaxsketch._linalg.rows import matmul, transposed_matmul
from jaxsketch._linalg.whitening import Whitening
from jaxsketch._native.varying import varying_like
from jaxsketch._solvers.long_sums import careful_transposed_matmul
from jaxsketch._solvers.norms import squared_norms

# Each step at least halves the error, and all but the worst conditioned need two or three.
_MAX_STEPS = 60


class ScaledMatrix(Pytree):
    """Â = A·diag(scale), whose columns are near unit norm, and the ridge that goes with it."""

    A: Matrix
    ridge: Float[Array, ""]
    scale: Float[Array, "d 1"]

    def apply(self, x: Float[Array, "d p"]) -> Float[Array, "n p"]:
        return matmul(self.A, self.scale * x)

    def apply_transposed(self, y: Float[Array, "n p"]) -> Float[Array, "d p"]:
        return self.scale * transposed_matmul(self.A, y)

    def penalty(self, x: Float[Array, "d p"]) -> Float[Array, "d p"]:
        return self.scale * (self.ridge * (self.scale * x))

    def residual(self, x: Array, b: Array | None) -> Float[Array, "n p"]:
        return -self.apply(x) if b is None else b - self.apply(x)

    def imbalance(self, x: Array, residual: Array, c: Array) -> Float[Array, "d p"]:
        """How far x is from solving the normal equations."""
        return self.scale * careful_transposed_matmul(self.A, residual) - self.penalty(x) + c


class Progress(NamedTuple):
    """An iterate, the steps spent on it, which columns have converged, and ‖Â(x − x*)‖² if not."""

    x: Float[Array, "d p"]
    iterations: Int[Array, ""]
    converged: Bool[Array, " p"]
    error: Float[Array, " p"]


class Solver(Pytree):
    """Solves the normal equations among the directions that a whitening keeps."""

    white: Whitening

    def __call__(self, matrix: ScaledMatrix, b: Array | None, c: Array) -> Progress:
        """Each column of b and c must be scaled so that its squares are safe. None is b = 0."""
        raise NotImplementedError

    def residual(self, matrix: ScaledMatrix, x: Array, b: Array, c: Array) -> Array:
        """b − Âx for the exact solution, of which x is the rounded one."""
        return matrix.residual(x, b)


class Direct(Solver):
    """Iterative refinement with the whitening of A itself."""

    def __call__(self, matrix: ScaledMatrix, b: Array | None, c: Array) -> Progress:
        transform, b_squared = self.white.transform, squared_norms(b)

        def unfinished(state: Progress) -> Array:
            return ~state.converged.all() & (state.iterations < _MAX_STEPS)

        def refine(state: Progress) -> Progress:
            x, steps, done, previous = state
            gradient = cross(transform, matrix.imbalance(x, matrix.residual(x, b), c))
            step, size = dot(transform, gradient), squared_norms(gradient)
            x = jnp.where(done, x, x + step)
            scale = squared_norms(x) + b_squared
            # A step leaves κ·ε of the error that it found, down to the rounding of the residual.
            negligible = (8 * self.white.condition) ** 2 * size <= scale
            # That rounding follows the old x, so it is too large if the step cancelled most of it.
            stalled = ~(4 * size < previous) & ~(squared_norms(step) > 4 * scale)
            return Progress(x, steps + 1, done | negligible | stalled, size)

        start = varying_like(starting_at(jnp.zeros_like(c), b, c), self, matrix, b, c)
        return lax.while_loop(unfinished, refine, start)

    def residual(self, matrix: ScaledMatrix, x: Array, b: Array, c: Array) -> Array:
        """Rounding x leaves an error in the column space, to which gradients are very sensitive.

        It is projected out with the basis U itself, as with QR's Q. A step by way of x would be
        rounded in the same way.
        """
        transform, residual = self.white.transform, matrix.residual(x, b)
        if not isinstance(matrix.A, Array):  # U would be far larger than A.
            return residual
        U = matrix.apply(transform)
        for _ in range(2):
            step = cross(U, residual) + cross(transform, c - matrix.penalty(x))
            x, residual = x + dot(transform, step), residual - dot(U, step)
        return residual


def starting_at(x: Array, b: Array | None, c: Array) -> Progress:
    """The state before the first step. A column whose b and c are zero needs none."""
    trivial = squared_norms(b) + squared_norms(c) == 0
    return Progress(x, jnp.int32(0), trivial, jnp.full_like(c[0], jnp.inf))
