"""`adaptive` against other ways of reaching one error in time, and what watching a fixed step costs.

All on one core, without set-up or compilation.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

from mpird.auditing.audit import watch_step
from mpird.auditing.trial import RUN_BUDGET
from mpird.config.loading import load
from mpird.methods import chebyshev
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver
from tests import oracle
from tools.benchmark.frontier import frontier, seconds_for, timed
from tools.benchmark.problem import Case
from tools.benchmark.speed import label, spread

GRADIENT = {
    "species": {"u": {"diffusion": 1, "reaction": "-20*u/(1 + u)", "boundary": {"x_low": {"flux": 5}}}},
    "lattice": {"shape": [2000], "size": [1]},
    "time": {"end": 3},
}
A, B = 0.1305, 0.7695
TURING = {
    "species": {
        "u": {
            "diffusion": 0.05,
            "reaction": f"100*({A} - u + u^2*v)",
            "initial": f"{A + B} + 0.001*exp(-100*((x - 1/3)^2 + (y - 1/2)^2))",
        },
        "v": {"diffusion": 1, "reaction": f"100*({B} - u^2*v)", "initial": B / (A + B) ** 2},
    },
    "lattice": {"shape": [512, 512], "size": [1, 1]},
    "time": {"end": 2},
}
GOAL = 1e-3


def _ready(config: dict, **scheme: object) -> Solver:
    solver = make_solver(make_plan(load(config | {"scheme": scheme})), Alone())
    solver.initialise()
    solver.tune()
    return solver


def _adaptive(config: dict, tolerance: float) -> tuple[float, np.ndarray]:
    solver = _ready(config, method="adaptive", tolerance=tolerance)
    # A new process has none of these at hand.
    chebyshev.coefficients.cache_clear()
    seconds, (_, fields) = timed(solver.finish)
    return seconds, np.array(list(fields.values()))


def _bdf(cells: int, tolerance: float) -> tuple[float, np.ndarray]:
    middle = np.concatenate([[-1], np.full(cells - 2, -2), [-1]])
    matrix = scipy.sparse.diags([1.0, 1.0 * middle, 1.0], [-1, 0, 1], (cells, cells), format="csc") * cells**2
    inflow = 5.0 * cells * (np.arange(cells) == 0)
    seconds, solved = timed(
        lambda: solve_ivp(
            lambda _, u: matrix @ u + inflow - 20 * u / (1 + u),
            (0, 3),
            np.zeros(cells),
            "BDF",
            t_eval=[3],
            jac=lambda _, u: matrix - scipy.sparse.diags(20 / (1 + u) ** 2, format="csc"),
            rtol=tolerance,
            atol=tolerance / 100,
        )
    )
    return seconds, solved.y.T


def _gradient_rows(cells: int, rounds: int) -> Iterator[str]:
    config = GRADIENT | {"lattice": {"shape": [cells], "size": [1]}}
    solvers = functools.partial(_adaptive, config), functools.partial(_bdf, cells)
    tolerances, goals = [10 ** (-n / 2) for n in range(2, 15)], (1e-3, 1e-4, 1e-6, 1e-7)
    exact, table = _bdf(cells, 1e-10)[1], np.empty((rounds, len(solvers), len(goals)))
    for turn in range(rounds):
        results = [[solve(tolerance) for solve in solvers] for tolerance in tolerances]
        for number, own in enumerate(zip(*results, strict=True)):
            best = frontier([(seconds, float(np.abs(values - exact).max())) for seconds, values in own])
            table[turn, number] = [1e3 * seconds_for(goal, best) for goal in goals]
    for goal, (own, peer) in zip(goals, table.T, strict=True):
        yield f"| {cells} | {goal:g} | {spread(own)} | {spread(peer)} | {spread(peer / own, '.2f')} |"


def gradient(rounds: int) -> Iterator[str]:
    yield "| cells | error at t = 3 | `adaptive`, ms | BDF, ms | BDF / `adaptive` |\n" + "| --- " * 5 + "|"
    for cells in (2000, 20_000):
        yield from _gradient_rows(cells, rounds)


def _seconds_a_step(solver: Solver, steps: int = 1024) -> float:
    def advance() -> None:
        goal = solver.work + steps
        while solver.work < goal:
            solver.approach(solver.plan.end, goal - solver.work)

    return timed(advance)[0] / steps


def _coarser(cells: int) -> dict:
    return TURING | {"lattice": {"shape": [cells, cells], "size": [1, 1]}}


def _turing_start(cells: int) -> np.ndarray:
    return np.array(list(_ready(_coarser(cells)).state.values()))


def _turing_rates(state: np.ndarray, time: float) -> np.ndarray:
    u, v = state
    return 100 * np.array([A - u + u * u * v, B - u * u * v])


def _spectral_seconds() -> Callable[[], float]:
    """The steps that it needs are found on 64² modes, and timed on as many modes as mpird has cells."""

    def solver(cells: int, steps: int, end: float = 2) -> Callable[[], np.ndarray]:
        return oracle.spectral_solver(_turing_start(cells), 1, [0.05, 1], _turing_rates, end, steps, walls=True)

    with np.errstate(all="ignore"):
        exact, counts = solver(64, 4000)(), (round(100 * 1.2**n) for n in range(20))
        steps = next(count for count in counts if np.abs(solver(64, count)() - exact).max() < GOAL)
    short = solver(512, 4, 8 / steps)
    return lambda: timed(short)[0] * steps / 4


def _py_pde_seconds() -> Callable[[], float]:
    """Its step is held by stability, whatever the tolerance, so a short stretch shows its pace."""
    import pde

    pde.config["backend.numba.multithreading"] = "never"
    grid = pde.CartesianGrid([[0, 1]] * 2, 512)
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in _turing_start(512)])
    equations = pde.PDE({"u": f"0.05*laplace(u) + 100*({A} - u + u**2*v)", "v": f"laplace(v) + 100*({B} - u**2*v)"})
    stepper = pde.solvers.EulerSolver(equations, backend="numba", adaptive=True).make_stepper(state, 1e-6)
    stepper(state, 0.0, 3e-4)
    return lambda: timed(lambda: stepper(state, 0.0, 1e-4))[0] * 2 / 1e-4


def turing(rounds: int) -> Iterator[str]:
    """`adaptive` runs to the end. The others would take up to hours, and are scaled up from a short stretch."""
    # The error in time hardly depends on the lattice, so the tolerance is chosen on a coarser one.
    exact = _adaptive(_coarser(128), 1e-7)[1]
    tolerances = (1e-3 * 0.8**n for n in range(40))
    tolerance = next(one for one in tolerances if np.abs(_adaptive(_coarser(128), one)[1] - exact).max() < GOAL)
    # Each at its longest stable step. None is asked to meet the error, which is in their favour.
    fixed = {
        "`euler`, calibrated": _ready(TURING),
        "`euler`, `shells`, γ = 0.29": _ready(TURING, gamma=0.29),
        "`euler`, `product`, γ = 0.49": _ready(TURING, stencil="product", gamma=0.49),
        "`strang`, γ = 0.5": _ready(TURING, method="strang", gamma=0.5),
        "`euler`, `product`, N = 3, γ = 0.66": _ready(TURING, stencil="product", N=3, gamma=0.66),
    }
    others = {name: lambda s=s: _seconds_a_step(s) * s.plan.end / s.plan.step for name, s in fixed.items()}
    others |= {"py-pde, adaptive Euler": _py_pde_seconds(), "spectral": _spectral_seconds()}
    solver, own, turns = _ready(TURING, method="adaptive", tolerance=tolerance), 0.0, []
    # The others take their turns between stretches of the one whole run.
    for stop in np.linspace(0, 2, rounds + 1)[1:]:
        own += timed(functools.partial(solver.solve, stop))[0]
        turns.append([seconds() for seconds in others.values()])
    yield "| solver | seconds | over `adaptive`'s |\n| --- | --- | --- |"
    yield f"| `adaptive`, tolerance {tolerance:.2g}: {solver.step} steps, {solver.work} stages | {own:.1f} | |"
    for name, seconds in zip(others, np.array(turns).T, strict=True):
        yield f"| {name} | {spread(seconds)} | {spread(seconds / own, '.1f')} |"
    stage = own / solver.work * 2 / fixed["`euler`, calibrated"].plan.step
    yield f"\nA stage runs at {spread(np.array(turns)[:, 0] / stage, '.0%')} of calibrated `euler`'s rate."


def _watched(config: dict) -> tuple[float, float]:
    """A run's seconds, and those of them that the watch takes. Its single steps count whole."""
    solver, steps = _ready(config), 0.0
    own = timed(lambda: watch_step(solver, (), RUN_BUDGET, print))[0]
    monitor = getattr(solver, "observer", None)
    while solver.time < solver.plan.end * (1 - 1e-9):
        is_single = monitor and monitor.steps_to_skip() == 1
        seconds = timed(lambda: solver.approach(solver.plan.end, monitor.steps_to_skip() - 1 if monitor else 1 << 14))[
            0
        ]
        own, steps = own + seconds * bool(is_single), steps + seconds * (not is_single)
    return own + steps, own


def watching(rounds: int) -> Iterator[str]:
    yield "| case | steps | seconds in all | in the watch, ms | its share |\n" + "| --- " * 5 + "|"
    for cells, steps in ((64, 1000), (256, 20_000), (2048, 1000)):
        case = Case((cells, cells))
        # Damped, so that no warning ends the watch early.
        config = case.config() | {"parameters": {"A": 1.0, "B": 1.2}, "time": {"steps": steps}}
        whole, own = np.array([_watched(config) for _ in range(rounds + 1)][1:]).T
        cells_of_row = (label(case), steps, spread(whole, ".2f"), spread(1e3 * own), spread(own / whole, ".1%"))
        yield f"| {' | '.join(map(str, cells_of_row))} |"
