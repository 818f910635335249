"""Run a strong or weak scaling study, and report it as a table, a CSV file and plots.

    python tools/scaling.py strong jobs/strong-scaling.toml --ranks 1 2 4 --output study
    python tools/scaling.py weak jobs/weak-scaling.toml --ranks 1 8 64 --output study \\
        --sbatch="--partition=big --time=30" --launcher "srun --mpi=pmix" --latency 2e-6 --bandwidth 1e9

In a weak study the config's lattice is one rank's share. Finished runs are not repeated, so a second
call only reports. With --latency and --bandwidth, a model projects the study to 100,000 ranks.
"""

import argparse
import contextlib
import csv
import json
import math
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.table import Table

from mpird.cli.options import count, positive
from mpird.config.loading import load, to_text
from mpird.config.schema import Config
from mpird.errors import InputError, MpirdError, RunError
from mpird.methods.method import Method
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.grid import choose_grid
from mpird.studies.plotting.figures import new_figure

sys.path.insert(0, str(Path(__file__).parent.parent))
from tools import inner_rank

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


def launched(arguments: argparse.Namespace, ranks: int, name: Path, *words: str) -> list[str]:
    """The command that runs Python with these words on some ranks."""
    command = [*shlex.split(arguments.launcher), "-n", str(ranks), sys.executable, *words]
    if arguments.sbatch is None:
        return command
    options = [f"--ntasks={ranks}", f"--output={name.with_suffix('.out')}", *shlex.split(arguments.sbatch)]
    return ["sbatch", "--wait", *options, "--wrap", shlex.join(command)]


def run_all(arguments: argparse.Namespace, config: Config, method: Method) -> list[dict]:
    plan, jobs = method.plan, []
    folders = {
        ranks: arguments.output.absolute() / f"{arguments.kind}-{ranks}.run" for ranks in sorted(arguments.ranks)
    }
    for ranks, folder in folders.items():
        keys = {"lattice.shape": shape_for(arguments.kind, config.lattice.shape, ranks), "output.directory": folder}
        keys |= {"lattice.spacing": plan.lattice.spacing_key(), "lattice.process_grid": None}
        path = folder.with_suffix(".toml")
        text, summary = to_text(load(config, keys)), folder / "summary.json"
        if summary.exists() and path.read_text() == text and json.loads(summary.read_text())["status"] == "finished":
            continue
        path.write_text(text)
        # A resumed run would time only its remainder.
        command = launched(arguments, ranks, folder, "-m", "mpird", str(path), "--overwrite", "--quiet")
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


def modelled(arguments: argparse.Namespace, method: Method, last: dict) -> list[dict]:
    """An inner rank's block is timed at each size, and waits for what its work does not hide of the network."""
    plan, grids = method.plan, {}
    for ranks in arguments.model or (ranks for ranks in PROJECTED_RANKS if ranks > last["ranks"]):
        shape = shape_for(arguments.kind, plan.config.lattice.shape, ranks)[::-1]
        with contextlib.suppress(InputError):
            grids[ranks] = choose_grid(replace(plan.lattice, shape=tuple(shape)), method.space.halo, ranks)
    blocks = [[grid.largest_shape[::-1], [count > 1 for count in grid.counts[::-1]]] for grid in grids.values()]
    stem = arguments.output.absolute() / f"{arguments.kind}-{last['ranks']}"
    result = stem.with_name(f"{stem.name}-blocks.json")
    words = inner_rank.__file__, str(stem.with_suffix(".toml")), str(result), json.dumps(blocks)
    print("timing the blocks of the model", flush=True)
    if subprocess.run(launched(arguments, last["ranks"], result, *words)).returncode:
        raise RunError(f"timing the blocks failed. The message is above, or in {arguments.output}.")
    rows = []
    for (ranks, grid), entries in zip(grids.items(), json.loads(result.read_text()), strict=True):
        cost, steps = inner_rank.Cost(**entries), last["stages"]
        halo = cost.halo_seconds + cost.waiting(arguments.latency, arguments.bandwidth)
        row = {"source": "model", "ranks": ranks, "cells": grid.lattice.whole.cells}
        rows.append(row | {"compute": steps * (cost.seconds - cost.halo_seconds), "halo": steps * halo, "io": None})
    return rows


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
        rows += modelled(arguments, method, summaries[-1])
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
    parser.add_argument("--model", type=count, nargs="+", metavar="RANKS", help="the rank counts to model")
    arguments = parser.parse_args()
    arguments.launcher = arguments.launcher or ("mpirun" if arguments.sbatch is None else "srun")
    try:
        study(arguments)
    except (MpirdError, OSError) as error:
        sys.exit(f"scaling: {error}")


if __name__ == "__main__":
    main()
