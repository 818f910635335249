"""Reading a grid from the command line, as in `F=0.01:0.06:6 species.u.initial=1,2`."""

import math
import re
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from mpird.config.loading import parse_assignments
from mpird.errors import InputError
from mpird.studies.sweeping.grid import MOST_CASES, Axis, Value

_NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"


def _items(text: str) -> Iterator[str]:
    """The parts between those commas that are in no brackets or quotes."""
    start = depth = 0
    for token in re.finditer(r""""[^"]*"|'[^']*'|[][(){},]""", text):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "," and depth == 0:
            yield text[start : token.start()].strip()
            start = token.end()
    yield text[start:].strip()


def _range(name: str, text: str) -> list[Value]:
    """Worked out in fractions, so that a longer or finer range has exactly the same values among its own."""
    parts = re.fullmatch(rf"({_NUMBER}):({_NUMBER}):([0-9]{{1,9}})(:log)?", text.replace(" ", ""))
    if not (parts and 2 <= int(parts[3]) <= MOST_CASES and math.isfinite(float(parts[1]) - float(parts[2]))):
        raise InputError(
            f"{name}={text}: write a range as FIRST:LAST:COUNT, as in {name}=1:5:9, with a COUNT from 2 to "
            f"{MOST_CASES}. Add :log for equal ratios."
        )
    first, last = Fraction(parts[1]), Fraction(parts[2])
    shares = [Fraction(step, int(parts[3]) - 1) for step in range(int(parts[3]))]
    if not parts[4]:
        return [Value.of(float(first + (last - first) * share)) for share in shares]
    if min(float(first), float(last)) <= 0:
        raise InputError(f"{name}={text}: a range with equal ratios needs positive ends. Change them, or drop :log.")
    return [Value.of(float(f"{float(first) ** (1 - share) * float(last) ** share:.12g}")) for share in shares]


def _value(name: str, text: str) -> Value:
    value: Any = parse_assignments([f"{name}={text}"])[name]
    if value == text and re.fullmatch(_NUMBER, text) and not name.lower().endswith(".file"):
        # Such as .5, which is no number in TOML.
        value = float(text)
    return Value(value, value if isinstance(value, str) else text)


def read_words(words: Sequence[str]) -> list[Axis]:
    axes = []
    for word in words:
        name, _, text = (part.strip() for part in word.partition("="))
        items = list(_items(text))
        if not (name and all(items)):
            raise InputError(f"{word}: write KEY=VALUES with no spaces, as in k=1,2,5 or F=0.01:0.06:6.")
        values = []
        for item in items:
            values += _range(name, item) if re.match(rf"{_NUMBER} *:", item) else [_value(name, item)]
        axes.append(Axis(name, values))
    return axes
