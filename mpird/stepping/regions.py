"""Means over regions, with the same bits on any process grid."""

import itertools
from collections.abc import Iterator

import numpy as np

from mpird.errors import InputError
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, largest_parts, replace, symbol
from mpird.expressions.intervals import enclose
from mpird.inputs.fit_to_lattice import check_fit
from mpird.lattice.geometry import Block, Lattice
from mpird.model.sampling import sample
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.parallel.agreement import any_of, largest_of, together
from mpird.parallel.world import Communicator
from mpird.stepping.surfaces.cells import cells_in
from mpird.stepping.surfaces.shares import shares_in
from mpird.stepping.totals import exact_sum

# Along each axis of a cell that the region's edge cuts, by the lattice's dimension.
_POINTS = {1: 256, 2: 16, 3: 6}
# No piece of surface is larger than all its cell's faces, and a power of 2 scales exactly.
_MOST_AREA = 8

Home = Node | Surface | None


def home_of(name: str, system: System) -> Home:
    """Where a species lives: on a surface, where a condition holds, or everywhere."""
    return system.surfaces.get(name) or system.inside_of(name)


def shares_of(region: Node, system: System, lattice: Lattice, block: Block) -> Iterator[tuple[Block, np.ndarray]]:
    """The volume of each cell that lies in the region. Counting whole cells would make a mean of first order only."""
    axes = [*map(symbol, lattice.axes)]
    # Files, masks and cell indices are the same throughout a cell.
    parts = [part for part in largest_parts([region], lambda node: node not in axes) if part.operation != "constant"]
    names = [f"part {number}" for number in range(len(parts))]
    (within,) = replace([region], {part: symbol(name) for part, name in zip(parts, names, strict=True)})
    count = _POINTS[lattice.dimension]
    # The golden ratio staggers the rows of points, so that an edge along an axis does not meet a whole row at once.
    ticks = np.array(list(itertools.product(range(count), repeat=lattice.dimension)), float).T
    offsets = (ticks + (0.5 + 0.618034 * (ticks.sum(axis=0) - ticks)) % 1) / count - 0.5
    for slab, values in sample([*axes, *parts], system, lattice, block):
        known = dict(zip((*lattice.axes, *names), (value.ravel() for value in values), strict=True))
        reach = dict.fromkeys(names, 0.0) | {
            axis: 0.4999 * own for axis, own in zip(lattice.axes, lattice.spacings, strict=True)
        }
        ((low, high),) = enclose([within], {name: (v - reach[name], v + reach[name]) for name, v in known.items()})
        shares, cut = np.zeros(slab.cells) + low, np.flatnonzero(np.broadcast_to(low != high, slab.cells))
        for cells in np.array_split(cut, 1 + len(cut) // 1024) if len(cut) else ():
            points = {name: column[cells, None] for name, column in known.items()}
            for axis, spacing, own in zip(lattice.axes, lattice.spacings, offsets, strict=True):
                points[axis] = points[axis] + spacing * own
            shares[cells] = np.broadcast_to(evaluate([within], points)[0], (len(cells), offsets.shape[1])).mean(axis=1)
        yield (
            slab,
            shares.reshape(slab.shape) * lattice.measure(np.arange(slab.start[-1], slab.slices[-1].stop) + 0.5, True),
        )


class Region:
    """One rank's part of a region. Only what lies `inside` counts, as where a species lives. A surface's is by area."""

    def __init__(self, region: Node, key: str, system: System, lattice: Lattice, block: Block, inside: Home) -> None:
        if raster := system.scope.rasters.get(key):
            check_fit(raster, lattice, key)
        cells, weights = [], []
        if isinstance(inside, Surface):
            pieces = cells_in(block, inside, system, lattice).shown
            areas = pieces.areas * shares_in(region, pieces, system, lattice, block)
            cells, weights = [pieces.indices[areas != 0] - block.start], [areas[areas != 0] / _MOST_AREA]
        else:
            for slab, shares in shares_of(region if inside is None else region * inside, system, lattice, block):
                cells.append(np.argwhere(shares) + np.subtract(slab.start, block.start))
                weights.append(shares[shares != 0])
        self.cells = tuple(np.concatenate(cells).T)
        """As an index into the block."""
        self._heaviest = float(lattice.measure(np.array([lattice.shape[-1]], float), is_cell=True)[0])
        self._key, self._weights, self._size = key, np.concatenate(weights), 0.0
        self._is_on_surface = isinstance(inside, Surface)

    def is_empty(self, communicator: Communicator) -> bool:
        """Collective."""
        return not any_of(communicator, bool(len(self._weights)))

    def size(self, communicator: Communicator) -> float:
        """In cells. Collective, and it refuses a region that is empty."""
        self._size = self._size or exact_sum(self._weights, self._heaviest, communicator)
        if not self._size:
            raise InputError(
                f"{self._key}: holds no part of any cell. Check it against the lattice, its mask and its domain."
                if not self._is_on_surface
                else f"{self._key}: holds no part of the surface. Let it reach across the surface."
            )
        return self._size

    def mean(self, values: np.ndarray, communicator: Communicator, live: np.ndarray | None = None) -> float:
        """Of values at `cells`, less any that are not `live`. NaN if that leaves none. Collective."""
        weights = self._weights if live is None else self._weights * (live[self.cells] != 0)
        values = np.where(weights != 0, values, 0)
        (bound,) = largest_of(communicator, np.array([np.abs(values).max(initial=0)], float))
        size = self.size(communicator) if live is None else exact_sum(weights, self._heaviest, communicator)
        if not (size and bound < np.inf):
            return np.nan
        return exact_sum(weights * values, bound * self._heaviest, communicator) / size


def regions_by_home(
    region: Node, key: str, system: System, lattice: Lattice, block: Block, communicator: Communicator
) -> dict[Home, Region]:
    """For each place where species live. Collective, and it refuses a region that meets none of them."""
    regions = {}
    for home in dict.fromkeys(home_of(name, system) for name in system.names):
        with together(communicator):
            regions[home] = Region(region, key, system, lattice, block, home)
    if all(own.is_empty(communicator) for own in regions.values()):
        next(iter(regions.values())).size(communicator)
    return regions
