"""The cardiac slab against Finitewave, as a bidomain, and on two ranks."""

import functools
import os
import subprocess
import venv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import mpird
from mpird.config.loading import to_text
from mpird.parallel.world import Alone
from mpird.stepping.solver import Solver
from tools import niederer
from tools.benchmark.frontier import timed
from tools.benchmark.problem import Case
from tools.benchmark.speed import race, spread
from tools.benchmark.worker import Worker

_INNER, _OUTER = (0.17, 0.019), (0.62, 0.24)


def _finitewave_python(folder: Path) -> Path:
    """It needs an older NumPy than mpird does."""
    python = folder / "finitewave/bin/python"
    if not python.exists():
        venv.create(folder / "finitewave", with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "finitewave==0.9.3"], check=True)
    return python


def _against_finitewave(slab: Case, rounds: int, folder: Path) -> np.ndarray:
    command = [_finitewave_python(folder), "-P", Path(__file__).with_name("finitewave_slab.py")]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": os.environ | {"NUMBA_NUM_THREADS": "1"}}
    with subprocess.Popen(command, text=True, bufsize=1, **options) as peer, Worker("mpird", slab) as own:
        if not any(line.startswith("ready") for line in peer.stdout):
            raise SystemExit("Finitewave failed")
        rates = []
        for _ in range(rounds):
            print(file=peer.stdin)
            rates.append((float(peer.stdout.readline()), own.rate()))
    return np.array(rates).T


def _row(name: str, own: np.ndarray, other: np.ndarray) -> str:
    return f"| {name} | {' | '.join(spread(values, '.3g') for values in (own, other, own / other))} |"


def cardiac(rounds: int, folder: Path, cellml: Path | None) -> Iterator[str]:
    if cellml is None:
        yield "Left out, as it needs --cellml."
        return
    config = niederer.prepare(cellml, folder / "niederer")
    slab = Case((200, 70, 30), file=str(config.absolute()))
    peer, own = _against_finitewave(slab, rounds, folder)
    yield "| on the slab | rate | against | ratio |\n" + "| --- " * 4 + "|"
    yield _row("one core, against Finitewave", own, peer)
    two, apart = race([("mpird", replace(slab, cores=2, apart=apart)) for apart in (False, True)], 3 * rounds)
    yield _row("two ranks, against two separate runs", two, apart)


def _as_bidomain(config: Path, outer: tuple[float, float]) -> Path:
    """With Niederer's conductivities within the cells, and these outside, each along and across the fibres in S/m."""

    def fibres(along: float, across: float) -> dict:
        # Over χ C_m, which is 1.4 in these units.
        return {"along": along / 1.4, "across": across / 1.4, "direction": [1, 0, 0]}

    inner = fibres(*_INNER)
    potential = {"capacity": 0, "diffusion": fibres(*np.add(_INNER, outer).tolist()), "cross_diffusion": {"V": inner}}
    changes = {"species.V.diffusion": inner, "species.V.cross_diffusion": {"phi": inner}, "species.phi": potential}
    path = config.with_name(f"bidomain-{outer[1]:.3f}.toml")
    path.write_text(to_text(mpird.load(config, changes)), encoding="utf-8")
    return path


def _in_turns(configs: list[Path]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The seconds and the activation times of whole runs, which take turns of a millisecond of the model's time."""
    simulations, seconds = [mpird.Simulation(config, Alone()) for config in configs], np.zeros(len(configs))
    for simulation in simulations:
        simulation._solver.tune()
    for time in range(1, 51):
        for number, solver in enumerate(simulation._solver for simulation in simulations):
            seconds[number] += timed(functools.partial(_approach, solver, time))[0]
    return seconds, [simulation.advance()["activation"] for simulation in simulations]


def _approach(solver: Solver, time: float) -> None:
    while not solver.approach(time):
        pass


def bidomain(rounds: int, folder: Path, cellml: Path | None) -> Iterator[str]:
    if cellml is None:
        yield "Left out, as it needs --cellml."
        return
    single = niederer.prepare(cellml, folder / "niederer")
    # At equal anisotropy, the monodomain's D across the fibres is λ/(1 + λ) of the inner one, as it is along them.
    ratio = _OUTER[0] / _INNER[0]
    alike = mpird.load(single, {"species.V.diffusion.across": _INNER[1] / 1.4 * ratio / (1 + ratio)})
    (reference := single.with_name("alike.toml")).write_text(to_text(alike), encoding="utf-8")
    both, equal = _as_bidomain(single, _OUTER), _as_bidomain(single, (_OUTER[0], ratio * _INNER[1]))
    seconds, times = _in_turns([single, both, reference, equal])
    yield "| on the slab, to 50 ms | monodomain | bidomain | ratio |\n" + "| --- " * 4 + "|"
    for name, (one, other) in (("seconds", seconds[:2]), ("seconds at equal anisotropy", seconds[2:])):
        yield f"| {name} | {one:.1f} | {other:.1f} | {other / one:.2f} |"
    one, other = (own[-1, -1, -1] for own in times[2:])
    yield f"| the far corner's activation there, ms | {one:.2f} | {other:.2f} | {other / one:.4f} |"
    yield f"\nNo cell's activation differs by more than {np.abs(times[3] / times[2] - 1).max():.2%} at equal anisotropy."
    slab = Case((200, 70, 30), file=str(both.absolute()))
    two, apart = race([("mpird", replace(slab, cores=2, apart=apart)) for apart in (False, True)], 3 * rounds)
    yield f"Two ranks keep {spread(two / apart, '.0%')} of the rate of two separate runs."
