"""A sweep's cases: a config and a run directory for each point of its grid."""

import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpird.config.loading import ConfigLike, load
from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.storage.identity import fingerprint
from mpird.studies.sweeping.grid import Axis, Value, as_text, short_digest
from mpird.studies.sweeping.records import read_record

# A file's name may have 255 bytes.
_LONGEST_NAME = 200


@dataclass(frozen=True, eq=False)
class Case:
    values: tuple[Value, ...]
    """One for each axis."""
    label: str
    point: dict[str, str]
    """Its whole keys and their values, which are the same however the user spells them."""
    directory: Path
    config: Config | InputError
    """Or the reason why these values make no config."""

    def digest(self) -> str:
        """A hash of all that the case's result depends on, with the contents of its files."""
        try:
            text = str(self.config) if isinstance(self.config, InputError) else fingerprint(self.config)
        except (InputError, OSError, IndexError) as error:
            # An input is missing, which the run will explain.
            text = str(error)
        # A fingerprint leaves out the end, as a run may be extended.
        return hashlib.sha256(repr((text, getattr(self.config, "time", None))).encode()).hexdigest()


def sweep_directory(config: Config) -> Path:
    own = Path(str(config.output.directory))
    return own.with_suffix(".sweep") if own.suffix == ".run" else own


def _identity(point: Mapping[str, str]) -> str:
    return json.dumps(point, sort_keys=True)


class _Names:
    """Finds the run that an earlier sweep made for a point, or else a free name that says what its values are."""

    def __init__(self, directory: Path) -> None:
        records = ((path.name, read_record(path)) for path in sorted(directory.glob("*.run")))
        self._earlier = {_identity(record.point): name for name, record in records if record}
        # Some file systems ignore letter case.
        self._taken = {name.casefold() for name in self._earlier.values()}

    def of(self, point: Mapping[str, str], label: str) -> str:
        if name := self._earlier.get(_identity(point)):
            return name
        stem = re.sub(r"[/\\\x00-\x1f]", "_", label)
        if len(stem.encode(errors="replace")) > _LONGEST_NAME or f"{stem}.run".casefold() in self._taken:
            stem = f"{stem[: _LONGEST_NAME // 4]}-{short_digest(_identity(point).encode())}"
        self._taken.add(f"{stem}.run".casefold())
        return f"{stem}.run"


def _shared(value: Any, known: dict[tuple[type, str], str]) -> Any:
    """With equal texts as one object. A config's array travels with its name, and each case would hold a copy."""
    if isinstance(value, dict):
        return {key: _shared(item, known) for key, item in value.items()}
    if isinstance(value, list):
        return [_shared(item, known) for item in value]
    return known.setdefault((type(value), value), value) if isinstance(value, str) else value


def make_cases(source: ConfigLike, overrides: Mapping[str, Any], axes: Sequence[Axis], directory: Path) -> list[Case]:
    """The last key varies fastest.

    Each config is loaded from the source, as `--set` would. In a loaded config, the defaults that depend on a varied
    key are already filled in.
    """
    names, cases = _Names(directory), []
    texts: dict[tuple[type, str], str] = {}
    for values in itertools.product(*(axis.values for axis in axes)):
        pairs = list(zip(axes, values, strict=True))
        point = {axis.key: as_text(value.given) for axis, value in pairs}
        label = ",".join(f"{axis.name}={value.label}" for axis, value in pairs)
        path = directory / names.of(point, label)
        changes = {axis.key: value.given for axis, value in pairs} | {"output.directory": path}
        try:
            # Every case has a series, as its last row is the case's result.
            table = load(source, {"series": {}, **overrides, **changes}).to_dict()
            config: Config | InputError = Config(**_shared(table, texts))
        except InputError as error:
            config = error
        cases.append(Case(values, label, point, path, config))
    return cases
