"""No batch reaches LAPACK on the CPU, where two such calls at once can deadlock on jax 0.10."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsketch as js
from jaxsketch._native.primitive import one_at_a_time
from tests.criteria.pairs import LargestEntry
from tests.lowering import batched_lapack
from tests.public_functions import CALLS, KEY, MATRICES, TRIALS, D, K, N, as_loss, target


def regression_error(A):
    criterion = js.criteria.regression(MATRICES[0], target(MATRICES[0]))
    return criterion.error(jnp.eye(D + 1) + A[: D + 1] @ A[: D + 1].T / 9)


def gaussian_trials(A):
    criterion = LargestEntry(A / N**0.5, jnp.eye(D))
    return js.verify(KEY, criterion, js.gaussian(N, K), **TRIALS).rate


def kept_values(criterion):
    def call(A):
        report = js.verify(KEY, criterion(A), js.hybrid(A[:, 0] ** 2, K), values=True, **TRIALS)
        return jnp.hstack([x.ravel() for x in jax.tree.leaves((report.values, report.bounds))])

    return call


# Ways to LAPACK that the calls of the other sweeps do not take.
OTHER_WAYS = {
    "criteria.regression/error": regression_error,
    "verify/gaussian": gaussian_trials,
    "verify/eigenvalues": kept_values(js.criteria.embedding),
    "verify/solutions": kept_values(lambda A: js.criteria.regression(A, target(A))),
    "leverage_scores/wide": lambda A: js.leverage_scores(A[:K].T, ridge=A[0, 0] ** 2),
    "kernel.nystrom/transform": lambda A: js.kernel.nystrom(
        KEY, js.kernel.RBF(), A[:K], 4
    ).transform(A[K : 2 * K]),
    "matrices.with_condition_number": lambda A: js.matrices.with_condition_number(
        jax.random.fold_in(KEY, A.argmax()), K, D, 2 + A[0, 0] ** 2
    ),
}
EVERY_WAY = CALLS | OTHER_WAYS


@pytest.mark.parametrize("name", EVERY_WAY)
def test_no_batch_reaches_lapack(name):
    function = jax.vmap(jax.value_and_grad(as_loss(EVERY_WAY[name]), has_aux=True))
    assert not batched_lapack(function, MATRICES)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jacfwd, jax.jacrev, jax.hessian])
def test_a_batch_is_noticed_and_taking_turns_changes_no_result(transform):
    def solution(G, b):
        return jnp.linalg.solve(G, b)

    plain, in_turn = (
        jax.vmap(transform(f), (0, None)) for f in (solution, one_at_a_time(solution))
    )
    arguments = MATRICES.mT @ MATRICES / N, np.float32([1, 2, 3])
    assert batched_lapack(plain, *arguments) and not batched_lapack(in_turn, *arguments)
    assert_allclose(jax.jit(in_turn)(*arguments), jax.jit(plain)(*arguments), atol=1e-5)


def test_two_ill_conditioned_batches_in_one_program_finish():
    rng = np.random.default_rng(0)
    mixing = np.geomspace(1, 1e-3, 12)[:, None] * np.linalg.qr(rng.normal(size=(12, 12)))[0]
    A = np.float32(rng.normal(size=(500, 200, 12)) @ mixing)
    both = jax.jit(jax.vmap(lambda A: js.leverage_scores(A) + js.leverage_scores(A[::-1])[::-1]))
    expected = 2 * np.square(np.linalg.qr(np.float64(A))[0]).sum(axis=2)
    for _ in range(5):
        assert_allclose(both(A), expected, rtol=1e-2)
