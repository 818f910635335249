"""Each cell's share of volume inside a shape, and each face's open share, with the wall taken as flat within a cell.

A cell holds one value. Where a thin wall parts it, the larger piece is kept, so that nothing leaks through.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import Block, Lattice
from mpird.space.shapes.shape import DOUBTFUL, INSIDE, NEARLY, OUTSIDE, Shape

Corner = tuple[int, ...]
_AT_ONCE, _NO_VOLUME = 1 << 15, 1e-9
# Two points this far either side of the middle of a unit interval integrate a cubic exactly.
GAUSS = 12**-0.5


@dataclass(frozen=True)
class Cut:
    """Over a region, whose outermost cells are not to be trusted."""

    volumes: np.ndarray
    faces: list[np.ndarray]
    """For each axis, the face above each cell."""
    is_live: np.ndarray


def below(values: np.ndarray, axis: int) -> np.ndarray:
    """Each cell gets the entry of the one below it."""
    return np.roll(values, 1, axis)


def above(values: np.ndarray, axis: int) -> np.ndarray:
    return np.roll(values, -1, axis)


def cell_corners(flat: np.ndarray, region: Block, lattice: Lattice) -> np.ndarray:
    """As points. Around a periodic axis, a ghost is asked in its own cell's place, and so gets the same bits."""
    cells = np.array(np.unravel_index(flat, region.shape)) + np.array(region.start)[:, None]
    counts = np.array(lattice.shape)[:, None]
    return np.where(np.array(lattice.periodic)[:, None], cells % counts, cells).astype(float)


def _across(corner: Corner, axis: int) -> Corner:
    return (*corner[:axis], 1 - corner[axis], *corner[axis + 1 :])


