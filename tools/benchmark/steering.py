"""What a turn of a script's loop costs beyond its step, when it sets a species or a parameter at 256²."""

import time
from collections.abc import Callable, Iterator

import numpy as np

import mpird
from mpird.parallel.world import Alone
from tools.benchmark.speed import spread

_FIELD = 0.25 * np.random.default_rng(0).random((256, 256))
_CASES = {
    "euler": {},
    "strang": {"scheme.method": "strang"},
    "lawson": {"scheme.method": "lawson"},
    "euler in a disc": {"lattice.domain": "hypot(x - 0.25, y - 0.25) < 0.24"},
}


def _milliseconds(changes: dict, turns: int, change: Callable[[mpird.Simulation, int], None] | None) -> float:
    """For each turn, with the checks of the step that come now and then. With no `change`, steps come in one call."""
    config = {
        "model": "gray-scott",
        "lattice": {"shape": [256, 256], "size": [0.5, 0.5]},
        "species": {"u": {"initial": 0.7}, "v": {"initial": _FIELD}},
        "time": {"steps": 10**6},
    }
    with mpird.Simulation(mpird.load(config, changes), Alone()) as simulation:
        step = simulation.dt * (1 + (changes.get("scheme.method") == "lawson"))
        start, began = simulation.advance(64 * step).time, time.perf_counter()
        for turn in range(1, turns + 1) if change else ():
            change(simulation, turn)
            simulation.advance(start + turn * step)
        simulation.advance(start + turns * step)
        return 1e3 * (time.perf_counter() - began) / turns


def _set_species(simulation: mpird.Simulation, turn: int) -> None:
    simulation["v"] = _FIELD


def _set_parameter(simulation: mpird.Simulation, turn: int) -> None:
    simulation.parameters["k"] = 0.06 + 1e-5 * turn


def steering(rounds: int) -> Iterator[str]:
    yield "| method | a step, ms | setting a species, ms more | the turn over the step | setting a parameter, ms more |"
    yield "| --- " * 5 + "|"
    loops = ((512, None), (512, _set_species), (4, _set_parameter))
    for name, changes in _CASES.items():
        # The first round compiles.
        step, *turns = np.array([[_milliseconds(changes, *loop) for loop in loops] for _ in range(1 + rounds)][1:]).T
        species, parameter = (own - step for own in turns)
        figures = spread(step, ".3f"), spread(species, ".2f"), spread(turns[0] / step, ".1f")
        yield f"| {name} | {' | '.join(figures)} | {spread(parameter)} |"
