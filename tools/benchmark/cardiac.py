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
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver
from tools import niederer
from tools.benchmark.frontier import timed
from tools.benchmark.problem import Case
from tools.benchmark.speed import race, spread
from tools.benchmark.worker import Worker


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


def _approach(solver: Solver, time: float) -> None:
    while not solver.approach(time):
        pass


def _in_turns(configs: list[Path]) -> np.ndarray:
    """The seconds of whole runs, which take turns of a millisecond of the model's time."""
    solvers = [make_solver(make_plan(mpird.load(config)), Alone()) for config in configs]
    for solver in solvers:
        solver.initialise()
        solver.tune()
    times = range(1, round(solvers[0].plan.end) + 1)
    return np.sum([[timed(functools.partial(_approach, one, time))[0] for one in solvers] for time in times], axis=0)


def bidomain(rounds: int, folder: Path, cellml: Path | None) -> Iterator[str]:
    if cellml is None:
        yield "Left out, as it needs --cellml."
        return
    single = niederer.prepare(cellml, folder / "niederer")
    both = single.with_name("bidomain.toml")
    both.write_text(to_text(mpird.load(single, niederer.as_bidomain(niederer.OUTER))), encoding="utf-8")
    one, other = _in_turns([single, both])
    yield "| on the slab | bidomain | against | ratio |\n" + "| --- " * 4 + "|"
    yield f"| seconds to 50 ms on one core, against the monodomain | {other:.0f} | {one:.0f} | {other / one:.2f} |"
    slab = Case((200, 70, 30), file=str(both.absolute()))
    two, apart = race([("mpird", replace(slab, cores=2, apart=apart)) for apart in (False, True)], 3 * rounds)
    yield _row("the rate of two ranks, against two separate runs", two, apart)
