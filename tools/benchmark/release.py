"""This checkout against an earlier commit, in one run: the time to a first result, and the rates."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from tools import niederer
from tools.benchmark.problem import MEDIA, Case
from tools.benchmark.speed import CUBE, PLANE, SMALL, label, spread
from tools.benchmark.worker import ROOT, Worker

# The earlier commit would take many minutes to start on more species than this.
_MOST_SPECIES_BEFORE = 60


@contextlib.contextmanager
def checkout(commit: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "mpird", "tools"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for root in (folder, ROOT):
            subprocess.run([sys.executable, "-m", "compileall", "-q", "mpird"], cwd=root, check=True)
        yield Path(folder)


def network(count: int) -> dict:
    """Three reactions for each species, among random partners, with rates that span five decades."""
    dice, names = np.random.default_rng(count), [f"s{number}" for number in range(count)]
    reactions = [
        {"equation": "{} + {} -> {}".format(*dice.choice(names, 3, replace=False)), "rate": 10 ** dice.uniform(-2, 3)}
        for _ in range(3 * count)
    ]
    return {"species": {name: {"initial": 1} for name in names}, "reactions": reactions}


def hill_terms(exponent: float) -> dict:
    drive = " + ".join(f"1/(1 + (0.5/s{number})^{exponent})" for number in range(10))
    species = {f"s{number}": {"initial": 1, "reaction": f"0.1*drive - s{number}"} for number in range(20)}
    return {"parameters": {"drive": drive}, "species": species, "scheme": {}, "time": {"end": 9, "step": 0.01}}


# Each is given a config, and prints its figure. The time to import is counted, as a user waits for that too.
_START = """
import json, sys, time
began = time.perf_counter()
import mpird
mpird.Simulation(json.loads(sys.argv[1])).advance(1e-9)
print(time.perf_counter() - began)
"""
_OUTPUT_TIME = """
import json, sys, time
import mpird
simulation = mpird.Simulation(json.loads(sys.argv[1])).advance(1)
began = time.perf_counter()
for step in range(1, 301):
    simulation.advance(1 + 0.01*step)
print((time.perf_counter() - began) / 300 * 1e3)
"""


def _measured(program: str, model: dict, root: Path) -> float:
    """In a process of its own, with an empty cache."""
    config = {"lattice": {"shape": [2], "spacing": 1}, "time": {"end": 1}, "scheme": {"method": "adaptive"}} | model
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"MPIRD_CACHE": cache, "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-W", "ignore", "-c", program, json.dumps(config)]
        return float(subprocess.check_output(command, cwd=root, env=variables))


def start(rounds: int, commit: str, cellml: Path | None) -> Iterator[str]:
    rounds, models = -(-rounds // 3), {f"a network of {count} species": network(count) for count in (20, 60, 200)}
    with checkout(commit) as earlier:
        if cellml:
            niederer.prepare(cellml, earlier / "heart")
            models["ten Tusscher's cell"] = {"model": str(earlier / "heart/cell.toml")}
        yield f"| cold start with `adaptive` | seconds | at {commit} | ratio |\n" + "| --- " * 4 + "|"
        own = {}
        for name, model in models.items():
            roots = [ROOT, earlier][: 1 + (len(model.get("species", ())) <= _MOST_SPECIES_BEFORE)]
            own[name], *before = np.array([[_measured(_START, model, r) for r in roots] for _ in range(rounds)]).T
            others = [spread(before[0], ".1f"), spread(own[name] / before[0], ".2f")] if before else ["", ""]
            yield f"| {name} | {spread(own[name], '.2f')} | {' | '.join(others)} |"
        growth = own["a network of 200 species"] / own["a network of 20 species"]
        yield f"\nFrom 20 to 200 species the start grows {spread(growth, '.1f')} times.\n"
        yield "| an output time, ms | exponent 2 | exponent 1.6 | ratio |\n" + "| --- " * 4 + "|"
        for name, root in (("now", ROOT), (f"at {commit}", earlier)):
            times = [[_measured(_OUTPUT_TIME, hill_terms(power), root) for power in (2, 1.6)] for _ in range(rounds)]
            whole, fractional = np.array(times).T
            yield f"| {name} | {' | '.join(spread(one, '.2f') for one in (whole, fractional, fractional / whole))} |"


def release(rounds: int, commit: str) -> Iterator[str]:
    boxes = [SMALL, PLANE, replace(PLANE, N=3), CUBE, replace(PLANE, cores=2), replace(CUBE, cores=2)]
    others = [
        *(replace(box, setting="filling") for box in (PLANE, CUBE)),
        *(Case((2048,) * 2, setting=m) for m in MEDIA),
    ]
    yield f"| case | rate | at {commit} | ratio |\n" + "| --- " * 4 + "|"
    with checkout(commit) as earlier:
        for case in (*boxes, *others):
            with Worker("mpird", case) as own, Worker("mpird", case, earlier) as before:
                now, then = np.array([[own.rate(), before.rate()] for _ in range(rounds)]).T
            name = label(case) + f": {case.setting}" * bool(case.setting)
            yield f"| {name} | {spread(now)} | {spread(then)} | {spread(now / then, '.2f')} |"


def slow(rounds: int, commit: str) -> Iterator[str]:
    """Each against the same equations without it. The earlier commit is given the config as a file."""
    plane, cube = Case((2048,) * 2), Case((192,) * 3, setting="constant D")
    pairs = {
        "noise on one species of two": (plane, replace(plane, noisy="u")),
        "noise on both": (plane, replace(plane, noisy="uv")),
        "implicit kinetics": (plane, replace(plane, kinetics="implicit")),
        "a varying D": (cube, replace(cube, setting="varying D")),
    }
    yield f"| case | rate | share of the plain rate | over the rate at {commit} |\n" + "| --- " * 4 + "|"
    with checkout(commit) as earlier:
        for name, (plain, case) in pairs.items():
            (earlier / "case.toml").write_text(tomli_w.dumps(case.config()))
            as_file = Case(case.shape, file=str(earlier / "case.toml"))
            with Worker("mpird", plain) as one, Worker("mpird", case) as two, Worker("mpird", as_file, earlier) as old:
                usual, now, then = np.array([[one.rate(), two.rate(), old.rate()] for _ in range(rounds)]).T
            shares = " | ".join(spread(now / other, ".2f") for other in (usual, then))
            yield f"| {label(case)}: {name} | {spread(now)} | {shares} |"
