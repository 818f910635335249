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
from mpird.errors import InputError
from mpird.storage import views
from mpird.storage.reader import Run
from mpird.studies.measuring.common import Request
from mpird.studies.measuring.conduction import apd, velocity
from mpird.studies.measuring.fronts import roundness, speed
from mpird.studies.measuring.rhythms import period, wavelength
from mpird.studies.measuring.tips import tips

# Each with the options that it takes.
_MEASURES = {
    "speed": (speed, "level from to at direction"),
    "roundness": (roundness, "level time at"),
    "period": (period, "level from to at probe"),
    "wavelength": (wavelength, "time"),
    "tips": (tips, "level from to"),
    "velocity": (velocity, "map at direction"),
    "apd": (apd, "map at probe level from to"),
}
# In the order of a request's fields.
_PLACES = ("time", "from", "to", "at", "direction", "probe", "map")
_ROWS_SHOWN = 12


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN", help="a run directory")
    add("quantity", type=str.lower, choices=_MEASURES)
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
    run, given = Run(arguments.run), vars(arguments)
    measure, taken = _MEASURES[arguments.quantity]
    for option in ("level", *_PLACES):
        if given[option] not in (None, []) and option not in taken.split():
            raise InputError(
                f"--{option}: {arguments.quantity} does not use it. It takes --{', --'.join(taken.split())}."
            )
    if not views.long_axes(run) and measure not in (period, velocity, apd):
        raise InputError(f"{arguments.quantity} needs frames of more than one cell.")
    # Probes record every species, whatever the frames hold.
    is_probed = arguments.probe and set(arguments.species or ["?"]) <= run.config["species"].keys()
    species = arguments.species if is_probed else views.species_of(run, arguments.species)
    places = (given[option] for option in _PLACES)
    result = measure(Request(run, species, arguments.level or (), *places))
    if result.warning:
        print(f"mpird: warning: {result.warning}", file=sys.stderr)
    rows = list(zip(*result.table.values(), strict=True))
    if arguments.csv:
        with arguments.csv.open("w", newline="") as file:
            csv.writer(file).writerows([list(result.table), *rows])
    if arguments.json:
        print(json.dumps({"species": species[0], **result.values, "table": result.table}, indent=2))
        return 0
    print("\n".join(f"{name.replace('_', ' '):22}{value:.7g}" for name, value in result.values.items()))
    if not result.table:
        return 0
    if len(rows) <= _ROWS_SHOWN:
        print("\n" + "".join(f"{title.replace('_', ' '):>20}" for title in result.table))
        print("\n".join("".join(f"{value:20.7g}" for value in row) for row in rows))
    elif not arguments.csv:
        print(f"\n--csv FILE writes the {len(rows)} rows of {', '.join(result.table)}.")
    return 0
