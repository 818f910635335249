"""The order in which a block's cells are updated. Pure geometry: any tiling gives the same bits.

Memory is slower than arithmetic, so a round advances `depth` levels tile by tile, while a tile is in
cache. A side is open if its ghosts come from cells that are not at hand: from another rank, or from the
far end of a periodic axis that is cut into tiles. The interior draws back from open sides by the
stencil's reach at each level, and so needs no message. The rim that it leaves is filled in the same
way, by bands of 1, 2, 4, … levels (with threads, of one). Each level has one exchange, which overlaps
the interior or a band, and only the outermost cells wait for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpird.kernels.machine import Caches
from mpird.kernels.records import COMPUTE, MEET, MIRROR, NEIGHBOUR, RECEIVE, SEND, SWEEP, WRAP
from mpird.lattice.ghosts import cell_behind

WHOLE = 1 << 50
Box = tuple[np.ndarray, np.ndarray]
# One table of sweeps for each thread. The tables of a phase can run at the same time.
Phase = list[Sequence[tuple]]
# Sweeps and fits make many solvers of one shape, and a round's tables take milliseconds to work out.
_KNOWN_ROUNDS: dict[tuple, list[np.ndarray]] = {}
_MOST_KNOWN_ROUNDS = 256


@dataclass(frozen=True)
class Pieces:
    """How `wave.py` cuts a block. All ranks must agree on it."""

    planes: int
    depth: int


@dataclass(frozen=True)
class Tiling:
    depth: int
    tile: tuple[int, ...]
    """In cells, (z, y, x)."""
    grain: int = 1 << 13
    """The fewest cell updates that are worth waking a thread for."""
    pieces: Pieces | None = None
    """With these, a `Wave` takes the place of the rounds below."""


@dataclass(frozen=True)
class Geometry:
    size: tuple[int, ...]
    halo: tuple[int, ...]
    width: int
    faces: tuple[tuple[int, int], ...]

    @property
    def unit(self) -> np.ndarray:
        """Boxes count whole vectors along x."""
        return np.array([1, 1, self.width])

    @property
    def extent(self) -> np.ndarray:
        return -(-np.array(self.size) // self.unit)

    @property
    def reach(self) -> np.ndarray:
        return -(-np.array(self.halo) // self.unit)

    def row_ends(self) -> np.ndarray:
        """Each ghost along x with the cell that it copies. Empty if a wall there has a formula."""
        size, halo, faces = self.size[2], self.halo[2], self.faces[2]
        are_plain = set(faces) <= {NEIGHBOUR, MIRROR, WRAP}
        sides = zip((range(-halo, 0), range(size, size + halo)), faces, strict=True)
        ghosts = [ghost for side, face in sides if are_plain and face != NEIGHBOUR for ghost in side]
        return np.array([(ghost, cell_behind(ghost, size, WRAP in faces)) for ghost in ghosts], np.int64)


def choose_tiling(geometry: Geometry, cell_bytes: int, caches: Caches) -> Tiling:
    """The depth and the tile that keep a round's working set in cache. `cell_bytes` counts all arrays of a step.

    A tile leans back by one radius at each level, so the rows in use span about (depth + 2) × radius along the slowest
    axis. The other sides are as long as the cache then has room for. A block that fits in the second cache needs no
    tiles.
    """
    planes, rows, columns = geometry.size
    radius = max(geometry.halo)
    if planes * rows * columns * cell_bytes <= caches.second * 5 // 8:
        return Tiling(1, (WHOLE,) * 3)
    if not radius or rows * planes == 1:
        return Tiling(32, (1, 1, caches.first // 2 // cell_bytes))
    # Long rows matter more than staying in the second cache, as the prefetcher then hides the third.
    if planes == 1:
        depth = 32 if radius == 1 else 16 if radius <= 4 else 4
        width = _even_cut(columns, (caches.second + caches.third // 4) // cell_bytes // ((depth + 2) * radius + 4))
        height = caches.second // 4 // cell_bytes // min(width, columns)
        return Tiling(depth, (WHOLE, max(4, min(32, height)), width))
    depth = 16 if radius == 1 else 4 if radius <= 4 else 1
    sides = zip(geometry.faces, geometry.size, strict=True)
    rim = radius * sum(faces.count(NEIGHBOUR) / size for faces, size in sides)
    if rim and planes * rows * columns * cell_bytes <= caches.third * 5 // 8:
        # Nothing comes from memory, and thin bands are slower than whole levels. So they get a sixth of the work.
        depth = max(1, min(depth, int(1 / (4 * rim))))
    width = _even_cut(columns, caches.first // 64)
    # A large third cache is no reason for taller tiles: a box should stay in the second from one level to the next.
    room = caches.second + min(caches.third // 2, 2 * radius * caches.second)
    height = room // cell_bytes // min(width, columns) // ((depth + 2) * radius + 2)
    # Even sizes, as kernels take up to two planes and two rows at once.
    return Tiling(depth, (2, (_even_cut(rows, max(12, height)) + 1) // 2 * 2, width))


def _even_cut(count: int, most: int) -> int:
    """A tile size near `most`, or the whole axis if that is not much more."""
    return WHOLE if count <= 1.25 * most else -(-count // -(-count // max(most, 1)))


def sweep_of(box: Box, tile: np.ndarray, level: int, levels: int = 1, slopes: Box | None = None) -> tuple:
    flat = np.zeros(3, int)
    return (COMPUTE, level, levels, *box, *(slopes or (flat, flat)), tile)


def action_of(action: int, level: int, first: int = 0, planes: int = 0) -> tuple:
    """The exchange of a piece has its `first` plane and its count of `planes`. That of a whole halo has neither."""
    return (action, level, planes, np.array([first, 0, 0]), *np.zeros((4, 3), int))


def _with(values: np.ndarray, axis: int, value: int) -> np.ndarray:
    changed = values.copy()
    changed[axis] = value
    return changed


def _shell(outer: Box, inner: Box) -> list[Box]:
    """`outer` less `inner`, as slabs that are as long as possible along x."""
    low, high = outer
    slabs = []
    for axis in range(3):
        first = min(max(inner[0][axis], low[axis]), high[axis])
        stop = max(min(inner[1][axis], high[axis]), first)
        slabs += [(low, _with(high, axis, first)), (_with(low, axis, stop), high)]
        low, high = _with(low, axis, first), _with(high, axis, stop)
    return [slab for slab in slabs if np.all(slab[0] < slab[1])]


def _phase(tables: Sequence[Sequence[tuple]]) -> list[Phase]:
    filled = [table for table in tables if table]
    return [filled] if filled else []


class Schedule:
    windows: frozenset[int] = frozenset()
    """As a `Wave`'s. Here the halo is never sent in pieces."""

    def __init__(self, geometry: Geometry, tiling: Tiling, threads: int) -> None:
        self.geometry, self.grain, self._tiling = geometry, tiling.grain, tiling
        extent, reach = geometry.extent, geometry.reach
        # An axis thinner than the halo must have its ghosts filled by one box.
        self.cuttable = np.array(geometry.size) >= 2 * np.maximum(geometry.halo, 1)
        tile = np.maximum(1, np.array(tiling.tile) // geometry.unit)
        self.tile = np.where(self.cuttable & (tile < extent), tile, WHOLE)
        # Threads take slabs of the slowest axis that is long enough.
        lengths = extent * self.cuttable // np.maximum(reach, 1)
        self.axis = next((axis for axis in range(3) if lengths[axis] >= 16 * threads), int(np.argmax(lengths)))
        depth = max(tiling.depth, 16) if threads > 1 and tiling.depth == 1 else tiling.depth
        worth = int(np.prod(geometry.size)) * depth // tiling.grain
        self.threads = int(max(1, min(threads, worth, lengths[self.axis] // 4)))
        is_cut = (self.tile < WHOLE) | ((np.arange(3) == self.axis) & (self.threads > 1))
        faces = np.array(geometry.faces).T
        self.open = ((faces == NEIGHBOUR) | ((faces == WRAP) & is_cut)) & (reach > 0)
        self.depth = depth if self.threads > 1 else tiling.depth
        for axis in np.flatnonzero(self.open.any(axis=0)):
            self.depth = min(self.depth, max(1, int(extent[axis] // reach[axis]) // 4))
        if self.threads > 1 and reach[self.axis]:
            self.depth = min(self.depth, max(1, int(lengths[self.axis]) // self.threads // 4))
        self._live: Box = np.zeros(3, int), extent
        self._has_neighbours = bool(((faces == NEIGHBOUR) & (reach > 0)).any())

    def keep_to(self, low: np.ndarray, high: np.ndarray) -> None:
        """The rest is empty. So threads share this box evenly, and no tiles are laid far outside it."""
        self._live = low, high

    def _trimmed(self, table: np.ndarray) -> np.ndarray:
        """A side of a sweep that stays in empty space is drawn in."""
        is_box = table["action"][:, None] == COMPUTE
        for side, limit, sign in (("low", self._live[0], 1), ("high", self._live[1], -1)):
            ends, slopes = table[side], table[f"{side}_slope"]
            last = ends + slopes * (table["levels"][:, None] - 1)
            is_outside = is_box & (sign * (limit - ends) > 0) & (sign * (limit - last) > 0)
            table[side], table[f"{side}_slope"] = np.where(is_outside, limit, ends), slopes * ~is_outside
        return table

    def _interior(self, level: int) -> Box:
        """The cells that can be brought through a level of the round, counted from 0, with no ghost of an open side."""
        geometry = self.geometry
        # The last vector may be only partly filled.
        clear = np.maximum(np.array(geometry.size) - geometry.halo, 0) // geometry.unit
        low = self.open[0] * (level + 1) * geometry.reach
        return low, np.where(self.open[1], clear - level * geometry.reach, geometry.extent)

    def _trapezoids(self, depth: int) -> list[Phase]:
        """Each thread's slab narrows level by level. The wedges between slabs follow."""
        (low, high), reach, axis = self._interior(0), self.geometry.reach, self.axis
        rising, falling = self.open[0] * reach, -(self.open[1] * reach)
        cuts = np.linspace(low[axis], max(low[axis], high[axis]), self.threads + 1).astype(int)
        first, stop = max(cuts[0], self._live[0][axis]), min(cuts[-1], self._live[1][axis])
        if stop - first >= 4 * depth * reach[axis] * self.threads:
            cuts[1:-1] = np.linspace(first, stop, self.threads + 1)[1:-1]
        slabs, wedges = [], []
        for thread in range(self.threads):
            box = _with(low, axis, cuts[thread]), _with(high, axis, cuts[thread + 1])
            slopes = (
                _with(rising, axis, reach[axis]) if thread else rising,
                _with(falling, axis, -reach[axis]) if thread < self.threads - 1 else falling,
            )
            slabs.append([sweep_of(box, self.tile, 0, depth, slopes)])
            if thread and depth > 1:
                box = _with(low, axis, cuts[thread]), _with(high, axis, cuts[thread])
                slopes = _with(rising, axis, -reach[axis]), _with(falling, axis, reach[axis])
                wedges.append([sweep_of(box, self.tile, 0, depth, slopes)])
        return _phase(slabs) + _phase(wedges)

    def _shared_out(self, boxes: list[Box], level: int) -> list[Phase]:
        """One level on some boxes, each cut among the threads if it is large enough to be worth that."""
        tables: list[list[tuple]] = [[] for _ in range(self.threads)]
        # A lone level gains nothing from tiles along the slowest axis.
        tile = _with(self.tile, int(np.argmax(np.array(self.geometry.size) > 1)), WHOLE)
        for low, high in boxes:
            axis = int(np.argmax((high - low) * self.cuttable))
            cells = int(np.prod((high - low) * self.geometry.unit))
            pieces = max(1, min(self.threads, cells // self.grain)) if self.cuttable[axis] else 1
            cuts = np.linspace(low[axis], high[axis], pieces + 1).astype(int)
            for table, first, stop in zip(tables, cuts, cuts[1:], strict=False):
                table.append(sweep_of((_with(low, axis, first), _with(high, axis, stop)), tile, level))
        return _phase(tables)

    def _band(self, level: int, depth: int) -> list[Phase]:
        """Bring the part of the rim that needs no message through as many levels as the lowest bit of `level` says.

        The band begun that many levels earlier has drawn back just so far, and the two draw back side by side.
        """
        outer = self._interior(0)
        if self.threads > 1:
            # A lone level can be cut anywhere, which keeps all threads busy.
            return self._shared_out(_shell(outer, self._interior(level)), level)
        span = level & -level
        levels = min(span, depth - level)
        if levels == 1:
            return self._shared_out(_shell(outer, self._interior(span)), level)
        # The depth is at most a quarter of any open axis, so no slab vanishes on the way.
        pairs = zip(*(_shell(self._interior(n), self._interior(span + n)) for n in (0, 1)), strict=True)
        sweeps = [
            sweep_of(box, self.tile, level, levels, (moved[0] - box[0], moved[1] - box[1])) for box, moved in pairs
        ]
        # A slab moves into the cells of those that lie within it, which must go first.
        return _phase([sweeps[::-1]])

    def round(self, depth: int) -> list[np.ndarray]:
        """Each thread's table. The first thread does the exchanges. A depth of 0 fills the ghosts of level 0."""
        key = (self.geometry, self._tiling, self.threads, np.array(self._live).tobytes(), depth)
        if (tables := _KNOWN_ROUNDS.get(key)) is None:
            if len(_KNOWN_ROUNDS) >= _MOST_KNOWN_ROUNDS:
                _KNOWN_ROUNDS.clear()
            tables = _KNOWN_ROUNDS[key] = self._new_round(depth)
        return tables

    def _new_round(self, depth: int) -> list[np.ndarray]:
        whole = np.zeros(3, int), self.geometry.extent
        tables: list[list[tuple]] = [[] for _ in range(self.threads)]
        is_busy = False

        def meet() -> None:
            nonlocal is_busy
            for table in tables if is_busy else ():
                table.append(action_of(MEET, 0))
            is_busy = False

        def add(phases: list[Phase]) -> None:
            """Work for the first thread alone needs no meeting, unless others are still at work."""
            nonlocal is_busy
            for phase in phases:
                is_busy |= len(phase) > 1
                meet()
                for table, own in zip(tables, phase, strict=False):
                    table += own
                is_busy = len(phase) > 1

        if not depth:
            add([[[sweep_of(whole, np.full(3, WHOLE), -1)]]])
        for level in range(depth):
            add([[[action_of(SEND, level)]]] * self._has_neighbours)
            add(self._band(level, depth) if level else self._trapezoids(depth))
            tables[0] += [action_of(RECEIVE, level)] * self._has_neighbours
            add(self._shared_out(_shell(whole, self._interior(0)), level))
        # All must learn of a failure before the next round.
        is_busy = self.threads > 1
        meet()
        return [self._trimmed(np.array(table, SWEEP)) for table in tables]
