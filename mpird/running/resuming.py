"""Deciding what an existing run directory means for this job: start, resume, nothing to do, or refuse."""

import functools
from collections.abc import Callable
from pathlib import Path

from mpird.config.schema import Config
from mpird.errors import InputError, RunError
from mpird.methods.plan import Plan
from mpird.model.schedule import just_after
from mpird.parallel.agreement import on_root
from mpird.stepping.solver import Solver
from mpird.storage.checkpoints import DamagedError, Record, checkpoint_paths, read_checkpoint, read_record
from mpird.storage.collective import Arrays
from mpird.storage.directory import RunDirectory
from mpird.storage.identity import differences


def state_arrays(solver: Solver) -> Arrays:
    return Arrays(solver.plan.lattice.shape, solver.block, solver.state | solver.maps.times | solver.extras)


def _newest_record(directory: RunDirectory) -> Record | None:
    for path in checkpoint_paths(directory.path):
        try:
            return read_record(path)
        except DamagedError:
            continue
    return None


def _changes(
    directory: RunDirectory, record: Record | None, config: Config, digests: dict[str, str]
) -> list[str] | None:
    text = record.config if record else directory.started_with()
    try:
        return None if text is None else differences(config, digests, text, record.digests if record else None)
    except (InputError, ValueError):
        return ["its config cannot be read"]


def changes_from(directory: RunDirectory, config: Config, digests: dict[str, str]) -> list[str]:
    """A line for each key in which a config departs from the run in a directory, if it holds one."""
    return _changes(directory, _newest_record(directory), config, digests) or []


def check_same_run(directory: RunDirectory, plan: Plan, digests: dict[str, str]) -> bool:
    """Refuse a directory that holds another run. True if it holds this one, finished. On rank 0."""
    record = _newest_record(directory)
    if (changes := _changes(directory, record, plan.config, digests)) is None:
        return False
    if changes:
        raise InputError(
            f"{directory.path} holds a different run:\n  " + "\n  ".join(changes[:20]) + "\nRestore these to go on "
            "with it, set another output.directory, or pass --overwrite to replace it."
        )
    summary = directory.summary()
    reached = max(record.time, *record.done.values()) if record else 0.0
    reached = max(reached, summary["time"]) if summary.get("status") == "finished" else reached
    if just_after(plan.end) < reached:
        raise InputError(
            f"time.end: is {plan.end:g}, but the run in {directory.path} has reached {reached:g}. Raise it, set "
            "another output.directory, or pass --overwrite."
        )
    if summary.get("status") != "finished":
        return False
    # A drift that was too slow to matter by the old end may matter by a later one.
    is_steady = plan.config.time.until and summary.get("steady")
    return plan.end <= just_after(summary["end"] if is_steady else summary["time"])


def restore(directory: RunDirectory, solver: Solver, warn: Callable[[str], None]) -> Record | None:
    """Load the newest sound checkpoint, or return None if there never was one. Collective."""
    communicator = solver.communicator
    damaged: dict[Path, str] = {}
    for path in on_root(communicator, lambda: checkpoint_paths(directory.path)):
        try:
            record = on_root(communicator, functools.partial(read_record, path))
            read_checkpoint(path, state_arrays(solver), communicator)
        except DamagedError as error:
            damaged[path] = str(error)
            continue
        for message in damaged.values():
            warn(f"{message}. It is set aside, and {path.name} is used.")
        on_root(communicator, lambda: directory.set_aside(list(damaged)))
        solver.resume(record.clock)
        return record
    if damaged:
        raise RunError(
            "no checkpoint is sound, and nothing was changed:\n  " + "\n  ".join(damaged.values()) + "\nRestore one "
            "from a backup, or pass --overwrite to start again."
        )
    return None
