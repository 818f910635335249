"""Run a strong or weak scaling study, and report it as a table, a CSV file and plots.

    python tools/scaling.py strong jobs/strong-scaling.toml --ranks 1 2 4 --output study
    python tools/scaling.py weak jobs/weak-scaling.toml --ranks 1 8 64 --output study \\
        --sbatch="--partition=big --time=30" --launcher "srun --mpi=pmix" --latency 2e-6 --bandwidth 1e9

In a weak study the config's lattice is one rank's share. Finished runs are not repeated, so a second
call only reports. With --latency and --bandwidth, a model projects the study to 100,000 ranks.
"""

import argparse
import csv
import json
import math
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

from mpird.cli.options import count, positive
from mpird.config.loading import load, to_text
from mpird.config.schema import Config
from mpird.errors import InputError, MpirdError, RunError
from mpird.lattice.geometry import Lattice
from mpird.methods.method import Method
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.grid import choose_grid
from mpird.parallel.halo import messages
from mpird.plotting.figures import new_figure

PROJECTED_RANKS = (8, 64, 512, 4096, 32768, 100_000)
PHASES = ("compute", "halo", "io")


def shape_for(kind: str, shape: list[int], ranks: int) -> list[int]:
    """A weak study grows the shortest axis by each prime factor of the rank count, slowest axes first."""
    shape, factor = list(shape), 2
    while kind == "weak" and ranks > 1:
        if ranks % factor:
            factor += 1
        else:
            ranks //= factor
            shape[min(reversed(range(len(shape))), key=shape.__getitem__)] *= factor
    return shape


def run_all(arguments: argparse.Namespace, config: Config, method: Method) -> list[dict]:
    plan, jobs = method.plan, []
    folders = {
        ranks: arguments.output.absolute() / f"{arguments.kind}-{ranks}.run" for ranks in sorted(arguments.ranks)
    }
    for ranks, folder in folders.items():
        keys = {"lattice.shape": shape_for(arguments.kind, config.lattice.shape, ranks), "output.directory": folder}
        keys |= {"lattice.spacing": plan.lattice.spacing, "lattice.process_grid": None}
        path = folder.with_suffix(".toml")
        text, summary = to_text(load(config, keys)), folder / "summary.json"
        if summary.exists() and path.read_text() == text and json.loads(summary.read_text())["status"] == "finished":
            continue
        path.write_text(text)
        # A resumed run would time only its remainder.
        command = [
            *shlex.split(arguments.launcher),
            "-n",
            str(ranks),
            sys.executable,
            "-m",
            "mpird",
            str(path),
            "--overwrite",
            "--quiet",
        ]
        if arguments.sbatch is not None:
            options = [f"--ntasks={ranks}", f"--output={folder.with_suffix('.out')}", *shlex.split(arguments.sbatch)]
            command = ["sbatch", "--wait", *options, "--wrap", shlex.join(command)]
        print(f"running on {ranks} rank(s)", flush=True)
        jobs.append((ranks, subprocess.Popen(command)))
        if arguments.sbatch is None:
            jobs[-1][1].wait()
    if failed := [ranks for ranks, job in jobs if job.wait()]:
        raise RunError(f"the runs on {failed} ranks failed. Their messages are above, or in {arguments.output}.")
    return [json.loads((folder / "summary.json").read_text()) for folder in folders.values()]


def measured(summary: dict) -> dict:
    row = {"source": "measured", "ranks": summary["ranks"], "cells": math.prod(summary["shape"])}
    return row | {phase: summary["seconds"][phase] for phase in PHASES}


