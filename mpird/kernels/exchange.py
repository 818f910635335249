"""The halo exchange of the time loop, in compiled code: packing, sending, waiting and unpacking.

A small message to a rank of the same node goes through a mailbox. A large slab goes straight from one rank's array to
the other's, with its padding, so both must have the same strides, as `Layout.room` ensures. All else is packed for MPI.
"""

import time
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from mpird.kernels.native.cache import compiled
from mpird.kernels.native.compiling import with_llvm
from mpird.kernels.native.intrinsics import atomic_load, call_function, copy_bytes, library_function, pause, publish
from mpird.kernels.native.translation import array_at, record_at, translate
from mpird.kernels.records import HALO, PARCEL, POST, SEND, offset_of
from mpird.lattice.layout import Fields, Layout, triple
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.halo import Message, messages
from mpird.parallel.mailboxes import LARGEST_BYTES, LINE, Mailboxes
from mpird.parallel.requests import Requests, route
from mpird.parallel.world import Communicator

IDENTITY = "exchange"
_NOW, _NANOSECONDS = offset_of(POST, "seconds_now"), 10**9
# After some microseconds, a waiting rank lets others have its core, in case there are more ranks than cores.
_SPINS = 256


def _move(parcel: Any, stride: Any, box: int, packed: int, is_packing: bool) -> None:
    """Copy a parcel's box of cells into consecutive bytes, or back from them."""
    planes, rows, length = parcel.shape[0], parcel.shape[1], parcel.shape[2]
    source_step, target_step = stride[1] if is_packing else length, length if is_packing else stride[1]
    for field in range(parcel.fields):
        for z in range(planes):
            row = box + field * parcel.field_stride + z * stride[0]
            source, target = row if is_packing else packed, packed if is_packing else row
            packed += rows * length
            # Rows of one double are the commonest, and too short to repay a call.
            if length == 8:
                for y in range(rows):
                    copy_bytes(target + y * target_step, source + y * source_step, 8)
            else:
                for y in range(rows):
                    copy_bytes(target + y * target_step, source + y * source_step, length)


def _exchange(address: int, action: int, corner: int) -> None:
    """One half of a level's exchange: pack and send, or wait and unpack. The time that it takes is added up.

    The parcels' boxes are counted from the cell at the address `corner`.
    """
    halo = record_at(address, HALO)
    post, is_sending = record_at(halo.post, POST), action == SEND
    call_function(post.clock, post.clock_id, halo.post + _NOW)
    post.nanoseconds -= post.seconds_now * _NANOSECONDS + post.nanoseconds_now
    post.count += is_sending
    if halo.requests and not (is_sending or post.error):
        post.error = call_function(halo.wait, halo.requests, halo.handles, halo.statuses)
    for number in range(halo.parcel_count):
        parcel = array_at(halo.parcels, PARCEL)[number]
        # A slot is free again two exchanges later, as its reader has sent a message since it emptied it.
        slot = (parcel.outbox if is_sending else parcel.inbox) + (post.count & 1) * parcel.slot_bytes
        spins = 0
        while parcel.slot_bytes and not (is_sending or post.error) and atomic_load(slot) != post.count:
            spins += 1
            if spins > _SPINS:
                call_function(post.give_way)
            pause()
        box = corner + (parcel.sent if is_sending else parcel.received)
        _move(parcel, post.stride, box, slot + LINE * (parcel.slot_bytes > 0), is_sending)
        if parcel.slot_bytes and is_sending:
            publish(slot, post.count)
    if halo.requests and is_sending and not post.error:
        post.error = call_function(halo.start, halo.requests, halo.handles)
    call_function(post.clock, post.clock_id, halo.post + _NOW)
    post.nanoseconds += post.seconds_now * _NANOSECONDS + post.nanoseconds_now


def load_exchange() -> int:
    return compiled(IDENTITY, lambda: with_llvm(translate(_exchange)))


