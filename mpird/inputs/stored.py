"""An array as a file stores it, of which a rank reads only the boxes that it is asked for, and each of them once."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from mpird.errors import InputError
from mpird.lattice.geometry import Block

# Set-up passes over a block several times, so what was read is kept, within these bounds.
_MOST_BYTES, _MOST_BOXES = 1 << 27, 1 << 13
# A fit sets up again for each trial, so a small file is worth keeping for good.
_BYTES_AFTER_SET_UP = 1 << 22
# Where the lattice's slowest axis is the file's fastest, each value would otherwise take a call of its own.
_SHORTEST_ROW = 16
_VALUES_AT_ONCE = 1 << 20

Fetch = Callable[[Block], np.ndarray]


def box_of(part: Sequence[slice], shape: Sequence[int]) -> Block:
    ends = [own.indices(count)[:2] for own, count in zip(part, shape, strict=True)]
    return Block(tuple(first for first, _ in ends), tuple(max(0, stop - first) for first, stop in ends))


def reversed_part(part: slice, count: int) -> slice:
    """The same entries of an axis, counted from its other end."""
    first, stop, _ = part.indices(count)
    return slice(count - stop, count - first)


def read_plain(path: Path, key: str, offset: int, shape: Sequence[int], dtype: np.dtype, box: Block) -> np.ndarray:
    """A box of an array that lies in a file as in memory. Mapping the file would fetch the pages around it too."""
    result, strides = (
        np.empty(box.shape, dtype),
        [dtype.itemsize * math.prod(shape[n + 1 :]) for n in range(len(shape))],
    )
    with path.open("rb", buffering=0) as file:
        descriptor = file.fileno()
        for slab in box.slabs(_VALUES_AT_ONCE):
            # From the last axis that is cut on, the values follow each other in the file.
            cut = max((axis for axis, count in enumerate(shape) if slab.shape[axis] < count), default=0)
            starts, length = np.array([offset + slab.start[cut] * strides[cut]]), slab.shape[cut] * strides[cut]
            for part, stride in zip(slab.slices[:cut], strides, strict=False):
                starts = np.add.outer(starts, stride * np.arange(part.start, part.stop)).ravel()
            found = b"".join([os.pread(descriptor, length, start) for start in starts.tolist()])
            if len(found) < length * len(starts):
                raise InputError(f"{key}: {path.name} is cut short. Copy or export it again.")
            result[slab.within(box)] = np.frombuffer(found, dtype).reshape(slab.shape)
    return result


def _without(box: Block, hole: Block) -> Iterator[Block]:
    """What is left of a box, in pieces whose rows are as long as they can be."""
    hole = hole.overlap(box)
    if not hole.cells:
        yield box
        return
    for axis, (outer, inner) in enumerate(zip(box.slices, hole.slices, strict=True)):
        for first, stop in ((outer.start, inner.start), (inner.stop, outer.stop)):
            if first < stop:
                yield Block(
                    (*hole.start[:axis], first, *box.start[axis + 1 :]),
                    (*hole.shape[:axis], stop - first, *box.shape[axis + 1 :]),
                )


class StoredArray:
    """`chunks` is the shape of the pieces that can only be read whole, as they are compressed."""

    def __init__(
        self, shape: Sequence[int], dtype: np.dtype, fetch: Fetch, chunks: Sequence[int] | None = None
    ) -> None:
        self._whole, self._dtype, self._fetch = Block((0,) * len(shape), tuple(shape)), dtype, fetch
        self._chunks = tuple(chunks or (1,) * len(shape))
        # Slabs are thinner than chunks, so they come back to the same layer of chunks for each of its planes.
        layers = (side * math.prod(shape[axis + 1 :]) for axis, side in enumerate(self._chunks) if side > 1)
        self._most_bytes = max(_MOST_BYTES, 2 * next(layers, 0) * dtype.itemsize)
        self._held: list[tuple[Block, np.ndarray]] = []
        """Boxes that do not overlap, from the oldest."""
        self._bytes = 0
        self._corners = np.empty((2, len(shape), 0), int)
        """Where each of those starts and stops."""

    def _rounded_out(self, box: Block) -> Block:
        *sides, last = self._chunks
        sides.append(_SHORTEST_ROW if last == 1 and box.shape[-1] < _SHORTEST_ROW else last)
        start = tuple(first - first % side for first, side in zip(box.start, sides, strict=True))
        stops = (part.stop + -part.stop % side for part, side in zip(box.slices, sides, strict=True))
        return Block(start, tuple(stop - first for first, stop in zip(start, stops, strict=True))).overlap(self._whole)

    def _held_of(self, box: Block) -> list[tuple[Block, np.ndarray]]:
        (starts, stops), first = self._corners, np.array(box.start)[:, None]
        overlaps = ((starts < first + np.array(box.shape)[:, None]) & (stops > first)).all(axis=0)
        return [self._held[number] for number in np.flatnonzero(overlaps)]

    def _shrink(self, most_bytes: int) -> None:
        dropped = 0
        while self._bytes > most_bytes or len(self._held) - dropped > _MOST_BOXES:
            self._bytes, dropped = self._bytes - self._held[dropped][1].nbytes, dropped + 1
        self._held, self._corners = self._held[dropped:], self._corners[..., dropped:]

    def _pieces(self, box: Block) -> list[tuple[Block, np.ndarray]]:
        """Boxes that cover one, of which those that were not held are read now."""
        held = self._held_of(box)
        if sum(own.overlap(box).cells for own, _ in held) == box.cells:
            return held
        wanted = self._rounded_out(box)
        missing = [wanted]
        for own, _ in self._held_of(wanted):
            missing = [piece for one in missing for piece in _without(one, own)]
        fetched = [(one, self._fetch(one)) for one in missing]
        corners = np.array([(one.start, np.add(one.start, one.shape)) for one in missing]).transpose(1, 2, 0)
        self._held += fetched
        self._corners = np.concatenate([self._corners, corners], axis=2)
        self._bytes += sum(values.nbytes for _, values in fetched)
        self._shrink(max(self._most_bytes, 2 * wanted.cells * self._dtype.itemsize))
        return held + fetched

    def read(self, part: Sequence[slice]) -> np.ndarray:
        box = box_of(part, self._whole.shape)
        result = np.empty(box.shape, self._dtype)
        for own, values in self._pieces(box) if box.cells else ():
            if (shared := own.overlap(box)).cells:
                result[shared.within(box)] = values[shared.within(own)]
        return result

    def release(self) -> None:
        """Give back the memory, as set-up is over."""
        self._shrink(_BYTES_AFTER_SET_UP)
