"""NumPy arrays in a config.

An array stands in the config as the name of the .npy file that a run keeps it in, and that name comes from its
contents. So a config's text stays short, holds wherever the run is moved, and differs if any value does. Arrays that
are the named columns of a table are kept in the same way, as a .csv file. An array that has coordinates is kept
with them, as one record in a .npy file.
"""

import csv
import hashlib
import io
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from mpird.config.labelled import labelled_columns, placed
from mpird.errors import InputError
from mpird.lattice.geometry import AXES

FOLDER = "arrays"
_DIGITS = 24
_STORED = re.compile(rf"(?:^|/)({FOLDER}/mpird-[0-9a-f]{{{_DIGITS}}}\.(?:npy|csv))$")


def is_array(value: Any) -> bool:
    """Whether it is a NumPy array with axes, or something that gives one."""
    return hasattr(value, "__array__") and getattr(value, "ndim", 0) > 0


def real_array(given: Any) -> np.ndarray:
    """As a plain array with axes (z, y, x), and NaN where it was masked. Raises `ValueError` if it holds no numbers."""
    names = [str(name).lower() for name in getattr(given, "dims", ())]
    values = np.asanyarray(given)
    if values.dtype.kind not in "biuf" or not values.size:
        what = f"an array of {values.dtype} with shape {values.shape}" if values.ndim else repr(given)[:60]
        raise ValueError(f"must hold real numbers, but is {what}.")
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    # An xarray names its axes, in any order. Others, such as time, go first.
    order = sorted(range(len(names)), key=lambda n: AXES[::-1].index(names[n]) if names[n] in AXES else -1)
    return np.asarray(values.transpose(order) if names else values)


def shape_advice(given: tuple[int, ...], wanted: tuple[int, ...]) -> str:
    axes = ", ".join(AXES[: len(wanted)][::-1])
    return f"Its axes must be ({axes})" + (", so transpose it." if given[::-1] == wanted else ".")


def name_for(digest: str, suffix: str) -> str:
    """The place in a run directory of the file with this SHA-256."""
    return f"{FOLDER}/mpird-{digest[:_DIGITS]}{suffix}"


def _columns(given: Any) -> Mapping[Any, Any] | None:
    """Those of a dict, a structured array, or a data frame whose columns have names."""
    if isinstance(given, Mapping):
        return given
    if labelled := labelled_columns(given):
        return labelled
    titles = getattr(getattr(given, "dtype", None), "names", None) or list(getattr(given, "columns", ()))
    return {title: given[title] for title in titles} if any(isinstance(title, str) for title in titles) else None


def _as_csv(given: Mapping[Any, Any]) -> bytes:
    columns = [np.ma.asarray(column) for column in given.values()]
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        shapes = ", ".join(f"{title} has {column.shape}" for title, column in zip(given, columns, strict=True))
        raise ValueError(f"a table needs columns with one axis and the same length, but {shapes or 'this has none'}.")
    text = io.StringIO()
    # Python writes a number so that it reads back exactly, and a masked one is left blank.
    plain = (column.astype(int) if column.dtype == bool else column for column in columns)
    csv.writer(text).writerows([list(given), *zip(*(column.tolist() for column in plain), strict=True)])
    return text.getvalue().encode()


class ArrayFile(str):
    """The value of a key `file` that stands for an array. It has `values`, a `table`, or a run's copy's `path`."""

    values: np.ndarray | None = None
    table: bytes | None = None
    digest = ""
    """The SHA-256 of either as a file."""
    path: Path | None = None
    must_match = False
    """Whether it has yet to show that it has the lattice's shape."""

    @classmethod
    def of(cls, given: Any, must_match: bool = False) -> Self:
        if (columns := _columns(given)) is not None:
            table = _as_csv(columns)
            array = cls(name_for(hashed := hashlib.sha256(table).hexdigest(), ".csv"))
            array.table, array.digest = table, hashed
            return array
        # A copy, as the caller may go on to change its own.
        values, digest = np.array(real_array(given), order="C"), hashlib.sha256()
        if (record := placed(given, values)) is not None:
            values, must_match = record, False
        values.flags.writeable = False
        np.lib.format.write_array(SimpleNamespace(write=digest.update), values)
        array = cls(name_for(digest.hexdigest(), ".npy"))
        array.values, array.digest, array.must_match = values, digest.hexdigest(), must_match
        return array

    def is_named_by(self, digest: str) -> bool:
        return self == name_for(digest, Path(self).suffix)

    def matched(self, shape: tuple[int, ...], key: str) -> "ArrayFile":
        """The same array, once it is known to suit a lattice. From then on it can be laid on a finer one."""
        if not self.must_match or self.values is None:
            return self
        if self.values.shape != shape:
            raise InputError(
                f"{key}: the array has shape {self.values.shape}, and the lattice's arrays have {shape}. "
                f'{shape_advice(self.values.shape, shape)} To interpolate it like a file, give {{"file": array}}.'
            )
        array = ArrayFile(self)
        array.values, array.digest = self.values, self.digest
        return array


def located(name: str, folder: Path) -> str:
    """A file's absolute path. One that a run keeps an array in stays an array, which the next run will keep too."""
    if isinstance(name, ArrayFile):
        return name
    path = os.path.abspath(folder / os.path.expanduser(name))
    if not (stored := _STORED.search(path)):
        return path
    array = ArrayFile(stored[1])
    array.path = Path(path)
    return array


def label_of(file: str) -> str:
    """What a message calls a file."""
    if isinstance(file, ArrayFile) and file.path is None:
        return "the array" if file.table is None else "the table"
    return Path(file).name


def path_of(file: str) -> Path:
    return (isinstance(file, ArrayFile) and file.path) or Path(file)


def bytes_of(file: str) -> bytes:
    """What a table's file holds."""
    return (isinstance(file, ArrayFile) and file.table) or path_of(file).read_bytes()


def map_texts(value: Any, change: Callable[[str, str], Any], key: str = "") -> Any:
    """A copy of a table, with each text changed by a function of it and of its dotted key."""
    if isinstance(value, dict):
        return {name: map_texts(item, change, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    if isinstance(value, list):
        return [map_texts(item, change, f"{key}[{number}]") for number, item in enumerate(value, 1)]
    return change(value, key) if isinstance(value, str) else value


def with_arrays_in(directory: Path, table: dict[str, Any]) -> dict[str, Any]:
    """A run's stored config, with the paths at which its arrays lie now."""
    return map_texts(table, lambda text, _: str(directory / text) if _STORED.fullmatch(text) else text)


def arrays_in(value: Any) -> Iterator[ArrayFile]:
    if isinstance(value, ArrayFile):
        yield value
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from arrays_in(item)
