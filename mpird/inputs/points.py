"""Which of a table's columns hold the time, the position and each quantity."""

from collections.abc import Collection, Sequence

import numpy as np

from mpird.config.schema import TableOptions
from mpird.errors import InputError, suggest
from mpird.inputs.tables import Table, read_table
from mpird.lattice.geometry import AXES


def _given_titles(options: TableOptions, key: str, roles: Sequence[str]) -> dict[str, str]:
    titles = {}
    for word, title in (options.columns or {}).items():
        role = word if word in roles else word.lower()
        if role not in roles:
            raise InputError(f"{key}.columns.{word}: unknown key. {suggest(word, roles)}")
        titles[role] = title
    return titles


def read_columns(
    options: TableOptions, key: str, quantities: Sequence[str], names: Collection[str]
) -> tuple[Table, dict[str, str]]:
    """The table, and the title of the column for each of t, x, y, z and `quantities` that it has.

    Titles under `columns` come first, then exact names, then names in another case. A column headed
    with one of the model's own `names`, such as a species X or T, is never taken for an axis.
    """
    roles = ["t", *AXES, *quantities]
    given = _given_titles(options, key, roles)
    table = read_table(options, key, [given.get(role, role) for role in roles])
    titles = {role: table.header[table.index(title)] for role, title in given.items()}
    if len(set(titles.values())) < len(titles):
        raise InputError(f"{key}.columns: names one column twice.")
    guesses = [(role, role, True) for role in roles] + [("t", "time", False)] + [(role, role, False) for role in roles]
    for role, name, is_exact in guesses:
        free = [title for title in table.header if title not in titles.values() and (is_exact or title not in names)]
        found = [title for title in free if (title == name if is_exact else title.casefold() == name.casefold())]
        if found and role not in titles:
            titles[role] = found[0]
    return table, titles


def read_places(table: Table, titles: dict[str, str], roles: Sequence[str], has_value: np.ndarray) -> np.ndarray:
    """A column for each role, refusing a value that has no place."""
    for role in roles:
        if role not in titles:
            raise InputError(
                f"{table.label}: has no column '{role}'. Name it, as in columns = {{ {role} = \"{table.header[0]}\" }}."
            )
    places = np.column_stack([table.column(titles[role]) for role in roles])
    gaps = np.isnan(places)
    # Rows of means or totals below the data have no place at all.
    is_footer = np.logical_and.accumulate(gaps.all(axis=1)[::-1])[::-1]
    for row in np.flatnonzero(has_value & gaps.any(axis=1) & ~is_footer):
        missing = titles[roles[int(np.argmax(gaps[row]))]]
        raise InputError(f"{table.label}, line {table.rows[row][0]}: has a value but no '{missing}'. Fill it in.")
    return places
