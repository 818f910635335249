"""One side of a chemical equation, such as `2 u + v`."""

import re
from collections import Counter

from mpird.errors import InputError
from mpird.expressions.parser import NAME
from mpird.model.scope import RESERVED

# An exponent must be set off from the name, since `2e3` is twice a species e3.
_TERM = re.compile(rf"\s*([0-9]*\.?[0-9]+(?:[eE]-?[0-9]+(?=[\s*]))?)?\s*\*?\s*({NAME})\s*")


def read_counts(text: str, key: str, example: str) -> dict[str, float]:
    """By name. Any other name has the count 0."""
    counts: dict[str, float] = Counter()  # type: ignore[assignment]
    if text.strip() in ("", "0", "∅"):
        return counts
    for term in text.split("+"):
        match = _TERM.fullmatch(term)
        if not match or match[2] in RESERVED:
            raise InputError(f"{key}: '{term.strip()}' is not a count and a name. Write it like \"{example}\".")
        counts[match[2]] += float(match[1] or 1)
    return counts
