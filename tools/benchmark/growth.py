"""Whether a run's set-up grows in step with its input: ten times the rows, stimuli or parameters."""

import functools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mpird
from mpird.parallel.world import Alone
from tools.benchmark.speed import spread

_PLAIN = {
    "species": {"u": {"diffusion": 1, "initial": 1}},
    "lattice": {"shape": [16], "spacing": 1},
    "time": {"end": 1},
}


def _stimuli(count: int, folder: Path) -> dict:
    return _PLAIN | {
        "stimuli": [{"species": "u", "add": n * 1e-6, "times": (n + 1) / (count + 1)} for n in range(count)]
    }


def _chain(first: float | str, count: int, folder: Path) -> dict:
    links = {f"p{n + 1}": f"p{n} + 1e-9" for n in range(count)}
    return _PLAIN | {"parameters": {"p0": first} | links, "species": {"u": {"diffusion": 1, "reaction": f"-p{count}"}}}


def _rows(count: int, folder: Path) -> dict:
    t, x = np.meshgrid(np.linspace(0, 9, 100), np.linspace(0, 10, count // 100), indexing="ij")
    u = 1 + np.cos(np.pi * x / 10) * np.exp(-2 * t * (np.pi / 10) ** 2)
    rows = np.column_stack([t.ravel(), x.ravel(), u.ravel()])
    np.savetxt(folder / "data.csv", rows, "%.7g", ",", header="t,x,u", comments="")
    return {
        "parameters": {"D": 1},
        "species": {"u": {"diffusion": "D"}},
        "lattice": {"shape": [40], "size": [10]},
        "fit": {"parameters": {"D": [0.1, 20]}, "data": [{"file": folder / "data.csv", "initial": True}]},
    }


CASES = {
    "stimuli": (_stimuli, 1000),
    "constant parameters in a chain": (functools.partial(_chain, 0.0), 1000),
    "a chain that starts from a species": (functools.partial(_chain, "u"), 1000),
    "rows in a fit": (_rows, 100_000),
}


def growth(rounds: int) -> Iterator[str]:
    yield "| what | count | seconds | ten times as many, seconds | ratio |\n" + "| --- " * 5 + "|"
    for name, (make, count) in CASES.items():

        def seconds(count: int, make=make) -> float:
            with tempfile.TemporaryDirectory() as folder:
                config = make(count, Path(folder)) | {"output": {"directory": Path(folder) / "run"}}
                began = time.perf_counter()
                (mpird.fit if "fit" in config else mpird.run)(config, Alone(), quiet=True)
                return time.perf_counter() - began

        # The first round compiles.
        few, many = np.array([[seconds(count), seconds(10 * count)] for _ in range(1 + max(1, rounds // 3))][1:]).T
        yield f"| {name} | {count} | {spread(few, '.2f')} | {spread(many, '.1f')} | {spread(many / few, '.1f')} |"
