"""Programs written against the last release. An earlier one recorded those that it could run.

Scores have exact sums and no ε is near a tie, so no result here hangs on rounding.
"""

import argparse
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import jaxsketch as js
from jaxsketch._cli.main import _parser

N, K, TRIALS = 600, 24, 200
ROW = np.arange(N)
A = np.column_stack([np.ones(N), ROW * 7 % 11 - 5, (ROW * ROW % 13) * (ROW % 5 == 0)])
B = (ROW * 5 % 17 - 8.0) + A[:, 1]
SCORES = np.where(ROW % 200 == 3, 300, ROW * 3 % 7).astype(np.float32)
KEY = jax.random.key(7)

SAMPLERS = {
    "iid": lambda: js.iid(SCORES, K),
    "uniform": lambda: js.uniform(N, K),
    "uniform, distinct": lambda: js.uniform(N, K, replace=False),
    "bernoulli, by darts": lambda: js.bernoulli(SCORES, K),
    "bernoulli, by coins": lambda: js.bernoulli(SCORES, 10 * K),
    "hybrid": lambda: js.hybrid(SCORES, K),
    "pivotal": lambda: js.pivotal(SCORES, K),
    "gaussian": lambda: js.gaussian(N, K),
    "rademacher": lambda: js.rademacher(N, K),
    "sparse_sign": lambda: js.sparse_sign(N, K),
    "srtt": lambda: js.srtt(N, K),
}
NAMESPACES = [js, *filter(inspect.ismodule, (getattr(js, name) for name in js.__all__))]


def factors(ill):
    """Whole numbers with distinct singular values. Condition numbers are below 3, or 20 to 100."""
    mixing = [[1, 3, 2], [0, 1, 2], [0, 0, 1]] if ill else np.eye(3)
    tall = [
        np.column_stack([i * 3 % 7 - 2, (i * i + n) % 11 - 5, (i * i * i + i) % 5 - 2]) @ mixing
        for n in (13, 17, 19)
        for i in [np.arange(n)]
    ]
    return [F.astype(np.float32) for F in tall]


def product(kind="KhatriRao", ill=False):
    return getattr(js.tensor, kind)(factors(ill)[: 3 if kind == "KhatriRao" else 2])


def tensor_sampler(kind, ill, method):
    threshold = {"KhatriRao": 0.0013, "Kronecker": 0.0131}[kind] if method == "hybrid" else None
    return js.tensor.sampler(product(kind, ill), 2 * K, method=method, threshold=threshold)


# The chances of these are computed, so their weights are equal only to rounding.
COMPUTED_SAMPLERS = {
    "volume": lambda: js.volume(A, K),
    "volume, of rank rows": lambda: js.volume(A, 3),
    **{
        f"{kind}, {method}{', ill conditioned' * ill}": functools.partial(
            tensor_sampler, kind, ill, method
        )
        for kind in ("KhatriRao", "Kronecker")
        for method in ("exact", "product", "hybrid")
        for ill in (False, True)
    },
}
SAMPLERS |= {
    f"{name}, of fractions": lambda name=name: getattr(js, name)(SCORES / 64 + 0.375, K)
    for name in ("iid", "bernoulli", "hybrid", "pivotal")
}
SAMPLERS |= COMPUTED_SAMPLERS

CRITERIA = {
    "embedding": (lambda: js.criteria.embedding(A), 0.613),
    "embedding, master": (lambda: js.criteria.embedding(A, master=True), 0.613),
    "embedding, plain": (lambda: js.criteria.embedding(A, norm="plain"), 0.313),
    "embedding, sparse": (lambda: js.criteria.embedding(scipy.sparse.csr_array(A)), 0.613),
    "embedding, implicit": (lambda: js.criteria.embedding(OwnMatrix(jnp.asarray(A))), 0.613),
    "embedding, KhatriRao": (lambda: js.criteria.embedding(product()), 0.613),
    "condition_number": (lambda: js.criteria.condition_number(A), 0.413),
    "norms": (lambda: js.criteria.norms(A), 0.413),
    "product": (lambda: js.criteria.product(A, A[:, :2] + 1), 0.213),
    "regression": (lambda: js.criteria.regression(A, B), 0.113),
    "a user's": (lambda: OwnCriterion(jnp.asarray(A), 1e-4), 0.213),
}


class OwnCriterion(js.Criterion):
    unit: float

    def error(self, G):
        return abs(G[1, 1] * self.unit - 0.6)


class OwnMatrix(js.ImplicitMatrix):
    entries: jax.Array
    row_shape = (N,)

    def rows(self, indices):
        return self.entries[indices[:, 0]]


class OwnSampler(js.Sampler):
    signs: jax.Array
    shape = (K, N)

    def draw(self, key):
        return self.signs * jax.random.rademacher(key, self.shape, self.signs.dtype) / K**0.5


