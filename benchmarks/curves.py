"""What a curve costs with each row sampler, and what keeping eigenvalues or many ε adds."""

import statistics
from functools import partial

import jax
import numpy as np

import jaxsketch as js
from benchmarks.cold import seconds
from benchmarks.harness import announce, race, report, result
from benchmarks.main_job import student_matrix

METHODS = {
    **{name: f"js.{name}" for name in ("iid", "bernoulli", "hybrid", "pivotal", "volume")},
    "distinct": "lambda n, k: js.uniform(n, k, replace=False)",
}
_CURVE = (
    "result = js.failure_curve(jax.random.key(0), A, None, range(60, 601, 60), eps=0.5, "
    "trials=TRIALS, method={}).rate"
)


def first_curves(rounds: int = 3) -> None:
    """Ten sizes of 10,000 trials on 23,000×11, each in a new process."""
    times = [{m: seconds("", _CURVE.format(METHODS[m])) for m in METHODS} for _ in range(rounds)]
    medians = {name: statistics.median(each[name] for each in times) for name in METHODS}
    for name, median in medians.items():
        result(f"first curve of {name}: {median:.2f} s, over iid's", median / medians["iid"])


def spectra(n: int, d: int, k: int, trials: int) -> None:
    """Trials that find their extreme eigenvalues, against those that only test one ε."""
    criterion = js.criteria.embedding(student_matrix(n, d))
    sampler = js.iid(criterion.scores, k)
    run = partial(js.verify, jax.random.key(0), criterion, sampler, trials=trials)
    contenders = {
        "plain verdict": partial(run, eps=0.5),
        "eigenvalues kept": partial(run, eps=0.5, values=True),
        "20 values of ε": partial(run, eps=np.arange(1, 21) / 20),
    }
    timings = race(contenders, repeats=3)
    report(f"(n, d, k) = {n, d, k}, {trials:,} trials", timings)
    plain = timings.pop("plain verdict").seconds
    for name, timing in timings.items():
        result(f"  {name}, over a plain verdict", timing.seconds / plain)


if __name__ == "__main__":
    announce("Curves and spectra, float32")
    first_curves()
    spectra(10_000, 5, 200, 200_000)
    spectra(23_000, 11, 200, 100_000)
    spectra(20_000, 32, 1000, 10_000)
