"""What a run has noted as it went, besides its frames: the series, which may be far too long to hold, and warnings."""

import collections
import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mpird.errors import InputError
from mpird.parallel.world import NO_MPI_ADVICE
from mpird.storage.directory import RunDirectory

_ROWS_AT_ONCE = 4096


def _lines(directory: Path) -> Iterator[str]:
    """Only whole ones, as a job may be writing the last."""
    with contextlib.suppress(FileNotFoundError), (directory / "series.csv").open(encoding="utf-8") as file:
        yield from (line[:-1] for line in file if line.endswith("\n"))


def _numbers(lines: list[str], directory: Path, columns: int) -> np.ndarray:
    try:
        return np.array([line.split(",") for line in lines], float).reshape(len(lines), columns)
    except ValueError:
        raise InputError(f"{directory / 'series.csv'}: is not as the run wrote it. Restore it, or move it.") from None


def series_size(directory: Path) -> tuple[list[str], int]:
    """The names of the columns, with the time first, and the number of rows."""
    lines = _lines(directory)
    return next(lines, "time").split(","), sum(1 for _ in lines)


def last_row(directory: Path) -> dict[str, float]:
    lines = _lines(directory)
    names, last = next(lines, "").split(","), list(collections.deque(lines, 1))
    return dict(zip(names, _numbers(last, directory, len(names))[0].tolist(), strict=True)) if last else {}


def _telling(points: np.ndarray) -> np.ndarray:
    """Of points with the axes (row, column, time or value): each column's first, lowest, highest and last, in order."""
    values, is_missing = points[..., 1], np.isnan(points[..., 1])
    lowest, highest = np.where(is_missing, np.inf, values).argmin(0), np.where(is_missing, -np.inf, values).argmax(0)
    rows = np.sort([0 * lowest, lowest, highest, 0 * lowest + len(points) - 1], axis=0)
    return np.take_along_axis(points, rows[..., None], 0)


def thinned_series(directory: Path, most: int) -> dict[str, np.ndarray]:
    """Each column as at most so many pairs of a time and a value, and no fewer than four.

    Each stretch of rows keeps its extremes. Every nth row would lose spikes, and turn fast oscillations into slow ones.
    """
    names, count = series_size(directory)
    stretch = _ROWS_AT_ONCE if count <= most else math.ceil(count / max(1, most // 4))
    lines, kept = itertools.islice(_lines(directory), 1, count + 1), []
    for _ in range(0, count, stretch):
        rows, points = itertools.islice(lines, stretch), np.empty((0, len(names) - 1, 2))
        while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            table = _numbers(batch, directory, len(names))
            points = np.concatenate([points, np.stack(np.broadcast_arrays(table[:, :1], table[:, 1:]), axis=-1)])
            points = points if count <= most else _telling(points)
        kept.append(points)
    return dict(zip(names[1:], np.concatenate(kept).swapaxes(0, 1), strict=True)) if kept else {}


def warnings_of(directory: Path) -> list[str]:
    """Those of every job that bear on the result.

    The summary has only the last job's, and the log has only the first line of each.
    """
    latest, earlier = RunDirectory(directory).summary().get("warnings", []), []
    with contextlib.suppress(OSError), (directory / "run.log").open(encoding="utf-8", errors="replace") as log:
        earlier = [found[1] for line in log if (found := re.match(r"\S+ \S+ warning: (.*)", line))]
    known = {text.split("\n")[0] for text in latest}
    texts = dict.fromkeys([*(text for text in earlier if text not in known), *latest])
    return [text for text in texts if text != NO_MPI_ADVICE]
