"""Looking up species, times and positions in a stored run, with messages for the command line."""

from collections.abc import Sequence

import numpy as np

from mpird.errors import InputError, suggest
from mpird.storage.reader import Run


def species_of(run: Run, names: Sequence[str] | None) -> list[str]:
    for name in names or ():
        if name not in run.species:
            raise InputError(f"--species: the frames hold no '{name}'. {suggest(name, run.species)}")
    return list(names or run.species)


def long_axes(run: Run) -> dict[str, np.ndarray]:
    """The axes with more than one cell, in array order. A slice of a 3D run is then a 2D one."""
    return {name: centres for name, centres in run.coordinates.items() if len(centres) > 1}


def read(run: Run, species: str, frames: int | slice, **parts: int | slice) -> np.ndarray:
    """Values with only the `long_axes`, each cut as `parts` says."""
    index = [parts.get(name, slice(None) if len(centres) > 1 else 0) for name, centres in run.coordinates.items()]
    return np.asarray(run[species][(frames, *index)], dtype=float)


def nearest(values: np.ndarray, wanted: float, option: str) -> int:
    slack = np.diff(values).max(initial=0) + 1e-9 * abs(wanted)
    if not values[0] - slack <= wanted <= values[-1] + slack:
        raise InputError(f"{option}: {wanted:g} is outside the run, which spans {values[0]:g} to {values[-1]:g}.")
    return int(np.argmin(np.abs(values - wanted)))


def frame_at(run: Run, time: float | None) -> int:
    return len(run.times) - 1 if time is None else nearest(run.times, time, "--time")


def point_in(run: Run, given: Sequence[float] | None) -> np.ndarray:
    """A position given as x, y, z, in array order. By default, the middle."""
    axes = long_axes(run)
    if given is None:
        return np.array([(centres[0] + centres[-1]) / 2 for centres in axes.values()])
    if len(given) != len(axes):
        raise InputError(f"--at: needs {len(axes)} coordinate(s), {' '.join(reversed(axes))}, not {len(given)}.")
    for centres, value in zip(axes.values(), reversed(given), strict=True):
        nearest(centres, value, "--at")
    return np.array(given[::-1], dtype=float)
