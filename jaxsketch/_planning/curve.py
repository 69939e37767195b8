"""Failure rates at many sample sizes."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from jaxsketch._core.checks import as_eps, as_size, as_typed_key, is_traced
from jaxsketch._core.labelled import require_same_rows
from jaxsketch._core.lost_precision import warns_once
from jaxsketch._core.settings import standard_settings
from jaxsketch._core.types import ArrayLike, MatrixLike
from jaxsketch._experiments.measurement import Running, measure
from jaxsketch._experiments.report import Report
from jaxsketch._experiments.reports import as_confidence
from jaxsketch._linalg.user_matrices import has_leverage_sampler, own_leverage_sampler
from jaxsketch._samplers.iid import iid
from jaxsketch._samplers.methods import Family, Method, takes_scores
from jaxsketch._samplers.probabilities import as_scores, or_uniform
from jaxsketch.criteria._adoption import as_criterion
from jaxsketch.criteria._criterion import Criterion
from jaxsketch.criteria._span import SpanCriterion

FailureCurve = Report  # Pickles of format 1 refer to the class by this name.


@standard_settings
@warns_once
def failure_curve(
    key: PRNGKeyArray,
    A: Criterion | MatrixLike,
    scores: ArrayLike | None,
    sizes: Sequence[int] | np.ndarray,
    *,
    eps: ArrayLike,
    trials: int,
    method: Method = iid,
    confidence: float = 0.95,
    batch_size: int | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Report:
    """`verify` for the sampler `method(scores, k)` at each size k, in one report.

    Every size uses the same keys, so the points are correlated: each interval holds for its own
    point, and neighbours tend to err together.

    Cost: with `js.iid` or `js.uniform`, a trial draws the largest sample once and judges its first
    k rows for each k. Any other method runs each size on its own. The package's row samplers
    share their programs between sizes, and the rest compile for each.

    Each rate has a Clopper–Pearson interval. Source: Thulin, arXiv:1303.1288.

    Args:
        key: The key from which each trial's key is made.
        A: A criterion, or an n×d matrix, which stands for `criteria.embedding(A)`.
        scores: The scores to sample by, or None for the criterion's own: A's leverage scores.
        sizes: The numbers of rows, in any order. They are static.
        eps: The tolerance. A vector adds a last axis to the results.
        trials: The number of trials at each size.
        method: Any sampler's constructor, such as `js.pivotal`, or a function of (scores, k). One
            whose first parameter is `n` or `A`, as in `js.gaussian` and `js.volume`, is given that.
        confidence: The level of each interval.
        batch_size: The number of trials run at once. By default it suits the trial and the device.
        progress: Show a progress bar. It has no effect under a trace.
        mesh: Deal the trials out to these devices. The draws stay the same.

    Example:
        >>> A = jnp.eye(2)  # One draw must fail. Two must be one of each row.
        >>> curve = js.failure_curve(jax.random.key(0), A, None, [1, 2], eps=0.5, trials=4000)
        >>> curve.rate.round(1)
        array([1. , 0.5])
    """
    key, trials, confidence = (
        as_typed_key(key),
        as_size(trials, "trials"),
        as_confidence(confidence),
    )
    ascending, places = np.unique(_as_sizes(sizes), return_inverse=True)
    require_same_rows(A=A, scores=scores)
    criterion = as_criterion(A, mesh)
    eps = as_eps(eps, criterion._eps_below)
    samplers = family_for(criterion, scores, method, mesh).covering(ascending)
    running = Running(batch_size=batch_size, progress=progress, mesh=mesh)
    return measure(key, criterion, samplers, ascending, eps, trials, running, confidence)._at(
        places
    )


def family_for(
    criterion: Criterion, scores: ArrayLike | None, method: Method, mesh: Mesh | None = None
) -> Family:
    """The samplers of `method`, by the user's scores or else the criterion's."""
    A = criterion._matrix
    if scores is not None:
        scores = as_scores(scores, criterion.columns.shape[0])
    elif method is iid and isinstance(criterion, SpanCriterion) and has_leverage_sampler(A):
        method = own_leverage_sampler
    elif takes_scores(method):
        scores = or_uniform(jnp.asarray(criterion._scores()))
    return Family(method, A, scores, mesh)


def _as_sizes(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    if is_traced(sizes):
        raise TypeError("sizes cannot be traced. Pass a list of Python ints, or a NumPy array.")
    sizes = np.asarray(sizes)
    if sizes.ndim != 1 or sizes.size == 0:
        raise ValueError(
            f"sizes must be a non-empty sequence, got shape {sizes.shape}. Pass a list such as "
            "[100, 200, 400]."
        )
    return np.array([as_size(size, "each entry of sizes") for size in sizes.tolist()])
