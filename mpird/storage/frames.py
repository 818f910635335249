"""Frames: the solution at one time, or the part of it that the config asks for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress
from pathlib import Path

import h5py
import numpy as np

from mpird.errors import InputError
from mpird.lattice.geometry import Block, Lattice
from mpird.methods.plan import Plan
from mpird.parallel.world import Communicator
from mpird.storage.collective import Arrays, write_file

MOST_FRAMES = 10**6


def frame_path(directory: Path, number: int) -> Path:
    return directory / "frames" / f"{number:06d}.h5"


def maps_path(directory: Path) -> Path:
    """It has the form of a frame."""
    return directory / "maps.h5"


def frame_paths(directory: Path) -> list[Path]:
    return sorted((directory / "frames").glob("[0-9]" * 6 + ".h5"))


@dataclass(frozen=True)
class Selection:
    """The species, and the cells along each axis, that frames hold."""

    lattice: Lattice
    species: tuple[str, ...]
    cells: tuple[range, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.cells))

    def centres(self, axis: int) -> np.ndarray:
        cells = self.cells[axis]
        return (
            self.lattice.origin[axis]
            + (np.arange(cells.start, cells.stop, cells.step) + 0.5) * self.lattice.spacings[axis]
        )

    def of_block(self, block: Block) -> tuple[Block, tuple[slice, ...]]:
        """A block's part of the frame, and where that lies in the block's arrays."""
        starts, counts, local = [], [], []
        for cells, own in zip(self.cells, block.slices, strict=True):
            first, stop = (len(range(cells.start, min(edge, cells.stop), cells.step)) for edge in (own.start, own.stop))
            begin = cells[first] - own.start if first < stop else 0
            starts.append(first)
            counts.append(stop - first)
            local.append(slice(begin, begin + (stop - first) * cells.step, cells.step))
        return Block(tuple(starts), tuple(counts)), tuple(local)


def select(plan: Plan) -> Selection:
    output, lattice, scope = plan.config.output, plan.lattice, plan.system.scope
    if output.species == []:
        raise InputError("output.species: is empty. Name at least one, or remove the key.")
    species = [scope.species_named(name, "output.species") for name in output.species or scope.species]
    cells = [range(0, count, output.stride) for count in lattice.shape]
    for name, given in output.slice.model_dump(exclude_none=True).items() if output.slice else ():
        key = f"output.slice.{name}"
        if name not in lattice.axes:
            raise InputError(f"{key}: the lattice has no {name} axis. Remove the key.")
        axis = lattice.axes.index(name)
        cell = lattice.cell_at(axis, scope.number(given, key), key)
        cells[axis] = range(cell, cell + 1)
    return Selection(lattice, tuple(dict.fromkeys(species)), tuple(cells))


def write_frame(
    path: Path,
    selection: Selection,
    block: Block,
    fields: Mapping[str, np.ndarray],
    shown: Callable[[str], np.ndarray | None],
    time: float,
    attributes: Mapping[str, object],
    communicator: Communicator,
) -> None:
    part, local = selection.of_block(block)
    values = {name: fields[name][local] for name in selection.species}

    def describe(file: h5py.File) -> None:
        file.attrs.update(attributes)
        file.attrs["periodic"] = "".join(sorted(compress(selection.lattice.axes, selection.lattice.periodic)))
        file["time"] = time
        for axis, name in enumerate(selection.lattice.axes):
            file[name] = selection.centres(axis)
            file[name].make_scale(name)
            for species in selection.species:
                file[species].dims[axis].attach_scale(file[name])

    write_file(
        path,
        Arrays(
            selection.shape, part, values, {name: cells[local] for name in values if (cells := shown(name)) is not None}
        ),
        describe,
        communicator,
    )
