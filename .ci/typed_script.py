"""A user's script for the type checker, which is never run.

mypy runs with --warn-unused-ignores, so each line that is marked must be rejected.
"""

from functools import partial

import jax
import numpy as np

import jaxsketch as js


class FirstNorm(js.Criterion):
    def error(self, G: jax.Array) -> jax.Array:
        return abs(G[0, 0] - 1)


def failure_rate(criterion: js.Criterion, sampler: js.Sampler) -> float:
    report: js.Report = js.verify(jax.random.key(0), criterion, sampler, eps=[0.5], trials=10)
    print(report.rate < 0.1, report.interval[1], report.bounds["chernoff"], report.sc1.rate)
    print(report.rates)  # type: ignore[attr-defined]
    return float(report.rate)


def main(A: np.ndarray, b: np.ndarray) -> None:
    key, scores = jax.random.key(0), js.leverage_scores(A)
    S = js.draw(key, js.iid(scores, 200))
    rows: jax.Array = S.indices
    print(rows, S.weights, js.draw(key, js.uniform(3, 2)).indices, S @ [[1.0, 2.0]])
    print(S.indexes)  # type: ignore[attr-defined]
    mixing: js.Sketch = js.draw(key, js.gaussian(len(A), 200))
    print(mixing.indices)  # type: ignore[attr-defined]

    solution: js.SketchedSolution = js.sketch_and_solve(S, A, b)
    print(solution.x, js.lstsq(key, A, b).converged)
    print(solution.coefficients)  # type: ignore[attr-defined]

    failure_rate(js.criteria.regression(A, b), js.pivotal([1, 2, 3], 2))
    failure_rate(FirstNorm(A), js.volume(A, 20))
    distinct = partial(js.uniform, replace=False)
    found: js.Calibration = js.calibrate(key, A, eps=0.5, delta=0.01, method=distinct)
    print(found.k + 1, js.failure_curve(key, A, None, range(9, 99), eps=0.5, trials=9).sizes)
    js.verify(key, A, scores, eps=0.5, trials=10)  # type: ignore[arg-type]
    js.leverage_scores(js.uniform)  # type: ignore[call-overload]
