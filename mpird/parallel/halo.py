"""The messages that make up a halo: one to each neighbour that the stencil reaches, holding all fields."""

import itertools
import math
from dataclasses import dataclass, field, replace

from mpird.parallel.grid import ProcessGrid


def _regions(direction: tuple[int, ...], grid: ProcessGrid, rank: int, halo: int) -> tuple[tuple[slice, ...], ...]:
    """What is sent that way, and where what comes from there is put, in a padded array."""
    sent, received = [], []
    for axis, (move, count) in enumerate(zip(direction, grid.block(rank).shape, strict=True)):
        if move:
            sent.append(slice(halo, 2 * halo) if move < 0 else slice(count, count + halo))
            received.append(slice(0, halo) if move < 0 else slice(count + halo, count + 2 * halo))
        else:
            # Ghosts that a rank fills itself go along, and become its neighbour's corners.
            low, high = (grid.has_neighbour(rank, axis, side) for side in (0, 1))
            sent.append(slice(halo * low, count + 2 * halo - halo * high))
            received.append(sent[-1])
    return tuple(sent), tuple(received)


@dataclass(frozen=True)
class Message:
    """It always has a reply of the same shape."""

    rank: int
    tag: int
    reply_tag: int
    direction: tuple[int, ...]
    sent: tuple[slice, ...] = field(hash=False)
    received: tuple[slice, ...] = field(hash=False)

    def cut(self, planes: slice) -> "Message":
        """The part of it in some planes, if it does not cross the slowest axis."""
        return replace(self, sent=(planes, *self.sent[1:]), received=(planes, *self.received[1:]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.sent)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def axes_crossed(self) -> int:
        """1 for a face, 2 for an edge, and 3 for a corner."""
        return sum(map(abs, self.direction))

    @property
    def is_slab(self) -> bool:
        """A face across the slowest axis, which is one stretch of memory in each field."""
        return not any(self.direction[1:])


def messages(grid: ProcessGrid, rank: int, halo: int, axes_crossed: int = 3) -> list[Message]:
    """For a stencil none of whose points lies off its centre along more than `axes_crossed` axes at once."""
    directions = list(itertools.product((-1, 0, 1), repeat=len(grid.counts)))
    others = [
        grid.neighbour(rank, way) if halo and 0 < sum(map(abs, way)) <= axes_crossed else None for way in directions
    ]
    # A neighbour sends in the opposite direction, which is this one's mirror in the list.
    return [
        Message(other, tag, len(directions) - 1 - tag, directions[tag], *_regions(directions[tag], grid, rank, halo))
        for tag, other in enumerate(others)
        if other is not None
    ]
