"""Draw a run: profiles and a space-time plot in 1D, images in 2D, slices and a surface in 3D.

Maps are drawn with their isochrones, as RUN/maps.png or by naming them with --species.
With -o FILE.html, it writes a page to look through the whole run in a browser, with no server or network.
"""

import argparse
from pathlib import Path

from mpird.cli import options
from mpird.errors import InputError
from mpird.storage.frames import maps_path
from mpird.storage.reader import Run, StoredMaps
from mpird.studies.plotting.page.writing import USUAL_MEGABYTES, write_page
from mpird.studies.plotting.pictures import MOVIES, STILLS, save_movie
from mpird.studies.plotting.plot import one_scene, plot, scenes_of

_PAGES = (".html", ".htm")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="a run directory")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .png, .pdf or .svg, a .gif or .mp4 movie, or an .html page (default: RUN/plot.png)",
    )
    parser.add_argument("--species", action="append", metavar="NAME", help="draw this one; repeatable (default: all)")
    parser.add_argument(
        "--time", type=options.finite, metavar="T", help="draw the frame nearest this time (default: the last)"
    )
    parser.add_argument("--slice", action="append", default=[], metavar="AXIS=POSITION", help="draw a cut, as in z=10")
    parser.add_argument("--level", type=options.finite, help="the value on the surface in 3D (default: mid-range)")
    parser.add_argument("--fps", type=options.positive, default=10.0, help="frames played a second (default: 10)")
    parser.add_argument(
        "--size",
        type=options.positive,
        metavar="MB",
        help=f"the most megabytes that a page may take (default: {USUAL_MEGABYTES:g})",
    )


def _position(run: Run, text: str) -> tuple[str, float]:
    axis, _, position = text.lower().replace(" ", "").partition("=")
    try:
        return axis, float(position)
    except ValueError:
        raise InputError(f"--slice {text}: write an axis ({', '.join(run.coordinates)}), '=' and a position.") from None


def _check_output(path: Path, arguments: argparse.Namespace) -> None:
    kind = path.suffix.lower()
    if kind not in (*STILLS, *MOVIES, *_PAGES):
        raise InputError(f"--output: '{path.name}' must end in one of {', '.join(STILLS + MOVIES + _PAGES[:1])}.")
    if not path.parent.is_dir():
        raise InputError(f"--output: there is no folder {path.parent}. Create it first.")
    if kind not in STILLS and arguments.time is not None:
        what = "page" if kind in _PAGES else "movie"
        raise InputError(f"--time: a {what} shows all times. Leave it out, or write a .png.")
    if kind not in _PAGES and arguments.size is not None:
        raise InputError("--size: is that of a page. Leave it out, or write an .html.")
    if kind in _PAGES and arguments.level is not None:
        raise InputError("--level: a page shows slices, and no surface. Leave it out, or write a .png.")


def execute(arguments: argparse.Namespace) -> int:
    run, names = Run(arguments.run), arguments.species
    path = arguments.output or Path(arguments.run) / "plot.png"
    _check_output(path, arguments)
    positions = dict(_position(run, text) for text in arguments.slice)
    maps = StoredMaps(run).species if maps_path(run.directory).exists() and not names else ()
    if path.suffix.lower() in _PAGES:
        scenes = scenes_of(run, names or [*run.species, *maps], positions)
        thinning = write_page(run, scenes, path, arguments.size or USUAL_MEGABYTES, arguments.fps)
        print(f"Wrote {path} ({path.stat().st_size / 1e6:.2f} MB). {thinning}".rstrip())
        return 0
    if maps and not (arguments.output or positions):
        plot(run, maps).savefig(path.with_name("maps.png"))
        print(f"Wrote {path.with_name('maps.png')}")
    if path.suffix.lower() in STILLS:
        plot(run, names, time=arguments.time, slice=positions, level=arguments.level).savefig(path)
    else:
        save_movie(one_scene(run, names, positions, arguments.level), path, arguments.fps)
    print(f"Wrote {path}")
    return 0
