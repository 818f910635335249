"""Nodes and the links between them: a rank's part of the lattice, or of a coarser level."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpird.kernels.routines import Bytes, Doubles, Indices, routine
from mpird.parallel.agreement import any_of
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.routes import Route, deliver, grouped
from mpird.parallel.world import Communicator

# The species of a row, and that of a column.
Pair = tuple[int, int]
# Over the block, or one for all its cells.
Values = np.ndarray | float


class Atlas:
    """Names the nodes, and says who owns them.

    A node's key holds the indices of its first cell, each in bits of its own. So keys sort as cells do, and depend on
    no rank. At level l, a node lies within one box of 2^l cells a side, and belongs to the rank with the box's corner.
    """

    def __init__(self, grid: ProcessGrid, communicator: Communicator) -> None:
        self.grid, self.communicator, self.shape = grid, communicator, grid.lattice.shape
        self._widths = [(count - 1).bit_length() for count in self.shape]
        self._shifts = [sum(self._widths[axis + 1 :]) for axis in range(len(self.shape))]

    def keys(self, indices: Sequence[np.ndarray]) -> np.ndarray:
        """Of all the cells that have one of these indices along each axis."""
        return np.asarray(sum(own << shift for own, shift in zip(np.ix_(*indices), self._shifts, strict=True)))

    def boxes(self, keys: np.ndarray, level: int) -> list[np.ndarray]:
        """The indices of the boxes that some nodes lie in."""
        pairs = zip(self._shifts, self._widths, strict=True)
        return [(keys >> shift & (1 << width) - 1) >> level for shift, width in pairs]

    def box_bits(self, level: int) -> int:
        """The bits that the keys in one box have in common."""
        pairs = zip(self._shifts, self._widths, strict=True)
        return sum((1 << width) - 1 >> level << level + shift for shift, width in pairs)

    def owners(self, keys: np.ndarray, level: int) -> np.ndarray:
        return self.grid.owners([own << level for own in self.boxes(keys, level)])

    def route(self, wanted: np.ndarray, level: int, own: np.ndarray, places: np.ndarray | None = None) -> Route:
        return Route(wanted, self.owners(wanted, level), own, self.communicator, places)


@dataclass(frozen=True)
class Network:
    """Each link is listed at both its ends, in an order that does not depend on the ranks."""

    atlas: Atlas
    level: int
    pairs: tuple[Pair, ...]
    """Those for which a link has a weight."""
    keys: np.ndarray
    """Of this rank's nodes, in order."""
    far: np.ndarray
    """Of the other ranks' nodes that its links lead to. They are numbered after its own."""
    starts: np.ndarray
    """Where each node's links begin, and the last one's end."""
    targets: np.ndarray
    ways: np.ndarray
    """Each link's direction: twice the axis, plus 1 if it leads upwards."""
    weights: np.ndarray
    """W_ij, with a row for each link and a column for each pair."""
    returns: np.ndarray
    """W_ji."""
    anchors: np.ndarray
    """For each node and species, the part of its block that walls and holds make."""

    def far_route(self) -> Route:
        return self.atlas.route(self.far, self.level, self.keys)

    def rows(self, nodes: np.ndarray) -> list[np.ndarray]:
        """Some nodes in a form that any rank can read, with keys for their links' targets."""
        counts = np.diff(self.starts)[nodes]
        links = _ranges(self.starts[nodes], counts)
        targets = np.concatenate([self.keys, self.far])[self.targets[links]]
        own = self.keys[nodes], self.anchors[nodes], counts
        return [*own, targets, self.ways[links], self.weights[links], self.returns[links]]

    def with_rows(self, parts: Sequence[list[np.ndarray]]) -> "Network":
        """A network of just these nodes."""
        keys, anchors, counts, *links = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        chosen = _ranges((np.cumsum(counts) - counts)[order], counts[order])
        keys, (targets, ways, weights, returns) = keys[order], (own[chosen] for own in links)
        places = np.searchsorted(keys, targets)
        is_far = np.append(keys, -1)[places] != targets
        far, among_far = np.unique(targets[is_far], return_inverse=True)
        places[is_far] = len(keys) + among_far
        starts = np.concatenate([[0], np.cumsum(counts[order])]).astype(np.int32)
        arrays = ways, weights, returns, anchors[order]
        return Network(self.atlas, self.level, self.pairs, keys, far, starts, places.astype(np.int32), *arrays)

    def in_larger_boxes(self) -> "Network":
        """The same nodes, each on the rank that owns its box at the next level. Collective."""
        atlas, level, rank = self.atlas, self.level + 1, self.atlas.communicator.rank
        # Only the nodes in a block's first layer can belong to a box that begins before it.
        block, is_leaving = atlas.grid.block(rank), np.zeros(len(self.keys), bool)
        for axis in (axis for axis, first in enumerate(block.start) if first % (1 << level)):
            is_leaving |= atlas.boxes(self.keys, level)[axis] << level < block.start[axis]
        if not any_of(atlas.communicator, bool(is_leaving.any())):
            return replace(self, level=level)
        leaving = np.flatnonzero(is_leaving)
        groups = grouped(atlas.owners(self.keys[leaving], level))
        arrived = deliver({owner: self.rows(leaving[own]) for owner, own in groups.items()}, atlas.communicator)
        return replace(self.with_rows([self.rows(np.flatnonzero(~is_leaving)), *arrived.values()]), level=level)


