"""A table's measurements, each with its time and position, whether it has a row for each or a column for each time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpird.config.schema import TableOptions
from mpird.errors import InputError, suggest
from mpird.inputs.tables import Table, read_table
from mpird.inputs.titles import (
    heading_in,
    is_counter,
    is_replicate,
    is_spread,
    is_summary,
    known_unit,
    plain,
    stands_for,
    without_unit,
)
from mpird.inputs.wide import measured_columns, places_in_titles
from mpird.lattice.geometry import AXES

PLACES = ("t", *AXES)


@dataclass(frozen=True)
class Readings:
    table: Table
    titles: dict[str, str]
    """The column for each of t, x, y, z and the quantities that has one."""
    wide: list[int]
    """In a wide table, the columns that hold its one quantity."""
    across: tuple[str, np.ndarray] | None
    """And what differs between those columns: t or x, with its values."""
    warnings: tuple[str, ...] = ()

    @property
    def others(self) -> list[int]:
        """The columns that have no role."""
        return [n for n, title in enumerate(self.table.header) if title not in self.titles.values()]

    @property
    def spare_titles(self) -> list[str]:
        return [title for n in self.others if (title := self.table.header[n]) and n not in self.wide]

    @property
    def has_headings(self) -> bool:
        """Whether its titles are times or positions, as a wide table's are."""
        has_place = not self.titles.keys().isdisjoint(AXES)
        headings = sum(bool(heading_in(self.table.header[n])) for n in self.others)
        return headings > 1 and has_place != ("t" in self.titles)

    @property
    def pages(self) -> list[int]:
        """The columns that `page` counts."""
        titled = [n for n in self.others if self.table.header[n]]
        return measured_columns(self.table, self.others) if self.has_headings else titled

    def candidates(self, *reserved: object) -> list[str]:
        """The spare titles that could be the measurement's: not those of remarks, row numbers or errors."""
        spare = [title for title in self.spare_titles if title not in reserved]
        found = [self.table.header[n] for n in self.others if self.table.holds_numbers(n)]
        found = [title for title in found if title in spare]
        return [one for one in found if not (is_counter(one) or is_replicate(one) or is_spread(one))] or found or spare

    def has(self, role: str) -> bool:
        return role in self.titles or bool(self.across and self.across[0] == role)

    def repeated(self, column: np.ndarray) -> np.ndarray:
        """A value for each row, as one for each reading."""
        return np.tile(column, max(1, len(self.wide)))

    def values(self, title: str | int | None) -> np.ndarray:
        """Of a column, or of the wide ones."""
        return np.concatenate([*map(self.table.column, self.wide)]) if title is None else self.table.column(title)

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


def _without_summaries(table: Table, places: list[str]) -> Table:
    """Without rows such as `Total` or `Mean`, which have that word in place of a time or a position."""
    columns = [table.texts(title) for title in places]
    labels = {
        cell for column in columns for cell in set(column) if str(cell).strip()[:1].isalpha() and is_summary(cell)
    }
    return table.only(np.array([labels.isdisjoint(row) for row in zip(*columns, strict=True)])) if labels else table


def refuse_mixed_units(table: Table, titles: Sequence[str]) -> None:
    """For columns whose numbers are set against each other. A config has no units, so there is none to convert to."""
    units = {unit: title for title in titles if (unit := known_unit(without_unit(title)[1]))}
    if len(units) > 1:
        one, other, *_ = units.values()
        raise InputError(f"{table.label}: '{one}' and '{other}' are in different units. Convert one, and retitle it.")


def read_columns(
    options: TableOptions,
    key: str,
    quantities: Sequence[str],
    names: Collection[str],
    times: Sequence[float] | None = None,
    bare: Sequence[str] = (),
    reserved: Collection[object] = (),
) -> Readings:
    """`names` are the model's species. `times` are those of a wide table's columns, in place of their titles.

    `bare` says what the first columns are, if the table has no header. `reserved` are titles with another use.
    """
    roles = [*PLACES, *quantities]
    given = _given_titles(options, key, roles)
    table = read_table(options, key, [given.get(role, role) for role in roles], bare)
    titles = {role: table.header[table.index(title)] for role, title in given.items()}
    if len(set(titles.values())) < len(titles):
        raise InputError(f"{key}.columns: names one column twice.")
    _guess_titles(table, titles, roles, names)
    refuse_mixed_units(table, [titles[axis] for axis in AXES if axis in titles])
    if not (table := _without_summaries(table, [titles[role] for role in PLACES if role in titles])).rows:
        raise InputError(f"{table.label}: has only rows of totals. Add the measurements.")
    readings = Readings(table, titles, [], None)
    aside = {table.find(title) for title in reserved if isinstance(title, str)}
    if times is not None and len(times) == 1 and "t" not in titles and not titles.keys().isdisjoint(quantities):
        return replace(readings, across=("t", np.array(times)))
    if times is not None:
        spare = [n for n in readings.others if table.header[n]]
        measured = [n for n in measured_columns(table, readings.others) if n not in aside]
        columns = spare if len(spare) == len(times) else measured
        if "t" in titles or len(columns) != len(times):
            found = "a column of times" if "t" in titles else f"{len(columns)} column(s) beside its position"
            raise InputError(f"{key}.times: lists {len(times)}, one for each column, but the table has {found}.")
        return replace(readings, wide=columns, across=("t", np.array(times)))
    # One column that is picked by its number needs no time.
    if readings.has_headings and titles.keys().isdisjoint(quantities) and not getattr(options, "page", None):
        role = "x" if "t" in titles else "t"
        columns, places, warnings = places_in_titles(table, [n for n in readings.pages if n not in aside], role)
        return Readings(table, titles, columns, (role, places), tuple(warnings))
    return readings
