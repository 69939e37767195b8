"""The one way from a sampler and a criterion to a report."""

from collections.abc import Sequence
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxsketch._core.checks import array_module
from jaxsketch._core.compiling import under_a_trace
from jaxsketch._core.lost_precision import lost_in_this_call
from jaxsketch._core.precision import coarsest_dtype
from jaxsketch._core.progress import progress_bar
from jaxsketch._core.pytree import Pytree
from jaxsketch._experiments.engine import run_trials
from jaxsketch._experiments.report import Report
from jaxsketch._linalg.derivatives import frozen
from jaxsketch._samplers.protocol import Grams, Replay, Sampler
from jaxsketch.criteria._criterion import Criterion, Judge, Verdict, log_bounds

# An unused slot of m columns costs about (m + 8)² steps, and compiling a trial about this many.
_STEPS_IN_A_COMPILATION = 2**33


class Running(TypedDict, total=False):
    """How trials are run. None of it changes the draws."""

    batch_size: int | None
    progress: bool | tqdm
    mesh: Mesh | None


def measure(
    key: PRNGKeyArray,
    criterion: Criterion,
    samplers: Sequence[Sampler],
    sizes: np.ndarray,
    eps: Array,
    trials: int,
    running: Running,
    confidence: float = 0.95,
    values: bool = False,
) -> Report:
    """A report with a row for each of `sizes`, which the samplers serve between them, in order."""
    padded = _shared_sizes(samplers, trials * (criterion.columns.shape[1] + 8) ** 2)
    with progress_bar(running.get("progress", False), len(samplers) * trials, "trials") as bar:
        shared: Running = {**running, "progress": bar}
        runs = [
            _run(key, criterion, sampler, size, eps, trials, shared, values)
            for sampler, size in zip(samplers, padded, strict=True)
        ]
    xp = array_module(runs)
    counts, logs = jax.tree.map(lambda *parts: xp.concatenate(parts), *(run[:2] for run in runs))
    kept = jax.tree.map(lambda *parts: xp.concatenate(parts, axis=1), *(run[2] for run in runs))

    def report(event: str | None, failures: Array, **own: object) -> Report:
        return Report(
            failures,
            counts.invalid,
            trials,
            confidence=confidence,
            log_bounds=logs[event or ""],
            eps=eps,
            event=event or criterion._event,
            imprecise=lost_in_this_call() or criterion._imprecise,
            _sizes=sizes,
            _quantity=event or criterion._quantity,
            **own,  # type: ignore[arg-type]
        )

    events = {event: report(event, failures) for event, failures in counts.events.items()}
    own = {"_events": events, "_tallies": counts.tallies, "_details": criterion._details()}
    return report(None, counts.failed, values=kept, **own)


def rounding_dtype(criterion: Criterion, sampler: Sampler, eps: Array) -> np.dtype:
    """The type whose rounding errors decide ties: the coarsest that goes into a trial."""
    return coarsest_dtype(
        eps, *(np.zeros((), t) for t in (criterion.columns.dtype, sampler._dtype))
    )


class _SketchTrial(Pytree):
    """From a key to what is counted and what is kept, each with a first axis for the sizes."""

    grams: Grams
    judge: Judge
    replay: Replay | None
    bad_eps: Array

    def __call__(self, key: PRNGKeyArray) -> tuple[Verdict, dict[str, Array] | None]:
        def at_size(G: Array, place: Array) -> tuple[Verdict, dict[str, Array] | None]:
            sketch = self.replay and Partial(_replayed, self.replay, key, place)
            verdict = self.judge(G, sketch)
            invalid = ~jnp.isfinite(G).all() | verdict.invalid | self.bad_eps
            failed, events = jax.tree.map(lambda x: x | invalid, (verdict.failed, verdict.events))
            undecided = jnp.asarray(verdict.undecided)
            return Verdict(
                failed, events, verdict.tallies, None, invalid, undecided
            ), verdict.values

        grams = self.grams(key)
        return jax.vmap(at_size)(grams, jnp.arange(len(grams)))


def _shared_sizes(samplers: Sequence[Sampler], steps_per_slot: int) -> list[int]:
    """The size that each sampler is padded to: a larger one's, unless compiling is cheaper."""
    shared: list[int] = []
    for sampler in reversed(samplers):
        k = sampler.shape[0]
        cheap = shared and 0 <= (shared[-1] - k) * steps_per_slot <= _STEPS_IN_A_COMPILATION
        shared.append(shared[-1] if cheap else k)
    return shared[::-1]


def _run(
    key: PRNGKeyArray,
    criterion: Criterion,
    sampler: Sampler,
    size: int,
    eps: Array,
    trials: int,
    running: Running,
    values: bool,
) -> tuple[Verdict, dict, dict[str, Array] | None]:
    logs = log_bounds(criterion, sampler, eps)
    columns, sampler, eps = frozen((criterion.columns, sampler._padded(size), eps))
    grams = sampler._grams(columns, criterion._part, criterion._replayed)
    judge = criterion._judge(eps, rounding_dtype(criterion, sampler, eps), values)
    gathered = sampler.shape[0] * columns.shape[1] * columns.dtype.itemsize

    def run(replay: Replay | None) -> tuple[Verdict, dict[str, Array] | None]:
        bad_eps = ~((eps > 0) & (eps < criterion._eps_below))
        trial = _SketchTrial(grams, judge, replay, bad_eps)
        return run_trials(key, trial, trials, gathered=gathered, **running)

    # Drawing a trial's sketch again ("replaying") is needed only if G cannot decide it, and is slow
    # to compile. So a direct call first tries without.
    traced = under_a_trace(key, grams, judge)
    counts, kept = run(sampler._replay() if criterion._replayed and traced else None)
    if not traced and np.any(counts.undecided):
        running["progress"].total += trials  # type: ignore[union-attr]
        counts, kept = run(sampler._replay())
    return counts, logs, kept


def _replayed(replay: Replay, key: PRNGKeyArray, place: Array) -> object:
    return replay(key, place)
