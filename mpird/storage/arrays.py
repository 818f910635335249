"""Keeping a config's arrays in the run directory, so that the run can be resumed and repeated without the script."""

import hashlib
import shutil
from pathlib import Path

import numpy as np

from mpird.config.arrays import FOLDER, ArrayFile, arrays_in, name_for
from mpird.config.schema import Config
from mpird.storage import files


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write(array: ArrayFile, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    partial = files.partial_path(target)
    try:
        if array.table is not None:
            partial.write_bytes(array.table)
        elif array.values is None:
            shutil.copyfile(str(array.path), partial)
        else:
            with partial.open("wb") as file:
                np.save(file, array.values)
        files.put_in_place(partial, target)
    except OSError as error:
        files.discard(partial)
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None


def store_arrays(config: Config, directory: Path) -> None:
    """Write those that the directory lacks, or holds damaged. This comes before the config that names them."""
    for array in dict.fromkeys(arrays_in(config.to_dict())):
        target = directory / array
        if not (target.exists() and array.is_named_by(file_digest(target))):
            _write(array, target)


def prune_arrays(directory: Path) -> None:
    """Remove the arrays that no config in the directory names any more. A run and a fit may share it."""
    if not (directory / FOLDER).is_dir():
        return
    named = b"".join(path.read_bytes() for path in directory.glob("*.toml"))
    for path in [*directory.glob(name_for("?" * 64, ".???")), *(directory / FOLDER).glob(f".*{files.PARTIAL}")]:
        if path.name.encode() not in named:
            files.discard(path)
