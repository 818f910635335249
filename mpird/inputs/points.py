"""A table's measurements, each with its time and position, whether it has a row for each or a column for each time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mpird.config.schema import TableOptions
from mpird.errors import InputError, suggest
from mpird.inputs.tables import Table, read_table
from mpird.inputs.titles import number_in, plain, stands_for, without_unit
from mpird.lattice.geometry import AXES

PLACES = ("t", *AXES)


@dataclass(frozen=True)
class Readings:
    table: Table
    titles: dict[str, str]
    """The column for each of t, x, y, z and the quantities that has one."""
    wide_titles: list[str]
    """In a wide table, the columns that hold its one quantity."""
    across: tuple[str, np.ndarray] | None
    """And what differs between those columns: t or x, with its values."""

    @property
    def spare_titles(self) -> list[str]:
        return [
            title for title in self.table.header if title and title not in (*self.titles.values(), *self.wide_titles)
        ]

    def has(self, role: str) -> bool:
        return role in self.titles or bool(self.across and self.across[0] == role)

    def repeated(self, column: np.ndarray) -> np.ndarray:
        """A value for each row, as one for each reading."""
        return np.tile(column, max(1, len(self.wide_titles)))

    def values(self, title: str | None) -> np.ndarray:
        """Of a column, or of the wide ones."""
        return np.concatenate([self.table.column(one) for one in ([title] if title else self.wide_titles)])

    def places(self, roles: Sequence[str], has_value: np.ndarray) -> np.ndarray:
        """A column for each role, refusing a value that has no place."""
        table = self.table
        for role in (role for role in roles if not self.has(role)):
            example = next(iter(self.spare_titles), None)
            mend = f'Name it, as in columns = {{ {role} = "{example}" }}' if example else "Add one"
            raise InputError(f"{table.label}: has no column '{role}'. {mend}.")
        in_rows = [role for role in roles if role in self.titles]
        columns = {role: table.column(self.titles[role]) for role in in_rows}
        gaps = np.isnan(np.column_stack(list(columns.values())))
        # Rows of means or totals below the data have no place at all.
        is_footer = np.logical_and.accumulate(gaps.all(axis=1)[::-1])[::-1]
        for row in np.flatnonzero(has_value.reshape(-1, len(gaps)).any(axis=0) & gaps.any(axis=1) & ~is_footer):
            missing = self.titles[in_rows[int(np.argmax(gaps[row]))]]
            raise InputError(f"{table.label}, line {table.lines[row]}: has a value but no '{missing}'. Fill it in.")
        places = {role: self.repeated(column) for role, column in columns.items()}
        if self.across:
            places[self.across[0]] = np.repeat(self.across[1], len(gaps))
        return np.column_stack([places[role] for role in roles])


def _given_titles(options: TableOptions, key: str, roles: Sequence[str]) -> dict[str, str]:
    titles = {}
    for word, title in (options.columns or {}).items():
        role = word if word in roles else word.lower()
        if role not in roles:
            raise InputError(f"{key}.columns.{word}: unknown key. {suggest(word, roles)}")
        titles[role] = title
    return titles


def _guess_titles(table: Table, titles: dict[str, str], roles: Sequence[str], names: Collection[str]) -> None:
    """Exact names come first, then `time`, other cases, and units. A species X or T is never taken for an axis."""

    def is_other_species(title: str, role: str) -> bool:
        return without_unit(title)[0] in names and without_unit(title)[0] != role

    tests = [
        lambda title, role: title == role,
        lambda title, role: (role, plain(title)) == ("t", "time"),
        lambda title, role: plain(title) == plain(role),
        stands_for,
    ]
    for test in tests:
        for role in (role for role in roles if role not in titles):
            free = (
                title for title in table.header if title not in titles.values() and not is_other_species(title, role)
            )
            found = [title for title in free if test(title, role)]
            if len(set(found)) > 1 and test is stands_for:
                raise InputError(
                    f"{table.label}: {' and '.join(map(repr, found))} could each be {role}. Choose one, as in "
                    f'columns = {{ {role} = "{found[0]}" }}.'
                )
            titles |= {role: found[0]} if found else {}


def read_columns(
    options: TableOptions,
    key: str,
    quantities: Sequence[str],
    names: Collection[str],
    times: Sequence[float] | None = None,
    bare: Sequence[str] = (),
) -> Readings:
    """`names` are the model's species. `times` are those of a wide table's columns, in place of their titles.

    `bare` says what the first columns are, if the table has no header.
    """
    roles = [*PLACES, *quantities]
    given = _given_titles(options, key, roles)
    table = read_table(options, key, [given.get(role, role) for role in roles], bare)
    titles = {role: table.header[table.index(title)] for role, title in given.items()}
    if len(set(titles.values())) < len(titles):
        raise InputError(f"{key}.columns: names one column twice.")
    _guess_titles(table, titles, roles, names)
    readings = Readings(table, titles, [], None)
    spare, has_place = readings.spare_titles, not titles.keys().isdisjoint(AXES)
    if times is not None:
        if "t" in titles or len(spare) != len(times):
            found = "a column of times" if "t" in titles else f"{len(spare)} column(s) beside its position"
            raise InputError(f"{key}.times: lists {len(times)}, one for each column, but the table has {found}.")
        return Readings(table, titles, spare, ("t", np.array(times)))
    numbers = {title: number for title in spare if (number := number_in(title)) is not None}
    if len(numbers) > 1 and titles.keys().isdisjoint(quantities) and has_place != ("t" in titles):
        return Readings(table, titles, list(numbers), ("t" if has_place else "x", np.array(list(numbers.values()))))
    return readings
