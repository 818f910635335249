"""A run directory, as rank 0 keeps it: what may be written there, and what is removed."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from mpird.config.loading import CONFIG_HEADER, is_effective
from mpird.errors import InputError
from mpird.inputs.hdf5 import open_to_read
from mpird.storage import files
from mpird.storage.checkpoints import checkpoint_paths
from mpird.storage.frames import frame_paths
from mpird.storage.lock import Lock

_OWN_FILES = ("frames.xdmf", "maps.h5", "maps.xdmf", "series.csv", "summary.json", "run.log")


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock: Lock | None = None

    def claim(self, overwrite: bool) -> None:
        """Create and lock the directory, refusing one whose files are not a run's."""
        config = self.path / "config.toml"
        if config.exists() and not is_effective(config) and not frame_paths(self.path):
            raise InputError(f"output.directory: {self.path} holds a config.toml that is not a run's. Choose another.")
        if not (overwrite or config.exists() or checkpoint_paths(self.path) or frame_paths(self.path)):
            for name in (name for name in _OWN_FILES if (self.path / name).exists()):
                raise InputError(
                    f"output.directory: {self.path} already holds a {name}. Choose another, or pass --overwrite."
                )
        self.lock()

    def lock(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output.directory: {self.path} is a file. Choose another name.")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = Lock(self.path)
        except OSError as error:
            raise InputError(
                f"output.directory: cannot write in {self.path}: {error.strerror}. Choose another folder, or free it."
            ) from None

    def release(self) -> None:
        if self._lock:
            self._lock.release()
            self._lock = None

    def started_with(self) -> str | None:
        """The config of the run that is here, if any. A frame's is surer than the file, which can be edited."""
        for frame in frame_paths(self.path)[:1]:
            with contextlib.suppress(OSError, KeyError), open_to_read(frame) as file:
                return file.attrs["config"]
        config = self.path / "config.toml"
        return config.read_text(encoding="utf-8") if config.exists() else None

    def summary(self) -> dict[str, Any]:
        try:
            return json.loads((self.path / "summary.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):
            return {}

    def clear(self) -> None:
        """Remove a run's own files, and no others. In this order, no crash leaves a checkpoint without its frames."""
        own = [self.path / name for name in _OWN_FILES]
        damaged = (self.path / "checkpoints").glob("*.h5.damaged")
        for path in [*own[::-1], *checkpoint_paths(self.path), *damaged, *frame_paths(self.path)]:
            path.unlink(missing_ok=True)

    def cut_back(self, frames: int, series_bytes: int) -> dict[str, float]:
        """Remove what was written after a checkpoint, and return the times of the frames that stay."""
        for folder in (self.path, self.path / "frames", self.path / "checkpoints"):
            folder.mkdir(exist_ok=True)
            for partial in folder.glob(f".*{files.PARTIAL}*"):
                files.discard(partial)
        times = {}
        for path in frame_paths(self.path):
            if int(path.stem) >= frames:
                path.unlink()
                continue
            with contextlib.suppress(OSError, KeyError), open_to_read(path) as file:
                times[path.name] = float(file["time"][()])
        series = self.path / "series.csv"
        if series.exists() and series.stat().st_size > series_bytes:
            os.truncate(series, series_bytes)
        return times

    def set_aside(self, damaged: list[Path]) -> None:
        """Renamed, so that they are neither lost nor counted among those kept."""
        for path in damaged:
            path.replace(path.with_name(f"{path.name}.damaged"))

    def prune(self, keep: int) -> None:
        for path in checkpoint_paths(self.path)[keep:]:
            path.unlink(missing_ok=True)

    def write_config(self, text: str) -> None:
        files.write_text(self.path / "config.toml", CONFIG_HEADER + text)

    def write_summary(self, summary: dict[str, Any]) -> None:
        files.write_text(self.path / "summary.json", json.dumps(summary, indent=2, ensure_ascii=False) + "\n")
