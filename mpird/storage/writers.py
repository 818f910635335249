"""The ways in which ranks fill the datasets of one HDF5 file that rank 0 has laid out.

Each is a context that yields `write(name, piece, values)`. With a collective one, ranks make the same number of
calls, with their pieces in storage order. A piece may have no cells.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpird.errors import InputError
from mpird.lattice.geometry import Block
from mpird.parallel.world import Alone, Communicator
from mpird.storage.files import write_at

Write = Callable[[str, Block, np.ndarray], None]


@dataclass(frozen=True)
class Target:
    path: Path
    shape: tuple[int, ...]
    block: Block
    """This rank's part of every dataset."""
    offsets: Mapping[str, int]
    """Where each dataset's bytes begin."""
    item_size: int

    def place_of(self, name: str, piece: Block) -> int:
        """Where in the file a piece's first cell lies."""
        return self.offsets[name] + int(np.ravel_multi_index(piece.start, self.shape)) * self.item_size


@contextmanager
def _hints(**more: str) -> Iterator[Any]:
    """ROMIO's data sieving needs locks, which a file system may lack, and collective buffering does without."""
    from mpi4py import MPI

    hints = MPI.Info.Create({"romio_cb_write": "enable", "romio_ds_write": "disable", **more})
    try:
        yield hints
    finally:
        hints.Free()


@contextmanager
def _through_hdf5(target: Target, communicator: Communicator) -> Iterator[Write]:
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with _hints() as hints, h5py.File(target.path, "r+", driver="mpio", comm=communicator, info=hints) as file:
        datasets = {name: file[name].id for name in target.offsets}

        # At this level, as h5py's own collective writes hang when a rank's selection is empty.
        def write(name: str, piece: Block, values: np.ndarray) -> None:
            on_disk, in_memory = datasets[name].get_space(), h5py.h5s.create_simple(values.shape)
            if piece.cells:
                on_disk.select_hyperslab(piece.start, piece.shape)
            else:
                on_disk.select_none()
                in_memory.select_none()
            datasets[name].write(in_memory, on_disk, values, dxpl=transfer)

        yield write


@contextmanager
def _through_mpi_io(target: Target, communicator: Communicator) -> Iterator[Write]:
    from mpi4py import MPI

    # With this promise, ROMIO opens the file only on the few ranks that write for the others.
    with _hints(romio_no_indep_rw="true") as hints:
        file = MPI.File.Open(communicator, str(target.path), MPI.MODE_WRONLY, hints)
    block, viewed = target.block, None

    def write(name: str, piece: Block, values: np.ndarray) -> None:
        nonlocal viewed
        element = MPI.DOUBLE if values.itemsize == 8 else MPI.FLOAT
        if name != viewed:
            viewed = name
            if block.cells and len(target.shape) > 1:
                part = element.Create_subarray(target.shape, block.shape, block.start).Commit()
                file.Set_view(target.offsets[name], element, part)
                part.Free()
            else:
                file.Set_view(target.offsets[name] + block.start[0] * values.itemsize, element, element)
        status, count = MPI.Status(), piece.cells
        file.Write_all([values, count, element], status)
        if count and status.Get_count(element) != count:
            raise OSError("a write was cut short")

    try:
        yield write
    finally:
        file.Close()


@contextmanager
def plainly(target: Target, descriptor: int) -> Iterator[Write]:
    """Without MPI, for pieces that are each one stretch of the file."""
    yield lambda name, piece, values: write_at(descriptor, values.data, target.place_of(name, piece))


COLLECTIVE_WRITERS = {"mpio": _through_hdf5, "mpi-io": _through_mpi_io}


def writer_name(communicator: Communicator) -> str:
    """h5py's `mpio` driver where h5py is parallel, else MPI-IO. MPIRD_WRITER can choose."""
    if isinstance(communicator, Alone):
        return "serial"
    usable = ["mpio"] * h5py.get_config().mpi + ["mpi-io"]
    asked = os.environ.get("MPIRD_WRITER") or usable[0]
    if asked not in usable:
        raise InputError(f"MPIRD_WRITER: '{asked}' is not available here. Choose from: {', '.join(usable)}.")
    return asked
