"""Small runs for a release to store, so that every later one can be made to open and resume them.

Beside each run, which ends at t = 0.25, the archive has the frames that the same release gave up to a later end.
`surface.py` says how to record a release.
"""

import contextlib
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from tests.support import brusselator, run_here

LATER_END = 0.4
DISC, CORE = "hypot(x - 1.53, y - 1.31) < 1.2", "hypot(x - 1.53, y - 1.31) < 0.7"
# One species turns into the other, so that behind closed walls their sum is conserved.
CONVERTING = {"u": {"reaction": "v - u^2"}, "v": {"reaction": "u^2 - v"}}
COMPARTMENTS = {
    "species": {"u": {"reaction": 0, "domain": f"not {CORE}"}, "v": {"reaction": 0, "domain": CORE}},
    "membranes": [{"from": "u", "to": "v", "flux": "3*(u - v)"}],
    "lattice": {"domain": DISC},
}
CONFIGS = {
    "adaptive": {"scheme": {"method": "adaptive"}, "stimuli": [{"species": "u", "add": 0.1, "times": [0.15, 0.3]}]},
    "adaptive-stiff": {"scheme": {"method": "adaptive"}, "species": {"v": {"reaction": "1e8*(4/(1 + u^2) - v)"}}},
    "closed-disc": {"species": CONVERTING, "lattice": {"domain": DISC}},
    "fixed-disc": {"scheme": {"method": "strang"}, "lattice": {"domain": DISC, "boundary": {"wall": {"value": 1}}}},
    "robin-disc": {"lattice": {"domain": DISC}, "species": {"u": {"boundary": {"wall": {"flux": "4*(1 - u)"}}}}},
    "membrane": COMPARTMENTS,
    "membrane-adaptive": COMPARTMENTS | {"scheme": {"method": "adaptive"}},
    "cylinder": {"species": CONVERTING, "lattice": {"symmetry": "cylindrical"}},
    "transport": {
        "species": {
            "u": {"diffusion": "0.5*u", "cross_diffusion": {"v": "-0.3*u"}},
            "v": {"diffusion": {"along": 1, "across": 0.2, "direction": ["cos(x)", 1]}},
        }
    },
    "flow": {
        "species": {"u": {"velocity": [2, 0], "boundary": {"x_low": {"value": 1}, "x_high": "outflow"}}},
    },
}


def store(archive, name, changes):
    for end, directory in ((0.25, f"{name}.run"), (LATER_END, f"{name}.later")):
        config = brusselator([13, 11], time={"steps": None, "end": end}, output={"every": 0.1}, **changes)
        run = run_here(config, directory)
    np.savez(f"{name}.npz", **{species: run[species][:] for species in run.species})
    # The lock names the machine that it was taken on.
    Path(f"{name}.run/.lock").unlink(missing_ok=True)
    archive.add(f"{name}.run")
    archive.add(f"{name}.npz")


if __name__ == "__main__":
    with tarfile.open(sys.argv[1], "w:gz") as file, tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for case in CONFIGS.items():
            store(file, *case)
