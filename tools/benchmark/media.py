"""Shapes against the plain box, and varying media and transport against the peers."""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from tools.benchmark.problem import MEDIA, SHAPES, Case
from tools.benchmark.speed import CUBE, PLANE, label, race, spread


def _live_share(case: Case) -> float:
    radius = SHAPES[case.setting][1]
    return math.pi * radius**2 * (1 if len(case.shape) == 2 else 4 / 3 * radius)


def shapes(rounds: int) -> Iterator[str]:
    yield "| case | rate, for each cell inside | the plain box's | share kept |\n" + "| --- " * 4 + "|"
    for box, settings in ((PLANE, ["filling"]), (CUBE, ["filling", "a third as wide"])):
        cases = [replace(box, setting=setting) for setting in settings]
        plain, *others = race([("mpird", case) for case in (box, *cases)], rounds)
        for case, rates in zip(cases, others, strict=True):
            rates, name = rates * _live_share(case), "a disc" if box == PLANE else "a ball"
            cells = (
                f"{label(box)}: {name}, {case.setting}",
                spread(rates),
                spread(plain),
                spread(rates / plain, ".2f"),
            )
            yield f"| {' | '.join(cells)} |"


# Each rank steps its own block of a two-rank run, and leaves out its time in the exchange.
_BALANCE = """
import json, sys, time
import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import world
from mpird.stepping.factory import make_solver
with make_solver(make_plan(mpird.load(sys.argv[1]), world()), world()) as solver:
    solver.initialise()
    solver.approach(1e9, 64)
    seconds = []
    for _ in range(int(sys.argv[2])):
        began = time.perf_counter() - solver.stepper.halo_seconds
        solver.approach(1e9, 256)
        seconds.append(world().allgather(time.perf_counter() - solver.stepper.halo_seconds - began))
if world().rank == 0:
    print(json.dumps(seconds))
"""


def balance(rounds: int) -> Iterator[str]:
    yield "| case | the slower rank's compute time over the faster's |\n| --- | --- |"
    for box in (PLANE, CUBE):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "corner.toml")
            path.write_text(tomli_w.dumps(replace(box, setting="in a corner").config()))
            command = ["mpirun", "-n", "2", "--bind-to", "core", sys.executable, "-c", _BALANCE, path, str(rounds)]
            seconds = np.array(json.loads(subprocess.check_output(command)))
        yield f"| {label(box)}: in a corner | {spread(seconds.max(axis=1) / seconds.min(axis=1), '.2f')} |"


def cutting(rounds: int) -> Iterator[str]:
    def seconds(side: int) -> float:
        began = time.perf_counter()
        with make_solver(make_plan(mpird.load(Case((side,) * 3, setting="filling").config())), Alone()) as solver:
            solver.initialise()
        return time.perf_counter() - began

    small, large = np.array([[seconds(128), seconds(256)] for _ in range(-(-rounds // 3))]).T
    yield "| set-up of a ball in 128³, s | in 256³, s | ratio, for 8 times the cells |\n" + "| --- " * 3 + "|"
    yield f"| {spread(small, '.1f')} | {spread(large, '.1f')} | {spread(large / small, '.1f')} |"


def media(rounds: int) -> Iterator[str]:
    yield "| case | mpird | Devito | py-pde | mpird / Devito |\n" + "| --- " * 5 + "|"
    for case in (Case(shape, setting=setting) for setting in MEDIA for shape in ((2048,) * 2, (192,) * 3)):
        rates = race([(name, case) for name in ("mpird", "Devito", "py-pde")], rounds)
        cells = (f"{label(case)}: {case.setting}", *map(spread, rates), spread(rates[0] / rates[1], ".2f"))
        yield f"| {' | '.join(cells)} |"
