"""Each device has a problem of its own, inside a user's `shard_map`."""

import os
import subprocess
import sys

import pytest

CODE = """
import jax, numpy as np
import jaxsketch as js
A = np.random.default_rng(0).normal(size=(2, 40, 3)).astype(np.float32)
S = js.RowSketch(indices=np.arange(40), weights=np.ones(40, np.float32), n=40)
mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

def on_one_device(A):
    scores = js.leverage_scores(A[0], ridge=2.0, rtol=1e-5)
    x, pull = jax.vjp(lambda b: js.sketch_and_solve(S, A[0], b, ridge=2.0).x, A[0, :, 0])
    return scores[None], x[None], pull(x)[0][None]

each = jax.shard_map(on_one_device, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
scores, x, slope = jax.jit(each)(A)
inverse = np.linalg.solve(A.mT @ A + 2 * np.eye(3), A.mT)
np.testing.assert_allclose(scores, (A * inverse.mT).sum(axis=2), atol=1e-5)
np.testing.assert_allclose(x, (inverse @ A)[..., 0], atol=1e-5)
np.testing.assert_allclose(slope, (np.array(x)[:, None] @ inverse)[:, 0], atol=1e-5)
"""


@pytest.mark.parametrize("setting", [{}, {"JAXSKETCH_NATIVE": "0"}], ids=["default", "jax"])
def test_scores_a_solve_and_its_gradient_with_a_ridge(setting):
    environment = os.environ | setting | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", CODE], check=True, env=environment)
