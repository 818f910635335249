"""Deciding what a sweep's folder means for this job: which cases are left, and whether it holds other runs."""

from collections.abc import Sequence
from pathlib import Path

from mpird.errors import InputError
from mpird.methods.plan import make_plan
from mpird.parallel.agreement import on_root, together
from mpird.parallel.world import Communicator
from mpird.running.resuming import check_same_run
from mpird.storage.directory import RunDirectory
from mpird.storage.identity import input_digests
from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.records import current_record, forget_record
from mpird.studies.sweeping.table import status_of
from mpird.studies.sweeping.teams import for_team


def digests_of(cases: Sequence[Case], communicator: Communicator) -> list[str]:
    """The ranks share this out, as it reads each case's input files. Collective."""
    size = communicator.size
    shares = communicator.allgather([case.digest() for case in cases[communicator.rank :: size]])
    return [shares[number % size][number // size] for number in range(len(cases))]


def _clear(path: Path) -> None:
    if path.is_dir():
        directory = RunDirectory(path)
        directory.lock()
        try:
            forget_record(path)
            directory.clear()
        finally:
            directory.release()


def _not_done(cases: Sequence[Case], digests: Sequence[str], numbers: range, overwrite: bool) -> list[int]:
    """A case that failed is tried again, as a full disk may have been the cause, but only after the others."""
    for number in numbers if overwrite else ():
        # All go at once, so that a sweep that is killed and resumed is left with none of the old results.
        _clear(cases[number].directory)
    statuses = {number: status_of(current_record(cases[number].directory, digests[number])) for number in numbers}
    return sorted((n for n in numbers if statuses[n] != "finished"), key=lambda n: statuses[n] == "failed")


def _refuse_another_run(case: Case) -> None:
    directory = RunDirectory(case.directory)
    if isinstance(case.config, InputError) or directory.started_with() is None:
        return
    try:
        plan, digests = make_plan(for_team(case.config, 1)), input_digests(case.config)
    except InputError:
        # The case will fail, and its row will say why.
        return
    check_same_run(directory, plan, digests)


def cases_left(
    cases: Sequence[Case], digests: Sequence[str], numbers: range, overwrite: bool, communicator: Communicator
) -> list[int]:
    """Those of the `numbers` that are to be run. As with one run, a config that has changed is refused. Collective."""
    left = on_root(communicator, lambda: _not_done(cases, digests, numbers, overwrite))
    with together(communicator):
        for number in left[communicator.rank :: communicator.size]:
            _refuse_another_run(cases[number])
    return left
