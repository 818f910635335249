"""What a sweep costs besides its stepping, on Pearson's map of the Gray-Scott model (Science 261, 189, 1993)."""

import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tomli_w

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.studies.sweeping.words import read_words
from tools.benchmark.speed import spread

# A quarter of his square at his spacing, disturbed in the middle. The default method is his too. Its steps are the
# cheapest, so that all other costs show most.
CONFIG = {
    "model": "gray-scott",
    "parameters": {"patch": "exp(-(hypot(x - 0.625, y - 0.625)/0.1)^4)*(1 + 0.1*normal())"},
    "species": {"u": {"initial": "1 - 0.5*patch"}, "v": {"initial": "0.25*patch"}},
    "lattice": {"shape": [128, 128], "size": [1.25, 1.25], "boundary": "periodic"},
    "time": {"end": 10_000},
}
GRID = ("k=0.045:0.067:12", "F=0.01:0.065:12")
# A round takes minutes, and is itself a sum over many cases.
_MOST_ROUNDS = 3


def _stepping_seconds() -> float:
    """Of the tuned kernel on one core, with no set-up, no watch on the step and no files."""
    axes, seconds = read_words(GRID), 0.0
    for values in itertools.product(*(axis.values for axis in axes)):
        changes = {f"parameters.{axis.name}": value.given for axis, value in zip(axes, values, strict=True)}
        with make_solver(make_plan(mpird.load(CONFIG, changes)), Alone()) as solver:
            solver.initialise()
            solver.tune()
            began = time.perf_counter()
            solver.finish()
            seconds += time.perf_counter() - began
    return seconds


def _sweep_seconds(ranks: int, results: Path) -> float:
    """From `mpirun` to exit, with an empty kernel cache."""
    with tempfile.TemporaryDirectory(dir=results) as folder:
        path = Path(folder).absolute() / "pearson.toml"
        path.write_text(tomli_w.dumps(CONFIG))
        command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpird", "sweep", str(path), *GRID, "--quiet"]
        began = time.perf_counter()
        subprocess.run(command, check=True, env=os.environ | {"MPIRD_CACHE": str(path.with_name("cache"))})
        seconds = time.perf_counter() - began
        shutil.copy(path.with_suffix(".sweep") / "sweep.png", results)
    return seconds


def sweep(rounds: int, results: Path = Path("benchmark-results")) -> Iterator[str]:
    """It leaves the sheet among the results, as sweep.png."""
    stepping, *whole = np.transpose(
        [
            [_stepping_seconds(), _sweep_seconds(1, results), _sweep_seconds(2, results)]
            for _ in range(min(rounds, _MOST_ROUNDS))
        ]
    )
    yield "| 12 × 12 cases at 128² | whole sweep, s | its stepping alone, s | ratio |\n| --- | --- | --- | --- |"
    for ranks, seconds in enumerate(whole, 1):
        share = stepping / ranks
        yield f"| {ranks} rank(s) | {spread(seconds)} | {spread(share)} | {spread(seconds / share, '.2f')} |"
