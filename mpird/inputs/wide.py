"""The times or positions that the titles of a wide table give its columns."""

from collections.abc import Sequence

import numpy as np

from mpird.errors import InputError
from mpird.inputs.tables import Table
from mpird.inputs.titles import Heading, heading_in, is_spread, is_summary


def measured_columns(table: Table, spare: Sequence[int]) -> list[int]:
    """Not those of remarks, or of means and errors over the others."""

    def is_measured(title: str, column: int) -> bool:
        return bool(heading_in(title)) or (table.holds_numbers(column) and not (is_summary(title) or is_spread(title)))

    return [column for column in spare if is_measured(table.header[column], column)]


def _numbers(table: Table, headings: list[Heading]) -> np.ndarray:
    """A clock counts in the unit of its last field."""
    fields = [heading.number.split(":") for heading in headings]
    lasts = table.numbers_in_titles([own[-1] for own in fields])
    return lasts + [sum(int(field) * 60**n for n, field in enumerate(own[-2::-1], 1)) for own in fields]


def places_in_titles(table: Table, columns: list[int], role: str) -> tuple[list[int], np.ndarray, list[str]]:
    """Those of the measured columns that have a time or a position, as `role` says; those numbers; and warnings."""
    label, kind = table.label, "time" if role == "t" else "position"
    mend = f"Give every such column a {kind} as its title, all in one unit"
    mend += ", or in a fit list them all as `times`." if role == "t" else "."
    headings = {column: heading for column in columns if (heading := heading_in(table.header[column]))}
    titles, warnings = [table.header[column] for column in headings], []
    for title in (table.header[column] for column in columns if column not in headings):
        if any(map(str.isdigit, title)):
            raise InputError(f"{label}: the title '{title}' is not a {kind}, as '{titles[0]}' is. {mend}")
        named = f"the column '{title}'" if title else "a column with no title"
        warnings.append(f"{label}: {named} is left out, as it has no {kind}. Remove it, if that is right. {mend}")
    for title, heading in zip(titles, headings.values(), strict=True):
        if heading.role not in ("", role):
            raise InputError(f"{label}: its columns must be {kind}s, and '{title}' is not one. {mend}")
    numbers = _numbers(table, list(headings.values()))
    # Zero is the same in every unit.
    units = {one.unit: title for one, title, number in zip(headings.values(), titles, numbers, strict=True) if number}
    steps, has_clock = np.diff(numbers), any(":" in unit for unit in units)
    # A unit may be written only once, if the numbers leave no doubt that it holds for all.
    if len(units) > 1 + ("" in units and not has_clock and bool((steps >= 0).all() or (steps <= 0).all())):
        one, other = list(units.values())[-2:]
        raise InputError(f"{label}: the titles '{one}' and '{other}' are in different units. {mend}")
    if has_clock:
        warnings.append(
            f"{label}: '{titles[-1]}' is read as t = {numbers[-1]:g}, in the unit of its last field. Make the titles "
            "plain numbers in the model's unit, or in a fit list them as `times`."
        )
    elif table.has_blank_corner and not any(heading.role for heading in headings.values()):
        warnings.append(
            f"{label}: its first column has no title, and is taken as x, with a column for each time. Title it x or t."
        )
    return list(headings), numbers, warnings