def _ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The ranges that have these first numbers and lengths, one after another."""
    return np.repeat(firsts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


# Given when a routine is compiled.
WAYS = PAIRS = 0


def _list_links(
    count: int,
    neighbours: Indices,
    table: Doubles,
    stride: int,
    starts: Indices,
    targets: Indices,
    ways: Bytes,
    weights: Doubles,
    returns: Doubles,
) -> int:
    """List the links that have any weight in either direction, and return how many they are."""
    link = 0
    for node in range(count):
        for way in range(WAYS):
            other, has_weight = neighbours[way * count + node], 0
            if other < 0 or other == node:
                continue
            for pair in range(PAIRS):
                there = weights[link * PAIRS + pair] = table[(way * PAIRS + pair) * stride + node]
                back = returns[link * PAIRS + pair] = table[((way ^ 1) * PAIRS + pair) * stride + other]
                has_weight |= there != 0 or back != 0
            targets[link], ways[link] = other, way
            link += has_weight
        starts[node + 1] = link
    return link


def empty_links(nodes: int, links: int, pairs: int) -> list[np.ndarray]:
    """Room for a network's arrays from `starts` on. What is never written takes no memory."""
    weights = (np.empty((links + 1, pairs)) for _ in range(2))
    return [np.zeros(nodes + 1, np.int32), np.empty(links + 1, np.int32), np.empty(links + 1, np.int8), *weights]


class Cells:
    """A block's cells as the nodes of level 0, whatever their links weigh. Its methods are collective."""

    def __init__(self, atlas: Atlas) -> None:
        self._atlas, lattice = atlas, atlas.grid.lattice
        self._block = atlas.grid.block(atlas.communicator.rank)
        indices = [np.arange(part.start, part.stop) for part in self._block.slices]
        self.keys = atlas.keys(indices).ravel()
        # By axis and side, the numbers of the nodes in the layer just outside the block, or −1 behind a wall.
        self._layers: dict[tuple[int, int], np.ndarray | int] = {}
        far = [np.zeros(0, np.int64)]
        for axis, side in itertools.product(range(lattice.dimension), (0, 1)):
            beyond, count = indices[axis][-side] + 2 * side - 1, lattice.shape[axis]
            layer = atlas.keys([*indices[:axis], np.array([beyond % count]), *indices[axis + 1 :]]).squeeze(axis)
            if not (lattice.periodic[axis] or 0 <= beyond < count):
                self._layers[axis, side] = -1
            elif len(indices[axis]) == count:
                self._layers[axis, side] = np.searchsorted(self.keys, layer)
            else:
                first = len(self.keys) + sum(map(len, far))
                self._layers[axis, side] = first + np.arange(layer.size).reshape(layer.shape)
                far.append(layer.ravel())
        self._far = np.concatenate(far)
        self._route = atlas.route(self._far, 0, self.keys)

    def _neighbours(self) -> np.ndarray:
        shape = self._block.shape
        neighbours = np.empty((2 * len(shape), *shape), np.int32)
        for (axis, side), layer in self._layers.items():
            own, step = neighbours[2 * axis + side], (2 * side - 1) * math.prod(shape[axis + 1 :])
            own[...] = np.arange(step, len(self.keys) + step, dtype=np.int32).reshape(shape)
            np.moveaxis(own, axis, 0)[-side] = layer
        return neighbours

    def network(self, pairs: Sequence[Pair], links: Sequence[Values], anchors: Sequence[Values]) -> Network:
        """`links` has the weights for each way, and within that for each pair. `anchors` are by species."""
        count, ways = len(self.keys), len(self._layers)
        table = np.empty((len(links), count + len(self._far)))
        for row, weights in zip(table, links, strict=True):
            row[:count].reshape(self._block.shape)[...] = weights
        self._route.fetch(table, table[:, count:])
        starts, *arrays = empty_links(count, count * ways, len(pairs))
        listing = routine(_list_links, WAYS=ways, PAIRS=len(pairs))
        found = listing(count, self._neighbours(), table, table.shape[1], starts, *arrays)
        ties = np.zeros((count, len(anchors)))
        for column, own in zip(ties.T, anchors, strict=True):
            if np.any(own):
                column[...] = np.ravel(own)
        arrays = [*(own[:found] for own in arrays), ties]
        return Network(self._atlas, 0, tuple(pairs), self.keys, self._far, starts, *arrays)
