"""Error against run time on a smooth periodic Brusselator. Set-up and compilation are left out for all."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from mpird.config.loading import load
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.studies.plotting.figures import new_figure
from tests import oracle
from tools.benchmark.contenders import pde_brusselator
from tools.benchmark.frontier import frontier, seconds_for, timed

SIDE, END = 32, 10.0
# One run: it returns the seconds that it took and the fields.
Attempt = Callable[[], tuple[float, np.ndarray]]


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
    solver = make_solver(make_plan(load(keys | {"lattice": lattice})), Alone())
    solver.tune()

    def attempt() -> tuple[float, np.ndarray]:
        for field, values in zip(solver.state.values(), _initial(cells), strict=True):
            field[...] = values
        seconds, fields = timed(lambda: (solver.resume(), solver.solve(END))[1])
        return seconds, np.array(list(fields.values()))

    return attempt


def _spectral(cells: int, steps: int) -> Attempt:
    return functools.partial(
        timed, oracle.spectral_solver(_initial(cells), SIDE, [1, 0.2], oracle.brusselator_rates, END, steps)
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
        return timed(lambda: stepper(state, 0.0, END))[0], state.data

    return attempt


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
        frontiers[name] = frontier([(seconds[attempt], error(fields[attempt])) for attempt in group])
        axes.loglog(*frontiers[name].T, "o-" if "mpird" in name else "s--", markersize=4, label=name)
        needed = (1e3 * seconds_for(goal, frontiers[name]) for goal in (1e-3, 1e-6))
        yield f"| {name} | {' | '.join('not reached' if math.isnan(ms) else f'{ms:.4g}' for ms in needed)} |"
    axes.set(xlabel="seconds on one core", ylabel="largest error at t = 10")
    axes.legend()
    figure.savefig(folder / "accuracy.png")

    def quickest(prefix: str, goal: float) -> float:
        return np.nanmin([seconds_for(goal, best) for name, best in frontiers.items() if name.startswith(prefix)])

    yield f"\nAt 1e-3, mpird is {quickest('py-pde', 1e-3) / quickest('mpird', 1e-3):.0f} times as fast as py-pde."
    ratio = quickest("spectral", 1e-6) / quickest("mpird", 1e-6)
    yield f"At 1e-6, it is {ratio:.1f} times as fast as the spectral solver."
