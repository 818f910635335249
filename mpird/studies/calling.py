"""What the studies' functions share: results as plain data, checked arguments, and messages in Python's terms."""

import contextlib
import json
import math
import numbers
import re
from collections.abc import Iterator
from typing import Any

from mpird.config.values import shown
from mpird.errors import InputError

# The flags whose arguments have other names. Python keeps `from` for itself.
_ARGUMENTS = {"from": "since", "to": "until"}


def as_data(result: dict[str, Any]) -> dict[str, Any]:
    """Just as its command's `--json` would give it."""
    return json.loads(json.dumps(result))


def without_flags(text: str) -> str:
    """A message for the command line, as it should read for the caller of a function."""
    text = re.sub(r"add --set '?([^\s=]+)=([^\s']*[^\s'.])'?", r"set \1 to \2 with `load`", text)
    text = text.replace("with --set", "with `load`")
    text = re.sub(r"^--([a-z]+)", lambda flag: _ARGUMENTS.get(flag[1], flag[1]), text)
    return re.sub(r"(?<= )--([a-z]+)\b", lambda flag: f"`{_ARGUMENTS.get(flag[1], flag[1])}`", text)


@contextlib.contextmanager
def called_from_python() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(without_flags(str(error))) from None


def finite(given: Any, name: str) -> float:
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not math.isfinite(given):
        raise InputError(f"{name}: must be a number, not {shown(given)}.")
    return float(given)


def count(given: Any, name: str) -> int:
    if isinstance(given, bool) or not isinstance(given, numbers.Integral) or not 1 <= int(given) <= 10**9:
        raise InputError(f"{name}: must be a whole number from 1 up, not {shown(given)}.")
    return int(given)
