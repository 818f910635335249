"""A surface as a list of cells, for any part of the lattice. It needs no solver, and no bit depends on the part."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import Block, Lattice
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.space.shapes.cutout import SIDES_IN_A_DOMAIN, Cutout
from mpird.space.shapes.cutting import wall_of
from mpird.space.shapes.shape import DOUBTFUL
from mpird.space.shapes.sheets import sheet_of

# A flat surface is placed to within this, and a bent one to within this share of the turn from one cell to the next.
_LEAST_SLACK, _SLACK_A_TURN = 1e-5, 0.25


@dataclass(frozen=True)
class SurfaceCells:
    """Each array has a row for each cell on or beside the surface, in storage order. Lengths are in least spacings."""

    indices: np.ndarray
    """In the whole lattice, with a column for each axis."""
    offsets: np.ndarray
    """From the centre to the surface."""
    normals: np.ndarray
    areas: np.ndarray
    """It is 0 in a cell that the surface does not cut, which has no normal either."""
    slacks: np.ndarray
    """How far the true surface may be from the cell's plane."""

    def __len__(self) -> int:
        return len(self.areas)

    def only(self, chosen: np.ndarray) -> "SurfaceCells":
        return SurfaceCells(*(array[chosen] for array in vars(self).values()))

    @property
    def shown(self) -> "SurfaceCells":
        return self.only(self.areas > 0)

    def are_in(self, block: Block) -> np.ndarray:
        return np.all((self.indices >= block.start) & (self.indices < np.add(block.start, block.shape)), axis=1)

    def within(self, block: Block) -> tuple[np.ndarray, ...]:
        """As an index into the arrays of a block that has them all."""
        return tuple((self.indices - block.start).T)

    def places(self, lattice: Lattice) -> np.ndarray:
        """The positions that the cells' values belong to."""
        return lattice.origin + (self.indices + 0.5) * lattice.spacings + lattice.spacing * self.offsets

    def dense(self, values: np.ndarray, block: Block) -> np.ndarray:
        """Over a block that has them all, with 0 in its other cells."""
        result = np.zeros(block.shape, values.dtype)
        result[self.within(block)] = values
        return result

    def rows_of(self, indices: np.ndarray, lattice: Lattice) -> np.ndarray:
        """The row of each of some cells, or −1. They may lie beyond the lattice, and their last axis is its axes."""
        if not len(self):
            return np.full(indices.shape[:-1], -1)
        own, wanted = flat_indices(self.indices, lattice), flat_indices(indices, lattice)
        rows = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        return np.where(own[rows] == wanted, rows, -1)


def flat_indices(indices: np.ndarray, lattice: Lattice) -> np.ndarray:
    """They wrap round a periodic axis, and are −1 behind a wall."""
    is_real = ((indices >= 0) & (indices < lattice.shape) | lattice.periodic).all(axis=-1)
    return np.where(is_real, np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), lattice.shape, "wrap"), -1)


def steps_within(reach: int, dimension: int) -> np.ndarray:
    """From a cell to each of those in a cube about it."""
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=dimension)))


def joined(parts: Sequence[SurfaceCells], lattice: Lattice) -> tuple[SurfaceCells, np.ndarray]:
    """All their cells, each once, and the rows of the parts end to end that those came from."""
    vectors = np.zeros((0, lattice.dimension))
    none = SurfaceCells(vectors.astype(int), vectors, vectors, np.zeros(0), np.zeros(0))
    whole = SurfaceCells(*map(np.concatenate, zip(*(vars(part).values() for part in (none, *parts)), strict=True)))
    rows = np.unique(flat_indices(whole.indices, lattice), return_index=True)[1]
    return whole.only(rows), rows


def _in_cutout(cutout: Cutout, surface: Surface, part: Block) -> SurfaceCells:
    sheet, lattice, region = sheet_of(cutout, surface), cutout.lattice, cutout.region
    indices = np.array(np.unravel_index(sheet.cells, region.shape)).T + region.start
    areas, turns = sheet.areas.flat[sheet.cells], np.zeros(len(indices))
    normals = np.sign(sheet.offsets.T)
    if not surface.side and len(indices):
        wall = wall_of(cutout.cut(surface.shape, True), lattice)
        normals[areas > 0] = wall.normals.T[np.searchsorted(wall.cells, sheet.cells[areas > 0])]
        normals[areas == 0] = 0
        for step in steps_within(1, lattice.dimension) @ np.cumprod([1, *region.shape[:0:-1]])[::-1]:
            near = np.minimum(np.searchsorted(sheet.cells, sheet.cells + step), len(areas) - 1)
            is_there = (sheet.cells[near] == sheet.cells + step) & (areas[near] > 0)
            turns = np.maximum(turns, is_there * np.sqrt(((normals - normals[near]) ** 2).sum(axis=1)))
    cells = SurfaceCells(indices, sheet.offsets.T, normals, areas, _LEAST_SLACK + _SLACK_A_TURN * np.minimum(turns, 1))
    return cells.only(cells.are_in(part))


def _in_parts(surface: Surface, system: System, lattice: Lattice, parts: Iterable[Block]) -> SurfaceCells:
    found = []
    for part in parts:
        if surface.side:
            axis, start, shape = lattice.axes.index(surface.side[0]), [0] * lattice.dimension, list(lattice.shape)
            start[axis], shape[axis] = surface.side[1] * (shape[axis] - 1), 1
            part = part.overlap(Block(tuple(start), tuple(shape)))
        if not part.cells:
            continue
        cutout = Cutout(part, system, lattice, 1)
        if surface.shape is None or (cutout.shape(surface.shape).kinds == DOUBTFUL).any():
            found.append(_in_cutout(cutout, surface, part))
    return joined(found, lattice)[0]


def cells_in(block: Block, surface: Surface, system: System, lattice: Lattice) -> SurfaceCells:
    return _in_parts(surface, system, lattice, block.boxes(SIDES_IN_A_DOMAIN[lattice.dimension]) if block.cells else ())


def cells_near(
    indices: np.ndarray, reach: int, block: Block, surface: Surface, system: System, lattice: Lattice
) -> SurfaceCells:
    """Those of a block that have, along each axis, one of some cells within `reach`. So a few probes cost little."""
    steps, parts = np.arange(-reach, reach + 1)[:, None], []
    along = [
        np.unique((np.unique(own) + steps) % count if wraps else np.unique(own) + steps)
        for own, count, wraps in zip(indices.T, lattice.shape, lattice.periodic, strict=True)
    ]
    for box in block.boxes(SIDES_IN_A_DOMAIN[lattice.dimension]):
        inside = [own[(own >= part.start) & (own < part.stop)] for own, part in zip(along, box.slices, strict=True)]
        if all(map(len, inside)):
            parts.append(Block(tuple(int(own[0]) for own in inside), tuple(int(np.ptp(own)) + 1 for own in inside)))
    cells = _in_parts(surface, system, lattice, parts)
    return cells.only(np.all([np.isin(*pair) for pair in zip(cells.indices.T, along, strict=True)], axis=0))
