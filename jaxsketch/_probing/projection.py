"""Project a block of vectors off the column space, by least-squares conjugate gradients (CGLS).

Only the residual r = z − Ax is kept. x, which is huge for an ill-conditioned A and not unique for
a rank-deficient one, is never accumulated.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsketch._core.pytree import Pytree
from jaxsketch._linalg.sparse import SparseMatrix
from jaxsketch._probing.normal_matrix import inner, rough_solution
from jaxsketch._probing.operators import HostOperator
from jaxsketch._probing.scaling import Scaled

State = TypeVar("State")

BLOCK = 16  # Probes that are solved together. 16 float32 numbers fill a cache line.
# The second try in `resolves_every_row` is accurate enough for singular values down to this many
# times the probes' threshold.
_MARGIN = 3
# The relative residual that `resolves_every_row` allows in a row. An unresolved weak link between
# two groups of m columns leaves about 1/√m.
_UNEXPLAINED = 3e-4


class _Search(NamedTuple):
    residual: Float[Array, "n block"]
    direction: Float[Array, "d block"]
    slope: Float[Array, " block"]  # The direction's product with the gradient Aᵀr.
    squared_gradient: Float[Array, " block"]
    steps: Int[Array, ""]


class Projector(Pytree):
    """z ↦ z − Hz, where H projects on the columns of A."""

    A: Scaled
    normal: SparseMatrix | None
    tol: Float[Array, ""]
    max_iterations: int | Int[Array, ""]

    @property
    def threshold(self) -> Float[Array, ""]:
        """The ‖Aᵀr‖ that ends a solve. Equal entries of r round alike, which sets the floor."""
        columns = (self.A.column_scale != 0).sum().astype(self.tol.dtype)
        return self.tol * jnp.sqrt(columns) + jnp.finfo(self.tol.dtype).eps * self.A.rows**0.5

    def residuals(
        self, Z: Float[Array, "n block"], threshold: Array
    ) -> tuple[Float[Array, "n block"], Bool[Array, " block"], Int[Array, ""]]:
        """Each column's residual, whether it reached `threshold`, and the number of steps."""
        A, steps = self.A, jnp.zeros((), jnp.int32)
        if self.normal is not None:
            limits = threshold / 2, jnp.asarray(self.max_iterations) // 4
            start, steps = rough_solution(self.normal, A.transposed_times(Z), *limits)
            Z = Z - A.times(start)

        def unfinished(search: _Search) -> Array:
            # The slope equals ‖Aᵀr‖² until rounding takes over the gradient.
            return (search.squared_gradient > threshold**2) & (search.slope > 0)

        def step(search: _Search) -> _Search:
            image = A.times(search.direction)
            curvature = inner(image, image)
            active = unfinished(search) & (curvature > 0)
            # An exact line search, unlike the textbook's ‖Aᵀr‖²/‖Ap‖², cannot diverge.
            residual = search.residual - jnp.where(active, search.slope / curvature, 0) * image
            gradient = A.transposed_times(residual)
            squared = inner(gradient, gradient)
            momentum = jnp.where(active, squared / search.squared_gradient, 0)
            direction = gradient + momentum * search.direction
            slope = jnp.where(active, inner(direction, gradient), 0)
            return _Search(residual, direction, slope, squared, search.steps + 1)

        gradient = A.transposed_times(Z)
        squared = inner(gradient, gradient)
        search = self._loop(
            lambda search: unfinished(search).any() & (search.steps < self.max_iterations),
            step,
            _Search(Z, gradient, squared, squared, steps),
        )
        return search.residual, search.squared_gradient <= threshold**2, search.steps

    def resolves_every_row(self, key: PRNGKeyArray) -> Bool[Array, ""]:
        """Whether vectors that lie in the column space are found to, in each row however light.

        A small gradient does not show this. A direction of singular value σ adds only σ to a
        probe's gradient, and yet may be all of some row's score. To the gradient of these vectors
        it adds σ², so if they fail at the probes' threshold, they get a second try at its square.
        """
        inside = self.A.times(signs(key, len(self.A.column_scale), self.tol))
        allowed = _UNEXPLAINED * jnp.abs(inside).sum(axis=1)
        second = jnp.minimum(jnp.square(_MARGIN * self.threshold), self.threshold)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, _, tries = state
            left, _, _ = self.residuals(left, jnp.where(tries == 0, self.threshold, second))
            return left, (jnp.abs(left).sum(axis=1) <= allowed).all(), tries + 1

        start = inside, jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        return self._loop(lambda state: ~state[1] & (state[2] < 2), attempt, start)[1]

    def _loop(
        self, unfinished: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        """`lax.while_loop`, or Python's own for SciPy's operators, which cannot be traced."""
        if not isinstance(self.A.A, HostOperator):
            return lax.while_loop(unfinished, step, state)
        while unfinished(state):
            state = step(state)
        return state


def signs(key: PRNGKeyArray, rows: int, like: Array) -> Float[Array, "rows block"]:
    """A block of random signs. One random word serves a whole row."""
    words = lax.optimization_barrier(jax.random.bits(key, (rows, 1), jnp.uint32))
    return 1 - 2 * ((words >> jnp.arange(BLOCK, dtype=jnp.uint32)) & 1).astype(like.dtype)
