"""How a rank's fields lie in memory. Triples are (z, y, x), with size 1 along axes that the lattice lacks."""

import contextlib
import functools
import mmap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
_LINE, _PAGE, _HUGE_PAGE = 64, 4096, 2 << 20
# No kernel's vectors are wider.
WIDEST_BITS = 1024


def triple(values: Sequence[Item], missing: Item) -> tuple[Item, ...]:
    return (missing,) * (3 - len(values)) + tuple(values)


def _round_up(number: int, unit: int) -> int:
    return -(-number // unit) * unit


def allocate(count: int, dtype: np.dtype, skew: int = 0) -> np.ndarray:
    """Zeros that start `skew` bytes past a page boundary, on huge pages where the system has them."""
    size = count * dtype.itemsize + skew
    alignment = _HUGE_PAGE if size >= _HUGE_PAGE // 4 else _PAGE
    try:
        memory = mmap.mmap(-1, _round_up(size, alignment) + alignment, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError(f"no room for {size / 2**30:.3g} GiB") from None
    if alignment == _HUGE_PAGE:
        with contextlib.suppress(AttributeError, OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    address = np.frombuffer(memory, np.uint8).ctypes.data
    return np.frombuffer(memory, dtype, count, -address % alignment + skew)


@dataclass(frozen=True)
class Fields:
    """Views of one allocation, with axes (field, *the lattice's)."""

    padded: np.ndarray
    cells: np.ndarray
    still: np.ndarray
    """Stands for `cells` in the fields that have no ghosts. Two buffers may share it, and those then step in place."""
    flat: np.ndarray
    """A row for each field, with its ghosts and all the room between its rows. `Layout.places` finds the cells."""

    def each(self, moving: int) -> list[np.ndarray]:
        return [*self.cells[:moving], *self.still[moving:]]

    def with_still(self, other: "Fields") -> "Fields":
        return Fields(self.padded, self.cells, other.still, self.flat)

    @functools.cached_property
    def address(self) -> int:
        return self.cells.ctypes.data

    @functools.cached_property
    def still_address(self) -> int:
        return self.still.ctypes.data


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    halo: int
    dtype: np.dtype
    room: tuple[int, ...] | None = None
    """The shape to leave room for. With the largest block's, all ranks have the same strides."""

    @property
    def _room(self) -> tuple[int, ...]:
        return triple(self.room or self.shape, 1)

    @property
    def size(self) -> tuple[int, ...]:
        return triple(self.shape, 1)

    @property
    def halos(self) -> tuple[int, ...]:
        return triple([self.halo] * len(self.shape), 0)

    @property
    def _line(self) -> int:
        return _LINE // self.dtype.itemsize

    def _odd_lines(self, count: int) -> int:
        """An odd number of cache lines, so that rows and planes do not fall on the same cache sets."""
        return (-(-count // self._line) | 1) * self._line if count > 16 * self._line else _round_up(count, self._line)

    @property
    def strides(self) -> tuple[int, int, int]:
        # Each row starts on a cache line. Its low ghosts lie at the end of the row before.
        row = self._odd_lines(self._room[2] + 2 * self.halo)
        return self._odd_lines(row * (self._room[1] + 2 * self.halos[1])), row, 1

    @property
    def guard(self) -> int:
        """Room before and after, for vectors that overhang the first and last rows."""
        return _round_up(self.halo, self._line) + 2 * WIDEST_BITS // (8 * self.dtype.itemsize)

    @property
    def field_stride(self) -> int:
        count = self.strides[0] * (self._room[0] + 2 * self.halos[0]) + 2 * self.guard
        return _round_up(count, _PAGE // self.dtype.itemsize) + 16 * self._line

    @property
    def places(self) -> np.ndarray:
        """Where each cell lies in a row of `Fields.flat`, with the cells in storage order."""
        steps = (np.arange(count) * stride for count, stride in zip(self.size, self.strides, strict=True))
        first = self.guard + sum(halo * stride for halo, stride in zip(self.halos[:2], self.strides, strict=False))
        return first + functools.reduce(np.add.outer, steps).ravel()

    def bytes(self, fields: int) -> int:
        return fields * self.field_stride * self.dtype.itemsize

    def allocate(self, fields: int, number: int = 0) -> Fields:
        """`number` staggers buffers within a page, as a load waits on a store with the same low address bits."""
        flat = allocate(max(1, fields * self.field_stride), self.dtype, number * 40 * _LINE % _PAGE)
        strides = [self.field_stride, *self.strides[-len(self.shape) :]]
        padded = np.lib.stride_tricks.as_strided(
            flat[min(self.guard - self.halo, len(flat) - 1) :],
            (fields, *(count + 2 * self.halo for count in self.shape)),
            [stride * self.dtype.itemsize for stride in strides],
        )
        cells = padded[(slice(None), *(slice(self.halo, self.halo + count) for count in self.shape))]
        return Fields(padded, cells, cells, flat[: fields * self.field_stride].reshape(fields, self.field_stride))
