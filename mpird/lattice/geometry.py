"""The lattice and its rectangular parts.

A config lists axes as x, y, z. Everything here is in array order, (z, y, x) with x last, and has
only the axes that the lattice has.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError

AXES = ("x", "y", "z")


def _corners(axes: list[range]) -> Iterator[tuple[int, ...]]:
    """As `itertools.product`, which would first list every axis in full."""
    if not axes:
        yield ()
    for first in axes[0] if axes else ():
        yield from ((first, *rest) for rest in _corners(axes[1:]))


@dataclass(frozen=True)
class Block:
    """A box of cells, by the global index of its first cell."""

    start: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def slices(self) -> tuple[slice, ...]:
        return tuple(slice(first, first + count) for first, count in zip(self.start, self.shape, strict=True))

    def within(self, outer: "Block") -> tuple[slice, ...]:
        """Where this block lies in an array that holds `outer`."""
        start = tuple(mine - theirs for mine, theirs in zip(self.start, outer.start, strict=True))
        return Block(start, self.shape).slices

    def overlap(self, other: "Block") -> "Block":
        """It may have no cells."""
        start = tuple(map(max, self.start, other.start))
        stops = (min(mine.stop, theirs.stop) for mine, theirs in zip(self.slices, other.slices, strict=True))
        return Block(start, tuple(max(0, stop - first) for first, stop in zip(start, stops, strict=True)))

    def grown(self, cells: int) -> "Block":
        return Block(tuple(first - cells for first in self.start), tuple(count + 2 * cells for count in self.shape))

    def boxes(self, longest: int) -> Iterator["Block"]:
        """The block in nearly equal boxes with no side longer than this."""
        sides = [-(-count // -(-count // longest)) for count in self.shape]
        for corner in _corners([range(part.start, part.stop, n) for part, n in zip(self.slices, sides, strict=True)]):
            yield Block(corner, tuple(sides)).overlap(self)

    def slabs(self, most_cells: int) -> Iterator["Block"]:
        """The block in pieces of at most `most_cells`, in storage order, to bound temporary memory."""
        if not self.cells:
            return
        sizes: list[int] = []
        for count in reversed(self.shape):
            sizes.insert(0, max(1, min(count, most_cells)))
            most_cells //= count
        for offset in _corners([range(0, count, size) for count, size in zip(self.shape, sizes, strict=True)]):
            yield Block(
                tuple(first + shift for first, shift in zip(self.start, offset, strict=True)),
                tuple(min(size, n - shift) for size, n, shift in zip(sizes, self.shape, offset, strict=True)),
            )


@dataclass(frozen=True)
class Lattice:
    """Equal cells, centred at origin + (i + ½) spacing."""

    shape: tuple[int, ...]
    spacing: float
    origin: tuple[float, ...]
    periodic: tuple[bool, ...]
    unequal: tuple[float, ...] = ()
    """The spacing along each axis, where they differ. `spacing` is then the least."""
    symmetry: str | None = None
    """"spherical" or "cylindrical", where x is a radius."""

    @property
    def spacings(self) -> tuple[float, ...]:
        return self.unequal or (self.spacing,) * self.dimension

    @property
    def fineness(self) -> tuple[float, ...]:
        """The least spacing over each axis's."""
        return tuple(self.spacing / own for own in self.spacings)

    def spacing_key(self, factor: float = 1.0) -> float | list[float]:
        """As a config's `lattice.spacing`, for a lattice so many times finer."""
        return [own / factor for own in self.unequal[::-1]] if self.unequal else self.spacing / factor

    @property
    def cell_volume(self) -> float:
        """With a symmetry, that of a cell whose `measure` is 1."""
        around = {None: 1.0, "cylindrical": math.tau * self.spacings[-1], "spherical": 2 * math.tau * self.spacing**2}
        return (math.prod(self.unequal) if self.unequal else self.spacing**self.dimension) * around[self.symmetry]

    def measure(self, places: np.ndarray, is_cell: bool = False) -> np.ndarray:
        """What a symmetry multiplies areas by, at places along x that count cells. Or volumes, for cells there."""
        radii = np.abs(places + self.origin[-1] / self.spacings[-1])
        if self.symmetry == "spherical":
            return radii * radii + is_cell / 12
        return radii if self.symmetry else np.ones_like(radii)

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def axes(self) -> tuple[str, ...]:
        return AXES[: self.dimension][::-1]

    @property
    def whole(self) -> Block:
        return Block((0,) * self.dimension, self.shape)

    def cell_at(self, axis: int, position: float, key: str) -> int:
        low, count = self.origin[axis], self.shape[axis]
        cells = (position - low) / self.spacings[axis]
        if not -1e-9 <= cells <= count + 1e-9:
            name, high = self.axes[axis], low + count * self.spacings[axis]
            raise InputError(f"{key}: {name} = {position:g} is outside the lattice, which spans {low:g} to {high:g}.")
        return min(count - 1, math.floor(cells + 1e-9))

    def centres(self, axis: int, block: Block | None = None) -> np.ndarray:
        """Cell centres along one axis, of the whole lattice or of a block."""
        cells = (block or self.whole).slices[axis]
        return self.origin[axis] + (np.arange(cells.start, cells.stop) + 0.5) * self.spacings[axis]
