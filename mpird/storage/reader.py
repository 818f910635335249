"""Opening a run's frames, reading only what is asked for."""

import functools
import os
import tomllib
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpird.config.arrays import with_arrays_in
from mpird.config.values import shown
from mpird.errors import InputError, suggest
from mpird.lattice.geometry import AXES
from mpird.storage.directory import RunDirectory
from mpird.storage.frames import frame_paths, maps_path
from mpird.storage.series import Series, read_series
from mpird.storage.versions import open_stored


def _opened(path: Path) -> AbstractContextManager[h5py.File]:
    unreadable = InputError(f"{path}: is not a readable frame. Move it away to use the others.")
    return open_stored(path, (OSError, KeyError), lambda _: unreadable)


class LazyArray:
    """A species over all frames, with axes (time, z, y, x). Indexing it with numbers and slices reads."""

    def __init__(self, paths: list[Path], name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._paths, self._name = paths, name
        self.shape, self.dtype, self.ndim = (len(paths), *shape), dtype, len(shape) + 1

    def __len__(self) -> int:
        return len(self._paths)

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        if any(part is Ellipsis for part in key):
            at = [part is Ellipsis for part in key].index(True)
            key = (*key[:at], *[slice(None)] * (self.ndim + 1 - len(key)), *key[at + 1 :])
        frames, within = np.arange(len(self))[key[0] if key else slice(None)], key[1:]
        if not all(isinstance(part, int | np.integer | slice) for part in within):
            raise IndexError("a run takes lists for time alone. Index space with whole numbers and slices.")
        shape = np.broadcast_to(0, self.shape[1:])[within].shape
        result = np.empty((frames.size, *shape), self.dtype)
        # h5py cannot step backwards.
        backwards = any(isinstance(part, slice) and (part.step or 1) < 0 for part in within)
        for number, frame in enumerate(frames.flat):
            with _opened(self._paths[frame]) as file:
                result[number] = file[self._name][()][within] if backwards else file[self._name][within]
        return result.reshape(frames.shape + shape)[()]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


class Run:
    """The frames in a run directory when it was opened. `run["u"][-1]` is the last frame of u."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        if not isinstance(directory, str | os.PathLike):
            raise InputError(f"run: must be a run or the path of its directory, not {shown(directory)}.")
        self.directory = Path(directory).absolute()
        self._paths = frame_paths(self.directory)
        if not self._paths:
            guess = self.directory.with_suffix(".run") if self.directory.name else self.directory
            advice = f"Did you mean {guess}?" if frame_paths(guess) else "Name the folder that `mpird CONFIG` wrote."
            raise InputError(f"{directory}: is not a run directory with frames. {advice}")
        self._describe("species")

    def _describe(self, section: str) -> None:
        with _opened(self._paths[-1]) as file:
            self.config = with_arrays_in(self.directory, tomllib.loads(file.attrs["config"]))
            self.species = tuple(name for name in self.config[section] if name in file)
            self.coordinates = {name: file[name][:] for name in AXES[::-1] if name in file}
            self.periodic = tuple(file.attrs["periodic"])
            """The names of the axes that wrap around."""
            self._dtype = file[self.species[0]].dtype

    def __repr__(self) -> str:
        return f"<Run {self.directory}: {len(self._paths)} frames of {', '.join(self.species)}>"

    def _repr_html_(self) -> str:
        from mpird.simulation import notebook

        shape, summary = [len(centres) for centres in self.coordinates.values()], self.summary
        with _opened(self._paths[-1]) as file:
            time = float(file["time"][()])
        facts = {
            "status": summary.get("status", ""),
            "error": summary.get("error") or "",
            "frames": f"{len(self._paths)} of {' × '.join(map(str, shape[::-1]))} cells, the last at t = {time:.6g}",
            "species": notebook.listed(self.species),
            "maps": notebook.listed(list(self.config.get("maps", ()))),
            "warnings": " ".join(summary.get("warnings", ())),
        }
        cells = notebook.preview_of(shape)

        def preview(name: str) -> np.ndarray:
            if (surface := surface_given(self, name)) is None:
                return self[name][(-1, *cells)]
            return notebook.surface_preview(lambda box: self[name][(-1, *box)], shape, surface)

        return notebook.card(f"Run {self.directory}", facts, self.species, preview)

    @functools.cached_property
    def series(self) -> Series:
        """The columns of series.csv, such as "time" and "u.total", as they are when it is first asked for."""
        return read_series(self.directory)

    @functools.cached_property
    def times(self) -> np.ndarray:
        times = []
        for path in self._paths:
            with _opened(path) as file:
                times.append(file["time"][()])
        return np.array(times)

    @property
    def summary(self) -> dict[str, Any]:
        return RunDirectory(self.directory).summary()

    @property
    def maps(self) -> dict[str, np.ndarray]:
        """Each map's times so far, on the whole lattice. NaN where there is none."""
        if not maps_path(self.directory).exists():
            return {}
        stored = StoredMaps(self)
        return {name: stored[name][0] for name in stored.species}

    def __getitem__(self, species: str) -> Any:
        """A species as a `LazyArray`, or else a map as an array."""
        if species not in self.species and species in (maps := self.maps):
            return maps[species]
        if self.config["species"].get(species, {}).get("well_mixed"):
            raise KeyError(f'{species} is well mixed, and is in no frame. Use run.series["{species}"].')
        if species not in self.species:
            raise KeyError(f"the run has no species '{species}'. {suggest(species, self.species)}")
        return LazyArray(self._paths, species, tuple(map(len, self.coordinates.values())), self._dtype)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with dimensions (time, z, y, x), which reads values when they are used."""
        import xarray
        from xarray.core import indexing

        class Backend(xarray.backends.BackendArray):
            def __init__(self, array: LazyArray) -> None:
                self.array, self.shape, self.dtype = array, array.shape, array.dtype

            def __getitem__(self, key: Any) -> Any:
                support = indexing.IndexingSupport.BASIC
                return indexing.explicit_indexing_adapter(key, self.shape, support, self.array.__getitem__)

        dimensions = ("time", *self.coordinates)
        variables = {
            name: xarray.Variable(dimensions, indexing.LazilyIndexedArray(Backend(self[name]))) for name in self.species
        }
        return xarray.Dataset(variables, {"time": self.times, **self.coordinates})


class StoredMaps(Run):
    """A run's maps, as if they were the species of a run with one frame."""

    def __init__(self, run: Run) -> None:
        self.directory, self._paths = run.directory, [maps_path(run.directory)]
        if not self._paths[0].exists():
            mend = "They come with each checkpoint." if "maps" in run.config else "Add [maps.NAME], and run it anew."
            raise InputError(f"{run.directory.name} has no maps. {mend}")
        self._describe("maps")


def surface_given(run: Run, name: str) -> object:
    """The config's `surface` for a species or a map, or None if that lives in a volume."""
    species = run.config.get("maps", {}).get(name, {}).get("species", name)
    return run.config["species"].get(species, {}).get("surface")


def open_run(directory: str | os.PathLike[str]) -> Run:
    """Open a run directory, finished or not. Values are read when they are indexed."""
    return Run(directory)
