"""Samplers, sketches and results can be exported, mapped over and converted."""

import pickle
from functools import partial

import jax
import numpy as np
import pytest

import jaxsketch as js
from tests.release import programs
from tests.release.test_release import PICKLES

THINGS = {name: partial(pickle.loads, data) for name, data in PICKLES["356d61a"].items()} | {
    "sampler, volume": lambda: js.volume(programs.A, 5),
    "criterion, regression": lambda: js.criteria.regression(programs.A, programs.B),
    "criterion, product": lambda: js.criteria.product(programs.A, programs.B),
    "score info": lambda: js.leverage_scores(programs.A, return_info=True)[1],
}


@pytest.mark.parametrize("name", THINGS)
def test_a_function_that_returns_it_can_be_serialised(name):
    thing = THINGS[name]()
    leaves, structure = jax.tree.flatten(thing)
    exported = jax.export.export(jax.jit(lambda leaves: jax.tree.unflatten(structure, leaves)))
    assert jax.export.deserialize(exported(leaves).serialize()).out_tree == structure


def test_an_exported_solve_runs():
    def solve(scores, b):
        sampler = js.iid(scores, 24)
        return sampler, js.sketch_and_solve(js.draw(programs.KEY, sampler), programs.A, b)

    arguments = programs.SCORES, np.float32(programs.B)
    stored = jax.export.export(jax.jit(solve))(*arguments).serialize()
    sampler, solution = jax.export.deserialize(stored).call(*arguments)
    assert isinstance(sampler, js.IID) and solution.converged
    np.testing.assert_allclose(solution.x, THINGS["sketch_and_solve"]().x, rtol=1e-4)


@pytest.mark.parametrize("name", THINGS)
def test_it_prints_whatever_its_leaves_have_become(name):
    thing = THINGS[name]()
    changes = [
        jax.numpy.shape,
        lambda x: None,
        str,
        lambda x: x[None] if hasattr(x, "shape") else x,
    ]
    for changed in [jax.eval_shape(lambda: thing), *(jax.tree.map(f, thing) for f in changes)]:
        assert repr(changed)
        assert getattr(changed, "_repr_html_", lambda: "no table")()
    assert "ShapeDtypeStruct" not in repr(thing) and repr(thing)[0] != "_"


def test_numpy_reads_a_sketch_as_its_matrix_and_refuses_a_sampler():
    S = js.RowSketch([2, 0], [1.0, 0.5], n=3)
    np.testing.assert_array_equal(np.asarray(S), [[0, 0, 1], [0.5, 0, 0]])
    assert np.asarray(S.T, np.float64).shape == (3, 2)
    np.testing.assert_array_equal(np.ones(2) @ S, [0.5, 0, 1])
    with pytest.raises(TypeError, match="js.draw"):
        np.asarray(js.uniform(3, 2))


@pytest.mark.parametrize("name", [name for name in THINGS if "transposed" not in name])
def test_its_type_is_public(name):
    kind = type(THINGS[name]())
    module = {"jaxsketch": js, "jaxsketch.learn": js.learn, "jaxsketch.criteria": js.criteria}
    assert kind.__name__ in module[kind.__module__].__all__
