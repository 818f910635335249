"""The version of the file format, and opening a frame or a checkpoint with a check of it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import h5py

from mpird.errors import InputError, MpirdError
from mpird.inputs.hdf5 import open_to_read

FORMAT_VERSION = 1


@contextmanager
def open_stored(
    path: Path,
    signs_of_damage: tuple[type[Exception], ...],
    explain: Callable[[Exception], MpirdError],
    opener: Callable[[Path], AbstractContextManager[h5py.File]] = open_to_read,
) -> Iterator[h5py.File]:
    """The `signs_of_damage`, whether met on opening or on reading, become the error that `explain` makes."""
    try:
        with opener(path) as file:
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path}: has format {version}, from a newer mpird. Upgrade mpird.")
            yield file
    except signs_of_damage as error:
        raise explain(error) from None
