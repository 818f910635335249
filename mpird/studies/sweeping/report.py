"""Leaving a sweep's table and sheet in its folder, and saying how it went."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mpird.errors import InputError
from mpird.running.report import Reporter
from mpird.storage import files
from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.grid import Axis
from mpird.studies.sweeping.records import current_record
from mpird.studies.sweeping.sheet import draw_sheet
from mpird.studies.sweeping.table import Row, as_csv, make_rows, status_of

TABLE, SHEET = "sweep.csv", "sweep.png"


def write_results(
    directory: Path,
    axes: Sequence[Axis],
    cases: Sequence[Case],
    digests: Sequence[str],
    species: str | None,
    reporter: Reporter,
) -> list[Row]:
    """With no species there is no sheet, and an earlier one is removed, as it would not match the table.

    Another part of the sweep may end meanwhile, and have its newer files replaced by these. So this goes on until the
    records stand still.
    """
    written, rows = None, []
    while True:
        records = [current_record(case.directory, digest) for case, digest in zip(cases, digests, strict=True)]
        if (statuses := [status_of(record) for record in records]) == written:
            return rows
        written, rows = statuses, make_rows(axes, cases, records)
        files.write_text(directory / TABLE, as_csv(rows))
        files.discard(directory / SHEET)
        if species:
            partial = files.partial_path(directory / SHEET)
            try:
                draw_sheet(directory.stem, axes, cases, statuses, species).savefig(partial, format="png")
                files.put_in_place(partial, directory / SHEET)
            except InputError as error:
                reporter.warn(f"no {SHEET}: {error}")
                species = None
            finally:
                files.discard(partial)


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
