"""What cutting a lattice small costs: on two ranks, on a rank with all its neighbours, and between two nodes."""

import csv
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from tools.benchmark.problem import Case
from tools.benchmark.speed import label, race, spread
from tools.local_nodes import local_nodes

BLOCKS = [Case(shape) for shape in ((64, 64), (128, 128), (256, 256), (32, 32, 32), (128, 128, 128))]
_PING_PONG = """
import json, time, numpy
from mpi4py import MPI
world, seconds = MPI.COMM_WORLD, []
for size in (8, 1 << 18):
    data, times = numpy.zeros(size, "u1"), []
    for _ in range(50):
        began = time.perf_counter()
        for turn in (0, 1):
            (world.Send if world.rank == turn else world.Recv)(data, 1 - world.rank)
        times.append((time.perf_counter() - began) / 2)
    seconds.append(numpy.median(times))
if world.rank == 0:
    print(json.dumps([seconds[0], size / max(seconds[1] - seconds[0], 1e-6)]))
"""


def _doubled(block: Case) -> Case:
    return replace(block, cores=2, shape=(*block.shape[:-1], 2 * block.shape[-1]))


def blocks(rounds: int) -> Iterator[str]:
    yield "| block | two ranks | two separate runs | ratio |\n" + "| --- " * 4 + "|"
    for block in BLOCKS:
        both, apart = race([("mpird", _doubled(block)), ("mpird", replace(block, cores=2, apart=True))], rounds)
        yield f"| {label(block)} | {spread(both)} | {spread(apart)} | {spread(both / apart, '.2f')} |"


def exchanges(rounds: int) -> Iterator[str]:
    yield "| block | messages | alone, µs | through shared memory, µs | through MPI, µs |\n" + "| --- " * 5 + "|"
    cubes = [Case((side,) * 3) for side in (16, 32, 64, 128)]
    for block in (*BLOCKS[:3], *cubes, replace(cubes[1], stencil="product")):
        rates = race([("mpird", replace(block, itself=route)) for route in ("", "shared", "mpi")], rounds)
        count = 8 if len(block.shape) == 2 else 26 if block.stencil == "product" else 18
        times = " | ".join(spread(np.prod(block.shape) / rate, ".1f") for rate in rates)
        yield f"| {label(block)}, `{block.stencil}` | {count} | {times} |"


def _measured_and_modelled(case: Case, delay: float, network: list[float]) -> list[float]:
    """The seconds of a step."""
    steps = int(1 / (delay + np.prod(case.shape) * 1e-9)) // 32 * 32
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "case.toml")
        config.write_text(tomli_w.dumps(case.config() | {"time": {"steps": steps}}))
        words = ["strong", config, "--ranks", 2, "--model", 2, "--output", folder, "--latency", network[0]]
        words += ["--bandwidth", network[1], "--launcher", f"{sys.executable} tools/local_nodes.py --delay {delay}"]
        subprocess.run([sys.executable, "tools/scaling.py", *map(str, words)], check=True, stdout=subprocess.DEVNULL)
        rows = csv.DictReader(Path(folder, "strong.csv").read_text().splitlines())
        return [(float(row["compute"]) + float(row["halo"])) / steps for row in rows]


def nodes(rounds: int) -> Iterator[str]:
    """Needs root. The model is given the latency and bandwidth of a ping-pong, as a user would give it."""
    yield "| block | latency, µs | a step on two nodes, µs | the model's, µs | ratio |\n" + "| --- " * 5 + "|"
    for delay in (2e-4, 1e-3):
        with local_nodes(2, delay) as pair:
            network = json.loads(subprocess.check_output([*pair.mpirun(2), sys.executable, "-c", _PING_PONG]))
        for block in (Case((128, 128)), Case((1024, 1024))):
            pairs = [_measured_and_modelled(_doubled(block), delay, network) for _ in range(1 + rounds // 4)]
            real, model = 1e6 * np.array(pairs).T
            cells = label(block), f"{1e6 * network[0]:.0f}", spread(real), spread(model), spread(model / real, ".2f")
            yield f"| {' | '.join(cells)} |"
