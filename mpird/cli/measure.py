"""Measure a run.

speed       of the foremost front along a line
roundness   how far closed fronts depart from circles, as in the paper's Fig. 5
period      at a point of the frames, or at a probe of the series
wavelength  the dominant one in a frame
tips        the paths of spiral tips, and the rate of rotation
velocity    of conduction, from a map of activation times
apd         the duration of the action potential, from two maps or a probe
"""

import argparse
import csv
import json
import sys
from pathlib import Path

from mpird.cli import options
from mpird.storage.reader import Run
from mpird.studies.measuring.measure import MEASURES, measured

_ROWS_SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a run directory")
    add("quantity", type=str.lower, choices=MEASURES)
    add("--species", nargs="+", metavar="NAME", help="one, or two for tips (default: the first)")
    add(
        "--level",
        nargs="+",
        type=options.finite,
        help="the value that marks a front, for each species (default: mid-range)",
    )
    add("--time", type=options.finite, metavar="T", help="use the frame nearest this time (default: the last)")
    add("--from", type=options.finite, metavar="T", help="the first time used (default: halfway)")
    add("--to", type=options.finite, metavar="T", help="the last time used (default: the end)")
    add(
        "--at",
        nargs="+",
        type=options.finite,
        metavar="X",
        help="a point, x y z: on the line, the centre, or where to watch",
    )
    add(
        "--direction",
        nargs="+",
        type=options.finite,
        metavar="X",
        help="of the line (default: across a plane front, else x)",
    )
    add("--probe", metavar="NAME", help="a probe of [series]")
    add(
        "--map",
        nargs="+",
        default=[],
        metavar="NAME",
        help="the maps to use (default: the first that rises, and that falls)",
    )
    add("--json", action="store_true", help="print JSON")
    add("--csv", type=Path, metavar="FILE", help="write the table here")


def execute(arguments: argparse.Namespace) -> int:
    result, warning = measured(Run(arguments.run), arguments.quantity, vars(arguments))
    if warning:
        print(f"mpird: warning: {warning}", file=sys.stderr)
    table, values = result["table"], {name: own for name, own in result.items() if name not in ("species", "table")}
    rows = list(zip(*table.values(), strict=True))
    if arguments.csv:
        with arguments.csv.open("w", newline="") as file:
            csv.writer(file).writerows([list(table), *rows])
    if arguments.json:
        print(json.dumps(result, indent=2))
        return 0
    print("\n".join(f"{name.replace('_', ' '):22}{value:.7g}" for name, value in values.items()))
    if not table:
        return 0
    if len(rows) <= _ROWS_SHOWN:
        print("\n" + "".join(f"{title.replace('_', ' '):>20}" for title in table))
        print("\n".join("".join(f"{value:20.7g}" for value in row) for row in rows))
    elif not arguments.csv:
        print(f"\n--csv FILE writes the {len(rows)} rows of {', '.join(table)}.")
    return 0
