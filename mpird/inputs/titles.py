"""What the title of a table's column stands for, once its unit is set aside."""

import re
from typing import Any, NamedTuple

_TIME = r"[mµμun]?s(?:ec(?:ond)?s?)?|milliseconds?|min(?:ute)?s?|h(?:ou)?r?s?|d(?:ays?)?|w(?:ee)?ks?|frames?"
_LENGTH = r"[cmµμun]?m|microns?|(?:micro|milli|nano|centi)?met(?:er|re)s?|px|pixels?|a\.?u\.?"
_AMOUNT = r"[mµμunp]?m|[mµμunp]?mol(?:/[mµμu]?l)?|a\.?u\.?|%"
_NUMBER = r"[-+]?(?:[1-9]\d{0,2}(?:[.,' ]\d{3})+(?:[.,]\d+)?|\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
_SPELLED_OUT = {
    "time": "t",
    **{f"{a} {b}": axis for axis in "xyz" for a, b in ((axis, "position"), ("position", axis))},
}
# East Asian keyboards type these for ASCII's. Unicode's own folding would also turn 10² into 102.
_NARROWED = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("【】〔〕−’", "[][]-'")
_REPLICATE = r"(?:rep(?:licate|eat)?|r|#|well|trial|run|sample) ?[_.]? ?\d+"
_HEADING = re.compile(
    rf"(?:(?P<name>time|t|x) ?[=_:]? ?)?(?:(?P<leading>days?|d|hours?|weeks?|min(?:ute)?|frame)[ _]?)?"
    rf"(?:(?P<clock>\d+(?::[0-5]\d){{1,2}}(?:[.,]\d+)?)|(?P<number>{_NUMBER}))"
    rf"(?:[ _]?[(\[]?(?P<unit>{_TIME}|{_LENGTH})[)\]]?(?:[_.]\d+| ?\(\d+\)|[ _][a-c])?)?"
    rf"(?:[ _,-]*\(?{_REPLICATE}\)?)? ?[*†‡]*"
)
_SPREAD = r"s\.?d\.?|s\.?e\.?m?\.?|std\.? ?(dev|err(or)?)?|stdev|standard (deviation|error)|err(or)?|sigma|variance|ci"
_SUMMARY = rf"(grand |sub)?totals?|sum|means?|average|avg|median|min(imum)?|max(imum)?|count|n|{_SPREAD}"
_SAME_UNITS = {
    "s": r"s(ec(ond)?s?)?",
    "ms": r"ms(ec(ond)?s?)?|milliseconds?",
    "μs": r"[μu]s(ec(ond)?s?)?",
    "min": r"min(ute)?s?",
    "h": r"h(ou)?r?s?",
    "d": r"d(ays?)?",
    "week": r"w(ee)?ks?",
    "frame": r"frames?",
    "μm": r"[μu]m|microns?|micromet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "nm": r"nanomet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "m": r"met(er|re)s?",
    "px": r"pixels?",
    "a.u.": r"a\.?u\.?",
}


class Heading(NamedTuple):
    """The time or the position that heads a column of a wide table."""

    number: str
    """As it is written, which for a clock is with colons."""
    unit: str
    role: str
    """t or x, if the title shows which."""


def _tidy(title: Any) -> str:
    return " ".join(str(title).translate(_NARROWED).split())


def plain(title: Any) -> str:
    return _tidy(title).casefold()


def without_unit(title: Any) -> tuple[str, str]:
    """The name and the unit in `Time (s)`, `x [µm]`, `t/min`, `time_s` or `u in mM`. The name keeps its case."""
    text = _tidy(title)
    found = re.fullmatch(r"(.+?) ?[(\[{](.*)[)\]}]", text)
    found = found or re.fullmatch(rf"(.+?)(?: ?[/_,] ?| in | )({_TIME}|{_LENGTH}|{_AMOUNT})", text, re.IGNORECASE)
    return (found[1], found[2].strip()) if found else (text, "")


def known_unit(text: Any) -> str:
    """One spelling for each unit of time, length or amount. Nothing for any other text."""
    unit = plain(text).strip("()[]{} ")
    if not re.fullmatch(f"{_TIME}|{_LENGTH}|{_AMOUNT}", unit):
        return ""
    return next((name for name, forms in _SAME_UNITS.items() if re.fullmatch(forms, unit)), unit)


def stands_for(title: Any, role: str) -> bool:
    """Whether a title is a loose spelling of t, an axis or a quantity. `T (°C)` is no time, nor `X (mol)` a place."""
    name, unit = without_unit(title)
    if _SPELLED_OUT.get(plain(name).replace("_", " ")) == role:
        return True
    units = _TIME if role == "t" else _LENGTH if role in ("x", "y", "z") else "(?!(sd|se|sem|std|err(or)?)$).*"
    return plain(name) == plain(role) and (not unit or bool(re.fullmatch(units, unit, re.IGNORECASE)))


def heading_in(title: Any) -> Heading | None:
    """Of `10`, `10 s`, `t = 10`, `t10`, `Day 1`, `00:30`, `24 h*` or `24 h (rep 2)`."""
    if not (found := _HEADING.fullmatch(plain(title))) or (found["leading"] and found["unit"]):
        return None
    if clock := found["clock"]:
        return Heading(clock, ":".join(["00"] * (clock.count(":") + 1)), "t")
    unit = known_unit(found["leading"] or found["unit"] or "")
    # An m may be minutes.
    role = "" if unit in ("", "m", "a.u.") else "t" if re.fullmatch(_TIME, unit) else "x"
    return Heading(found["number"], unit, role or (found["name"] or "")[:1])


def is_replicate(title: Any) -> bool:
    """Whether it names a replicate, or a column that numbers them."""
    return bool(
        re.fullmatch(
            rf"{_REPLICATE}|(rep(licate|eat)?|well|sample|trial|run|exp(eriment)?)s?( ?(id|no\.?|#))?", plain(title)
        )
    )


def is_summary(title: Any) -> bool:
    """Whether a row's label or a column's title says that it is worked out from the others."""
    return bool(re.fullmatch(rf"({_SUMMARY})( ?[:=]| ?\(.*\)| of .*)?", plain(title)))


def is_spread(title: Any) -> bool:
    return bool(re.search(rf"(?<![^\W_])({_SPREAD})(?![^\W_])|±", plain(title)))


def is_counter(title: Any) -> bool:
    return bool(re.fullmatch(r"(frame|slice|index|row|id|no\.?|nr\.?|unnamed: 0)?", plain(title)))
