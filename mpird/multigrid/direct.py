"""Solving on the coarsest level, which is small enough for every rank to hold and factorise.

Its nodes are ordered across its longest axis, which makes the matrix banded. The elimination is written out here, as
a library's would round differently on other processors and threads.
"""

import operator
from collections.abc import Sequence

import numpy as np

from mpird.kernels.routines import Doubles, Longs, routine
from mpird.multigrid.network import Network, Pair
from mpird.parallel.agreement import sum_of

# The most products that a factorisation may take, and the most entries in its band.
_MOST_PRODUCTS, _MOST_ENTRIES = 2e6, 1 << 19
# Given when a routine is compiled.
SPECIES = 0


def is_small(shape: Sequence[int], periodic: Sequence[bool], level: int, unknowns: int) -> bool:
    """Whether a level with so many unknowns should be solved directly."""
    longest = max((count - 1 >> level) + 1 >> wraps for count, wraps in zip(shape, periodic, strict=True))
    reach = unknowns / max(longest, 1)
    return unknowns * reach * reach <= _MOST_PRODUCTS and unknowns * (2 * reach + 1) <= _MOST_ENTRIES


def _factorise(count: int, reach: int, band: Doubles, links: Doubles, sums: Doubles) -> None:
    """Find L and U, with U's diagonal inverted. The entry in row r and column c lies at (2 r + 1) × reach + c.

    `links` has the entries between nodes. `sums` has each row's sum over each species' columns, which is its block. A
    node's own entries are found from these when its turn comes, as Grassmann, Taksar and Heyman do. Otherwise a small
    block would be lost in the links' rounding, and with it the totals that a long step must keep.
    """
    for place in range(count * (2 * reach + 1)):
        band[place] = links[place]
    for pivot in range(count):
        top, stop = (2 * pivot + 1) * reach, min(count, pivot + reach + 1)
        for row in range(pivot, pivot + SPECIES * (pivot % SPECIES == 0)):
            own = (2 * row + 1) * reach
            for species in range(SPECIES):
                entry = sums[row * SPECIES + species]
                for column in range(pivot + SPECIES + species, min(count, row + reach + 1), SPECIES):
                    entry -= band[own + column]
                band[own + pivot + species] = entry
        # A species that is absent from a node has a row of zeros.
        inverse = band[top + pivot] = 1 / band[top + pivot] if band[top + pivot] != 0 else 0.0
        for row in range(pivot + 1, stop):
            own = (2 * row + 1) * reach
            factor = band[own + pivot] = band[own + pivot] * inverse
            if factor != 0:
                for column in range(pivot + 1, stop):
                    band[own + column] -= factor * band[top + column]
                for species in range(SPECIES):
                    sums[row * SPECIES + species] -= factor * sums[pivot * SPECIES + species]


def _substitute(count: int, reach: int, band: Doubles, order: Longs, work: Doubles, values: Doubles) -> None:
    """Replace a right-hand side by the solution. The last value is carried along, as the next must wait for it."""
    last = 0.0
    for row in range(count):
        own, value = (2 * row + 1) * reach, values[order[row]]
        for column in range(max(0, row - reach), row - 1):
            value -= band[own + column] * work[column]
        last = work[row] = value - band[own + row - 1] * last
    last = 0.0
    for row in range(count - 1, -1, -1):
        own, value = (2 * row + 1) * reach, work[row]
        for column in range(min(count - 1, row + reach), row + 1, -1):
            value -= band[own + column] * work[column]
        last = work[row] = values[order[row]] = (value - band[own + row + 1] * last) * band[own + row]


def _positions(network: Network) -> np.ndarray:
    """Each node's place in the band. A periodic axis is folded in two, which brings its ends together."""
    atlas, axes = network.atlas, list[tuple[int, np.ndarray]]()
    boxes = atlas.boxes(network.keys, network.level)
    for own, cells, wraps in zip(boxes, atlas.shape, atlas.grid.lattice.periodic, strict=True):
        count = (cells - 1 >> network.level) + 1
        axes.insert(0, (count >> wraps, np.minimum(2 * own, 2 * (count - own) - 1) if wraps else own))
    order = np.lexsort([own for _, own in sorted(axes, key=operator.itemgetter(0))])
    return np.argsort(order)


class Direct:
    """Every method is collective. Arrays have a row for each species or pair, and a column for each own node."""

    def __init__(self, network: Network, species: int, block_pairs: Sequence[Pair]) -> None:
        self._communicator, whole = network.atlas.communicator, network
        self._own: np.ndarray | slice = slice(None)
        if self._communicator.size > 1:
            whole = network.with_rows(self._communicator.allreduce([network.rows(np.arange(len(network.keys)))]))
            self._own = np.searchsorted(whole.keys, network.keys)
        nodes, positions = len(whole.keys), _positions(whole) * species
        here, there = np.repeat(positions, np.diff(whole.starts)), positions[whole.targets]
        count, reach = nodes * species, max(1, int(np.abs(here - there).max(initial=0))) + species - 1

        links = np.zeros(count * (2 * reach + 1))
        for (row, column), weights in zip(whole.pairs, whole.weights.T, strict=True):
            np.add.at(links, (2 * (here + row) + 1) * reach + there + column, -weights)
        self._in_sums = np.array([(positions + row) * species + column for row, column in block_pairs], np.int64)
        order = np.argsort(np.add.outer(np.arange(species), positions), axis=None)
        band, self._sums = np.empty_like(links), np.zeros(count * species)
        self._blocks, self._values = np.zeros(self._in_sums.shape), np.zeros((species, nodes))
        self._factorise = routine(_factorise, SPECIES=species).bound(count, reach, band, links, self._sums)
        self._substitute = routine(_substitute).bound(count, reach, band, order, np.empty(count), self._values)

    def _gather(self, own: np.ndarray, whole: np.ndarray) -> None:
        if self._communicator.size > 1:
            whole.fill(0)
        whole[:, self._own] = own
        sum_of(self._communicator, whole)

    def set_blocks(self, blocks: np.ndarray) -> None:
        self._gather(blocks, self._blocks)
        self._sums.fill(0)
        self._sums[self._in_sums] = self._blocks
        self._factorise()

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution, valid until the next call."""
        self._gather(right, self._values)
        self._substitute()
        return self._values[:, self._own]
