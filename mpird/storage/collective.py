"""Writing distributed arrays as one HDF5 file, which appears under its name only when it has been read back whole."""

import math
import os
import re
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from mpird.errors import RunError
from mpird.inputs.hdf5 import open_to_read
from mpird.lattice.geometry import Block
from mpird.parallel.abort import stopping_if_stuck
from mpird.parallel.agreement import on_root, together
from mpird.parallel.nodes import leads_node
from mpird.parallel.world import Communicator
from mpird.storage import files
from mpird.storage.checksum import MODULUS, checksum
from mpird.storage.pieces import Pieces, choose_pieces, slab_cells
from mpird.storage.read_back import share_of, stored_checksums
from mpird.storage.versions import FORMAT_VERSION
from mpird.storage.writers import COLLECTIVE_WRITERS, Target, plainly, writer_name

# The 1.8 format checksums its metadata and takes attributes of any size.
_LIBRARY_FORMAT = ("v108", "v108")


@dataclass(frozen=True)
class Arrays:
    """This rank's block of arrays that share a shape and a type."""

    shape: tuple[int, ...]
    block: Block
    values: Mapping[str, np.ndarray]
    inside: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Where an array's is zero, NaN is written."""

    @property
    def dtype(self) -> np.dtype:
        return next(iter(self.values.values())).dtype


@contextmanager
def _as_run_error(path: Path) -> Iterator[None]:
    # h5py and mpi4py raise these too, with the system's words somewhere in a long text.
    try:
        yield
    except (OSError, RuntimeError) as error:
        code = getattr(error, "errno", None) or int((re.findall(r"errno = (\d+)", str(error)) or [0])[0])
        reason = os.strerror(code) if code else " ".join(str(error).split())[-200:]
        raise RunError(
            f"cannot write {path}: {reason}. Free disk space or quota, or mend the folder's permissions. The same "
            "command then goes on from the last checkpoint, which is intact."
        ) from None


def _lay_out(path: Path, arrays: Arrays, describe: Callable[[h5py.File], None]) -> tuple[dict[str, int], bool]:
    """Create the file with room for the arrays. Says where each begins, and whether the disk has promised that room."""
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    creation.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    creation.set_obj_track_times(False)
    # HDF5 does not recover from a failed write, so it writes to memory, and the disk is left to plain calls.
    image = files.SparseImage()
    with h5py.File(image, "w", libver=_LIBRARY_FORMAT, alignment_threshold=1 << 20, alignment_interval=4096) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        kind, space = h5py.h5t.py_create(arrays.dtype), h5py.h5s.create_simple(arrays.shape)
        for name in arrays.values:
            file[name] = h5py.Dataset(h5py.h5d.create(file.id, None, kind, space, creation))
        offsets = {name: file[name].id.get_offset() for name in arrays.values}
        describe(file)
    return offsets, image.save(path)


def _open(path: Path, stack: ExitStack) -> int:
    """A rank's one descriptor serves for all its plain calls, as each open is a request to the file server."""
    try:
        descriptor = os.open(path, os.O_RDWR)
    except FileNotFoundError:
        raise RunError(
            f"output.directory: {path.parent} is not the same folder on {socket.gethostname()} as on the first "
            "node. Choose one on a file system that all nodes share."
        ) from None
    stack.callback(files.close_quietly, descriptor)
    return descriptor


def _occupy(target: Target, descriptor: int, communicator: Communicator) -> None:
    share, size = share_of(math.prod(target.shape), communicator), target.item_size
    stretches = [range(start + share.start * size, start + share.stop * size) for start in target.offsets.values()]
    files.occupy(descriptor, stretches)