class Exchange:
    """For the first `fields` fields of a rank's buffers. Making and closing it are collective.

    With `windows`, the halo is sent in pieces that have those numbers of planes.
    """

    def __init__(
        self,
        communicator: Communicator,
        grid: ProcessGrid,
        layout: Layout,
        fields: int,
        windows: Collection[int] = (),
    ) -> None:
        self._windows = sorted(windows)
        self._communicator, self._layout, self._fields, self._route = communicator, layout, fields, route()
        self._sizes = {
            one: self._bytes(self._piece(one, max(windows, default=0)))
            for one in messages(grid, communicator.rank, layout.halo)
        }
        """Each message's bytes, or those of its largest piece."""
        self._mailboxes = Mailboxes(communicator, self._sizes if self._route == "shared" else {})
        self._post = np.zeros(1, POST)
        self._post["clock"], self._post["clock_id"] = library_function("clock_gettime"), time.CLOCK_MONOTONIC
        self._post["give_way"] = library_function("sched_yield")
        self._post["stride"] = np.multiply(layout.strides, layout.dtype.itemsize)
        self._tables: dict[tuple[int, int], np.ndarray] = {}
        self._packed: dict[Message, np.ndarray] = {}
        self._requests: list[Requests] = []
        self._datatypes: list[Any] = []
        # The records hold only the addresses of these.
        self._alive: list[object] = []

    def _piece(self, message: Message, planes: int) -> Message:
        """The part of a message that begins at the block's first plane. With no planes, all of it."""
        return message.cut(slice(self._layout.halo, self._layout.halo + planes)) if planes else message

    def _bytes(self, message: Message) -> int:
        return message.cells * self._fields * self._layout.dtype.itemsize

    @property
    def seconds(self) -> float:
        return 1e-9 * int(self._post["nanoseconds"][0])

    def keep_only(self, is_needed: Callable[[Message], bool]) -> None:
        """Before the first exchange. The two ranks of a message must agree."""
        self._sizes = {message: size for message, size in self._sizes.items() if is_needed(message)}

    def check(self) -> None:
        if code := int(self._post["error"][0]):
            raise next((one for one in self._requests if one.failure), self._requests[0]).error(code)

    def _in_place(self, slab: np.ndarray) -> list:
        """MPI's description of a slab, with the padding between its rows."""
        from mpi4py import MPI

        reaches = [(count - 1) * step // slab.itemsize for count, step in zip(slab.shape, slab.strides, strict=True)]
        number = MPI.DOUBLE if slab.dtype == np.float64 else MPI.FLOAT
        self._datatypes.append(number.Create_hvector(len(slab), sum(reaches[1:]) + 1, slab.strides[0]).Commit())
        return [np.lib.stride_tricks.as_strided(slab, (sum(reaches) + 1,), (slab.itemsize,)), 1, self._datatypes[-1]]

    def _parcel(self, message: Message, fields: np.ndarray, boxes: tuple[int, ...]) -> tuple:
        corners = ([part.start - self._layout.halo for part in parts] for parts in (message.sent, message.received))
        offsets = (int(np.dot(corner, fields.strides[1:])) for corner in corners)
        shape = np.multiply(triple(message.shape, 1), (1, 1, fields.itemsize))
        return (*offsets, *boxes, len(fields), fields.strides[0], shape)

    def halos_of(self, buffer: Fields, axes_crossed: int) -> int:
        """The address of a table of `HALO`s by number of planes, with only the messages that such a stencil needs.

        Between SEND and RECEIVE, a slab that is sent must not change, ghosts included, and one that is received is
        undefined. A vector that overhangs a row may reach into the latter, but those lanes are never used.
        """
        # Pieces are always packed, so theirs serve every buffer.
        key = 0 if self._windows else buffer.address, axes_crossed
        if key not in self._tables:
            wanted = [one for one in self._sizes if one.axes_crossed <= axes_crossed]
            table = self._tables[key] = np.zeros(max(self._windows, default=0) + 1, np.int64)
            for planes in self._windows or [0]:
                table[planes] = self._new_halo(buffer.padded[: self._fields], wanted, planes)
        return self._tables[key].ctypes.data

    def _new_halo(self, fields: np.ndarray, wanted: list[Message], planes: int) -> int:
        """Set up the messages of one exchange, and the record by which compiled code repeats them."""
        parcels, receives, sends = [], [], []
        for whole in wanted:
            message = self._piece(whole, planes)
            if mailbox := self._mailboxes.by_tag.get(message.tag):
                parcels.append(self._parcel(message, fields, mailbox))
                continue
            if message.is_slab and not planes and self._sizes[message] > LARGEST_BYTES:
                # Its edges and corners may be stale. Their own messages replace them when they are unpacked.
                outbox, inbox = (self._in_place(fields[:, part[0]]) for part in (message.sent, message.received))
            else:
                packed = self._packed.setdefault(whole, np.empty((2, self._sizes[whole]), np.uint8))
                outbox, inbox = packed[:, : self._bytes(message)]
                parcels.append(self._parcel(message, fields, (packed[0].ctypes.data, packed[1].ctypes.data, 0)))
            receives.append(self._communicator.Recv_init(inbox, message.rank, message.reply_tag))
            sends.append(self._communicator.Send_init(outbox, message.rank, message.tag))
        table, requests = np.array(parcels, PARCEL), Requests([*receives, *sends], self._route != "mpi4py")
        calls = requests.start, requests.wait, len(requests.handles)
        places = requests.handles.ctypes.data, requests.statuses.ctypes.data
        halo = np.array([(self._post.ctypes.data, table.ctypes.data, len(table), *calls, *places)], HALO)
        self._requests.append(requests)
        self._alive += [fields, table, halo]
        return halo.ctypes.data

    def close(self) -> None:
        for requests in self._requests:
            requests.free()
        for datatype in self._datatypes:
            datatype.Free()
        self._requests, self._datatypes, self._tables = [], [], {}
        self._mailboxes.close()
