"""One contender in a process of its own, which times a batch of steps whenever it is asked to.

All contenders stay loaded, so that their turns can be interleaved on a machine whose speed drifts. Each rank
sleeps on a pipe of its own between turns: one that polled would slow only the contenders that need both cores.
"""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np

from mpird.parallel.world import Alone, Communicator, world
from tools.benchmark.contenders import CONTENDERS
from tools.benchmark.problem import CHECK_STEPS, Case

# About as long as mpird works between two looks at the clock in a real run.
BATCH_SECONDS = 0.4
ROOT = Path(__file__).parent.parent.parent


class Worker:
    def __init__(self, name: str, case: Case, root: Path = ROOT) -> None:
        """`root` is the checkout whose code runs."""
        is_mpi = (name == "mpird" or case.apart) and case.cores > 1 and not case.threads
        launcher = ["mpirun", "-n", str(case.cores), "--bind-to", "core"] if is_mpi else []
        self._folder = tempfile.TemporaryDirectory()
        paths = [Path(self._folder.name, str(rank)) for rank in range(case.cores if is_mpi else 1)]
        for path in paths:
            os.mkfifo(path)
        # Opened both ways, so as not to wait for a reader that may have failed.
        self._pipes = [os.open(path, os.O_RDWR) for path in paths]
        # An earlier checkout may not know the fields that are left as they are.
        given = {key: value for key, value in dataclasses.asdict(case).items() if value != getattr(Case, key, None)}
        words = [name, json.dumps(given), self._folder.name]
        command = [*launcher, sys.executable, "-m", __name__, *words]
        variables = {"OMP_NUM_THREADS": str(case.cores), "OPENBLAS_NUM_THREADS": "1"}
        variables |= {"OMP_PROC_BIND": "true"} if case.cores > 1 and name != "mpird" and not case.apart else {}
        self._process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True, env=os.environ | variables, cwd=root
        )
        self.samples = self._answer()

    def _answer(self) -> Any:
        for line in self._process.stdout:
            if line.startswith("answer "):
                return json.loads(line.removeprefix("answer "))
        raise SystemExit(f"{self._process.args} failed")

    def rate(self) -> float:
        """Million cell updates a second."""
        for pipe in self._pipes:
            os.write(pipe, b"\n")
        return self._answer()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pipe in self._pipes:
            os.close(pipe)
        self._process.communicate()
        self._folder.cleanup()
        if self._process.returncode:
            raise SystemExit(f"{self._process.args} failed")


def serve(name: str, case: Case, communicator: Communicator, turns: Iterable[str]) -> None:
    def answer(value: object) -> None:
        if communicator.rank == 0:
            print("answer", json.dumps(value), flush=True)

    def seconds(advance, steps: int) -> float:
        communicator.Barrier()
        began = time.perf_counter()
        own = advance(steps)
        return communicator.allreduce(own or time.perf_counter() - began, op=max)

    variants, samples, speeds = CONTENDERS[name](case), [], {}
    for advance, fields in variants.values():
        advance(CHECK_STEPS)
        samples.append(case.sample(fields()))
    for _ in range(3):
        for label, (advance, _) in variants.items():
            steps = 2 * max(
                8 if name == "Halide" else 2, int((2e6 if case.file or name == "py-pde" else 2e7) / np.prod(case.shape))
            )
            speeds[label] = min(speeds.get(label, np.inf), seconds(advance, steps) / steps)
    best = min(speeds, key=speeds.__getitem__)
    advance, fields = variants[best]
    unit = 32 if name == "mpird" and len(case.shape) < 3 else 16 if name in ("mpird", "Halide") else 2
    steps = unit * max(1, round(BATCH_SECONDS / speeds[best] / unit))
    if len(variants) > 1:
        print(f"({name} is fastest with {best})", file=sys.stderr)
    answer(samples)
    for _ in turns:
        if case.decays:
            for field in fields():
                field[...] = 1e-306
        answer(np.prod(case.shape) * (case.cores if case.apart else 1) * steps / seconds(advance, steps) / 1e6)
    if not all(np.isfinite(field).all() for field in fields()):
        raise SystemExit(f"{name} blew up")


if __name__ == "__main__":
    contender, given, folder = sys.argv[1], json.loads(sys.argv[2]), sys.argv[3]
    ranks = world() if contender == "mpird" or given.get("apart") else Alone()
    with Path(folder, str(ranks.rank)).open(encoding="ascii") as own_pipe:
        serve(contender, Case(**given | {"shape": tuple(given["shape"])}), ranks, own_pipe)