class OwnSketch(js.Sketch):
    scale: jax.Array
    shape, dtype = (K, N), np.dtype("float32")

    def _apply(self, X):
        return self.scale * X[:K]

    def _apply_transposed(self, Y):
        return jnp.pad(self.scale * Y, ((0, N - K), (0, 0)))


def judged(criterion, eps):
    sampler = js.uniform(criterion.columns.shape[0], K)
    return js.verify(KEY, criterion, sampler, eps=eps, trials=TRIALS)


def embedding(name, **options):
    sampler = SAMPLERS[name]()
    matrix = getattr(sampler, "matrix", A)
    eps = 0.613 if matrix is A or matrix.shape[1] > 3 else 0.313
    return js.verify_embedding(KEY, matrix, sampler, eps=eps, trials=TRIALS, **options)


def regression(name, k=K, **options):
    sampler = js.uniform(N, k) if name == "uniform" else SAMPLERS[name]()
    return js.verify_regression(KEY, A, B, sampler, eps=[0.113, 0.41], trials=TRIALS, **options)


def curve():
    return js.failure_curve(KEY, A, SCORES, [96, 12, 48], eps=[0.613, 0.87], trials=TRIALS)


def calibration():
    return js.calibrate(KEY, A, eps=0.613, delta=0.2, scores=SCORES + 300)


def row_sum(key):
    return js.draw(key, js.uniform(N, K)).indices.sum() / (N * K)


def _events(report):
    return [report.failures, report.sc1.failures, report.sc2.failures, [report.lost_rank] * 2]


def _sizes(found):
    return [found.k, found.trials, found.bound_sizes["bernstein"], found.bound_sizes["chernoff"]]


COUNTS = {
    **{
        f"embedding, {name}": lambda name=name: embedding(name).failures
        for name in SAMPLERS
        if "ill conditioned" not in name and "rank rows" not in name
    },
    **{
        f"criterion, {name}": lambda build=build, eps=eps: judged(build(), eps).failures
        for name, (build, eps) in CRITERIA.items()
    },
    "regression, iid": lambda: _events(regression("iid")),
    "regression, gaussian": lambda: _events(regression("gaussian")),
    "regression, losing rank": lambda: _events(regression("uniform", k=5)),
    "curve": lambda: curve().failures,
    "calibrate": lambda: _sizes(calibration()),
    "monte_carlo": lambda: js.monte_carlo(KEY, row_sum, trials=TRIALS, threshold=0.5213).failures,
}


def drawn(S):
    """What identifies a sketch: its rows and weights, or else its product with A."""
    if hasattr(S, "indices"):
        return np.vstack([np.transpose(S.indices), S.weights])
    return S @ A[: S.shape[1]]


def contents(stored):
    """What a user can read from a stored object, as plain data."""
    if hasattr(stored, "draw"):
        return {
            "shape": list(stored.shape),
            "draw": np.asarray(drawn(js.draw(KEY, stored))).tolist(),
        }
    if hasattr(stored, "to_dict"):
        return stored.to_dict() | {"table": stored.to_frame().columns.tolist()}
    if isinstance(stored, js.Sketch):
        return {"shape": list(stored.shape), "draw": np.asarray(drawn(stored)).tolist()}
    if isinstance(stored, js.ImplicitMatrix):
        return {"shape": list(stored.shape), "rows": np.asarray(stored.todense()[::97]).tolist()}
    if isinstance(stored, js.Criterion):
        return {"shape": list(stored.columns.shape)}
    if isinstance(stored, Exception):
        return {"message": str(stored)}
    return {"value": float(stored(jnp.array([0.5, 1.0]), jnp.array([1.0, 0.25])))}


def uses(name, stored):
    """What a user can compute with a stored object, beyond reading it."""
    kind, _, which = name.partition(", ")
    found = {}
    if kind == "criterion":
        report = judged(stored, CRITERIA[which][1])
        found = {"failures": report.failures, "bounds": dict(report.bounds)}
    elif kind == "sampler" and which in COMPUTED_SAMPLERS and "volume" not in which:
        rows = np.arange(12).reshape(-1, len(stored.matrix.row_shape))
        found = {"L": stored.L(), "draws": stored.draws, "chances": stored.chances(rows)}
    elif kind == "sampler":
        report = js.verify_embedding(KEY, A, stored, eps=0.613, trials=TRIALS)
        found = {"failures": report.failures, "bounds": dict(report.bounds)}
    elif kind == "sketch" and stored.shape[1] == N and "rank rows" not in which:
        found = {"distortion": js.distortion(stored, A), "x": js.sketch_and_solve(stored, A, B).x}
    elif kind == "matrix" and stored.ndim == 2:
        found = {"coherence": js.coherence(stored)}
    elif kind == "nystrom":
        found = {"features": stored.transform(A[40:43])}
    elif kind == "probed":
        found = {"overestimates": stored.overestimates(0.1)}
    return jax.tree.map(lambda x: np.asarray(x).tolist(), found)


