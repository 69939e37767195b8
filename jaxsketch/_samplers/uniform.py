"""Uniform sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsketch._core.checks import as_size
from jaxsketch._core.compiling import under_a_trace
from jaxsketch._core.settings import standard_settings
from jaxsketch._samplers.independent import NESTING, BoundedAsIndependent, IndependentRows
from jaxsketch._samplers.laws import Law
from jaxsketch._samplers.protocol import SizedSampler, SquaredProduct
from jaxsketch._samplers.row_sampler import RowSampler, Size, draw_rows
from jaxsketch._samplers.row_sketch import RowSketch, padded_sketch
from jaxsketch._samplers.subsets import ascending, random_subset
from jaxsketch._samplers.wide_integers import random_below


class _EqualChances(SizedSampler):
    @property
    @standard_settings
    def probabilities(self) -> Float[Array, " n"]:
        """Each row's chance of filling a given slot, 1/n."""
        if under_a_trace():
            return jnp.full(self.n, 1 / self.n, float)
        return jax.device_put(np.full(self.n, 1 / self.n))  # Unlike `jnp.full`, compiles nothing.


class Uniform(_EqualChances, IndependentRows):
    """Uniform draws with replacement."""

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        return draw_rows("uniform_rows", _any, key, None, k, np.int32(self.n), shape=self.shape)


class UniformSubset(_EqualChances, BoundedAsIndependent, RowSampler):
    """Uniform draws without replacement.

    The bounds for independent draws still hold: they rest on the mean of a convex function of the
    sum, which sampling without replacement cannot raise.
    """

    def _draw(self, key: PRNGKeyArray, k: Size) -> RowSketch:
        n = np.int32(self.n)
        return draw_rows("distinct_rows", _distinct, key, None, k, n, shape=self.shape)

    def _law(self) -> Law:
        return Law("distinct", self.k, np.full(self.n, 1 / self.n))

    def _product_variance(self, terms: Array, squared_product: SquaredProduct) -> Array:
        finite_population = (self.n - self.k) / max(self.n - 1, 1)
        return finite_population * super()._product_variance(terms, squared_product)

    @property
    def _largest_size(self) -> int:
        return self.n


@standard_settings
def uniform(n: int, k: int, *, replace: bool = True) -> Uniform | UniformSubset:
    """Sample k of n rows uniformly, each with weight √(n/k).

    With `replace=False` the rows are distinct and ascending, and k may not exceed n. Either way,
    the Bernstein and Chernoff bounds hold with L = n·coherence.
    Cost: O(k) for each draw, or O(k log k) without replacement.

    Distinct rows are drawn by Floyd's algorithm. Sources: Bentley, "A sample of brilliance", CACM,
    1987; for the bounds, Ipsen and Wentworth, arXiv:1203.4809.

    Example:
        >>> js.uniform(1000, 10).shape
        (10, 1000)
    """
    n, k = as_size(n, "n"), as_size(k, "k")
    if replace:
        return Uniform(n, k)
    if k > n:
        raise ValueError(
            f"k must be at most n = {n} without replacement, got {k}. Lower k, or set replace=True."
        )
    return UniformSubset(n, k)


NESTING.append(uniform)


def _any(key: PRNGKeyArray, _: None, k: Size, n: Size, shape: tuple[int, int]) -> RowSketch:
    return _equally_weighted(random_below(key, *shape), k, shape[1])


def _distinct(key: PRNGKeyArray, _: None, k: Size, n: Size, shape: tuple[int, int]) -> RowSketch:
    rows = jnp.where(jnp.arange(shape[0]) < k, random_subset(key, k, n, shape[0]), n)
    # Floyd's order looks random but is not uniform. Sort, so that no slice is mistaken for a
    # uniform subset.
    return _equally_weighted(ascending(rows), k, shape[1])


def _equally_weighted(rows: Array, k: Size, n: int) -> RowSketch:
    weight = jnp.sqrt(n / jnp.asarray(k, float))
    return padded_sketch(rows, weight, jnp.arange(len(rows)) < k, n)