class Pieces:
    """Of some cells: which corners are kept, and how far each edge stays inside from each of its ends."""

    def __init__(self, shape: Shape, cells: np.ndarray) -> None:
        self.axes, self._shape, self._cells = range(len(cells)), shape, cells
        self.corners = list(itertools.product((0, 1), repeat=len(cells)))
        points = {corner: cells + np.array(corner)[:, None] for corner in self.corners}
        inside = {corner: shape.holds(points[corner]) for corner in self.corners}
        self.reach: dict[tuple[Corner, int], np.ndarray] = {}
        joined = {}
        for axis in self.axes:
            lows = [corner for corner in self.corners if not corner[axis]]
            starts = np.concatenate([points[corner] for corner in lows], axis=1)
            # Up to four cells share an edge, which is searched once.
            places = (starts - starts.min(axis=1, keepdims=True)).astype(int)
            keys = np.ravel_multi_index(tuple(places), places.max(axis=1) + 1)
            _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
            ends = (np.concatenate([inside[_across(one, axis) if far else one] for one in lows]) for far in (0, 1))
            found = shape.stretches(starts[:, firsts], axis, tuple(end[firsts] for end in ends))
            for corner, own in zip(lows, copies.reshape(len(lows), -1), strict=True):
                other = _across(corner, axis)
                self.reach[corner, axis], self.reach[other, axis], joined[corner, other] = (one[own] for one in found)
        labels = {corner: np.full(cells.shape[1], number, np.int8) for number, corner in enumerate(self.corners)}
        for _ in self.corners[1:]:
            for (one, other), is_joined in joined.items():
                least = np.minimum(labels[one], labels[other])
                labels[one], labels[other] = (np.where(is_joined, least, labels[end]) for end in (one, other))
        sizes = np.zeros((len(self.corners), cells.shape[1]))
        for corner in self.corners:
            extent = inside[corner] * (NEARLY + sum(self.reach[corner, axis] for axis in self.axes))
            sizes[labels[corner], np.arange(cells.shape[1])] += extent
        self.kept = {corner: inside[corner] & (labels[corner] == sizes.argmax(axis=0)) for corner in self.corners}

    def face(self, axis: int, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Its open share, and a bit for each of its corners that is kept."""
        corners, others = [one for one in self.corners if one[axis] == side], [n for n in self.axes if n != axis]
        kept = [self.kept[corner] for corner in corners]
        count, bits = np.sum(kept, axis=0), np.sum([own << number for number, own in enumerate(kept)], axis=0)
        area = np.zeros(len(count))
        for corner, own in zip(corners, kept, strict=True):
            reaches = [self.reach[corner, other] for other in others]
            beside = [self.kept[_across(corner, other)] for other in others]
            if len(others) < 2:
                area += own * (reaches[0] if others else 1)
                continue
            # A lone corner has a triangle, two share a trapezium, and a missing one takes a triangle from the whole.
            shared = np.where(beside[0], reaches[1], np.where(beside[1], reaches[0], reaches[0] * reaches[1])) / 2
            missing = (1 - self.reach[_across(corner, others[0]), others[0]]) * (
                1 - self.reach[_across(corner, others[1]), others[1]]
            )
            area += np.where(count < 3, own * shared, ~own * (1 - missing / 2))
        return np.where(count == len(corners), 1.0, area), bits.astype(np.uint8)

    def face_points(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """A rule for integrals over the open part of the face above: offsets from the cell's centre, and weights.

        In 2D that part is a line, with two Gauss points. In 3D it is a polygon, which is cut into triangles about the
        face's middle. Their areas have signs, and the middles of a triangle's sides integrate a quadratic exactly.
        """
        others = [n for n in self.axes if n != axis]
        corner: Corner = tuple(int(n == axis) for n in self.axes)
        outline: list[np.ndarray] = []
        for along in (others * 2)[: 1 if len(others) == 1 else 4]:
            ends = corner, _across(corner, along)
            first, last = (np.array(end, float)[:, None] - 0.5 for end in ends)
            reaches = self.reach[ends[0], along], 1 - self.reach[ends[1], along]
            # The open stretch of this edge. A closed edge repeats the outline's last point.
            shares = np.where(self.kept[ends[0]], 0, reaches[1]), np.where(self.kept[ends[1]], 1, reaches[0])
            is_open = self.kept[ends[0]] | self.kept[ends[1]]
            outline += [np.where(is_open, first + share * (last - first), np.nan) for share in shares]
            corner = ends[1]
        for number in [*range(len(outline))] * 2:
            outline[number] = np.where(np.isnan(outline[number]), outline[number - 1], outline[number])
        starts = np.nan_to_num(np.stack(outline, axis=1))
        starts[axis] = 0.5
        if len(others) == 1:
            shares_along = 0.5 + np.array([[-GAUSS], [GAUSS]])
            return starts[:, :1] + shares_along * (starts[:, 1:] - starts[:, :1]), np.ones(starts.shape[1:])
        stops, middle = np.roll(starts, -1, axis=1), 0.5 * np.eye(3)[axis, :, None, None]
        areas = starts[others[0]] * stops[others[1]] - starts[others[1]] * stops[others[0]]
        points = np.concatenate([starts + stops, starts + middle, stops + middle], axis=1) / 2
        return points, np.tile(areas, (3, 1))

    def volume(self, areas: list[list[np.ndarray]]) -> np.ndarray:
        """By the divergence theorem, about the cell's centre."""
        count, sums = np.zeros(len(areas[0][0])), np.zeros((len(self.axes), len(areas[0][0])))
        for corner, axis in itertools.product(self.corners, self.axes):
            crosses = self.kept[corner] & ~self.kept[_across(corner, axis)]
            count += crosses
            sums += crosses * (np.array(corner)[:, None] - 0.5)
            sums[axis] += crosses * (1 - 2 * corner[axis]) * self.reach[corner, axis]
        middles, (lows, highs) = sums / np.maximum(count, 1), np.swapaxes(areas, 0, 1)
        flat = ((lows + highs) / 2 + (lows - highs) * middles).sum(axis=0) / len(self.axes)
        return np.clip(flat + self._bulge(middles, lows - highs), 0, 1)

    def _bulge(self, middles: np.ndarray, shadows: np.ndarray) -> np.ndarray:
        """The volume between the flat wall and the true one, as under a parabola through the gap at its middle."""
        result, steepest = np.zeros(middles.shape[1]), np.abs(shadows).argmax(axis=0)
        for axis, way in itertools.product(self.axes if len(self.axes) > 1 else (), (-1, 1)):
            own = np.flatnonzero((steepest == axis) & (way * shadows[axis] > 0))
            points = self._cells[:, own] + 0.5 + middles[:, own]
            result[own] = 2 / 3 * np.abs(shadows[axis, own]) * self._shape.wall_beyond(points, axis, way)
        return result


def whole_cells(is_live: np.ndarray) -> Cut:
    return Cut(1.0 * is_live, [1.0 * (is_live & above(is_live, axis)) for axis in range(is_live.ndim)], is_live)


def cut_cells(shape: Shape, region: Block, lattice: Lattice, keeps_slivers: bool) -> Cut:
    """`keeps_slivers` keeps the cells of no volume beside a wall on a face, so that a membrane has two sides."""
    kinds, axes = shape.kinds.copy(), range(lattice.dimension)
    doubtful = np.flatnonzero(kinds == DOUBTFUL)
    for cells in np.array_split(doubtful, 1 + len(doubtful) // _AT_ONCE) if not keeps_slivers else ():
        # Walls along faces, and their corners, come out exact.
        kinds.flat[cells] = shape.judge(
            cell_corners(cells, region, lattice) + NEARLY, np.full(len(axes), 1 - 2 * NEARLY)
        )
    doubtful, cut = np.flatnonzero(kinds == DOUBTFUL), whole_cells(kinds != OUTSIDE)
    shared = [np.full(region.shape, 15, np.uint8) for _ in axes]
    for cells in np.array_split(doubtful, 1 + len(doubtful) // _AT_ONCE) if len(doubtful) else ():
        pieces = Pieces(shape, cell_corners(cells, region, lattice))
        faces = [[pieces.face(axis, side) for side in (0, 1)] for axis in axes]
        cut.volumes.flat[cells] = pieces.volume([[area for area, _ in own] for own in faces])
        for axis, side in itertools.product(axes, (0, 1)):
            (area, bits), places = faces[axis][side], cells - (1 - side) * (kinds.strides[axis] // kinds.itemsize)
            cut.faces[axis].flat[places] = np.minimum(cut.faces[axis].flat[places], area)
            shared[axis].flat[places] &= bits
    is_live = (kinds == INSIDE) | (cut.volumes > _NO_VOLUME)
    for axis, open_share in enumerate(cut.faces):
        open_share *= (shared[axis] != 0) & (keeps_slivers or is_live & above(is_live, axis))
    for axis, open_share in enumerate(cut.faces if keeps_slivers else ()):
        is_live |= (open_share > 0) | below(open_share > 0, axis)
    return Cut(cut.volumes * is_live, cut.faces, is_live)


@dataclass(frozen=True)
class Wall:
    """The pieces of wall in some cells. Lengths count the least spacing."""

    cells: np.ndarray
    """Flat indices."""
    areas: np.ndarray
    """Per volume of a whole cell."""
    depths: np.ndarray
    """From each centre to the wall, and negative where the centre is outside."""
    normals: np.ndarray
    """Outwards, with axes (axis, cell)."""


def wall_of(cut: Cut, lattice: Lattice) -> Wall:
    """It closes each cell's open faces."""
    is_cut = np.zeros(cut.volumes.shape, bool)
    for axis, shares in enumerate(cut.faces):
        is_cut |= (shares < 1) | below(shares < 1, axis)
    cells, fineness = np.flatnonzero(is_cut & cut.is_live), np.array(lattice.fineness)[:, None]
    high = np.array([shares.flat[cells] for shares in cut.faces])
    low = np.array([shares.flat[cells - is_cut.strides[axis]] for axis, shares in enumerate(cut.faces)])
    vectors, volumes = (low - high) * fineness, cut.volumes.flat[cells]
    lengths = np.sqrt((vectors * vectors).sum(axis=0))
    # A whole cell's walls are its closed faces, which in a corner or a channel do not add up as vectors.
    areas = np.where(volumes == 1, ((2 - low - high) * fineness).sum(axis=0), lengths)
    farthest = np.linalg.norm(1 / fineness) / 2
    depths = (lattice.dimension * volumes - (low + high).sum(axis=0) / 2) / np.maximum(areas, _NO_VOLUME)
    return Wall(cells, areas, np.clip(depths, -farthest, farthest), vectors / np.maximum(lengths, _NO_VOLUME))
