"""Checkpoints: the trajectory's state, and how far the outputs had got."""

import dataclasses
import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpird.errors import RunError
from mpird.parallel.agreement import together
from mpird.parallel.world import Communicator
from mpird.storage.checksum import MODULUS, checksum
from mpird.storage.collective import Arrays, write_file
from mpird.storage.pieces import slab_cells
from mpird.storage.versions import open_stored

# No species can have this name.
_CHECKSUMS = "check-sums"


class DamagedError(RunError):
    """A checkpoint that cannot be trusted."""


@dataclass(frozen=True)
class Record:
    config: str
    digests: dict[str, str]
    """Of the input files, by key."""
    clock: dict[str, Any]
    step: int
    time: float
    done: dict[str, float]
    """The times of the last scheduled frame and row of the series."""
    frames: int
    series_bytes: int


def checkpoint_path(directory: Path, step: int) -> Path:
    return directory / "checkpoints" / f"{step:015d}.h5"


def checkpoint_paths(directory: Path) -> list[Path]:
    """Newest first."""
    return sorted((directory / "checkpoints").glob("[0-9]*.h5"), reverse=True)


def write_checkpoint(path: Path, arrays: Arrays, record: Record, communicator: Communicator) -> None:
    def describe(file: h5py.File) -> None:
        file.attrs["step"], file.attrs["time"] = record.step, record.time
        # Of fixed length, as HDF5 does not checksum the heap where other strings go.
        file.attrs["record"] = np.bytes_(json.dumps(dataclasses.asdict(record)))

    ordered = dataclasses.replace(arrays, values=dict(sorted(arrays.values.items())))
    write_file(path, ordered, describe, communicator, _CHECKSUMS)


@contextmanager
def _unbuffered(path: Path) -> Iterator[h5py.File]:
    """Given a path, HDF5 would fetch 64 KiB for each short row, and with it the rows of other ranks."""
    with path.open("rb", buffering=0) as plain, h5py.File(plain, "r") as file:
        yield file


def _opened(path: Path) -> AbstractContextManager[h5py.File]:
    def explain(error: Exception) -> RunError:
        if isinstance(error, PermissionError):
            return RunError(f"{path}: permission denied. Make it readable, and run again.")
        reason = "it is cut short" if "truncated" in str(error) else "it cannot be read"
        return DamagedError(f"checkpoint {path} is damaged: {reason}")

    return open_stored(path, (OSError, KeyError, ValueError, TypeError, RuntimeError), explain, _unbuffered)


def read_record(path: Path) -> Record:
    with _opened(path) as file:
        return Record(**json.loads(file.attrs["record"]))


def read_checkpoint(path: Path, arrays: Arrays, communicator: Communicator) -> None:
    """Read each rank's block into `arrays`, and check it. Collective."""
    names, block = sorted(arrays.values), arrays.block
    sums = np.zeros(len(names), object)
    with together(communicator), _opened(path) as file:
        expected = file[_CHECKSUMS][:]
        for number, name in enumerate(names):
            dataset = file[name]
            for slab in block.slabs(slab_cells(block)):
                piece = np.asarray(dataset[slab.slices], arrays.dtype)
                target = arrays.values[name][slab.within(block)]
                # Memory for empty space is not taken until it is written.
                if piece.view(np.uint8).any() or target.any():
                    target[...] = piece
                sums[number] += checksum(piece, slab, arrays.shape)
    for name, found, wanted in zip(names, communicator.allreduce(sums), expected, strict=True):
        if found % MODULUS != int(wanted):
            raise DamagedError(f"checkpoint {path} is damaged: the checksum of {name} does not match")
