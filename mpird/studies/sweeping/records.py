"""How a case ended, kept as case.json in its run directory.

These files are all that a sweep remembers. Its table is made from them, so jobs that share a sweep share no file.
"""

import dataclasses
import json
from pathlib import Path

from mpird.storage import files
from mpird.storage.directory import RunDirectory

_NAME = "case.json"


@dataclasses.dataclass(frozen=True)
class Record:
    point: dict[str, str]
    digest: str
    status: str
    """One of finished, failed and stopped. A case that has no record is pending."""
    messages: list[str] = dataclasses.field(default_factory=list)
    """The reason for a failure, or else the run's warnings."""
    series: dict[str, float] = dataclasses.field(default_factory=dict)
    """The last row, if the run has finished."""


def write_record(directory: Path, record: Record) -> None:
    directory.mkdir(exist_ok=True)
    files.write_text(directory / _NAME, json.dumps(dataclasses.asdict(record), indent=2) + "\n")


def read_record(directory: Path) -> Record | None:
    try:
        return Record(**json.loads((directory / _NAME).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None


def forget_record(directory: Path) -> None:
    (directory / _NAME).unlink(missing_ok=True)


def current_record(directory: Path, digest: str) -> Record | None:
    """None if the record is of another config, or if the run has since been extended or cleared."""
    record = read_record(directory)
    if record is None or record.digest != digest:
        return None
    if record.status != "finished":
        return record
    summary = RunDirectory(directory).summary()
    return record if (summary.get("status"), summary.get("time")) == ("finished", record.series["time"]) else None
