"""The tests of a spectrum and the solves, against matrices whose eigenvalues are known."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxsketch._linalg.spectrum import eigenvalues_between, solve_positive_definite
from tests.native.support import normal, run

MEMBERS = 35  # Not a whole number of vectors.


def with_spectrum_from_1_to_3(d, dtype):
    vectors = np.linalg.qr(normal(MEMBERS, d, d, dtype=np.float64))[0]
    return (vectors * np.linspace(1, 3, d) @ vectors.mT).astype(dtype)


def cases(path):
    """The JAX code has one branch for each of these sizes, and compiles slowly."""
    if path is None:
        return [(5, np.float32), (33, np.float64)]
    return [(d, dtype) for d in (2, 5, 32, 33, 50, 67) for dtype in (np.float32, np.float64)]


def test_each_member_is_judged_by_its_own_limits(path, x64):
    for d, dtype in cases(path):
        G = with_spectrum_from_1_to_3(d, dtype)
        slack = np.random.default_rng(d).choice([-1, 1, 1], (2, MEMBERS)) * 32 * np.finfo(dtype).eps
        low, high, expected = 1 - slack[0], 3 + slack[1], (slack > 0).all(axis=0)
        low[:8], high[:8] = [-np.inf, 0, np.nan, 0, np.inf, 0, 0, 0], 4
        high[[1, 3, 5]] = np.inf, np.nan, -np.inf
        G[6, -1, 0], G[7, 0, 0] = np.nan, np.inf
        expected[:8] = [True, True] + [False] * 6
        assert_array_equal(run(jax.vmap(eigenvalues_between), G, low, high), expected)


def test_the_limits_are_strict(path):
    between = jax.vmap(eigenvalues_between, (None, 0, 0))
    got = run(between, np.eye(5, dtype=np.float32), np.float32([1, 0, 0]), np.float32([2, 1, 2]))
    assert_array_equal(got, [False, False, True])


def test_solves_match_numpy_or_are_nan(path, x64):
    for d, dtype in cases(path):
        G, C = with_spectrum_from_1_to_3(d, dtype), normal(MEMBERS, d, 3, dtype=dtype)
        expected = np.linalg.solve(np.float64(G), C)
        G[0] -= 1.001 * np.eye(d)
        G[1], G[2, 0, 0], expected[:3] = 0, np.nan, np.nan
        got = run(jax.vmap(solve_positive_definite), G, C)
        assert_allclose(got, expected, rtol=0, atol=16 * d * np.finfo(dtype).eps)


def test_dimensions_beyond_the_rank_do_not_count(path):
    G = np.float32([np.diag([2, 3, 0]), np.diag([2, 3, 0]), np.zeros((3, 3))])
    between = jax.vmap(eigenvalues_between, (0, None, None, 0))
    assert_array_equal(run(between, G, 0.5, 4.0, np.int32([2, 3, 0])), [True, False, True])
