"""Spelling keys as the schema does, and laying one table of keys over another."""

import re
import typing
from collections.abc import Mapping
from typing import Any

from mpird.config.schema import FIBRE_KEYS, Config, Section, Source, TableOptions, Tensor, Wall, is_source
from mpird.config.values import shown
from mpird.errors import InputError, suggest

# Setting one of a pair over a model or a file replaces the other.
_RIVALS = {
    "time": ("end", "steps"),
    "lattice": ("spacing", "size"),
    "output": ("every", "times"),
    "series": ("every", "times"),
    "checkpoint": ("every", "every_steps"),
}
_SYNONYMS = {"dt": "step", "dx": "spacing", "d": "diffusion", "stop": "end", "init": "initial", "dir": "directory"}
_SYNONYMS |= dict.fromkeys(("tol", "rtol", "atol"), "tolerance")


def _forms(annotation: Any) -> list[Any]:
    """The members of a union, without their validators."""
    origin = typing.get_origin(annotation)
    if origin is typing.Annotated:
        return _forms(typing.get_args(annotation)[0])
    if origin is None or origin in (dict, list):
        return [annotation]
    return [form for member in typing.get_args(annotation) for form in _forms(member)]


def _section(annotation: Any) -> type[Section] | None:
    return next((form for form in _forms(annotation) if isinstance(form, type) and issubclass(form, Section)), None)


def _items(annotation: Any, container: type) -> Any:
    forms = (form for form in _forms(annotation) if typing.get_origin(form) is container)
    return next((typing.get_args(form)[-1] for form in forms), None)


def _homes(word: str) -> list[str]:
    """The sections that have a key."""
    homes = ["the top of the file"] if word in ("seed", "model") else []
    for name, field in Config.model_fields.items():
        named = _section(_items(field.annotation, dict))
        section = _section(field.annotation) or (named if named is not Source else None)
        if section and word in map(str.lower, section.model_fields):
            homes.append(f"[{name}.NAME]" if section is named else f"[{name}]")
    return homes


def _spell(word: str, section: type[Section], path: str) -> str:
    names = [*section.model_fields, *(["model"] if section is Config else [])]
    plain = word.strip().lower().replace("-", "_")
    for name in names:
        if name.lower() == plain:
            return name
    if _SYNONYMS.get(plain) in names:
        advice = f"Did you mean '{_SYNONYMS[plain]}'?"
    else:
        advice = suggest(plain, names)
        if homes := _homes(plain):
            near = advice if advice.startswith("Did") else ""
            advice = f"It belongs under {' or '.join(homes)}. {near}".strip()
    raise InputError(f"{path}{word}: unknown key. {advice}")


def respell(value: Any, annotation: Any = Config, path: str = "") -> Any:
    """A copy with the schema's spelling of every key. Names that users choose keep their case."""
    listed = _items(annotation, list)
    if _section(listed) and isinstance(value, list | tuple):
        return [respell(item, listed, f"{path[:-1]}[{n}].") for n, item in enumerate(value, 1)]
    if not isinstance(value, Mapping):
        return value
    if _section(listed) is Source:
        raise InputError(f"{path[:-1]}: is a list, with an entry for each axis. Put it in [brackets].")
    if _section(listed):
        raise InputError(f"{path[:-1]}: is a list of tables. Write its header as [[{path[:-1]}]].")
    section, named = _section(annotation), _items(annotation, dict)
    if Tensor in _forms(annotation) and not is_source(value):
        section = Tensor
    result: dict[str, Any] = {}
    for word, item in value.items():
        key = _spell(str(word), section, path) if section else str(word).strip()
        inner = section.model_fields[key].annotation if section and key != "model" else named
        spelled = respell(item, inner, f"{path}{key}.")
        if key in result:
            earlier = result[key]
            # [Species.u] beside [species.v] is one table.
            if not (isinstance(earlier, dict) and isinstance(spelled, dict)) or earlier.keys() & spelled.keys():
                raise InputError(f"{path}{key}: is given twice, in different letter case. Remove one.")
            spelled = earlier | spelled
        result[key] = spelled
    return result


def _replaces(old: dict[str, Any], new: dict[str, Any]) -> bool:
    """Whether `new` is a whole value that only looks like a table."""
    sources = TableOptions.model_fields.keys() | Source.model_fields.keys()
    walls, tensors = Wall.model_fields.keys(), Tensor.model_fields.keys()
    if old.keys() <= sources | tensors and new.keys() <= sources | tensors and (old.keys() | new.keys()) & tensors:
        return any(bool(old.keys() & form) != bool(new.keys() & form) for form in (sources, FIBRE_KEYS))
    return ("file" in new and old.keys() <= sources) or (bool(new) and new.keys() <= walls and old.keys() <= walls)


def overlay(base: dict[str, Any], changes: dict[str, Any], section: str = "") -> dict[str, Any]:
    """`base` with `changes` laid over it, table by table."""
    result = dict(base)
    if section in _RIVALS and changes.keys() & set(_RIVALS[section]):
        result = {key: value for key, value in result.items() if key not in _RIVALS[section]}
    for key, value in changes.items():
        old = result.get(key)
        names = section in ("parameters", "species") and key == "file"
        if isinstance(value, dict) and isinstance(old, dict) and (not section or names or not _replaces(old, value)):
            value = overlay(old, value, f"{section}.{key}".lstrip("."))
        elif key == "boundary" and isinstance(value, dict) and str(old).lower() == "periodic":
            # Naming one face must leave the other axes periodic.
            value = dict.fromkeys("xyz"[: len(base.get("shape") or "")], old) | value
        result[key] = value
    # From Python, None removes a key.
    return {key: value for key, value in result.items() if value is not None}


def assign(table: dict[str, Any], dotted: str, value: Any) -> dict[str, Any]:
    """A copy with one dotted key set. `stimuli[2].add` reaches into a list, counting from 1."""
    if match := re.fullmatch(r"(.+?)\[([0-9]+)\]\.(.+)", dotted):
        items: Any = table
        for word in match[1].lower().split("."):
            items = items.get(word) if isinstance(items, dict) else None
        index = int(match[2]) - 1
        if not isinstance(items, list) or not 0 <= index < len(items) or not isinstance(items[index], dict):
            raise InputError(f"{dotted}: the config has no {match[1]}[{match[2]}]. Tables in a list count from 1.")
        changed = overlay(items[index], _nest(match[3].lower(), value))
        dotted, value = match[1], [*items[:index], changed, *items[index + 1 :]]
    changes = respell(_nest(dotted, value))
    for kind in ("parameters", "species"):
        _refuse_near_miss(kind, changes.get(kind), table.get(kind))
    return overlay(table, changes)


def _refuse_near_miss(kind: str, changes: Any, known: Any) -> None:
    """`parameters.b` where the model has only `B` would otherwise change nothing, silently."""
    if isinstance(changes, dict) and isinstance(known, dict):
        for name in changes.keys() - known.keys():
            if twin := next((other for other in known if other.lower() == name.lower()), None):
                raise InputError(f"{kind}.{name}: there is no {shown(name)} to set. Did you mean '{twin}'?")


def _nest(dotted: str, value: Any) -> dict[str, Any]:
    for word in reversed(dotted.split(".")):
        value = {word.strip(): value}
    return value
