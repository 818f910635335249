"""What a pool costs the Brusselator on two ranks: one that is fed through a wall, and one that is fed by a total."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import world
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver
from tools.benchmark.speed import spread
from tools.benchmark.worker import ROOT

CELLS, _STEPS = 1024, 1024
_U = {"diffusion": 1, "reaction": "1 - 3.3*u + u^2*v", "initial": "1 + 0.3*random()"}
_V = {"diffusion": 8, "reaction": "2.3*u - u^2*v", "initial": "2 + 0.3*random()"}


def _with_wall(value: str) -> dict:
    return {"u": _U | {"boundary": {"x_low": {"value": value}}}, "v": _V}


def _with_feed(feed: str) -> dict:
    return {"u": _U | {"reaction": f"{feed} - 3.3*u + u^2*v"}, "v": _V}


def _pool(reaction: str) -> dict:
    return {"p": {"well_mixed": True, "initial": 1, "reaction": reaction}}


# Each without the pool, and with it. The pool is as large as the lattice.
CASES = {
    "a wall's inflow": (_with_wall("1"), _with_wall("p") | _pool("-inflow(u, x_low)/volume")),
    "a total": (_with_feed("1"), _with_feed("p") | _pool("-total(p - u)/volume")),
}


def _ready(species: dict, cells: int) -> Solver:
    config = {"parameters": {"volume": (cells / 4) ** 2}, "species": species, "time": {"end": 1e4}}
    config["lattice"] = {"shape": [cells, cells], "spacing": 0.25}
    solver = make_solver(make_plan(mpird.load(config), world()), world())
    solver.initialise()
    solver.tune()
    _turn(solver)
    return solver


def _turn(solver: Solver) -> tuple[float, float]:
    """The seconds for one step of the trajectory, with all that is taken back, and the steps in a stretch."""
    solver.communicator.Barrier()
    began, before, batches = time.perf_counter(), solver.step, getattr(solver.clock, "stretches", 0)
    while solver.step < before + _STEPS:
        solver.approach(solver.plan.end, most_steps=before + _STEPS - solver.step)
    seconds, steps = solver.communicator.allreduce(time.perf_counter() - began, op=max), solver.step - before
    return seconds / steps, steps / max(1, getattr(solver.clock, "stretches", 0) - batches)


def pools(rounds: int, cells: int = CELLS) -> Iterator[str]:
    command = ["mpirun", "-n", "2", "--bind-to", "core", sys.executable, "-m", __name__, str(rounds), str(cells)]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, cwd=ROOT).stdout
    seconds, steps = np.array(json.loads(printed.splitlines()[-1])).T
    yield f"| {cells}², 2 ranks, a pool fed by | a step without it, ms | with it | ratio | steps in a stretch |"
    yield "| --- " * 5 + "|"
    for name, without, own, stretch in zip(CASES, seconds[::2], seconds[1::2], steps[1::2], strict=True):
        times = " | ".join(spread(values, ".2f") for values in (1e3 * without, 1e3 * own, own / without))
        yield f"| {name} | {times} | {spread(stretch)} |"


if __name__ == "__main__":
    with ExitStack() as stack:
        solvers = [stack.enter_context(_ready(one, int(sys.argv[2]))) for pair in CASES.values() for one in pair]
        turns = [[*map(_turn, solvers)] for _ in range(int(sys.argv[1]))]
    if world().rank == 0:
        print(json.dumps(turns))
