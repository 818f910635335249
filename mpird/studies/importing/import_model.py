"""`import` as a function that returns data."""

import os
from pathlib import Path
from typing import Any

from mpird.config.values import shown
from mpird.errors import InputError
from mpird.parallel.world import speaking_rank
from mpird.running.report import Reporter
from mpird.studies import calling
from mpird.studies.importing.conversion import convert


def import_model(
    path: str | os.PathLike[str], *, potential: str | None = None, pacing: str | None = None, quiet: bool = False
) -> dict[str, Any]:
    """The model in a CellML or SBML file, as the keys that `mpird import` would write. Give it as a config's `model`.

    It prints what it has assumed, unless it is `quiet`. What a spatial file has sampled comes as NumPy arrays.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: must be that of a CellML or SBML file, not {shown(path)}.")
    with calling.called_from_python():
        imported = convert(Path(path), potential, pacing)
    reporter = Reporter(speaking_rank() == 0, quiet)
    for note in imported.notes:
        reporter.say(calling.without_flags(note))
    return imported.table()
