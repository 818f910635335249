"""Drawing a stored run from Python, and choosing what to draw for the command too."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpird.errors import InputError, suggest
from mpird.storage import views
from mpird.storage.reader import Run, StoredMaps, surface_given
from mpird.studies.calling import called_from_python
from mpird.studies.plotting.pictures import Scene, draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    run: Run | str | os.PathLike[str],
    species: str | Sequence[str] | None = None,
    *,
    time: float | None = None,
    slice: Mapping[str, float] | None = None,
    level: float | None = None,
) -> "Figure":
    """Draw a frame of a run or of a run directory, as `mpird plot` does, and return the matplotlib figure.

    `species` names one or several species or maps, and is by default all species. The frame is the one nearest `time`,
    or else the last. `slice` cuts axes at positions, as in {"z": 10}. `level` is the value on the surface in 3D.

    The figure shows itself in a notebook. It does not belong to pyplot, whose backend and figures stay as they are.
    """
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(f"plot: takes a run or its directory, not a {type(run).__name__}. `mpird.run` makes one.")
    names = [species] if isinstance(species, str) else species
    with called_from_python():
        scene = one_scene(run if isinstance(run, Run) else Run(run), names, slice or {}, level)
        return draw(scene, views.frame_at(scene.run, None if time is None else _number(time, "--time")))


def _number(given: Any, option: str) -> float:
    if not (isinstance(given, numbers.Real) and math.isfinite(given)):
        raise InputError(f"{option}: must be a number, not {given!r}.")
    return float(given)


def _cuts(run: Run, positions: Mapping[str, float]) -> dict[str, int]:
    if not isinstance(positions, Mapping):
        raise InputError('slice: is a dict of axes and positions, such as {"z": 10}.')
    for axis in positions.keys() - run.coordinates.keys():
        raise InputError(f"--slice: the run has no axis '{axis}'. Choose from: {', '.join(run.coordinates)}.")
    return {
        axis: views.nearest(run.coordinates[axis], _number(position, "--slice"), "--slice")
        for axis, position in positions.items()
    }


def scenes_of(
    run: Run, names: Sequence[str] | None, positions: Mapping[str, float], level: float | None = None
) -> list[Scene]:
    """One scene for the species among some names, and one for the maps, which have other cells and no frames."""
    known = (*run.species, *run.config.get("maps", ()))
    for name in (name for name in names or () if name not in known):
        raise InputError(f"--species: the frames hold no '{name}'. {suggest(str(name), known)}")
    chosen, level = list(dict.fromkeys(names or run.species)), None if level is None else _number(level, "--level")
    if level is not None and all(surface_given(run, name) is not None for name in chosen):
        raise InputError(f"--level: {chosen[0]} lives on a surface, which is drawn whole. Leave it out.")
    species, maps = (
        [name for name in chosen if name in run.species],
        [name for name in chosen if name not in run.species],
    )
    groups = [*([(run, species)] if species else []), *([(StoredMaps(run), maps)] if maps else [])]
    return [Scene(stored, own, _cuts(stored, positions), level) for stored, own in groups]


def one_scene(run: Run, names: Sequence[str] | None, positions: Mapping[str, float], level: float | None) -> Scene:
    scene, *others = scenes_of(run, names, positions, level)
    if others:
        raise InputError("--species: a picture shows either species or maps. Draw them apart, or write a .html page.")
    return scene
