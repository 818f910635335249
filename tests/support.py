"""Configs and helpers that many tests share."""

import copy
import csv
import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tomli_w

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver

ROOT = Path(__file__).parent.parent
# Taken before MPI starts in this process and adds variables that would mislead a launcher.
ENVIRONMENT = dict(os.environ) | {"PATH": f"{Path(sys.prefix) / 'bin'}:{os.environ['PATH']}"}


def merged(base, **changes):
    result = copy.deepcopy(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], **value) if both else value
    return {key: value for key, value in result.items() if value is not None}


def brusselator(shape, **changes):
    """Rough initial data, so that any misplaced cell shows."""
    base = {
        "seed": 3,
        "parameters": {"A": 1.0, "B": 2.3},
        "species": {
            "u": {"diffusion": 1.0, "reaction": "A - (B + 1)*u + u^2*v", "initial": "1 + 0.3*random()"},
            "v": {"diffusion": 0.2, "reaction": "B*u - u^2*v", "initial": "2 + 0.3*random()"},
        },
        "lattice": {"shape": list(shape), "spacing": 0.25},
        "time": {"steps": 12},
    }
    return merged(base, **changes)


def one_species(shape, size, end, scheme=None, lattice=None, **species):
    return {
        "species": {"u": {"diffusion": 1.0, **species}},
        "lattice": {"shape": list(shape), "size": [size * n / shape[0] for n in shape], **(lattice or {})},
        "time": {"end": end},
        "scheme": scheme or {},
    }


def simulate(config, time=None):
    return mpird.Simulation(config, Alone()).advance(time)


def fields(simulation):
    return np.array([simulation[name] for name in simulation.species])


def mesh(simulation):
    """x, y, z as arrays of the lattice's shape."""
    return np.meshgrid(*simulation.coordinates.values(), indexing="ij")[::-1]


def solve(config, communicator=None, threads=1, tiling=None):
    """This rank's block and its values at the end."""
    communicator = communicator or Alone()
    with make_solver(make_plan(mpird.load(config), communicator), communicator, threads, tiling) as solver:
        solver.initialise()
        return solver.block, np.array([*solver.solve(solver.plan.end).values(), *solver.maps.seen.values()])


def bytes_read():
    """By this process so far, through any library."""
    if not Path("/proc/self/io").exists():
        pytest.skip("this system does not count what a process reads")
    return int(Path("/proc/self/io").read_text().split()[1])


def peak_bytes(action):
    """The most that Python and NumPy hold at once, of what an action allocates."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def write_config(folder, config, name="case"):
    path = Path(folder) / f"{name}.toml"
    path.write_text(tomli_w.dumps(config))
    return path


def mpirun(ranks):
    return ["mpirun", "-n", str(ranks)] if ranks > 1 else []


def start(*words, ranks=1, environment=None, program=None, **options):
    command = [*mpirun(ranks), sys.executable, *(["-c", program] if program else ["-m", "mpird"]), *map(str, words)]
    variables = ENVIRONMENT | (environment or {})
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=variables, **options
    )


def finish(process, timeout=240):
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    return subprocess.CompletedProcess(process.args, process.returncode, output, errors)


def command(*words, timeout=240, **options):
    """Run mpird as a user does, in processes of its own."""
    return finish(start(*words, **options), timeout)


def run_here(config, directory, **options):
    """A run in this process, without MPI."""
    return mpird.run(mpird.load(config, {"output.directory": directory}), Alone(), quiet=True, **options)


def tool(*words, timeout=600, environment=None, **options):
    command = [sys.executable, *map(str, words)]
    variables = environment or ENVIRONMENT
    return subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True, timeout=timeout, **options)


def summary(directory):
    return json.loads((Path(directory) / "summary.json").read_text())


def series_of(run):
    """By column."""
    with (run.directory / "series.csv").open() as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, float).T, strict=True))


def outputs(directory):
    """Every bit that a run's frames and series hold."""
    result = {}
    for path in sorted([*Path(directory).glob("frames/*.h5"), *Path(directory).glob("maps.h5")]):
        with h5py.File(path) as file:
            result[path.name] = {name: file[name][()].tobytes() for name in file} | {"step": file.attrs.get("step")}
    series = Path(directory) / "series.csv"
    return result | ({"series": series.read_text()} if series.exists() else {})


