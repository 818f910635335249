"""A whole sweep: find the cases that are not done, share them among teams of ranks, and write the results."""

import contextlib
import dataclasses
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mpird.config.loading import ConfigLike, load
from mpird.config.schema import Config
from mpird.errors import InputError, MpirdError, suggest
from mpird.parallel.abort import abort_on_failure
from mpird.parallel.agreement import any_of, first_of, on_root, together
from mpird.parallel.signals import StopSignals
from mpird.parallel.world import Communicator, world
from mpird.running.deadline import find_deadline
from mpird.running.report import Reporter, clock_words
from mpird.running.settings import Settings
from mpird.storage.directory import RunDirectory
from mpird.studies.sweeping import teams
from mpird.studies.sweeping.board import Board
from mpird.studies.sweeping.cases import Case, make_cases, sweep_directory
from mpird.studies.sweeping.grid import Axis, read_mapping, resolved, unused
from mpird.studies.sweeping.report import Results, tell_outcome
from mpird.studies.sweeping.resuming import cases_left, digests_of, settle_earlier_cases
from mpird.studies.sweeping.running import run_case
from mpird.studies.sweeping.table import Row


def sweep(
    config: ConfigLike,
    grid: Mapping[str, Iterable[Any]],
    communicator: Communicator | None = None,
    *,
    species: str | None = None,
    overwrite: bool = False,
    wall_time: float | str | None = None,
    threads: int = 1,
    quiet: bool = False,
) -> list[dict[str, Any]]:
    """Run a config for each combination of values, as `mpird sweep` does, and return the rows of sweep.csv.

    `grid` maps parameters or dotted keys to their values, as in {"k": [1, 2, 3]}. A row has those keys, `status`, the
    columns of the series at the end, `message`, and the path of its `run`. The series' columns are NaN unless the
    status is "finished". `species` is the one that sweep.png shows.

    Every rank of `communicator` must call this. Calling it again runs only what is not done.
    """
    communicator = world() if communicator is None else communicator
    with abort_on_failure(communicator), StopSignals() as signals:
        request = Request(config, {}, on_root(communicator, lambda: read_mapping(grid)), species)
        return run_sweep(request, communicator, Settings(signals, overwrite, wall_time, threads, quiet)).rows


@dataclasses.dataclass(frozen=True)
class Request:
    source: ConfigLike
    overrides: Mapping[str, Any]
    axes: Sequence[Axis]
    species: str | None = None
    part: tuple[int, int] = (1, 1)
    """Which of how many jobs this is, where several share the cases."""


class Result(NamedTuple):
    rows: list[Row]
    status: str
    """Of this job's part: "stopped" if some cases are left, "failed" if all have failed, and otherwise "finished"."""


class _Study(NamedTuple):
    directory: Path
    axes: list[Axis]
    cases: list[Case]
    species: str


def _lay_out(request: Request) -> _Study:
    config = load(request.source, request.overrides)
    axes, directory = resolved(request.axes, config), sweep_directory(config)
    if any(axis.key == "model" for axis in axes) and isinstance(request.source, Config):
        raise InputError("model: a loaded config has its model's keys as its own. Sweep the file or the dict instead.")
    has_end = config.time.end is not None or config.time.steps is not None or config.scheme.method == "steady"
    if not (has_end or any(axis.key.lower() in ("time.end", "time.steps") for axis in axes)):
        raise InputError("time.end: is missing. A sweep runs each case to its end, so give one.")
    stored = config.output.species or [name for name, one in config.species.items() if not one.well_mixed]
    if request.species is not None and request.species not in stored:
        raise InputError(f"--species: the frames hold no '{request.species}'. {suggest(str(request.species), stored)}")
    cases = make_cases(request.source, request.overrides, axes, directory)
    return _Study(directory, axes, cases, request.species or stored[0])


def _run_all(
    work: Sequence[tuple[Case, str]],
    board: Board,
    results: Results,
    communicator: Communicator,
    settings: Settings,
    deadline: float,
) -> None:
    """Run cases, each with its digest, until none is left or it is time to stop. Collective."""
    cases = [case for case, _ in work]
    families = teams.find_families(cases, communicator)
    size = teams.team_size(families, cases, communicator)
    teams.compile_once(families, size, settings.threads, communicator)
    claims = board.claims(len(work), communicator.rank // size, communicator.size // size)
    own, failure = dataclasses.replace(settings, signals=board), None
    with teams.joined_team(communicator, size) as team:
        reporter, board.listens = Reporter(team.rank == 0, settings.quiet), team.rank == 0
        try:
            while not any_of(team, bool(board.received) or time.monotonic() > deadline):
                if (number := on_root(team, lambda: next(claims, None))) is None:
                    break
                began = time.monotonic()
                record = run_case(*work[number], team, own, deadline)
                spent = clock_words(time.monotonic() - began)
                reporter.say(f"[{number + 1}/{len(work)}] {cases[number].label}: {record.status} after {spent}")
                if record.status == "stopped":
                    break
                if communicator.rank < size:
                    on_root(team, results.refresh)
        except MpirdError as error:
            failure = error
        board.wait_for_all(communicator)
    if failure := first_of(communicator, failure):
        raise failure


def run_sweep(request: Request, communicator: Communicator, settings: Settings) -> Result:
    """Nothing is written until some case has proved sound. Collective."""
    if settings.threads < 1:
        raise InputError(f"--threads: must be at least 1, not {settings.threads}.")
    deadline, reporter = find_deadline(settings, communicator)[0], Reporter(communicator.rank == 0, settings.quiet)
    directory, axes, cases, species = on_root(communicator, lambda: _lay_out(request))
    teams.refuse_if_none_is_sound(cases, communicator)
    for name in unused(axes, (case.config for case in cases if isinstance(case.config, Config))):
        reporter.warn(f"parameters.{name}: no expression uses it, so varying it changes nothing.")
    digests, (part, parts) = digests_of(cases, communicator), request.part
    numbers = range(part - 1, len(cases), parts)
    # Each part has a lock of its own, so that the parts can run at the same time.
    home = RunDirectory(directory if parts == 1 else directory / f".part-{part}-of-{parts}")
    board, results = Board(home.path / ".claims", settings.signals), Results(directory, axes, cases, digests)
    with contextlib.ExitStack() as stack:
        stack.callback(home.release)
        on_root(communicator, home.lock)
        on_root(communicator, board.clear)
        if communicator.rank == 0:
            stack.callback(board.remove)
        with together(communicator):
            board.check_shared()
        left = cases_left(cases, digests, numbers, settings.overwrite, communicator)
        for note in on_root(
            communicator, lambda: settle_earlier_cases(directory, cases, settings.overwrite, part == 1)
        ):
            reporter.warn(note)
        done = f", of which {len(numbers) - len(left)} are done" * (len(left) < len(numbers))
        reporter.say(f"Sweeping {', '.join(axis.name for axis in axes)} over {len(numbers)} case(s){done}.")
        if left:
            # If this job is killed, the table and the sheet of an earlier config must not pass for its own.
            on_root(communicator, results.refresh)
            _run_all([(cases[n], digests[n]) for n in left], board, results, communicator, settings, deadline)
        rows = on_root(communicator, lambda: results.finish(species, reporter))
    if communicator.rank == 0:
        tell_outcome(directory, cases, rows, reporter)
    statuses = {rows[number]["status"] for number in numbers}
    if statuses & {"stopped", "pending"}:
        reporter.say("Stopped before the sweep was done. The same command resumes it.")
        return Result(rows, "stopped")
    return Result(rows, "failed" if statuses == {"failed"} else "finished")
