"""What the title of a table's column stands for, once its unit is set aside."""

import re
from typing import Any

_TIME = r"[mµμun]?s(ec(ond)?s?)?|min(ute)?s?|h(ou)?r?s?|d(ays?)?|frames?"
_LENGTH = r"[cmµμun]?m|microns?|(micro|milli|nano|centi)?met(er|re)s?|px|pixels?|a\.?u\.?"
_AMOUNT = r"[mµμunp]?m|[mµμunp]?mol(/[mµμu]?l)?|a\.?u\.?|%"
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
_SPELLED_OUT = {
    "time": "t",
    **{f"{a} {b}": axis for axis in "xyz" for a, b in ((axis, "position"), ("position", axis))},
}


def plain(title: Any) -> str:
    return " ".join(str(title).split()).casefold()


def without_unit(title: Any) -> tuple[str, str]:
    """The name and the unit in `Time (s)`, `x [µm]`, `t/min`, `time_s` or `u in mM`. The name keeps its case."""
    text = " ".join(str(title).split())
    found = re.fullmatch(r"(.+?) ?[(\[{](.*)[)\]}]", text)
    found = found or re.fullmatch(rf"(.+?)(?: ?[/_,] ?| in | )({_TIME}|{_LENGTH}|{_AMOUNT})", text, re.IGNORECASE)
    return (found[1], found[2].strip()) if found else (text, "")


def stands_for(title: Any, role: str) -> bool:
    """Whether a title is a loose spelling of t, an axis or a quantity. `T (°C)` is no time, nor `X (mol)` a place."""
    name, unit = without_unit(title)
    if _SPELLED_OUT.get(plain(name).replace("_", " ")) == role:
        return True
    units = _TIME if role == "t" else _LENGTH if role in ("x", "y", "z") else "(?!(sd|se|sem|std|err(or)?)$).*"
    return plain(name) == plain(role) and (not unit or bool(re.fullmatch(units, unit, re.IGNORECASE)))


def number_in(title: Any) -> float | None:
    """The time or the position that heads a column of a wide table: `10`, `10 s`, `t = 10` or `t10`."""
    found = re.fullmatch(rf"(?:(?:time|t|x) ?[=_:]? ?)?({_NUMBER}) ?[(\[]?(?:{_TIME}|{_LENGTH})?[)\]]?", plain(title))
    return float(found[1].replace(",", ".")) if found else None
