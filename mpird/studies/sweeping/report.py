"""Leaving a sweep's table and sheet in its folder, and saying how it went."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mpird.errors import InputError
from mpird.running.report import Reporter
from mpird.storage import files
from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.grid import Axis
from mpird.studies.sweeping.records import Record, current_record
from mpird.studies.sweeping.sheet import draw_sheet
from mpird.studies.sweeping.table import Row, as_csv, make_rows, status_of

TABLE, SHEET = "sweep.csv", "sweep.png"
_SECONDS_BETWEEN_TABLES = 5.0


class Results:
    """The table and the sheet, made from the cases' records. For rank 0."""

    def __init__(self, directory: Path, axes: Sequence[Axis], cases: Sequence[Case], digests: Sequence[str]) -> None:
        self._directory, self._axes, self._cases, self._digests = directory, axes, cases, digests
        self._due = -math.inf

    def _records(self) -> list[Record | None]:
        return [current_record(case.directory, digest) for case, digest in zip(self._cases, self._digests, strict=True)]

    def _write_table(self, records: Sequence[Record | None]) -> list[Row]:
        """An earlier sheet is removed, as it would not match."""
        rows = make_rows(self._axes, self._cases, records)
        files.write_text(self._directory / TABLE, as_csv(rows))
        files.discard(self._directory / SHEET)
        return rows

    def refresh(self) -> None:
        """Write the table, if that is due. It can then be watched, and is there if the job is killed."""
        if (began := time.monotonic()) > self._due:
            self._write_table(self._records())
            self._due = began + max(_SECONDS_BETWEEN_TABLES, 100 * (time.monotonic() - began))

    def _write_sheet(self, rows: Sequence[Row], species: str) -> None:
        statuses, partial = [row["status"] for row in rows], files.partial_path(self._directory / SHEET)
        try:
            draw_sheet(self._directory.stem, self._axes, self._cases, statuses, species).savefig(partial, format="png")
            files.put_in_place(partial, self._directory / SHEET)
        finally:
            files.discard(partial)

    def finish(self, species: str, reporter: Reporter) -> list[Row]:
        """Another part of the sweep may end meanwhile, and have its newer files replaced by these. So they are written
        again if the records have changed, but not on and on while other parts are at work."""
        records, tries, can_draw = self._records(), 0, True
        while True:
            rows, tries = self._write_table(records), tries + 1
            try:
                if can_draw:
                    self._write_sheet(rows, species)
            except InputError as error:
                reporter.warn(f"no {SHEET}: {error}")
                can_draw = False
            records = self._records()
            statuses = [status_of(record) for record in records]
            if statuses == [row["status"] for row in rows] or (tries > 2 and "pending" in statuses):
                return rows


def tell_outcome(directory: Path, cases: Sequence[Case], rows: Sequence[Row], reporter: Reporter) -> None:
    for status, words in (("failed", "failed"), ("finished", "finished with warnings")):
        noted = [n for n, row in enumerate(rows) if row["status"] == status and row["message"]]
        if noted:
            reporter.warn(
                f"{len(noted)} of {len(rows)} cases {words}, and {TABLE} has the message of each. The first is "
                f"{cases[noted[0]].label}: {rows[noted[0]]['message']}"
            )
    counts = ", ".join(f"{count} {status}" for status, count in Counter(row["status"] for row in rows).items())
    names = " and ".join(name for name in (TABLE, SHEET) if (directory / name).exists())
    reporter.say(f"Wrote {names} in {directory}: {counts}.")
