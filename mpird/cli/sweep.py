"""Run a config for each combination of some keys' values. The same command resumes.

  mpird sweep gs.toml F=0.01:0.06:6 species.u.initial=1,2

This leaves sweep.csv, sweep.png and a run for each case in gs.sweep/. A case that fails is a row that says so.
Exit codes: 0 finished, 1 every case failed, 2 bad input, 75 stopped early.
"""

import argparse
import re

from mpird.cli import run


def _part(text: str) -> tuple[int, int]:
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not (found and 1 <= int(found[1]) <= int(found[2])):
        raise argparse.ArgumentTypeError(f"must be K/N with K from 1 to N, as in 2/4, not '{text}'")
    return int(found[1]), int(found[2])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run.add_arguments(parser)
    parser.add_argument(
        "grid",
        nargs="+",
        metavar="KEY=VALUES",
        help="a parameter or a dotted key, with a list such as 1,2,5 or a range FIRST:LAST:COUNT[:log]",
    )
    parser.add_argument("--species", metavar="NAME", help="the one that sweep.png shows (default: the first)")
    parser.add_argument(
        "--part",
        type=_part,
        default=(1, 1),
        metavar="K/N",
        help="run every Nth case from the Kth on, as one of N jobs that share the sweep",
    )


def execute(arguments: argparse.Namespace) -> int:
    _, communicator, settings = run.begin(arguments)
    from mpird.config.loading import parse_assignments
    from mpird.parallel.imports import share_imports

    share_imports(communicator, "mpird.studies.sweeping.sweep", "mpird.studies.sweeping.words")
    from mpird.studies.sweeping.sweep import Request, run_sweep
    from mpird.studies.sweeping.words import read_words

    overrides, axes = parse_assignments(arguments.set), read_words(arguments.grid)
    request = Request(arguments.config, overrides, axes, arguments.species, arguments.part)
    return {"finished": 0, "failed": 1, "stopped": run.STOPPED_EARLY}[run_sweep(request, communicator, settings).status]
