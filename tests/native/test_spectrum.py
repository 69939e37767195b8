"""Extreme eigenvalues, against NumPy's and against those that are known exactly."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from jaxsketch._linalg.spectrum import extreme_eigenvalues
from tests.native.support import normal, run

MEMBERS = 35  # Not a whole number of vectors.


def test_they_match_numpy_at_any_scale_and_rank(path, x64):
    for d in (1, 2, 3, 16, 17, 50) if path else (3,):
        for dtype in (np.float32, np.float64):
            ranks = np.int32(d - np.arange(MEMBERS) % d)
            used = np.arange(d) < ranks[:, None]
            G = normal(MEMBERS, d, d, dtype=dtype) * used[:, None] * used[:, :, None]
            G = (G + G.mT) * np.geomspace(1e-25, 1e25, MEMBERS, dtype=dtype)[:, None, None]
            G[0, 0, 0] = np.inf
            got = run(jax.vmap(extreme_eigenvalues), G, ranks)
            assert np.isnan(got[0]).all()
            for ends, own, rank in zip(got[1:], G[1:], ranks[1:], strict=True):
                expected = np.linalg.eigvalsh(np.float64(own[:rank, :rank]))[[0, -1]]
                allowed = 4 * (2 + d**0.5) * np.finfo(dtype).eps * np.abs(expected).max()
                assert_allclose(ends, expected, rtol=0, atol=allowed)


def test_a_diagonal_matrix_is_exact_and_rank_zero_is_the_identity(path):
    G = np.float32([np.diag([0.3, 0, 1.5]), np.eye(3) / 3, np.zeros((3, 3))])
    got = run(jax.vmap(extreme_eigenvalues), G, np.int32([3, 3, 0]))
    assert_array_equal(got, np.float32([[0, 1.5], [1 / 3, 1 / 3], [1, 1]]))
