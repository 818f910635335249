"""The order of updates in a large 3D block with neighbours on many sides: a wave that runs through all ranks at once.

The bands of `tiling.py` would leave much of such a block to a rim that comes from memory at every step. Here no rank
cuts z, and each cuts its own block along z into pieces of a few planes. A piece is taken through all the levels of a
round while it is in cache, and leans back by one radius at each. Every rank is at the same piece at the same time, so a
level's halo is exchanged piece by piece. It is still one radius wide, and each of its cells still travels once a step.

Pieces go in pairs, and take turns. So one's messages travel while the other is computed.
"""

from typing import NamedTuple

import numpy as np

from mpird.kernels.records import MEET, NEIGHBOUR, RECEIVE, SEND, SWEEP, WRAP
from mpird.kernels.tiling import WHOLE, Geometry, Pieces, Tiling, action_of, sweep_of

# A piece has about this much memory for each thread. A smaller one would spend more of its time on starting messages,
# and a pair of larger ones would outgrow a core's share of the last cache. It must not depend on a rank's processor.
_PIECE_BYTES, _DEPTH = 5 << 18, 32


def choose_pieces(plane_bytes: int, radius: int, threads: int) -> Pieces:
    """`plane_bytes` counts all arrays of a step, in the largest block. `threads` is the fewest that any rank has."""
    return Pieces(max(4 * radius, threads * _PIECE_BYTES // plane_bytes // 2 * 2), max(4, _DEPTH // radius))


class Turn(NamedTuple):
    """One level of one piece. It computes the planes from `low` to `high`."""

    level: int
    low: int
    high: int
    first_sent: int
    """Its messages hold the planes from this one to a radius above `high`. Earlier turns have had those below."""


class Wave:
    """It stands in for a `Schedule`."""

    def __init__(self, geometry: Geometry, tiling: Tiling, pieces: Pieces, threads: int) -> None:
        self.geometry, self._size, self._radius = geometry, geometry.size[0], geometry.halo[0]
        self._planes, self._wraps = max(pieces.planes, 2 * self._radius), WRAP in geometry.faces[0]
        self.depth = max(1, min(pieces.depth, self._size // self._radius // 4))
        # An axis thinner than the halo must have its ghosts filled by one box.
        rows = geometry.size[1]
        is_cuttable = rows >= 2 * self._radius
        self._tile = np.array([WHOLE, tiling.tile[1] if is_cuttable else WHOLE, WHOLE])
        self.threads = max(1, min(threads, rows // 2)) if is_cuttable else 1
        self._live_rows = 0, rows

    def keep_to(self, low: np.ndarray, high: np.ndarray) -> None:
        """The rest is empty, so threads share this box."""
        self._live_rows = int(low[1]), int(high[1])

    def _span(self, level: int) -> tuple[int, int]:
        """The planes that the pieces cover. If z is periodic, they draw back from its seam, which is closed last."""
        drawn_back = self._wraps * (level + 1) * self._radius
        return drawn_back, self._size - drawn_back

    def _turns(self, depth: int) -> list[Turn]:
        radius, planes, turns = self._radius, self._planes, []
        for pair in range(0, self._size + depth * radius, 2 * planes):
            for level in range(depth):
                first, stop = self._span(level)
                for corner in (pair - level * radius, pair + planes - level * radius):
                    low, high = max(corner, first), min(corner + planes, stop)
                    turns += [Turn(level, low, high, low - radius if low == first else low + radius)] * (low < high)
        for level in range(depth * self._wraps):
            first, stop = self._span(level)
            turns += [Turn(level, 0, first, -radius), Turn(level, stop, self._size, stop - radius)]
        return turns

    def _planes_sent(self, turn: Turn) -> int:
        return turn.high + self._radius - turn.first_sent

    @property
    def windows(self) -> frozenset[int]:
        """The numbers of planes that a message can have."""
        return frozenset(map(self._planes_sent, self._turns(self.depth)))

    def _exchange(self, action: int, turn: Turn) -> tuple:
        return action_of(action, turn.level, turn.first_sent, self._planes_sent(turn))

    def _waits_for(self, turn: Turn, last: Turn) -> bool:
        """Whether a turn's messages may hold, or replace, anything that the turn before it touches."""
        is_at_seam = self._wraps and (turn.low == 0 or turn.high == self._size)
        is_near = turn.low - self._radius < last.high and last.low < turn.high + self._radius
        return is_at_seam or (turn.level > last.level and is_near)

    def _row_cuts(self) -> np.ndarray:
        """Where the threads' rows begin. The first thread has fewer, as it also packs and sends."""
        (_, rows, columns), (first, stop) = self.geometry.size, self._live_rows
        across_y, across_x = (sides.count(NEIGHBOUR) * self._radius for sides in self.geometry.faces[1:])
        exchange = across_y / rows + 4 * across_x / columns
        own = max(0.0, (1 + exchange) / self.threads - exchange) if self.threads > 1 else 1
        return np.rint([first, *np.linspace(first + own * (stop - first), stop, self.threads)]).astype(int)

    def round(self, depth: int) -> list[np.ndarray]:
        """Each thread's table. The first thread does the exchanges. A depth of 0 fills the ghosts of level 0."""
        turns, cuts, extent = self._turns(depth), self._row_cuts(), self.geometry.extent
        tables: list[list[tuple]] = [[] for _ in range(self.threads)]

        def meet() -> None:
            for table in tables if self.threads > 1 else ():
                table.append(action_of(MEET, 0))

        if not depth:
            tables[0].append(sweep_of((np.zeros(3, int), extent), np.full(3, WHOLE), -1))
            meet()
        ahead: list[Turn] = []
        for number, turn in enumerate(turns):
            if not ahead:
                tables[0] += [self._exchange(SEND, turn), self._exchange(RECEIVE, turn)]
                meet()
            ahead = [one for one in turns[number + 1 : number + 2] if not self._waits_for(one, turn)]
            tables[0] += [self._exchange(SEND, one) for one in ahead]
            for table, first, stop in zip(tables, cuts, cuts[1:], strict=False):
                box = np.array([turn.low, first, 0]), np.array([turn.high, stop, extent[2]])
                table.append(sweep_of(box, self._tile, turn.level))
            tables[0] += [self._exchange(RECEIVE, one) for one in ahead]
            meet()
        return [np.array(table, SWEEP) for table in tables]