def _fill(target: Target, descriptor: int, arrays: Arrays, pieces: Pieces, communicator: Communicator) -> np.ndarray:
    """Gives this rank's share of each array's checksum."""
    block, sums, failure = arrays.block, np.zeros(len(arrays.values), object), None
    # HDF5 wants a buffer even from a rank that has nothing to write.
    buffer = np.empty(max(1, min(block.cells, pieces.most_piece_cells)), arrays.dtype)
    if pieces.is_collective:
        writer = COLLECTIVE_WRITERS[writer_name(communicator)](target, communicator)
    else:
        writer = plainly(target, descriptor)
    writes_behind = leads_node(communicator) or not pieces.is_collective
    with stopping_if_stuck(target.path, communicator) as note_progress, writer as write:
        for number, (name, values) in enumerate(arrays.values.items()):
            for stretch in pieces:
                piece = stretch.overlap(block)
                copy = buffer[: piece.cells].reshape(piece.shape) if piece.cells else buffer[:1]
                if piece.cells:
                    copy[...] = values[piece.within(block)]
                    if name in arrays.inside:
                        copy[arrays.inside[name][piece.within(block)] == 0] = math.nan
                    sums[number] += checksum(copy, piece, arrays.shape)
                try:
                    write(name, piece, copy)
                except (OSError, RuntimeError) as error:
                    # The other ranks may still expect this one in every later call.
                    failure = failure or error
                note_progress()
                if writes_behind:
                    # This leaves little for the final sync.
                    files.forget_cached(descriptor, target.place_of(name, stretch), stretch.cells * target.item_size)
    if failure:
        raise failure
    return sums


def _store(path: Path, target: Target, arrays: Arrays, is_reserved: bool, communicator: Communicator) -> np.ndarray:
    """Fill the datasets. Gives the checksums of what was written, and of what the disk then holds. Collective."""
    pieces, is_leader = choose_pieces(arrays.shape, arrays.block, is_reserved, communicator), leads_node(communicator)

    @contextmanager
    def on_all_ranks() -> Iterator[None]:
        with together(communicator), _as_run_error(path):
            yield

    def sync() -> None:
        # A node's ranks share the memory in which their writes wait, so one sync serves them all.
        with on_all_ranks():
            if is_leader:
                os.fsync(descriptor)

    with ExitStack() as stack:
        # Plain calls meet what would otherwise fail inside a collective one, from which MPI may never return.
        with on_all_ranks():
            descriptor = _open(target.path, stack)
        if pieces.is_collective and not is_reserved:
            with on_all_ranks():
                _occupy(target, descriptor, communicator)
            sync()
        with on_all_ranks():
            sums = _fill(target, descriptor, arrays, pieces, communicator)
        sync()
        with on_all_ranks():
            found = stored_checksums(target, descriptor, np.empty(slab_cells(arrays.block), arrays.dtype), communicator)
    return communicator.allreduce(np.array([sums, found]))


def _check_structure(path: Path, small_arrays: Mapping[str, np.ndarray]) -> None:
    """HDF5 checks the sums of its own records as it reads them."""
    files.sync(path)
    with path.open("rb") as plain:
        files.forget_cached(plain.fileno(), 0, 0)
    try:
        with open_to_read(path) as file:
            for owner in (file, *(file[name] for name in file)):
                list(owner.attrs)
            is_sound = all(file[name][:].tolist() == values.tolist() for name, values in small_arrays.items())
    except (OSError, KeyError, RuntimeError):
        is_sound = False
    if not is_sound:
        raise OSError("its header reads back wrong")


def write_file(
    path: Path,
    arrays: Arrays,
    describe: Callable[[h5py.File], None],
    communicator: Communicator,
    checksums: str | None = None,
) -> None:
    """Collective. `describe` adds small things to the file, on rank 0.

    `checksums` names a dataset to hold one checksum for each array.
    """
    partial = communicator.bcast(files.partial_path(path))
    place_of_sums = 0

    def describe_all(file: h5py.File) -> None:
        nonlocal place_of_sums
        describe(file)
        if checksums:
            place_of_sums = file.create_dataset(checksums, data=np.zeros(len(arrays.values), "<u8")).id.get_offset()

    def begin() -> tuple[dict[str, int], bool]:
        with _as_run_error(path):
            return _lay_out(partial, arrays, describe_all)

    def finish() -> None:
        with _as_run_error(path):
            if np.any((sums - found) % MODULUS):
                raise OSError("it reads back wrong, so part of it was lost on the way to the disk")
            if checksums:
                with partial.open("r+b") as file:
                    file.seek(place_of_sums)
                    file.write((sums % MODULUS).astype("<u8").tobytes())
            _check_structure(partial, {checksums: sums % MODULUS} if checksums else {})
            files.put_in_place(partial, path, is_synced=True)

    try:
        offsets, is_reserved = on_root(communicator, begin)
        target = Target(partial, arrays.shape, arrays.block, offsets, arrays.dtype.itemsize)
        sums, found = _store(path, target, arrays, is_reserved, communicator)
        on_root(communicator, finish)
    except RunError:
        if communicator.rank == 0:
            files.discard(partial)
        raise
