"""Means over sketches, differentiated by the score-function estimator (leave-one-out baseline)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsketch._core.arrays import as_real
from jaxsketch._core.checks import as_size, as_typed_key, nan_unless
from jaxsketch._core.compiling import jit
from jaxsketch._core.pytree import Pytree
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.user_functions import Snapshot, snapshot
from jaxsketch._experiments.engine import run_trials
from jaxsketch._linalg.derivatives import frozen, with_derivatives_of
from jaxsketch._samplers.drawing import SamplerLike, as_sampler
from jaxsketch._samplers.protocol import LogRatios, Sampler
from jaxsketch._samplers.row_sketch import RowSketch
from jaxsketch._samplers.sketch import Sketch


@standard_settings
def expectation(
    key: PRNGKeyArray,
    f: Callable[..., PyTree],
    sampler: SamplerLike,
    *,
    trials: int,
    batch_size: int | None = None,
) -> PyTree:
    """The mean of f(S) over independent sketches S, with unbiased derivatives of every order.

    Plain `jax.grad` of such a mean misses how the scores change which rows are drawn. Here it is
    the score-function estimator: the mean of ∇f(S) + (f(S) − b)·∇log P(S), where ∇f includes the
    path through S's weights and b is the mean of f over the other trials. So f may be a step
    function of the rows.

    Every sampler allows derivatives in what f closes over. Only `iid` and `bernoulli` allow them in
    their scores, and any other sampler raises when asked. A row of score 0 stays out of the sample:
    its score counts as a constant. A draw that overflows makes the result NaN.
    Cost: one compilation, `trials` draws and calls of f, and O(n) for each batch of a gradient in
    the scores.

    The b above is a leave-one-out baseline. Sources: Mohamed, Rosca, Figurnov and Mnih,
    arXiv:1906.10652; Richter and others, arXiv:2010.10436.

    Args:
        key: Trial i draws with `jax.random.fold_in(key, i)`.
        f: A JAX function from a sketch to a number, an array or a pytree of them.
        sampler: SamplerLike sampler.
        trials: How many sketches to draw. With 1 there is no baseline b.
        batch_size: How many trials run at once. It does not change the draws.

    Example:
        >>> def share_of_row_0(scores):
        ...     f = lambda S: (S.indices == 0).mean()
        ...     return js.expectation(jax.random.key(0), f, js.iid(scores, 2), trials=10_000)
        >>> jax.jit(jax.grad(share_of_row_0))(jnp.array([0.5, 0.5])).round(1)
        Array([ 0.5, -0.5], dtype=float32)
    """
    key, trials = as_typed_key(key), as_size(trials, "trials")
    draw = _as_draw(as_sampler(sampler))
    if not callable(f):
        raise TypeError(f"f must be a function of a sketch, got {type(f).__name__}. Pass f itself.")
    function, returned = snapshot(partial(_as_floats, f), jax.eval_shape(lambda: draw(key))[0])
    sums, _ = run_trials(key, _Trial(draw, function), trials, batch_size=batch_size)
    total, weighted, frozen_weighted, excess = sums

    def mean(
        like: jax.ShapeDtypeStruct, total: Array, weighted: Array, frozen_weighted: Array
    ) -> Array:
        # The leave-one-out baseline: Σᵢ excessᵢ·bᵢ with bᵢ = (total − fᵢ)/(trials − 1), computed
        # from sums alone.
        baseline = (excess * frozen(total) - frozen_weighted) / (trials - 1) if trials > 1 else 0
        # The score-function terms have the value 0, or NaN if f is infinite. So take only the
        # derivatives from them, and the value from the plain mean.
        return with_derivatives_of(
            jnp.asarray,
            jnp.asarray(total / trials, like.dtype),
            jnp.asarray((total + weighted - baseline) / trials, like.dtype),
        )

    return jax.tree.map(mean, returned, total, weighted, frozen_weighted)


class _Trial(Pytree):
    """f(S), and its products with P(S)/P₀(S) − 1, where P₀ is P held constant.

    That excess is 0, but its derivatives are those of P divided by P, which reweights the draws.
    """

    draw: Callable[[PRNGKeyArray], tuple[Sketch, Array]]
    f: Snapshot

    def __call__(self, key: PRNGKeyArray) -> tuple[tuple, None]:
        S, log_ratio = self.draw(key)
        sound = ~(S.overflow | jnp.isnan(S.weights).any()) if isinstance(S, RowSketch) else True
        value, excess = jax.tree.map(partial(nan_unless, sound), self.f(S)), jnp.expm1(log_ratio)
        weighted = jax.tree.map(lambda leaf: excess * leaf, (value, frozen(value)))
        return (value, *weighted, excess), None


def _as_draw(sampler: Sampler) -> Partial:
    """A function from a key to a sketch S and log P(S)/P₀(S)."""
    if (ratios := _log_ratios(sampler)) is not None:
        return Partial(_moving_draw, frozen(sampler), ratios)
    refusal = with_derivatives_of(_refuse_derivatives, jnp.float32(0), sampler)
    return Partial(_fixed_draw, sampler, refusal)


@jit
def _log_ratios(sampler: Sampler) -> LogRatios | None:
    return sampler._log_ratios()


def _moving_draw(sampler: Sampler, ratios: LogRatios, key: PRNGKeyArray) -> tuple[Sketch, Array]:
    S = sampler.draw(key)
    assert isinstance(S, RowSketch)
    weights = S.weights * jnp.exp(-ratios.chances[S.indices] / 2)
    log_ratio = ratios.if_none_drawn + ratios.if_drawn[S.indices].sum(where=S.weights > 0)
    return replace(S, weights=weights), log_ratio


def _fixed_draw(sampler: Sampler, log_ratio: Array, key: PRNGKeyArray) -> tuple[Sketch, Array]:
    return sampler.draw(key), log_ratio


def _refuse_derivatives(_: Sampler) -> Array:
    raise TypeError(
        "expectation has no unbiased derivative in the scores or parameters of this sampler. "
        "Use js.iid or js.bernoulli, or hold the sampler fixed by building it from "
        "jax.lax.stop_gradient(scores)."
    )


def _as_floats(f: Callable[..., PyTree], S: Sketch) -> PyTree:
    return jax.tree.map(lambda leaf: as_real(leaf, "the value of f"), f(S))
