"""Find a config's uniform steady states, and the growth rate of small waves on each against their wavenumber.

It says whether a state is stable or has a Turing, Hopf or wave instability, which wavelength grows fastest, and
whether the lattice resolves that and the box holds it. --sweep finds thresholds in one key, or maps two.
"""

import argparse
import json
from pathlib import Path

from mpird.cli import options
from mpird.errors import InputError
from mpird.studies.plotting.figures import optional
from mpird.studies.plotting.pictures import STILLS
from mpird.studies.stability import pictures, report
from mpird.studies.stability.stability import studied, table_of
from mpird.studies.stability.sweep import Sweep, read_span


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument(
        "--sweep",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH[:COUNT]",
        help="vary a parameter or a dotted key: once for its thresholds, twice for a map",
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="also draw a .png, .pdf or .svg")
    parser.add_argument("--json", action="store_true", help="print JSON")


def _check_picture(path: Path) -> None:
    if path.suffix.lower() not in STILLS:
        raise InputError(f"--output: '{path.name}' must end in one of {', '.join(STILLS)}.")
    if not path.parent.is_dir():
        raise InputError(f"--output: there is no folder {path.parent}. Create it first.")
    optional("matplotlib")


def execute(arguments: argparse.Namespace) -> int:
    config, path = options.read_config(arguments), arguments.output
    if path:
        _check_picture(path)
    result = studied(config, [*map(read_span, arguments.sweep)])
    if isinstance(result, Sweep):
        lines, figure = report.sweep_lines(result), path and pictures.draw_sweep(result)
    else:
        lines, figure = report.analysis_lines(result), path and pictures.draw_states(result)
    if figure:
        figure.savefig(path)
        lines.append(f"Wrote {path}")
    print(json.dumps(table_of(result), indent=2) if arguments.json else "\n".join(lines).rstrip())
    return 0
