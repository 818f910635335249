"""An inner rank of a large job, on the grid that mpird chooses, and the scaling that follows from it.

Each core holds one such rank, which exchanges its halo with itself through MPI, in place of its neighbours.
"""

import contextlib
import csv
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from mpird.lattice.geometry import Lattice
from mpird.parallel.grid import choose_grid
from tools.benchmark.problem import Case
from tools.benchmark.release import checkout
from tools.benchmark.speed import race, spread
from tools.benchmark.worker import Worker

# The side of the lattice, the ranks, and a block of whole rows with as many cells. Alone, that shape is the fastest.
JOBS = [(256, 64, (256, 32, 32)), (512, 64, (512, 64, 64)), (1024, 512, (1024, 64, 32)), (1024, 4096, (1024, 16, 16))]
# In seconds, and in bytes a second for each rank. 64 ranks share a card of 200 Gbit/s, which carries an eighth of their
# halos if a node holds 8 × 8 neighbouring blocks, and all of them at worst.
LATENCY, BANDWIDTHS = 2e-6, (3.2e9, 4e8)


def _inner_rank(side: int, ranks: int) -> Case:
    grid = choose_grid(Lattice((side,) * 3, 1.0, (0.0,) * 3, (False,) * 3), 1, ranks)
    cut = "".join(axis for axis, count in zip("zyx", grid.counts, strict=True) if count > 1)
    return Case(grid.largest_shape[::-1], cores=2, apart=True, itself="mpi", cut=cut)


def _sides(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def inner(rounds: int, commit: str) -> Iterator[str]:
    titles = (
        "block",
        "inner rank",
        "whole rows, alone",
        "kept",
        "Devito, alone",
        "inner / Devito",
        f"alone / {commit}'s",
    )
    yield f"| lattice, ranks | {' | '.join(titles)} |\n" + "| --- " * 8 + "|"
    with checkout(commit) as earlier:
        for side, ranks, shape in JOBS:
            case, lone = _inner_rank(side, ranks), Case(shape, cores=2, apart=True)
            entries = ("mpird", case), ("mpird", lone), ("Devito", lone), ("mpird", lone, earlier)
            with contextlib.ExitStack() as stack:
                workers = [stack.enter_context(Worker(*entry)) for entry in entries]
                own, alone, peer, before = np.array([[one.rate() / 2 for one in workers] for _ in range(rounds)]).T
            kept, ahead, since = (spread(one, ".2f") for one in (own / alone, own / peer, alone / before))
            cells = _sides(case.shape), spread(own), spread(alone), kept, spread(peer), ahead, since
            yield f"| {side}³, {ranks} | {' | '.join(cells)} |"


def inner_settings(rounds: int) -> Iterator[str]:
    side, ranks, shape = JOBS[1]
    yield f"| {side}³, {ranks} ranks | inner rank | whole rows, alone | kept |\n" + "| --- " * 4 + "|"
    for name, changes in {"`adaptive`'s stages": {"method": "adaptive"}, "two threads": {"threads": True}}.items():
        cases = _inner_rank(side, ranks), Case(shape, cores=2)
        own, alone = race([("mpird", replace(one, apart="threads" not in changes, **changes)) for one in cases], rounds)
        yield f"| {name} | {spread(own / 2)} | {spread(alone / 2)} | {spread(own / alone, '.2f')} |"


def _weak_study(bandwidth: float) -> list[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "case.toml")
        config.write_text(tomli_w.dumps(Case((128,) * 3).config() | {"time": {"steps": 640}}))
        words = ["weak", config, "--ranks", 2, "--model", 8, 64, 512, 4096, "--output", folder]
        words += ["--latency", LATENCY, "--bandwidth", bandwidth]
        subprocess.run([sys.executable, "tools/scaling.py", *map(str, words)], check=True, stdout=subprocess.DEVNULL)
        return list(csv.DictReader(Path(folder, "weak.csv").read_text().splitlines()))


def projected(rounds: int) -> Iterator[str]:
    """A weak study of 128³ cells a rank. Two ranks are run, and the rest is `tools/scaling.py`'s model."""
    studies = [[_weak_study(bandwidth) for bandwidth in BANDWIDTHS] for _ in range(-(-rounds // 3))]
    shares = np.array([[[float(row["efficiency"]) for row in rows] for rows in both] for both in studies]).T
    titles = " | ".join(f"at {bandwidth / 1e9:g} GB/s a rank" for bandwidth in BANDWIDTHS)
    yield f"| ranks | source | {titles} |\n" + "| --- " * 4 + "|"
    for row, own in zip(studies[0][0], shares, strict=True):
        yield f"| {row['ranks']} | {row['source']} | {' | '.join(spread(one, '.2f') for one in own)} |"
