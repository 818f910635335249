"""One team's work on one case."""

import dataclasses
import math
import time

from mpird.auditing.mending import without_search
from mpird.errors import InputError, MpirdError
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Alone, Communicator
from mpird.running.launch import launch
from mpird.running.settings import Settings
from mpird.storage.directory import RunDirectory
from mpird.studies.plotting.histories import last_row, warnings_of
from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.records import Record, write_record
from mpird.studies.sweeping.teams import can_share, for_team


def _ended(case: Case, digest: str, status: str) -> Record:
    warnings = warnings_of(case.directory)
    if status != "finished":
        return Record(case.point, digest, status, warnings)
    end, row = RunDirectory(case.directory).summary()["time"], last_row(case.directory)
    # A run that was made without a sweep may have no series, and one that was damaged may have lost the end of it.
    if not math.isclose(row.get("time", math.nan), end, rel_tol=1e-9):
        row, warnings = {}, [*warnings, "the run has no row of the series at its end. Pass --overwrite to get one."]
    return Record(case.point, digest, status, warnings, row | {"time": end})


def run_case(case: Case, digest: str, team: Communicator, settings: Settings, deadline: float) -> Record:
    """Run or resume a case, and record how it ended.

    Collective on the team. It raises only if the record cannot be written.
    """
    now = time.monotonic()
    wall_time = max(deadline - now, 1e-3) if math.isfinite(deadline) else None
    own = dataclasses.replace(settings, wall_time=wall_time, quiet=True, started=now, shows_warnings=False)
    try:
        if isinstance(config := case.config, InputError):
            raise config
        # A step that suits one case is no advice for the rest.
        with without_search():
            if can_share(config, team.size):
                status = launch(for_team(config, team.size), team, own)
            else:
                status = on_root(team, lambda: launch(for_team(config, 1), Alone(), own))
        record = on_root(team, lambda: _ended(case, digest, status))
    except MpirdError as error:
        record = Record(case.point, digest, "failed", [str(error)])
    on_root(team, lambda: write_record(case.directory, record))
    return record
