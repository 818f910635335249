"""The kinds of value that a key can take, each with a message that says what is wanted."""

import math
import numbers
import os
import re
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator

from mpird.config.arrays import ArrayFile, is_array
from mpird.errors import InputError, suggest

_SECONDS = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
_SECONDS |= {"hr": 3600, "hrs": 3600, "d": 86400, "day": 86400}


def shown(value: Any) -> str:
    if is_array(value):
        return "an array"
    if isinstance(value, dict | list | bool):
        return "a table" if isinstance(value, dict) else "a list" if isinstance(value, list) else str(value).lower()
    return f'"{value[:60]}"' if isinstance(value, str) else str(value)[:60]


def formula(value: Any) -> float | str:
    if getattr(value, "ndim", None) == 0 and not np.ma.is_masked(value):
        value = value.item()
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        mend = " Name it under `parameters`, and use that name here." * is_array(value)
        raise ValueError(f"must be a number or an expression in quotes, not {shown(value)}.{mend}")
    if not (abs(value) < 1e308 if isinstance(value, int) else math.isfinite(value)):
        raise ValueError(f"must be finite, not {shown(value)}.")
    return float(value)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise ValueError(f"must be a path in quotes, not {shown(value)}.")
    return str(value)


def _file(value: Any) -> str:
    if isinstance(value, ArrayFile):
        return value
    return ArrayFile.of(value) if is_array(value) or isinstance(value, dict) else _path(value)


def whole_number(lowest: int, highest: int = 2**62) -> BeforeValidator:
    def check(value: Any) -> int:
        if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,19}\s*", value):
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1:
            raise ValueError(f"must be a whole number, not {shown(value)}.")
        number = int(value)  # type: ignore[call-overload]
        if not lowest <= number <= highest:
            limit = f"at least {lowest}" if number < lowest else f"at most {highest}"
            raise ValueError(f"must be {limit}, not {shown(number)}.")
        return number

    return BeforeValidator(check)


def choose(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        word = re.sub(r"[_ ]", "-", str(value).strip().lower())
        if word not in choices:
            raise ValueError(f"{shown(value)} is not a choice. {suggest(word, choices)}")
        return word

    return check


def _listed(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple) else [value]


def components(value: Any) -> list[Any]:
    """A vector's parts, for x, y and z. An array holds up to three numbers, a field for each axis, or one in 1D."""
    if not is_array(value) or (value.ndim == 1 and len(value) <= 3):
        return _listed(value)
    return list(value) if value.ndim > 1 and len(value) <= 3 else [value]


def seconds(duration: float | str, key: str) -> float:
    """A wall-clock duration: seconds, "90s", "15min", "1h30m", "2d" or SLURM's "[[d-]h:]mm:ss"."""
    text = str(duration).strip().lower()
    number = r"[0-9]*\.?[0-9]+(?:e-?[0-9]+)?"
    result = 0.0
    if clock := re.fullmatch(r"(?:(?:([0-9]+)-)?([0-9]+):)?([0-9]+):([0-9]{2})", text):
        result = sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    elif re.fullmatch(number, text):
        result = float(text)
    elif re.fullmatch(rf"(?:{number} ?[a-z]+ ?)+", text):
        parts = [(float(n), re.sub(r"(?<=...)s$", "", unit)) for n, unit in re.findall(rf"({number}) ?([a-z]+)", text)]
        if all(unit in _SECONDS for _, unit in parts):
            result = sum(count * _SECONDS[unit] for count, unit in parts)
    if not result > 0:
        raise InputError(f'{key}: {shown(duration)} is not a positive duration. Write one like "90s", "15min" or "2h".')
    return result


Formula = Annotated[float | str, BeforeValidator(formula)]
FilePath = Annotated[str, BeforeValidator(_path)]
# pydantic's own rules for text would strip an `ArrayFile` of its values.
FileOrArray = Annotated[str, PlainValidator(_file), PlainSerializer(lambda file: file)]
Count = Annotated[int, whole_number(1)]
# A lone value stands for a list of one.
Listed = BeforeValidator(_listed)
Formulas = Annotated[list[Formula], Listed]
