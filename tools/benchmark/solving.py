"""`steady` against Newton's method with PyAMG, and how many V-cycles a medium takes. All on one core."""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.ndimage
import scipy.sparse

from mpird.config.loading import load
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from tools.benchmark.frontier import timed
from tools.benchmark.speed import spread

# Both stop at about this error, as a share of the largest value.
_ACCURACY = 1e-9
_UPTAKE = {"diffusion": 1, "reaction": "-20*u/(1 + u)", "boundary": {"value": 1}}


def _config(shape: tuple[int, ...], species: dict, stencil: str = "shells", **lattice: object) -> dict:
    lattice = {"shape": list(shape), "size": [1] * len(shape), **lattice}
    return {"species": {"u": species}, "lattice": lattice, "scheme": {"method": "steady", "stencil": stencil}}


def _mpird(config: dict) -> tuple[np.ndarray, int]:
    """From the config on, with all set-up. Kernels come from the cache after the first time."""
    with make_solver(make_plan(load(config)), Alone()) as solver:
        solver.initialise()
        solver.tune()
        values = solver.finish()[1]["u"]
        solver.doubts()
        return values, solver.work


def _newton_with_pyamg(shape: tuple[int, ...], kind: str) -> np.ndarray:
    """The 5- or 7-point equations. The levels are built once, and precondition every solve by CG."""
    import pyamg

    cells, count = shape[0], int(np.prod(shape))
    line = scipy.sparse.diags([-1.0, np.r_[3.0, np.full(cells - 2, 2.0), 3.0], -1.0], [-1, 0, 1], (cells, cells))
    matrix = (functools.reduce(scipy.sparse.kronsum, [line] * len(shape)) * cells**2).tocsr()
    inflow, values, levels = matrix @ np.ones(count), np.zeros(count), None
    for _ in range(20):
        jacobian = (matrix + scipy.sparse.diags(20 / (1 + values) ** 2)).tocsr()
        levels = levels or getattr(pyamg, kind)(jacobian).aspreconditioner()
        residual = inflow - matrix @ values - 20 * values / (1 + values)
        change = scipy.sparse.linalg.cg(jacobian, residual, rtol=1e-4, M=levels)[0]
        values += change
        # The next change would be at most this share of this one.
        if 1e-4 * np.abs(change).max() < _ACCURACY:
            break
    return values.reshape(shape)


def _against_pyamg(shape: tuple[int, ...], rounds: int) -> str:
    kinds = ("ruge_stuben_solver", "smoothed_aggregation_solver")
    tries = {kind: timed(functools.partial(_newton_with_pyamg, shape, kind)) for kind in kinds}
    kind = min(kinds, key=lambda one: tries[one][0])
    # The classic stencil has the very same equations. The default one is timed, which takes a few more cycles.
    apart = np.abs(_mpird(_config(shape, _UPTAKE, "classic"))[0] - tries[kind][1]).max()
    contenders = functools.partial(_mpird, _config(shape, _UPTAKE)), functools.partial(_newton_with_pyamg, shape, kind)
    contenders[0]()
    own, peer = np.array([[timed(one)[0] for one in contenders] for _ in range(rounds)]).T
    cells = (" × ".join(map(str, shape)), spread(own, ".2f"), f"{spread(peer, '.2f')}, {kind.removesuffix('_solver')}")
    return f"| {' | '.join(cells)} | {spread(peer / own, '.1f')} | {apart:.0e} |"


def steady(rounds: int) -> Iterator[str]:
    yield "| cells | `steady`, s | Newton with PyAMG, s | ratio | largest difference |\n" + "| --- " * 5 + "|"
    for shape in ((768, 768), (128, 128, 128)):
        yield _against_pyamg(shape, min(rounds, 3 if len(shape) == 3 else rounds))
    yield "\n| from | to ten times the cells | times as long |\n| --- | --- | --- |"
    for pair in (((243,) * 2, (768,) * 2), ((768,) * 2, (2429,) * 2), ((60,) * 3, (129,) * 3)):
        solves = [functools.partial(_mpird, _config(shape, _UPTAKE)) for shape in pair]
        small, large = np.array([[timed(solve)[0] for solve in solves] for _ in range(min(rounds, 5) + 1)][1:]).T
        yield f"| {' | '.join(' × '.join(map(str, shape)) for shape in pair)} | {spread(large / small, '.1f')} |"


def _media(shape: tuple[int, ...]) -> dict[str, dict]:
    noise = np.random.default_rng(0).normal(size=shape)
    smooth, middle = scipy.ndimage.gaussian_filter(noise, 3), " + ".join(f"({x} - 0.5)^2" for x in "xyz"[: len(shape)])
    species = _UPTAKE | {"reaction": "-20*u"}
    return {
        "a box": _config(shape, species),
        "a ball": _config(shape, species, domain=f"{middle} < 0.2"),
        "random pores": _config(shape, species, domain=1.0 * (smooth > -0.5 * smooth.std())),
        "grains with 10⁶ times the D": _config(shape, species | {"diffusion": np.where(smooth > 0, 1e6, 1)}),
        "the same, drawn cell by cell": _config(shape, species | {"diffusion": np.where(noise > 0, 1e6, 1)}),
    }


def cycles(rounds: int) -> Iterator[str]:
    """They are counted, so one round tells all. Only one side is open, so that all of the medium matters."""
    shapes = ((128, 128), (768, 768), (32, 32, 32), (96, 96, 96))
    yield f"| medium | {' | '.join(' × '.join(map(str, shape)) for shape in shapes)} |\n" + "| --- " * 5 + "|"
    media = [_media(shape) for shape in shapes]
    for name in media[0]:
        walls = {"species.u.boundary": {"wall" if name == "a ball" else "x_low": {"value": 1}}}
        yield f"| {name} | {' | '.join(str(_mpird(load(own[name], walls))[1]) for own in media)} |"
