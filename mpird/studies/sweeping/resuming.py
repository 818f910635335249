"""Deciding what a sweep's folder means for this job: which cases are left, and whether it holds other runs."""

import contextlib
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.methods.plan import make_plan
from mpird.parallel.agreement import on_root, together
from mpird.parallel.world import Communicator
from mpird.running.resuming import changes_from, check_same_run
from mpird.storage.arrays import prune_arrays
from mpird.storage.directory import RunDirectory
from mpird.storage.identity import input_digests
from mpird.storage.lock import LOCK_FILE, MARK_FILE
from mpird.studies.sweeping.cases import Case
from mpird.studies.sweeping.records import current_record, forget_record, read_record
from mpird.studies.sweeping.report import TABLE
from mpird.studies.sweeping.table import status_of
from mpird.studies.sweeping.teams import for_team

# These have defaults that depend on the method.
_SCHEME_DEFAULTS = ("scheme.stencil", "scheme.N", "scheme.kinetics", "scheme.tolerance", "scheme.gamma")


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
            # It would still say that the folder holds another run.
            (path / "config.toml").unlink(missing_ok=True)
        finally:
            directory.release()


def _remove(path: Path) -> None:
    """A case and its folder, unless that holds a file of the user's own."""
    _clear(path)
    for file in (path / LOCK_FILE, path / MARK_FILE):
        file.unlink(missing_ok=True)
    prune_arrays(path)
    for folder in (*path.iterdir(), path):
        with contextlib.suppress(OSError):
            folder.rmdir()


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


def _is_varied(change: str, varied: Collection[str]) -> bool:
    """Whether a line of `changes_from` is about a varied key, or about a default that follows one."""
    key = change.partition(": ")[0]
    for own in varied:
        if own == "model" or (own.lower() in ("scheme.method", "scheme.stencil") and key in _SCHEME_DEFAULTS):
            return True
        # Only the names of parameters and species have a letter case.
        flags = re.NOFLAG if own.startswith("parameters.") else re.IGNORECASE
        if re.match(rf"{re.escape(own.removesuffix('.file'))}($|[.\[])", key, flags):
            return True
    return False


def _sound(cases: Sequence[Case]) -> Iterator[tuple[Config, dict[str, str]]]:
    for case in cases:
        if isinstance(case.config, Config):
            with contextlib.suppress(InputError, OSError, IndexError):
                yield case.config, input_digests(case.config)


def settle_earlier_cases(directory: Path, cases: Sequence[Case], overwrite: bool, is_first_part: bool) -> list[str]:
    """Refuse earlier cases outside this grid that are of another model, or remove them. Gives warnings. On rank 0."""
    own = {case.directory.name for case in cases}
    paths = [path for path in sorted(directory.glob("*.run")) if path.name not in own]
    earlier = {path: record for path in paths if (record := read_record(path))}
    # Parts run at the same time, so only one of them removes anything.
    if not earlier or (overwrite and not is_first_part):
        return []
    sound, kept, removed = next(_sound(cases), None), list[str](), list[str]()
    for path, record in earlier.items():
        found = changes_from(RunDirectory(path), *sound) if sound else []
        changes = [line for line in found if not _is_varied(line, {*record.point, *cases[0].point})]
        if changes and not overwrite:
            raise InputError(
                f"{directory} holds cases of a different model, such as {path.name}:\n  "
                + "\n  ".join(changes[:20])
                + "\nRestore these to add cases, set another output.directory, or pass --overwrite to remove those."
            )
        if changes:
            _remove(path)
        (removed if changes else kept).append(path.name)
    warnings = []
    if removed:
        warnings.append(f"removed {len(removed)} earlier case(s) of a different model, such as {removed[0]}.")
    if kept:
        warnings.append(
            f"{TABLE} leaves out {len(kept)} earlier case(s) that this grid omits, such as {kept[0]}. Their runs are "
            "kept. Add their values to the grid to list them again."
        )
    return warnings


def cases_left(
    cases: Sequence[Case], digests: Sequence[str], numbers: range, overwrite: bool, communicator: Communicator
) -> list[int]:
    """Those of the `numbers` that are to be run. As with one run, a config that has changed is refused. Collective."""
    left = on_root(communicator, lambda: _not_done(cases, digests, numbers, overwrite))
    with together(communicator):
        for number in left[communicator.rank :: communicator.size]:
            _refuse_another_run(cases[number])
    return left
