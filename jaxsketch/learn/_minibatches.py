"""Stochastic gradient descent with importance sampling, on minibatches from a row sampler."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsketch._core.arrays import as_real
from jaxsketch._core.checks import as_key, nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.settings import standard_settings
from jaxsketch._samplers.drawing import SamplerLike, as_sampler
from jaxsketch._samplers.protocol import Sampler
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch.learn._data import as_data, select
from jaxsketch.learn._descent import History, as_loss, descend, require_function

if TYPE_CHECKING:
    import optax


class FittedParams(History):
    """The outcome of `fit_params`.

    Attributes:
        losses: Before each step, its minibatch's unbiased estimate of the mean loss.
        params: The parameters after the last step.
    """

    params: PyTree


@standard_settings
def minibatch(
    key: PRNGKeyArray, sampler: SamplerLike, data: PyTree
) -> tuple[PyTree, Float[Array, " k"]]:
    """Rows of `data`, and weights v such that Σⱼ vⱼ·g(rowⱼ) is unbiased for the mean of any g.

    v is the sketch's squared weights over n, so 1/(n·k·pᵢ) for `iid`. An unused slot has weight 0.
    A row of score 0 is never drawn, and so counts as g = 0. Cost: one draw, and k rows read.

    Args:
        key: The key of the draw.
        sampler: A row sampler, such as `js.iid(js.leverage_scores(A), k)`.
        data: An array of n rows, dense or sparse, or a tuple or dict of them.

    Example:
        >>> js.learn.minibatch(jax.random.key(0), js.iid([0, 3, 0], k=4), [5, 7, 9])
        (Array([7, 7, 7, 7], dtype=int32), Array([0.0833..., 0.0833...], dtype=float32))
    """
    return _minibatch(as_key(key), *_as_source(sampler, data))


@standard_settings
def fit_params(
    key: PRNGKeyArray,
    loss: Callable[[PyTree, PyTree], Array],
    params: PyTree,
    sampler: SamplerLike,
    data: PyTree,
    *,
    optimizer: "optax.GradientTransformation",
    steps: int,
) -> FittedParams:
    """Minimise the mean of `loss(params, row)` over the rows of `data`, on sampled minibatches.

    Step i uses `minibatch(fold_in(key, i), sampler, data)`, so its gradient is unbiased. Leverage
    scores make the rare rows that decide a direction turn up often, at small weights.
    Cost: `steps` gradients on k rows, in one compiled loop.

    This is stochastic gradient descent with importance sampling.

    Args:
        key: The key of the run.
        loss: A JAX function from the parameters and one row of `data` to a number.
        params: Where to start: an array or a pytree of them.
        sampler: A row sampler. Its k is the size of a minibatch.
        data: An array of n rows, dense or sparse, or a tuple or dict of them.
        optimizer: "optax.GradientTransformation" optax optimizer.
        steps: The number of updates.

    Example:
        >>> import optax
        >>> fit = js.learn.fit_params(
        ...     jax.random.key(0), lambda x, a: (a * x - 2 * a) ** 2, 0.0,
        ...     js.uniform(3, 2), jnp.arange(3.0), optimizer=optax.sgd(0.2), steps=50,
        ... )
        >>> round(float(fit.params), 3)
        2.0
    """
    require_function(loss)
    sampler, data = _as_source(sampler, data)
    params = jax.tree.map(lambda leaf: as_real(leaf, "params"), params)

    def objective(key: PRNGKeyArray, params: PyTree) -> Array:
        rows, weights = _minibatch(key, sampler, data)
        losses = jax.vmap(lambda row: as_loss(loss(params, row)))(rows)
        return (weights.astype(jnp.promote_types(losses.dtype, jnp.float32)) * losses).sum()

    params, losses = descend(key, objective, params, optimizer, steps)
    return FittedParams(losses, params)


def _as_source(sampler: SamplerLike, data: PyTree) -> tuple[Sampler, PyTree]:
    sampler, (data, n) = as_sampler(sampler), as_data(data, "data")
    if n != sampler.shape[1]:
        raise ValueError(
            f"sampler is for {sampler.shape[1]} rows, but data has {n}. Build it for this data."
        )
    return sampler, data


@jit
def _minibatch(key: PRNGKeyArray, sampler: Sampler, data: PyTree) -> tuple[PyTree, Array]:
    S = sampler.draw(key)
    if not isinstance(S, RowSketch):
        raise TypeError(
            f"sampler must choose rows, but {sampler} mixes them. "
            "Use js.iid, js.uniform, js.bernoulli, js.hybrid or js.pivotal."
        )
    return select(data, S.indices), nan_unless(jnp.logical_not(S.overflow), S.weights**2 / S.n)
