"""Error against run time on a smooth periodic Brusselator. Set-up and compilation are left out for all."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mpird.config.loading import load
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.plotting.figures import new_figure
from mpird.stepping.solver import Clock, Solver
from tests import oracle
from tools.benchmark.contenders import pde_brusselator

SIDE, END = 32, 10.0
# One run: it returns the seconds that it took and the fields.
Attempt = Callable[[], tuple[float, np.ndarray]]


def _timed(solve: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = solve()
    return time.perf_counter() - began, result


def _initial(cells: int) -> np.ndarray:
    x, y = np.meshgrid(*[2 * np.pi * (np.arange(cells) + 0.5) / cells] * 2)
    return np.array([1 + 0.5 * np.exp(4 * (np.cos(x) + np.cos(y) - 2)), 2.3 + 0.3 * np.sin(x) * np.cos(2 * y)])


def _mpird(method: str, cells: int) -> Attempt:
    keys = {
        "model": "brusselator",
        "parameters": {"Du": 1, "Dv": 0.2},
        "scheme": {"method": method},
        "time": {"end": END},
    }
    lattice = {"shape": [cells] * 2, "size": [SIDE] * 2, "boundary": "periodic"}
    solver = Solver(make_plan(load(keys | {"lattice": lattice})), Alone())

    def attempt() -> tuple[float, np.ndarray]:
        for field, values in zip(solver.state.values(), _initial(cells), strict=True):
            field[...] = values
        seconds, fields = _timed(lambda: (solver.resume(Clock()), solver.solve(END))[1])
        return seconds, np.array(list(fields.values()))

    return attempt


def _spectral(cells: int, steps: int) -> Attempt:
    return functools.partial(
        _timed, oracle.spectral_solver(_initial(cells), SIDE, [1, 0.2], oracle.brusselator_rates, END, steps)
    )


def _py_pde(solver: str, cells: int) -> Attempt:
    import pde

    pde.config["backend.numba.multithreading"] = "never"
    grid = pde.CartesianGrid([[0, SIDE]] * 2, cells, periodic=True)
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in _initial(cells)])
    # Near each solver's stability limit, which is where it is cheapest.
    kind, gamma = {"Euler": (pde.solvers.EulerSolver, 0.24), "Runge-Kutta": (pde.solvers.RungeKuttaSolver, 0.33)}[
        solver
    ]
    step = END / math.ceil(END / (gamma * (SIDE / cells) ** 2))
    stepper = kind(pde_brusselator(), backend="numba", adaptive=False).make_stepper(state, step)

    def attempt() -> tuple[float, np.ndarray]:
        state.data[...] = _initial(cells)
        return _timed(lambda: stepper(state, 0.0, END))[0], state.data

    return attempt


def _frontier(points: list[tuple[float, float]]) -> np.ndarray:
    """The (seconds, error) pairs that no other beats in both."""
    best: list[tuple[float, float]] = []
    for seconds, error in sorted(point for point in points if point[1] < 1):
        if not best or error < best[-1][1]:
            best.append((seconds, error))
    return np.array(best)


def _seconds_for(error: float, frontier: np.ndarray) -> float:
    """Interpolated on log scales, and NaN where that error was not reached."""
    seconds, errors = np.log(frontier[::-1]).T
    return float(np.exp(np.interp(np.log(error), errors, seconds, left=np.nan)))


def accuracy(rounds: int, folder: Path) -> Iterator[str]:
    attempts = {
        "mpird euler": [_mpird("euler", cells) for cells in (64, 128, 256, 400, 560)],
        "mpird strang": [_mpird("strang", cells) for cells in (40, 56, 64, 72, 96, 128, 256, 400)],
        "mpird lawson": [_mpird("lawson", cells) for cells in (32, 40, 48, 56, 64, 80, 96, 104, 112, 128, 192)],
        "py-pde Euler": [_py_pde("Euler", cells) for cells in (64, 128, 256)],
        "py-pde Runge-Kutta": [_py_pde("Runge-Kutta", cells) for cells in (64, 96, 128, 160, 200)],
        "spectral": [
            _spectral(cells, steps)
            for cells in (24, 32, 40, 48, 54, 60, 64, 72, 80, 96)
            for steps in (20, 30, 45, 70, 100, 140, 200, 300, 450)
        ],
    }
    exact, frontiers = _spectral(160, 3000)()[1], {}
    everything = [attempt for group in attempts.values() for attempt in group]
    with np.errstate(all="ignore"):
        fields = {attempt: attempt()[1].copy() for attempt in everything}
        times = np.median([[attempt()[0] for attempt in everything] for _ in range(max(3, rounds // 2))], axis=0)
    seconds = dict(zip(everything, times, strict=True))

    def error(field: np.ndarray) -> float:
        centres = (np.arange(field.shape[-1]) + 0.5) * SIDE / field.shape[-1]
        return float(np.abs(field - oracle.fourier_values(exact, SIDE, centres)).max())

    figure = new_figure(7, 5)
    axes = figure.subplots()
    yield "| solver | ms to an error of 1e-3 | ms to 1e-6 |\n| --- | --- | --- |"
    for name, group in attempts.items():
        frontiers[name] = _frontier([(seconds[attempt], error(fields[attempt])) for attempt in group])
        axes.loglog(*frontiers[name].T, "o-" if "mpird" in name else "s--", markersize=4, label=name)
        needed = (1e3 * _seconds_for(goal, frontiers[name]) for goal in (1e-3, 1e-6))
        yield f"| {name} | {' | '.join('not reached' if math.isnan(ms) else f'{ms:.4g}' for ms in needed)} |"
    axes.set(xlabel="seconds on one core", ylabel="largest error at t = 10")
    axes.legend()
    figure.savefig(folder / "accuracy.png")

    def best(prefix: str, goal: float) -> float:
        return np.nanmin(
            [_seconds_for(goal, frontier) for name, frontier in frontiers.items() if name.startswith(prefix)]
        )

    yield f"\nAt 1e-3, mpird is {best('py-pde', 1e-3) / best('mpird', 1e-3):.0f} times as fast as py-pde."
    yield f"At 1e-6, it is {best('spectral', 1e-6) / best('mpird', 1e-6):.1f} times as fast as the spectral solver."
