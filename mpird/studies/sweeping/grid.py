"""A sweep's grid: the keys that it varies, and the values of each."""

import dataclasses
import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from mpird.config.keys import assign
from mpird.config.schema import Config
from mpird.errors import InputError, suggest

MOST_CASES = 20_000
# Keys that have no dot and are no parameters.
_TOP_KEYS = ("seed", "model")


def short_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:10]


def _plain(value: Any) -> Any:
    """A form for JSON that is the same for values that mean the same, such as 1 and 1.0."""
    if getattr(value, "ndim", 0):
        value = np.asanyarray(value)
        return f"array-{short_digest(repr((value.shape, value.dtype)).encode() + value.tobytes())}"
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return value if isinstance(value, int | float | None) else str(value)


def as_text(value: Any) -> str:
    """In full, so that different values have different texts."""
    plain = _plain(value)
    return plain if isinstance(plain, str) else json.dumps(plain, separators=(",", ":"), sort_keys=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Value:
    given: Any
    label: str
    """Short, for the name of a run."""

    @classmethod
    def of(cls, given: Any) -> Self:
        given = given.item() if getattr(given, "ndim", None) == 0 else given
        return cls(given, f"{given:.6g}" if isinstance(given, float) else as_text(given))

    @property
    def is_number(self) -> bool:
        return isinstance(self.given, int | float)


@dataclasses.dataclass(frozen=True)
class Axis:
    name: str
    """As the user wrote it."""
    values: list[Value]
    key: str = ""
    """The whole dotted key, once `resolved` has found it."""


def read_mapping(grid: Mapping[str, Iterable[Any]]) -> list[Axis]:
    if not isinstance(grid, Mapping):
        raise InputError('sweep: the grid is a dict of keys and their values, such as {"k": [1, 2, 3]}.')
    axes = []
    for name, values in grid.items():
        is_listed = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping | os.PathLike)
        if not is_listed or getattr(values, "ndim", 1) == 0:
            raise InputError(f"{name}: takes a list of values. Put a single one in [brackets].")
        axes.append(Axis(str(name).strip(), [Value.of(value) for value in values]))
    return axes


def _whole_key(name: str, config: Config) -> str:
    """A new parameter or species is refused, as varying it would leave the model as it is, silently."""
    if name in config.parameters:
        return f"parameters.{name}"
    if name.lower() in _TOP_KEYS:
        return name.lower()
    section, *rest = [word.strip() for word in name.split(".")] if "." in name else ["parameters", name]
    section = section.lower()
    if section == "parameters" and rest[0] not in config.parameters:
        advice = f"{suggest(rest[0], config.parameters)} Or give a whole key, such as species.NAME.diffusion."
        raise InputError(f"{name}: the config has no parameter '{rest[0]}' to vary. {advice.strip()}")
    if section == "species" and rest[0] not in config.species:
        raise InputError(f"{name}: the config has no species '{rest[0]}'. {suggest(rest[0], config.species)}")
    if (section, rest[0].lower()) == ("output", "directory"):
        raise InputError(f"{name}: a sweep names the directories of its runs itself. Vary another key.")
    # This refuses a key that the schema lacks.
    assign(config.to_dict(), name, None)
    return ".".join([section, *rest])


def resolved(axes: Sequence[Axis], config: Config) -> list[Axis]:
    """The axes with their whole keys, if they make a sound grid."""
    if not axes:
        raise InputError('sweep: the grid is empty. Give a key and its values, such as {"k": [1, 2, 3]}.')
    found: dict[str, Axis] = {}
    for axis in axes:
        key, seen = _whole_key(axis.name, config), set()
        if key in found:
            raise InputError(f"{axis.name}: is varied twice. Give all its values in one list.")
        if not axis.values:
            raise InputError(f"{axis.name}: has no values. Give at least one.")
        for value in axis.values:
            if (text := as_text(value.given)) in seen:
                raise InputError(f"{axis.name}: has the value {value.label} twice. For repeats, vary `seed` too.")
            seen.add(text)
        found[key] = dataclasses.replace(axis, key=key)
    if (count := math.prod(len(axis.values) for axis in axes)) > MOST_CASES:
        names = ", ".join(axis.name for axis in axes)
        raise InputError(f"{names}: these make {count} cases, and the limit is {MOST_CASES}. Take fewer values.")
    return list(found.values())


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def unused(axes: Sequence[Axis], configs: Iterable[Config]) -> list[str]:
    """The varied parameters that no expression names."""
    names = [axis.key.split(".")[1] for axis in axes if axis.key.startswith("parameters.")]
    for config in configs:
        if not names:
            break
        words = set(re.findall(r"[^\W\d]\w*", " ".join(_texts(config.to_dict() | {"output": None}))))
        names = [name for name in names if name not in words]
    return names
