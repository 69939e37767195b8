"""What worked in a release keeps working: its names, its flags, its draws and its pickles."""

import functools
import gzip
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsketch as js
from tests.release import programs

RELEASES = ("356d61a", "cec6df6")
RECORDS, PICKLES = (
    {r: load(gzip.decompress((Path(__file__).parent / r / name).read_bytes())) for r in RELEASES}
    for load, name in [(json.loads, "record.json.gz"), (pickle.loads, "pickles.gz")]
)
QUICK_COUNTS = ("embedding, iid", "regression, iid", "curve", "monte_carlo")
QUICK_USES = ("criterion, embedding", "sampler, iid", "sketch, iid", "nystrom")


def cases(part, quick=None, only=lambda name: True):
    """Each release with each name in that part of its record. Those not `quick` are slow."""
    return [
        pytest.param(r, name, marks=() if quick is None or name in quick else pytest.mark.slow)
        for r in RELEASES
        for name, recorded in RECORDS[r].get(part, {}).items()
        if only(name) and (recorded or part != "uses")
    ]


def assert_holds(found, recorded, path="", rtol=1e-5):
    """All that was recorded is there. Later releases may have added more."""
    if isinstance(recorded, dict):
        for name, item in recorded.items():
            assert_holds(found[name], item, f"{path}/{name}", rtol)
    elif path.endswith("/table"):
        assert set(recorded) <= set(found), path
    elif path.endswith("/factors"):  # A list of arrays of different heights.
        assert found == recorded, path
    elif np.asarray(recorded).dtype.kind == "f":
        # Products with a sketch are rounded differently by different processors.
        np.testing.assert_allclose(found, recorded, rtol, 1e-3 * ("draw" in path), err_msg=path)
    else:
        assert found == recorded, path


signatures = functools.cache(programs.signatures)


@pytest.mark.parametrize(("release", "name"), cases("signatures"))
def test_every_call_still_binds(release, name):
    old, new = RECORDS[release]["signatures"][name], signatures()[name]
    positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(positional)] == positional
    assert all(parameter in new for parameter in old)
    assert all(parameter in old for parameter in new if parameter[2] == "_empty")


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_keeps_its_default(release):
    assert_holds(programs.flags(), RECORDS[release]["flags"])


@pytest.mark.parametrize(
    ("release", "name"),
    cases("contents", only={f"sampler, {name}" for name in programs.SAMPLERS}.__contains__),
)
def test_a_default_key_keeps_its_draw(release, name):
    which = name.removeprefix("sampler, ")
    found, recorded = programs.contents(programs.SAMPLERS[which]()), RECORDS[release]["contents"]
    # The rows are below 600, so this still holds them exactly.
    assert_holds(found, recorded[name], rtol=1e-4 if which in programs.COMPUTED_SAMPLERS else 1e-5)


@pytest.mark.parametrize(("release", "name"), cases("counts", QUICK_COUNTS))
def test_a_seeded_experiment_keeps_its_count(release, name):
    assert np.asarray(programs.COUNTS[name]()).tolist() == RECORDS[release]["counts"][name]


@pytest.mark.parametrize(("release", "name"), cases("contents"))
def test_a_pickle_opens_whole(release, name):
    stored, record = pickle.loads(PICKLES[release][name]), RECORDS[release]
    for thing in (stored, pickle.loads(pickle.dumps(stored)), jax.tree.map(lambda x: x, stored)):
        assert_holds(programs.contents(thing), record["contents"][name])
        assert all(hasattr(thing, member) for member in record["attributes"][name])
    assert repr(stored)


@pytest.mark.parametrize(("release", "name"), cases("uses", QUICK_USES))
def test_an_opened_pickle_can_be_used(release, name):
    found = programs.uses(name, pickle.loads(PICKLES[release][name]))
    assert_holds(found, RECORDS[release]["uses"][name], rtol=1e-3)


def test_every_public_type_has_a_pickle():
    things = [pickle.loads(data) for data in PICKLES["cec6df6"].values()]
    assert not programs.types_without_an_instance(things, RECORDS["cec6df6"]["types"])


def test_a_users_bound_may_still_be_called_master():
    key, A, sampler = jax.random.key(0), np.eye(2), js.uniform(2, 2)
    report = js.verify_embedding(key, A, sampler, eps=0.5, trials=100, bounds={"master": 0.125})
    assert report.bounds["master"] == 0.125 and "0.125 CONTRADICTED" in repr(report)
