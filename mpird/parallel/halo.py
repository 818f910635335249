"""Exchanging the halo: one message to each neighbour, edges and corners too, holding all fields."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator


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
    rank: int
    tag: int
    reply_tag: int
    is_slab: bool
    """A face across the slowest axis, which is one stretch of memory in each field."""
    sent: tuple[slice, ...]
    received: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.sent)


def messages(grid: ProcessGrid, rank: int, halo: int) -> list[Message]:
    directions = list(itertools.product((-1, 0, 1), repeat=len(grid.counts)))
    others = [grid.neighbour(rank, direction) if any(direction) and halo else None for direction in directions]
    # A neighbour sends in the opposite direction, which is this one's mirror in the list.
    return [
        Message(
            other,
            tag,
            len(directions) - 1 - tag,
            not any(directions[tag][1:]),
            *_regions(directions[tag], grid, rank, halo),
        )
        for tag, other in enumerate(others)
        if other is not None
    ]


@dataclass(frozen=True)
class _Exchange:
    padded: np.ndarray
    """Held so that its memory, and its id, stay its own."""
    requests: list = field(default_factory=list)
    packing: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    unpacking: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)


class Halo:
    """Persistent requests for the first `fields` fields of padded arrays.

    Slabs go straight from one rank's array to the other's. Their padding goes along, so both arrays must have
    the same strides within a field, as `Layout.room` ensures. All else is packed into reused buffers.
    """

    def __init__(self, communicator: Communicator, grid: ProcessGrid, halo: int, fields: int, dtype: np.dtype) -> None:
        self._communicator, self._fields = communicator, slice(fields)
        self._messages = messages(grid, communicator.rank, halo) if fields else []
        self._packed = {
            message.tag: np.empty((2, fields, *message.shape), dtype)
            for message in self._messages
            if not message.is_slab
        }
        self._exchanges: dict[int, _Exchange] = {}
        self._datatypes: list = []

    def __bool__(self) -> bool:
        return bool(self._messages)

    def _in_place(self, slab: np.ndarray) -> list:
        """MPI's description of a slab, with the padding between its rows."""
        from mpi4py import MPI

        reaches = [
            (count - 1) * stride // slab.itemsize for count, stride in zip(slab.shape, slab.strides, strict=True)
        ]
        number = MPI.DOUBLE if slab.dtype == np.float64 else MPI.FLOAT
        self._datatypes.append(number.Create_hvector(len(slab), sum(reaches[1:]) + 1, slab.strides[0]).Commit())
        return [np.lib.stride_tricks.as_strided(slab, (sum(reaches) + 1,), (slab.itemsize,)), 1, self._datatypes[-1]]

    def _exchange(self, padded: np.ndarray) -> _Exchange:
        if id(padded) not in self._exchanges:
            exchange = self._exchanges[id(padded)] = _Exchange(padded)
            fields = padded[self._fields]
            for message in self._messages:
                if message.is_slab:
                    # Its edges and corners may be stale. Their own messages replace them when they are unpacked.
                    outbox, inbox = (self._in_place(fields[:, part[0]]) for part in (message.sent, message.received))
                else:
                    outbox, inbox = self._packed[message.tag]
                    exchange.packing.append((outbox, fields[:, *message.sent]))
                    exchange.unpacking.append((fields[:, *message.received], inbox))
                exchange.requests.insert(0, self._communicator.Recv_init(inbox, message.rank, message.reply_tag))
                exchange.requests.append(self._communicator.Send_init(outbox, message.rank, message.tag))
        return self._exchanges[id(padded)]

    def start(self, padded: np.ndarray) -> None:
        """Until `finish`, a slab that is sent must not change, ghosts included, and one that is received is undefined.

        A vector that overhangs a row may reach into the latter, but those lanes are never used.
        """
        if self._messages:
            exchange = self._exchange(padded)
            for target, source in exchange.packing:
                target[...] = source
            exchange.requests[0].Startall(exchange.requests)

    def finish(self, padded: np.ndarray) -> None:
        if self._messages:
            exchange = self._exchange(padded)
            exchange.requests[0].Waitall(exchange.requests)
            for target, source in exchange.unpacking:
                target[...] = source

    def close(self) -> None:
        for handle in [*(request for each in self._exchanges.values() for request in each.requests), *self._datatypes]:
            handle.Free()
        self._exchanges, self._datatypes = {}, []
