"""Cutting the lattice into one block for each rank. Pure functions, with axes in array order."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError
from mpird.lattice.geometry import Block, Lattice
from mpird.parallel.balance import even_cuts, most_work

# A cut across x costs more than others: its faces are strided, and its rim is a whole vector thick. In a block
# that outgrows the caches, every row's ends then come from memory at every step.
_ROW_CUT_COST, _ROW_CUT_COST_BEYOND_CACHE, _CELLS_IN_CACHE = 16, 100, 1 << 17
# A 3D block with more cells than this outgrows a core's share of the last cache. Its rim then comes from memory, and
# costs so many times what a halo does.
_CELLS_NEAR_AT_HAND, _RIM_COST = 1 << 19, 3
# A wave keeps a dozen planes or more in cache, so they must be small. It gives up tiles that fit the second cache.
_LARGEST_WAVE_PLANE, _WAVE_COST = 1 << 14, 0.1


@dataclass(frozen=True)
class ProcessGrid:
    lattice: Lattice
    counts: tuple[int, ...]
    talks_to_itself: bool = False
    """A periodic axis that a rank has whole is wrapped by messages, so that one rank can be timed as an inner one."""
    cuts: tuple[tuple[int, ...], ...] = ()
    """Where the blocks along each axis begin, and the last ends, if they are not equal."""

    def _place(self, rank: int) -> list[int]:
        return [int(index) for index in np.unravel_index(rank, self.counts)]

    def block(self, rank: int) -> Block:
        """The first blocks along an axis take one spare cell each, so rank 0's is the largest."""
        if self.cuts:
            ends = [own[index : index + 2] for own, index in zip(self.cuts, self._place(rank), strict=True)]
            return Block(tuple(first for first, _ in ends), tuple(stop - first for first, stop in ends))
        parts = [
            (index, *divmod(cells, count))
            for index, cells, count in zip(self._place(rank), self.lattice.shape, self.counts, strict=True)
        ]
        return Block(
            tuple(index * each + min(index, spare) for index, each, spare in parts),
            tuple(each + (index < spare) for index, each, spare in parts),
        )

    def owners(self, cells: Sequence[np.ndarray]) -> np.ndarray:
        """The ranks that own some cells, which are given as an array of indices for each axis."""
        places = []
        for axis, (indices, count) in enumerate(zip(cells, self.counts, strict=True)):
            each, spare = divmod(self.lattice.shape[axis], count)
            even = np.maximum(indices // (each + 1), (indices - spare) // each)
            places.append(np.searchsorted(self.cuts[axis], indices, "right") - 1 if self.cuts else even)
        return np.ravel_multi_index(places, self.counts)

    @functools.cached_property
    def largest_shape(self) -> tuple[int, ...]:
        """Along each axis by itself."""
        even = (-(-cells // count) for cells, count in zip(self.lattice.shape, self.counts, strict=True))
        return tuple(int(np.diff(own).max()) for own in self.cuts) or tuple(even)

    def _halo_shares(self, halo: int) -> list[float]:
        """For each axis, the most that a block's halo across it can be, as a share of the block."""
        faces = (
            2 if periodic and (count > 1 or self.talks_to_itself) else min(2, count - 1)
            for count, periodic in zip(self.counts, self.lattice.periodic, strict=True)
        )
        return [max(halo, 1) * own / cells for own, cells in zip(faces, self.largest_shape, strict=True)]

    def _cost_in_bands(self, halo: int) -> float:
        *others, across_x = self._halo_shares(halo)
        cells = math.prod(self.largest_shape)
        rim = _RIM_COST if len(others) == 2 and cells > _CELLS_NEAR_AT_HAND else 1
        row_cut = _ROW_CUT_COST if cells <= _CELLS_IN_CACHE else _ROW_CUT_COST_BEYOND_CACHE
        return 1 + 2 * (rim * sum(others) + row_cut * across_x)

    def _cost_as_wave(self, halo: int) -> float:
        """It takes a z that no rank cuts, and even work along it, as all ranks keep pace plane by plane."""
        shape, shares = self.largest_shape, self._halo_shares(halo)
        is_large = len(shape) == 3 and math.prod(shape) > _CELLS_NEAR_AT_HAND and shape[0] >= 32 * halo > 0
        if not is_large or shares[0] or self.cuts or math.prod(shape[1:]) * halo > _LARGEST_WAVE_PLANE:
            return math.inf
        # A face across x is packed a cell at a time.
        return 1 + _WAVE_COST + shares[1] + 4 * shares[2]

    def runs_as_wave(self, halo: int) -> bool:
        """Whether ranks step by `kernels/wave.py`, and not by the bands of `kernels/tiling.py`. All must do alike."""
        return self._cost_as_wave(halo) < self._cost_in_bands(halo)

    def cell_cost(self, halo: int) -> float:
        """An estimate of what a cell costs the slowest rank, over its cost in a block with no neighbours."""
        return min(self._cost_as_wave(halo), self._cost_in_bands(halo))

    def neighbour(self, rank: int, direction: Sequence[int]) -> int | None:
        """The rank in a direction. None across a wall, or along an axis that this rank has whole."""
        place = self._place(rank)
        for axis, move in enumerate(direction):
            place[axis] += move
            wraps = self.lattice.periodic[axis] and (self.counts[axis] > 1 or self.talks_to_itself)
            if not (wraps or 0 <= place[axis] < self.counts[axis]):
                return None
        return int(np.ravel_multi_index(place, self.counts, mode="wrap"))

    def has_neighbour(self, rank: int, axis: int, side: int) -> bool:
        direction = [(2 * side - 1) * (other == axis) for other in range(len(self.counts))]
        return self.neighbour(rank, direction) is not None


def _grids(ranks: int, most: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if len(most) == 1:
        yield from [(ranks,)] * (ranks <= most[0])
        return
    small = [n for n in range(1, math.isqrt(ranks) + 1) if ranks % n == 0]
    for count in sorted({*small, *(ranks // n for n in small)}, reverse=True):
        if count <= most[0]:
            yield from ((count, *rest) for rest in _grids(ranks // count, most[1:]))


def _most_blocks(lattice: Lattice, halo: int) -> list[int]:
    return [max(1, cells // max(halo, 1)) for cells in lattice.shape]


def usable_ranks(lattice: Lattice, halo: int, ranks: int) -> int:
    """The most ranks, up to `ranks`, that leave no block thinner than the halo."""
    most = _most_blocks(lattice, halo)
    return next(count for count in range(min(ranks, math.prod(most)), 0, -1) if any(_grids(count, most)))


def choose_grid(
    lattice: Lattice, halo: int, ranks: int, asked: Sequence[int] | None = None, work: np.ndarray | None = None
) -> ProcessGrid:
    """`asked` is the config's own grid, as x, y, z. `work` is a coarse map of the cost of a cell, if that varies."""
    most = _most_blocks(lattice, halo)
    thin = f"a block thinner than the halo of {max(halo, 1)} cell(s)"
    if asked is not None and math.prod(asked) != ranks:
        raise InputError(
            f"lattice.process_grid: {list(asked)} makes {math.prod(asked)} blocks, but there are {ranks} rank(s). "
            f"Run on {math.prod(asked)}, or remove the key."
        )
    grids = list(_grids(ranks, most))
    if not grids:
        raise InputError(
            f"lattice.shape: cutting {list(lattice.shape[::-1])} for {ranks} ranks leaves {thin}. "
            f"Run on {usable_ranks(lattice, halo, ranks)} rank(s), or enlarge the lattice."
        )
    if asked is not None and tuple(asked[::-1]) not in grids:
        raise InputError(
            f"lattice.process_grid: {list(asked)} leaves {thin}. Use at most {most[::-1]}, or remove the key: "
            f"{ranks} ranks work without it."
        )
    grids = [tuple(asked[::-1])] if asked else grids
    if work is None:
        even = (ProcessGrid(lattice, grid) for grid in grids)
        return min(even, key=lambda grid: math.prod(grid.largest_shape) * grid.cell_cost(halo))
    cut = (ProcessGrid(lattice, grid, cuts=even_cuts(work, lattice.shape, grid, max(halo, 1))) for grid in grids)
    return min(cut, key=lambda grid: most_work(work, grid.cuts) * grid.cell_cost(halo))