def modelled(arguments: argparse.Namespace, method: Method, steps: int, rate: float, ranks: int) -> dict | None:
    """The largest block at the measured rate, then an inner rank's messages one after another, with no overlap."""
    plan = method.plan
    shape = shape_for(arguments.kind, plan.config.lattice.shape, ranks)[::-1]
    try:
        grid = choose_grid(
            Lattice(tuple(shape), 1.0, plan.lattice.origin, plan.lattice.periodic), method.space.halo, ranks
        )
    except InputError:
        return None
    inner = int(np.ravel_multi_index([blocks // 2 for blocks in grid.counts], grid.counts))
    sizes = [
        math.prod(m.shape) * method.space.moving_fields * plan.dtype.itemsize
        for m in messages(grid, inner, method.space.halo)
    ]
    halo = steps * sum(arguments.latency + size / arguments.bandwidth for size in sizes)
    row = {"source": "model", "ranks": ranks, "cells": math.prod(shape)}
    return row | {"compute": steps * grid.block(0).cells / rate, "halo": halo, "io": None}


def with_ratios(rows: list[dict]) -> list[dict]:
    """Speed-up is in cell updates a second of stepping, over the first run's. I/O stands apart."""
    rates = [row["cells"] / (row["compute"] + row["halo"]) for row in rows]
    return [
        row | {"speedup": rate / rates[0], "efficiency": rate / rates[0] * rows[0]["ranks"] / row["ranks"]}
        for row, rate in zip(rows, rates, strict=True)
    ]


def draw(rows: list[dict], kind: str, path: Path) -> None:
    figure = new_figure(15, 4.2)
    speedup, efficiency, split = figure.subplots(1, 3)
    for source, style in (("measured", "o-"), ("model", "x--")):
        if chosen := [row for row in rows if row["source"] == source]:
            speedup.loglog([r["ranks"] for r in chosen], [r["speedup"] for r in chosen], style, label=source)
            efficiency.semilogx([r["ranks"] for r in chosen], [r["efficiency"] for r in chosen], style, label=source)
    ranks = np.array([row["ranks"] for row in rows])
    speedup.loglog(ranks, ranks / ranks[0], "k:", label="ideal")
    speedup.set(xlabel="ranks", ylabel="speed-up")
    efficiency.set(xlabel="ranks", ylabel="efficiency", ylim=0)
    real = [row for row in rows if row["source"] == "measured"]
    heights = np.array([[row[phase] for row in real] for phase in PHASES])
    for label, height, top in zip(("compute", "halo wait", "I/O"), heights, heights.cumsum(axis=0), strict=True):
        split.bar([str(row["ranks"]) for row in real], height, bottom=top - height, label=label)
    split.set(xlabel="ranks", ylabel="seconds, measured")
    for axes in (speedup, efficiency, split):
        axes.legend()
    figure.suptitle(f"{kind} scaling")
    figure.savefig(path)


def study(arguments: argparse.Namespace) -> None:
    if (arguments.latency is None) != (arguments.bandwidth is None):
        raise InputError("--latency and --bandwidth go together.")
    config = load(arguments.config)
    method = make_method(make_plan(config))
    arguments.output.mkdir(parents=True, exist_ok=True)
    summaries = run_all(arguments, config, method)
    rows = [measured(summary) for summary in summaries]
    if arguments.latency:
        last, steps = rows[-1], summaries[-1]["steps"]
        rate = steps * last["cells"] / last["ranks"] / last["compute"]
        beyond = (ranks for ranks in PROJECTED_RANKS if ranks > last["ranks"])
        rows += filter(None, (modelled(arguments, method, steps, rate, ranks) for ranks in beyond))
    rows = with_ratios(rows)
    with (arguments.output / f"{arguments.kind}.csv").open("w", newline="") as file:
        csv.writer(file).writerows([list(rows[0]), *(row.values() for row in rows)])
    table = Table(*rows[0], title=f"{arguments.kind} scaling; times in seconds", box=None)
    for row in rows:
        table.add_row(*("-" if v is None else f"{v:.4g}" if isinstance(v, float) else str(v) for v in row.values()))
    Console(width=120).print(table)
    draw(rows, arguments.kind, arguments.output / f"{arguments.kind}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", choices=("strong", "weak"))
    parser.add_argument("config", type=Path)
    parser.add_argument("--ranks", type=count, nargs="+", required=True)
    parser.add_argument("--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--launcher", help="default: mpirun, or srun with --sbatch")
    parser.add_argument("--sbatch", nargs="?", const="", metavar="OPTIONS", help="submit each run as a job")
    parser.add_argument("--latency", type=positive, metavar="SECONDS", help="of one message")
    parser.add_argument("--bandwidth", type=positive, metavar="BYTES_A_SECOND", help="one rank's share")
    arguments = parser.parse_args()
    arguments.launcher = arguments.launcher or ("mpirun" if arguments.sbatch is None else "srun")
    try:
        study(arguments)
    except (MpirdError, OSError) as error:
        sys.exit(f"scaling: {error}")


if __name__ == "__main__":
    main()
