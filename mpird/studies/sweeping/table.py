"""A sweep's results as rows, and as sweep.csv."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.grid import Axis, as_text
from mpird.studies.sweeping.records import Record

Row = dict[str, Any]
_OWN_COLUMNS = ("status", "message", "run")


def status_of(record: Record | None) -> str:
    return record.status if record else "pending"


def make_rows(axes: Sequence[Axis], cases: Sequence[Case], records: Sequence[Record | None]) -> list[Row]:
    """All rows have the same columns. One whose name is taken goes by its whole key."""
    found = dict.fromkeys(["time", *(name for record in records if record for name in record.series)])
    series = {name: f"series.values.{name}" if name in _OWN_COLUMNS else name for name in found}
    varied = [axis.key if axis.name in (*series, *_OWN_COLUMNS) else axis.name for axis in axes]
    return [
        {
            **{name: value.given for name, value in zip(varied, case.values, strict=True)},
            "status": status_of(record),
            **{column: record.series.get(name, math.nan) if record else math.nan for name, column in series.items()},
            "message": " ".join(" ".join(record.messages).split()) if record else "",
            "run": case.directory,
        }
        for case, record in zip(cases, records, strict=True)
    ]


def _cell(value: Any) -> str:
    return "" if isinstance(value, float) and math.isnan(value) else as_text(value)


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    # Runs go by their names alone, so that the folder can be moved.
    writer.writerows(map(_cell, (row | {"run": Path(row["run"]).name}).values()) for row in rows)
    return text.getvalue()
