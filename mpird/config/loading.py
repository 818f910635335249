"""From a file or a dict to a checked `Config`, and back to text."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from mpird.config.arrays import ArrayFile, located, map_texts
from mpird.config.keys import assign, overlay, respell
from mpird.config.schema import Config
from mpird.config.text import decode
from mpird.config.values import choose, seconds, shown
from mpird.errors import InputError

LARGEST_CONFIG = 1 << 20
CONFIG_HEADER = "# The effective config of an mpird run. It runs as it is.\n"
MODELS = Path(__file__).parent.parent / "model" / "builtin"
_EXAMPLES = {"species": "[species.u]", "lattice": "[lattice] with shape = [128, 128]"}
_WANTED = {"dict_type": "a table", "model_type": "a table", "list_type": "a list", "string_type": "text in quotes"}

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]


def load(source: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a config from a TOML file or a dict. `overrides` maps dotted keys to values, as `--set` does."""
    folder, directory = Path.cwd(), Path.cwd() / "mpird.run"
    if isinstance(source, Config):
        table = source.to_dict()
    elif isinstance(source, Mapping):
        table = respell(source)
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"config: must be a dict or the path of a TOML file, not {shown(source)}.")
    else:
        path = Path(os.path.abspath(source))
        table = respell(_read(Path(source)))
        folder, directory = path.parent, path.with_suffix(".run")
        if path.name == "config.toml" and is_effective(path) and (folder / "frames").is_dir():
            # A run's own config goes on in that run, wherever the folder has been moved.
            table = overlay(table, {"output": {"directory": str(folder)}})
    overrides = dict(overrides or {})
    for key in [key for key in overrides if key.strip().lower() == "model"]:
        table["model"] = overrides.pop(key)
    name = table.pop("model", None)
    model = {} if name is None else _model(name, folder)
    method = model["scheme"].pop("method", None) if isinstance(model.get("scheme"), dict) else None
    own_holds = model.pop("holds") if isinstance(model.get("holds"), list) else []
    own_events = _taken_events(model)
    table = table if name is None else overlay(model, table)
    for key, value in overrides.items():
        table = assign(table, key, value)
    # These are among a model's equations, so a config's own do not replace them. They go last, to see the others.
    for word, own in (("holds", own_holds), ("stimuli", own_events)):
        if own and isinstance(table.get(word, []), list):
            table[word] = [*table.get(word, []), *own]
    if method and not _chooses_steps(table):
        table = overlay({"scheme": {"method": method}}, table)
    table = _with_arrays_matched(_with_absolute_paths(_validate(table).to_dict(), folder))
    return _validate(_with_defaults(table, directory))


def parse_assignments(assignments: list[str]) -> dict[str, Any]:
    """The overrides in `key=value` words. A value that is not TOML is taken as text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {assignment}: write key=value, for example --set time.end=50.")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = text.strip()
        is_path = key.strip().lower().endswith(("output.directory", ".file"))
        overrides[key] = text.strip() if is_path and not isinstance(value, str) else value
    return overrides


def is_effective(path: Path) -> bool:
    """Whether a run wrote this config."""
    return path.read_bytes().startswith(CONFIG_HEADER.rstrip().encode())


def to_text(config: Config) -> str:
    return tomli_w.dumps(config.to_dict())


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_CONFIG + 1)
    except OSError as error:
        advice = f"Name {path / 'config.toml'}." if (path / "config.toml").is_file() else "`mpird init` has examples."
        raise InputError(f"{path}: {error.strerror}. {advice}") from None
    if len(raw) > LARGEST_CONFIG:
        raise InputError(f"{path}: a config is limited to 1 MiB. Put large data in a file that it names.")
    try:
        text = decode(raw)
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not a text file. A config is TOML, best saved as UTF-8.") from None
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise InputError(f"{path}: its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path}: is not valid TOML: {error}.{_syntax_advice(text, str(error))}") from None


def _syntax_advice(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().split("\n")[-1]).strip()[:120]
    advice = ""
    if re.search("[“”‘’]", line):
        advice = 'Use straight quotes (").'
    elif "\\" in line:
        advice = "Write paths with / or in 'single quotes'."
    elif re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        advice = "A decimal number takes a point."
    elif re.search(r"=\s*-?(\.\d|\d+\.(\s|$))", line):
        advice = "A decimal point needs a digit on each side."
    elif re.search(r"=\s*[^\s\"'\[{]", line) and "overwrite" not in message:
        advice = "Text and expressions go in quotes."
    return f" The line is `{line}`. {advice}".rstrip()


def _model(name: Any, folder: Path) -> dict[str, Any]:
    """A model's keys become the config's own. So a run needs its file no more, and sees any change on resuming."""
    if isinstance(name, Mapping):
        return _own_model(name, "model")
    if isinstance(name, os.PathLike) or (isinstance(name, str) and re.search(r"[./\\]", name)):
        return _model_file(folder / os.path.expanduser(str(name).strip()))
    try:
        chosen = choose(*sorted(path.stem for path in MODELS.glob("*.toml")))(name)
    except ValueError as error:
        raise InputError(f"model: {error} A model of your own is a path that ends in .toml.") from None
    return respell(_read(MODELS / f"{chosen}.toml"))


def _taken_events(model: dict[str, Any]) -> list[Any]:
    """Take the stimuli that have `when` out of a model."""
    stimuli = model["stimuli"] if isinstance(model.get("stimuli"), list) else []
    events = [one for one in stimuli if isinstance(one, dict) and "when" in one]
    stimuli[:] = [one for one in stimuli if one not in events]
    return events


def _chooses_steps(table: dict[str, Any]) -> bool:
    """Whether a config has keys that a model's own `scheme.method` could contradict."""
    keys = (("scheme", "kinetics"), ("scheme", "gamma"), ("time", "steps"))
    return any(isinstance(table.get(section), dict) and key in table[section] for section, key in keys)


