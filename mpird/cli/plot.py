"""Draw a run: profiles and a space-time plot in 1D, images in 2D, slices and a surface in 3D.

Maps are drawn with their isochrones, as RUN/maps.png or by naming them with --species.
"""

import argparse
from pathlib import Path

from mpird.cli import options
from mpird.errors import InputError
from mpird.storage import views
from mpird.storage.reader import Run, StoredMaps
from mpird.studies.plotting.pictures import MOVIES, STILLS, Scene, draw, save_movie


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .png, .pdf or .svg, or a .gif or .mp4 movie (default: RUN/plot.png)",
    )
    parser.add_argument("--species", action="append", metavar="NAME", help="draw this one; repeatable (default: all)")
    parser.add_argument(
        "--time", type=options.finite, metavar="T", help="draw the frame nearest this time (default: the last)"
    )
    parser.add_argument("--slice", action="append", default=[], metavar="AXIS=POSITION", help="draw a cut, as in z=10")
    parser.add_argument("--level", type=options.finite, help="the value on the surface in 3D (default: mid-range)")
    parser.add_argument("--fps", type=options.positive, default=10.0, help="a movie's frames a second (default: 10)")


def _cut(run: Run, text: str) -> tuple[str, int]:
    axis, _, position = text.lower().replace(" ", "").partition("=")
    try:
        return axis, views.nearest(run.coordinates[axis], float(position), "--slice")
    except (KeyError, ValueError):
        raise InputError(f"--slice {text}: write an axis ({', '.join(run.coordinates)}), '=' and a position.") from None


def execute(arguments: argparse.Namespace) -> int:
    run = Run(arguments.run)
    path = arguments.output or Path(arguments.run) / "plot.png"
    if path.suffix.lower() not in (*STILLS, *MOVIES):
        raise InputError(f"--output: '{path.name}' must end in one of {', '.join(STILLS + MOVIES)}.")
    if not path.parent.is_dir():
        raise InputError(f"--output: there is no folder {path.parent}. Create it first.")
    if set(arguments.species or ()) & run.config.get("maps", {}).keys():
        run = StoredMaps(run)
    elif not (arguments.species or arguments.output or arguments.slice) and run.maps:
        maps = StoredMaps(run)
        draw(Scene(maps, list(maps.species)), 0).savefig(path.with_name("maps.png"))
        print(f"Wrote {path.with_name('maps.png')}")
    cuts = dict(_cut(run, text) for text in arguments.slice)
    scene = Scene(run, views.species_of(run, arguments.species), cuts, arguments.level)
    if path.suffix.lower() in STILLS:
        draw(scene, views.frame_at(run, arguments.time)).savefig(path)
    elif arguments.time is not None:
        raise InputError("--time: a movie shows all times. Leave it out, or write a .png.")
    else:
        save_movie(scene, path, arguments.fps)
    print(f"Wrote {path}")
    return 0
