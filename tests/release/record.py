"""Record what the imported release offers: `python -m tests.release.record FOLDER`.

Never record again to make a test pass. A new release gets a new folder.
"""

import gzip
import json
import pickle
import sys
from pathlib import Path

import numpy as np

from tests.release import programs


def record(folder):
    things = programs.things_to_store()
    pickles = {name: pickle.dumps(thing) for name, thing in things.items()}
    types = list(programs.public_types())
    assert not (missing := programs.types_without_an_instance(things.values(), types)), missing
    found = {
        "types": types,
        "signatures": programs.signatures(),
        "flags": programs.flags(),
        "counts": {name: np.asarray(count()).tolist() for name, count in programs.COUNTS.items()},
        "attributes": {
            name: [member for member in dir(thing) if member[0] != "_" and hasattr(thing, member)]
            for name, thing in things.items()
        },
        "contents": {name: programs.contents(thing) for name, thing in things.items()},
        "uses": {name: programs.uses(name, thing) for name, thing in things.items()},
    }
    folder.mkdir(exist_ok=True)
    for name, data in [
        ("record.json", json.dumps(found).encode()),
        ("pickles", pickle.dumps(pickles)),
    ]:
        (folder / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))


if __name__ == "__main__":
    print("Recording", programs.js.__file__)
    record(Path(sys.argv[1]))
