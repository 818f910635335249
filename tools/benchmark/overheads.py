"""What a run costs besides stepping: launching, memory, and checkpoints."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomli_w

from mpird.lattice.geometry import Lattice
from mpird.lattice.layout import Layout
from mpird.parallel.grid import choose_grid
from mpird.parallel.world import world
from mpird.storage.checkpoints import Record, write_checkpoint
from mpird.storage.collective import Arrays
from mpird.storage.writers import writer_name
from tools.benchmark.problem import Case
from tools.benchmark.speed import CUBE, PLANE, SMALL, label, spread

_WITH_PEAK = (
    "import os, resource, sys; from mpird.cli.main import main; status = main(sys.argv[1:]); "
    "os.write(1, b'%d ' % (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)); sys.exit(status)"
)


def _run(case: Case, folder: str, *words: str, **variables: str) -> tuple[float, int]:
    """A whole run's seconds, and its ranks' largest peak memory."""
    config = Path(folder) / "case.toml"
    config.write_text(tomli_w.dumps(case.config()))
    command = [
        "mpirun",
        "-n",
        str(case.cores),
        sys.executable,
        "-c",
        _WITH_PEAK,
        config,
        "--overwrite",
        "--quiet",
        *words,
    ]
    began = time.perf_counter()
    output = subprocess.check_output(command, env=os.environ | variables)
    return time.perf_counter() - began, max(map(int, output.split()))


def launch(rounds: int) -> Iterator[str]:
    seconds = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            seconds.append([_run(SMALL, folder, "--set", "time.steps=1", MPIRD_CACHE=folder)[0] for _ in range(2)])
    cold, warm = (spread(each, ".2f") for each in np.array(seconds).T)
    yield f"A whole one-step run at {label(SMALL)}, from `mpirun` to exit: {warm} s with a warm cache, {cold} s cold."


def memory(rounds: int) -> Iterator[str]:
    yield "| case | peak memory above a tiny run's, over the rank's share of the state |\n| --- | --- |"
    with tempfile.TemporaryDirectory() as folder:
        for case in (PLANE, replace(PLANE, cores=2), replace(CUBE, cores=2), replace(CUBE, cores=2, N=3)):
            # The end falls between steps, and each second run finds its kernels compiled.
            tiny = replace(case, shape=(16,) * len(case.shape))
            peaks = [_run(each, folder, "--set", "time.end=0.3")[1] for each in (tiny, tiny, case, case)]
            yield f"| {label(case)} | {(peaks[3] - peaks[1]) / (16 * np.prod(case.shape) / case.cores):.2f} |"


def checkpoint(rounds: int) -> Iterator[str]:
    yield "| 1 GiB | checkpoint, s | plain synced write, s | ratio |\n| --- | --- | --- | --- |"
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory(dir=".") as folder:
            command = ["mpirun", "-n", str(ranks), sys.executable, "-m", __name__, folder, str(rounds)]
            writer, seconds = json.loads(subprocess.check_output(command))
        own, plain = np.array(seconds).T
        yield (
            f"| {writer}, {ranks} rank(s) | {spread(own, '.2f')} | {spread(plain, '.2f')} | "
            f"{spread(own / plain, '.2f')} |"
        )


def _time_checkpoints(folder: Path, rounds: int) -> None:
    """On each rank. The plain write is one process's, from contiguous memory."""
    communicator, shape, seconds = world(), (8192, 8192), []
    block = choose_grid(Lattice(shape, 1.0, (0.0, 0.0), (False, False)), 1, communicator.size).block(communicator.rank)
    fields = Layout(block.shape, 1, np.dtype(float)).allocate(2).cells
    fields[...] = np.random.default_rng(0).random(fields.shape)
    plain = np.random.default_rng(0).random((2, *shape)) if communicator.rank == 0 else None
    for number in range(rounds):
        communicator.Barrier()
        began = time.perf_counter()
        record = Record("", {}, {}, 0, 0.0, {}, 0, 0)
        write_checkpoint(
            folder / f"{number}.h5", Arrays(shape, block, dict(zip("uv", fields, strict=True))), record, communicator
        )
        middle = time.perf_counter()
        if plain is not None:
            with (folder / f"{number}.plain").open("wb", buffering=0) as file:
                file.write(plain.data)
                os.fsync(file.fileno())
            seconds.append((middle - began, time.perf_counter() - middle))
            for path in folder.iterdir():
                path.unlink()
            os.sync()
    if plain is not None:
        print(json.dumps([writer_name(communicator), seconds]))


if __name__ == "__main__":
    _time_checkpoints(Path(sys.argv[1]), int(sys.argv[2]))
