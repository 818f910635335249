"""Reading a run's series.csv."""

from pathlib import Path
from typing import NoReturn

import numpy as np

from mpird.errors import InputError, UnknownNameError, suggest


class Series(dict[str, np.ndarray]):
    """Each column by its title."""

    def __missing__(self, title: str) -> NoReturn:
        advice = suggest(str(title), self) or "It wrote no series. Add [series] to its config, and run it anew."
        raise UnknownNameError(f"the run's series has no column '{title}'. {advice}")


def read_series(directory: Path) -> Series:
    path = directory / "series.csv"
    try:
        # A running job may be halfway through the last line.
        lines = path.read_text(encoding="utf-8").split("\n")[:-1] if path.exists() else []
        if len(lines) < 2:
            return Series()
        return Series(zip(lines[0].split(","), np.loadtxt(lines[1:], delimiter=",", ndmin=2).T, strict=True))
    except ValueError:
        raise InputError(f"{path}: is not as the run wrote it. Restore it, or run anew with --overwrite.") from None