def label_error():
    try:
        js.active_lstsq(KEY, A, lambda rows: B[rows] * np.nan, K)
    except js.LabelError as error:
        return error


def things_to_store():
    """One of every public type, and of every private one that a user can be handed."""
    things = {f"sampler, {name}": build() for name, build in SAMPLERS.items()}
    things |= {f"sketch, {name}": js.draw(KEY, build()) for name, build in SAMPLERS.items()}
    things |= {f"criterion, {name}": build() for name, (build, _) in CRITERIA.items()}
    del things["criterion, embedding, implicit"]  # It holds a trace, which cannot be pickled.
    things |= {f"report, {name}": judged(build(), eps) for name, (build, eps) in CRITERIA.items()}
    own, ring = OwnSampler(jnp.ones(N)), np.roll(np.diag(ROW[1:7] * 1.0), 1, axis=0)
    S, learning = things["sketch, iid"], {"optimizer": optax.sgd(1e-3), "steps": 3}
    return things | {
        "sketch, transposed": S.T,
        "halving": js.repeated_halving(KEY, A, eps=0.9, delta=0.5),
        "embedding": embedding("iid", eigenvalues=True, bounds={"mine": 0.5}),
        "regression": regression("iid", values=True),
        "curve": curve(),
        "calibration": calibration(),
        "monte_carlo": js.monte_carlo(KEY, row_sum, trials=999, threshold=0.5213, width=0.5),
        "mean": js.monte_carlo(KEY, row_sum, trials=8, values=True),
        "tail": js.tail_probability(KEY, jnp.eye(2), js.uniform(2, 40), eps=0.9, replicates=128),
        "lstsq": js.lstsq(KEY, A, B),
        "sketch_and_solve": js.sketch_and_solve(S, A, B),
        "active_lstsq": js.active_lstsq(KEY, A, lambda rows: B[rows], K),
        "conditions": js.structural_conditions(S, A, B, eps=0.5),
        "reweight": js.reweight(A[:20], 0.3),
        "fit_scores": js.learn.fit_scores(KEY, lambda S: S.weights[0], [1, 2], 2, **learning),
        "fit_params": js.learn.fit_params(KEY, jnp.dot, A[0], js.uniform(N, K), A, **learning),
        "sampler, a user's": own,
        "sketch, a user's": OwnSketch(jnp.float32(5)),
        "sketch, dense": js.draw(KEY, own),
        "matrix, a user's": OwnMatrix(jnp.asarray(A)),
        "matrix, KhatriRao": product(),
        "matrix, Kronecker": product("Kronecker"),
        "matrix, times a matrix": product().times(np.tri(3, 2)),
        "matrix, times a vector": product().times(np.ones(3)),
        "kernel, RBF": js.kernel.RBF([1.0, 2.0]),
        "kernel, Matern": js.kernel.Matern(2.0, 2.5),
        "kernel, Polynomial": js.kernel.Polynomial(3, 0.5),
        "nystrom": js.kernel.nystrom(KEY, js.kernel.RBF(4.0), A[:40], 6),
        "probed": js.probed_leverage_scores(KEY, A[:40], probes=64),
        "resistances": js.graph.effective_resistances(KEY, ring + ring.T),
        "cp": js.tensor.cp(KEY, np.einsum("ir,jr,kr->ijk", *factors(False)), 3, steps=3),
        "label error": label_error(),
    }


def signatures():
    """Each public name's parameters, as [name, kind, default]."""

    def default(value):
        return getattr(value, "__name__", repr(value))

    return {
        f"{module.__name__}.{name}": [
            [p.name, p.kind.name, default(p.default)]
            for p in inspect.signature(getattr(module, name)).parameters.values()
        ]
        for module in NAMESPACES
        for name in module.__all__
        if callable(getattr(module, name))
    }


def public_types():
    """Every exported class that can have an instance, by name."""
    return {
        f"{module.__name__}.{name}": kind
        for module in NAMESPACES
        for name in module.__all__
        if isinstance(kind := getattr(module, name), type) and kind is not js.Matrix  # A protocol.
    }


def types_without_an_instance(things, names):
    """A base class is stored as a user's subclass of it, and any other class as itself."""
    stored = {type(x).__base__ if type(x).__module__ == __name__ else type(x) for x in things}
    return [name for name in names if public_types()[name] not in stored]


def flags():
    """Each subcommand's flags, with their defaults."""
    (commands,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {flag: repr(a.default) for a in command._actions for flag in a.option_strings}
        for name, command in commands.choices.items()
    }
