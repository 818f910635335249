"""Compute the tables and figures of Dilão and Sainhas's paper afresh, into one HTML report.

The figures' configs are examples: see `mpird init`.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

from mpird.cli import options
from mpird.cli.run import STOPPED_EARLY
from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.examples import FOLDER
from mpird.parallel.agreement import on_root
from mpird.parallel.world import world
from mpird.running.launch import run
from mpird.storage.reader import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("paper-report"), metavar="FOLDER", help="default: paper-report"
    )
    parser.add_argument("--quick", action="store_true", help="smaller lattices and shorter times")
    options.add_threads(parser)


def _begin(folder: Path, quick: bool) -> tuple[Path, dict[str, Config]]:
    from mpird.studies.paper.experiments import simulations
    from mpird.studies.plotting.figures import optional

    optional("matplotlib"), optional("skimage")
    folder.mkdir(parents=True, exist_ok=True)
    # Beside the report, since every rank must be able to write there.
    scratch = Path(tempfile.mkdtemp(prefix="runs-", dir=folder)).absolute()
    configs = {
        name: load(
            FOLDER / f"{example}.toml", {**keys, "output.times": [], "output.directory": scratch / f"figure-{name}"}
        )
        for name, (example, keys) in simulations(quick).items()
    }
    return scratch, configs


def _report(folder: Path, runs: dict[str, Run], quick: bool) -> None:
    from mpird.studies.paper.experiments import figure_sections
    from mpird.studies.paper.report import write_report
    from mpird.studies.paper.weights import stencil_sections, table_sections

    figures = sorted([*figure_sections(runs), *stencil_sections()], key=lambda section: section.title)
    sections = [*table_sections(), *figures]
    for section in sections:
        shown = [claim for claim in section.claims if section in figures or not claim.holds]
        if section.claims:
            print(
                f"{section.title}: {sum(claim.holds for claim in section.claims)} of {len(section.claims)} claims hold"
            )
        for claim in shown:
            print(f"  {claim.what}: the paper {claim.paper:.6g}, measured {claim.measured:.6g}")
    print(f"Wrote {write_report(folder, sections, quick)}")


def execute(arguments: argparse.Namespace) -> int:
    communicator = world()
    scratch, configs = on_root(communicator, lambda: _begin(arguments.output, arguments.quick))
    try:
        runs = {}
        for name, config in configs.items():
            if communicator.rank == 0:
                print(f"simulating figure {name}", flush=True)
            runs[name] = run(config, communicator, threads=arguments.threads, quiet=True)
            if on_root(communicator, lambda: runs[name].summary["status"]) != "finished":  # noqa: B023
                return STOPPED_EARLY
        on_root(communicator, lambda: _report(arguments.output, runs, arguments.quick))
    finally:
        if communicator.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)
    return 0