# Every feature that the kernels or the decomposition touch, as changes to `brusselator`.
def feature_cases(dimension):
    last = "xyz"[dimension - 1]
    walls = {"x_low": {"value": f"1 + 0.1*sin(3*t + {last})"}, f"{last}_high": {"flux": "0.1*x*(1 + t)"}}
    return {
        "euler": {},
        "euler N=3": {"scheme": {"N": 3}},
        "product N=3 periodic": {"scheme": {"N": 3, "stencil": "product"}, "lattice": {"boundary": "periodic"}},
        "classic single": {"scheme": {"stencil": "classic", "precision": "single"}},
        "strang": {"scheme": {"method": "strang"}, "lattice": {"boundary": {"x": "periodic"}}},
        "lawson": {"scheme": {"method": "lawson"}, "parameters": {"A": "1 + 0.2*cos(t + x)"}},
        "implicit": {"scheme": {"method": "strang", "kinetics": "implicit"}, "species": {"v": {"diffusion": 0}}},
        "walls": {"scheme": {"method": "strang"}, "lattice": {"boundary": walls}},
        "medium": {
            "lattice": {"mask": "random() > 0.2", "boundary": walls},
            "species": {"u": {"diffusion": f"1 + 0.5*sin(2*x + {last})"}},
            "parameters": {"B": "2.3 + 0.2*normal()"},
        },
        "adaptive": {
            "scheme": {"method": "adaptive", "tolerance": 0.01},
            "lattice": {"boundary": walls},
            "holds": [{"species": "v", "region": "x < 1 and t > 0.04", "value": "2 + t"}],
            "stimuli": [
                {"species": "u", "region": "x > 1", "add": "0.1*random()", "times": 0.05},
                {"species": "v", "when": "t > 0.08 + 1e-5*u", "add": "0.1*random()"},
            ],
        },
        "adaptive stiff N=2": {
            "scheme": {"method": "adaptive", "tolerance": 0.03, "N": 2},
            "species": {"v": {"reaction": "1e8*(4/(1 + u^2) - v)", "diffusion": 0}},
            "lattice": {"boundary": "periodic"},
        },
        "sub-steps": {
            "sources": [{"species": "u", "at": [1.01] * dimension, "rate": "0.1 + t"}],
            "scheme": {"kinetics": "implicit"},
            "species": {"v": {"reaction": "9*x^4*(u - v^2)"}},
        },
        "gates and maps": {
            "scheme": {"method": "strang", "kinetics": "rush-larsen"},
            "species": {"v": {"diffusion": 0}, "w": {"reaction": "(1/(1 + exp(-u/2)) - w)/(0.01 + exp(u/2))"}},
            "stimuli": [{"species": "u", "region": "x > 1", "add": "0.1*random()", "times": 0.05}],
            "maps": {
                "up": {"species": "u", "rises_through": 1},
                "down": {"species": "u", "falls_through": 1, "last": True},
            },
        },
        "compartments": {
            "lattice": {
                "domain": f"sin(0.9*x + 0.4*{last}) + cos(0.7*{last}) < 1",
                "boundary": {"wall": {"value": "1 + x"}},
            },
            "species": {
                "u": {"domain": "sin(1.1*x) < 0.3"},
                "v": {"domain": "sin(1.1*x) > 0.3", "boundary": {"flux": "1 - v^2"}},
            },
            "membranes": [{"from": "u", "to": "v", "flux": "3*(u - v)"}],
        },
        "corner shape": {
            "scheme": {"method": "adaptive", "tolerance": 0.01},
            "lattice": {"domain": f"hypot(x, {last}) < 3.1", "boundary": {last: "periodic"}},
        },
        "transport": {
            "lattice": {"boundary": {"x_low": {"value": 1}, f"{last}_high": "outflow"}},
            "species": {
                "u": {"diffusion": "u*(1 + 30*t)", "cross_diffusion": {"v": "-0.3*u"}},
                "v": {"diffusion": {"along": 1, "across": 0.2, "direction": ["cos(x)", "1", "1"][:dimension]}},
            },
        },
        "events": {
            "species": {"u": {"noise": "0.01*u"}},
            "holds": [{"species": "v", "region": "abs(x - 1 - t) < 0.3", "value": "2 + t"}],
            "stimuli": [
                {"species": "u", "region": "x > 1", "add": "0.1*random()", "every": 0.07, "start": 0.05},
                {"species": "v", "when": "u > 1.2", "add": "0.1*random()"},
            ],
        },
    }


def random_shape(seed):
    """Blobs, less slits that are far thinner than a cell, on an awkward lattice."""
    generator, dimension = np.random.default_rng(seed), 1 + seed % 3
    axes = "xyz"[:dimension]

    def line():
        return " + ".join(f"{generator.normal():.3f}*({axis} - {generator.random():.3f})" for axis in axes)

    blobs = [
        " + ".join(f"({axis} - {generator.random():.3f})^2" for axis in axes) + f" < {generator.uniform(0.02, 0.2):.3f}"
        for _ in range(3)
    ]
    shape = generator.integers(9, (90, 40, 20)[dimension - 1], dimension).tolist()
    lattice = {"shape": shape, "size": [1] * dimension, "boundary": {"x": "periodic"} if seed % 2 else "zero-flux"}
    domain = f"({' or '.join(blobs)} or sin(9*({line()})) > 0.8) and abs({line()}) > 0.002"
    diffusion = 1 if seed % 4 else "0.01 + random()"
    species = {"u": {"diffusion": diffusion, "initial": "1*(random() < 0.3)"}}
    return {"seed": seed, "species": species, "lattice": lattice | {"domain": domain}, "time": {"steps": 60}}