def _model_file(path: Path) -> dict[str, Any]:
    if path.suffix.lower() in (".xml", ".cellml", ".sbml"):
        raise InputError(
            f"model: {path.name} must be imported first. Run `mpird import {path}`, and name what it writes."
        )
    if not os.path.isfile(path):
        raise InputError(f"model: there is no file {path}. Give its path from the config's folder.")
    return _with_absolute_paths(_own_model(_read(path), str(path)), path.parent)


def _own_model(given: Mapping[str, Any], label: str) -> dict[str, Any]:
    try:
        table = respell(given)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    if "model" in table:
        raise InputError(f"{label}: names a `model` itself, which only a config may. Copy that model's keys into it.")
    return table


def _validate(table: dict[str, Any]) -> Config:
    try:
        optional: dict[str, Any] = {"scheme": {}, "output": {}, "checkpoint": {}, "time": {}}
        config = Config(**(optional | table))
    except ValidationError as errors:
        raise InputError("\n".join(map(_describe, errors.errors()[:10]))) from None
    if not config.species:
        raise InputError("species: there is none. Add [species.u], or name a `model`.")
    if config.time.end is None and config.time.steps is None and not (config.fit or config.scheme.method == "steady"):
        if "time" not in table:
            raise InputError("time: is missing. Add [time] with end = 10.")
        raise InputError("time.end: is missing. Give `end`, or `steps`.")
    if config.checkpoint.every is not None:
        seconds(config.checkpoint.every, "checkpoint.every")
    return config


def _describe(error: Any) -> str:
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"]).lstrip(".")
    if error["type"] == "missing":
        return f"{key}: is missing. Add {_EXAMPLES.get(key, 'it')}."
    if error["type"] in _WANTED:
        return f"{key}: must be {_WANTED[error['type']]}, not {shown(error['input'])}."
    return f"{key}: {error['msg'].removeprefix('Value error, ')}"


def _with_absolute_paths(value: Any, folder: Path, key: str = "") -> Any:
    if isinstance(value, list):
        return [_with_absolute_paths(item, folder, key) for item in value]
    if isinstance(value, dict):
        # Keys in these tables are the user's own names, though a table below one may name a file.
        own = key in ("parameters", "columns", "probes", "regions", "cross_diffusion")
        return {
            name: item if own and isinstance(item, str) else _with_absolute_paths(item, folder, name)
            for name, item in value.items()
        }
    if isinstance(value, str) and key.rsplit(".", 1)[-1] in ("file", "directory"):
        return located(value, folder)
    return value


def _with_arrays_matched(table: dict[str, Any]) -> dict[str, Any]:
    """An array is held to the lattice that it comes with. Trials and `verify` then lay it on others, as with a file."""

    def matched(text: str, key: str) -> str:
        # A data set's own keys may change its lattice, so they are matched when they are applied.
        if not isinstance(text, ArrayFile) or re.match(r"fit\.data\[\d+\]\.set\.", key):
            return text
        return text.matched(tuple(table["lattice"]["shape"][::-1]), key.removesuffix(".file"))

    return map_texts(table, matched)


def _with_defaults(table: dict[str, Any], directory: Path) -> dict[str, Any]:
    scheme = table["scheme"]
    scheme.setdefault("stencil", "shells" if scheme["method"] == "euler" else "product")
    scheme.setdefault("N", 3 if scheme["method"] == "lawson" and scheme["stencil"] != "classic" else 1)
    table["lattice"].setdefault("origin", [0.0] * len(table["lattice"]["shape"]))
    table["output"].setdefault("directory", str(directory))
    if "every_steps" not in table["checkpoint"]:
        table["checkpoint"].setdefault("every", "15min")
    return table
