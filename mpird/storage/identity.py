"""Whether two configs describe the same run."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpird.config.arrays import ArrayFile
from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.storage.arrays import file_digest
from mpird.storage.frames import frame_paths

# These may change from one job to the next.
_FREE = (
    "time.end",
    "time.steps",
    "time.until",
    "lattice.process_grid",
    "output.directory",
    "output.every",
    "output.times",
    "series.every",
    "series.times",
    "checkpoint.",
    "fit.",
)


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flatten(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for number, item in enumerate(value, 1):
            yield from _flatten(item, f"{key}[{number}]")
    else:
        yield key, value


def _settings(config: Config) -> dict[str, Any]:
    settings = {key: value for key, value in _flatten(config.to_dict()) if not key.startswith(_FREE)}
    return settings | {"species (their order)": list(config.species)}


def _names_file(key: str, value: Any) -> bool:
    return key.endswith(".file") and key != "parameters.file" and isinstance(value, str)


def _array_digest(array: ArrayFile, key: str) -> str:
    digest = array.digest if array.path is None else file_digest(array.path)
    if not array.is_named_by(digest):
        raise InputError(
            f"{key}: {array.path} has changed since a run stored it. Restore it, or give it another name to use it "
            "for a new run."
        )
    return digest


def input_digests(config: Config) -> dict[str, str]:
    """A hash of each file that the run reads, so that a file may move but not change."""
    digests = {}
    for key, value in _settings(config).items():
        if isinstance(value, ArrayFile):
            digests[key] = _array_digest(value, key)
        elif _names_file(key, value):
            own = Path(str(config.output.directory)).resolve()
            if Path(value).resolve() == own or Path(value).resolve().parent in (own / "frames", own / "checkpoints"):
                raise InputError(
                    f"{key}: is this run's own output, which the run would replace. Set another output.directory."
                )
            # Another run may be extended meanwhile, which matters only if this one starts from its last frame.
            is_timed = key.removesuffix("file") + "time" in _settings(config)
            path = frame_paths(Path(value))[0 if is_timed else -1] if Path(value).is_dir() else Path(value)
            digests[key] = file_digest(path)
    return digests


def fingerprint(config: Config) -> str:
    """A text that is equal for configs of the same run."""
    return repr(_settings(config) | input_digests(config))


def differences(
    config: Config, digests: dict[str, str], old_text: str, old_digests: dict[str, str] | None
) -> list[str]:
    """A line for each key in which a config departs from the run that was started."""
    new, old = _settings(config), _settings(load(tomllib.loads(old_text)))
    lines = []
    for key in {**old, **new}:
        before, after = old.get(key, "not set"), new.get(key, "not set")
        if isinstance(before, ArrayFile) and isinstance(after, ArrayFile) and before != after:
            lines.append(f"{key.removesuffix('.file')}: the array has changed. The run keeps its own in {before}")
        elif old_digests and key in old_digests and key in digests:
            if old_digests[key] != digests[key]:
                lines.append(f"{key}: the contents of {after} have changed")
        elif "".join(str(before).split()) != "".join(str(after).split()):
            lines.append(f"{key}: was {before}, is now {after}")
    return lines
