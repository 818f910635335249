"""What two species on its wall cost a ball with two in its volume, on one core."""

import time
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver
from tools.benchmark.speed import spread

CELLS, _STEPS = 128, 64
_VOLUME = {
    "u": {"diffusion": 1, "reaction": "1 - 3.3*u + u^2*v", "initial": "1 + 0.3*random()"},
    "v": {"diffusion": 0.2, "reaction": "2.3*u - u^2*v", "initial": "2 + 0.3*random()"},
}
_SURFACE = {
    "a": {"surface": "wall", "diffusion": 0.1, "reaction": "b - a*b", "initial": 0.5},
    "b": {"surface": "wall", "diffusion": 0.02, "reaction": "a*b - b", "initial": 0.5},
}
_LINEAR = [{"from": "u", "to": "a", "flux": "u - 2*a"}, {"from": "v", "to": "b", "flux": "v - 2*b"}]
_SATURATING = [{"from": "u", "to": "a", "flux": "u*(1 - a) - a"}, {"from": "v", "to": "b", "flux": "v*(1 - b) - b"}]
_ROBIN = {name: own | {"boundary": {"wall": {"flux": f"1 - {name}"}}} for name, own in _VOLUME.items()}
CASES = {
    "with no surface and no flux": {"species": _VOLUME},
    "with no surface, and a Robin wall": {"species": _ROBIN},
    "with two species on the wall": {"species": _VOLUME | _SURFACE},
    "which each bind one of the volume": {"species": _VOLUME | _SURFACE, "membranes": _LINEAR},
    "to a limited number of sites": {"species": _VOLUME | _SURFACE, "membranes": _SATURATING},
}


def ready(case: dict) -> Solver:
    lattice = {"shape": [CELLS] * 3, "spacing": 0.25, "origin": [-CELLS / 8] * 3}
    config = case | {"lattice": lattice | {"domain": f"x^2 + y^2 + z^2 < {0.98 * CELLS / 8}^2"}, "time": {"end": 1e3}}
    solver = make_solver(make_plan(mpird.load(config)), Alone())
    solver.initialise()
    solver.tune()
    seconds_a_step(solver)
    return solver


def seconds_a_step(solver: Solver) -> float:
    began, before = time.process_time(), solver.work
    while solver.work < before + _STEPS:
        solver.approach(solver.plan.end, _STEPS)
    return (time.process_time() - began) / (solver.work - before)


def surfaces(rounds: int) -> Iterator[str]:
    with ExitStack() as stack:
        solvers = [stack.enter_context(ready(case)) for case in CASES.values()]
        seconds = np.array([[*map(seconds_a_step, solvers)] for _ in range(rounds)]).T
    yield f"| a ball in {CELLS}³ | a step, ms | share of the first rate | of the second |\n" + "| --- " * 4 + "|"
    for name, own in zip(CASES, seconds, strict=True):
        shares = " | ".join(spread(other / own, ".2f") for other in seconds[:2])
        yield f"| {name} | {spread(1e3 * own, '.1f')} | {shares} |"
