"""Running a config into its directory, or resuming it there."""

import contextlib
from pathlib import Path

from mpird.auditing.audit import watch_step
from mpird.auditing.inputs import input_warnings
from mpird.auditing.stiffness import stiffness_warning
from mpird.auditing.trial import RUN_BUDGET
from mpird.config.loading import ConfigLike, load, to_text
from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.inputs.opening import remembering_files
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.abort import abort_on_failure
from mpird.parallel.agreement import on_root
from mpird.parallel.signals import StopSignals
from mpird.parallel.world import NO_MPI_ADVICE, Alone, Communicator, running_world, world
from mpird.running.deadline import find_deadline
from mpird.running.describe import describe
from mpird.running.job import Job
from mpird.running.outputs import Outputs, plan_outputs
from mpird.running.report import Reporter
from mpird.running.resuming import check_same_run, restore
from mpird.running.settings import Settings
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver
from mpird.storage.arrays import prune_arrays, store_arrays
from mpird.storage.checkpoints import checkpoint_paths
from mpird.storage.directory import RunDirectory
from mpird.storage.frames import frame_paths
from mpird.storage.identity import input_digests
from mpird.storage.reader import Run
from mpird.storage.writers import writer_name


def run(
    config: ConfigLike,
    communicator: Communicator | None = None,
    *,
    overwrite: bool = False,
    wall_time: float | str | None = None,
    threads: int = 1,
    quiet: bool = False,
) -> Run:
    """Run a config, or resume it, as `mpird CONFIG` does. Every rank of `communicator` must call this.

    `summary["status"]` of the result is "finished", or "stopped" after a signal or `wall_time`.
    """
    communicator = world() if communicator is None else communicator
    with abort_on_failure(communicator), StopSignals() as signals:
        loaded = on_root(communicator, lambda: load(config))
        launch(loaded, communicator, Settings(signals, overwrite, wall_time, threads, quiet))
    return Run(str(loaded.output.directory))


@remembering_files()
def launch(config: Config, communicator: Communicator, settings: Settings) -> str:
    """Returns the run's status. Nothing is written until the config and its initial state have proved good."""
    deadline = find_deadline(settings, communicator)
    plan = make_plan(config, communicator)
    if config.time.end is None and config.time.steps is None and not plan.seeks_steady:
        raise InputError("time.end: is missing. Give it, or fit this config to its data with `mpird fit`.")
    output_plan, writer = plan_outputs(plan), writer_name(communicator)
    directory, reporter = (
        RunDirectory(Path(str(config.output.directory))),
        Reporter(communicator.rank == 0, settings.quiet, settings.shows_warnings),
    )
    digests = on_root(communicator, lambda: input_digests(config))
    with make_solver(plan, communicator, settings.threads) as solver, contextlib.ExitStack() as stack:
        stack.callback(directory.release)
        outputs = Outputs(solver, output_plan, directory.path)
        is_fresh = settings.overwrite or not on_root(communicator, lambda: checkpoint_paths(directory.path))
        if is_fresh:
            solver.initialise()
        on_root(communicator, lambda: directory.claim(settings.overwrite))
        if settings.overwrite:
            on_root(communicator, directory.clear)
        elif on_root(communicator, lambda: check_same_run(directory, plan, digests)):
            time = on_root(communicator, directory.summary)["time"]
            reporter.say(
                f"{directory.path} is already finished, at t = {time:g}: nothing to do. Raise time.end to extend it."
            )
            return "finished"
        _begin(directory, solver, outputs, reporter, is_fresh)
        # With pools, the solver's own method has hidden species.
        method = solver.method if solver.inner is solver else make_method(plan)
        reporter.say(describe(method, solver.grid, output_plan))
        reporter.say(f"{'running on':13}{communicator.size} rank(s), writing through {writer}")
        if isinstance(communicator, Alone) and not running_world():
            reporter.warn(NO_MPI_ADVICE)
        times = output_plan.frames.spread_over(plan.end)
        if solver.step == 0 and (
            stiff := stiffness_warning(
                method, solver.block, solver.state | solver.domains.surface_fields(), communicator, times
            )
        ):
            reporter.warn(stiff)
        else:
            solver.compile()
            watch_step(solver, times, RUN_BUDGET, reporter.warn)
        for warning in (
            *plan.system.warnings,
            *input_warnings(plan, solver.block, communicator, solver.domains.survey),
        ):
            reporter.warn(warning)
        solver.compile()
        return Job(solver, outputs, directory, digests, reporter, settings, deadline).work()


def _begin(directory: RunDirectory, solver: Solver, outputs: Outputs, reporter: Reporter, is_initialised: bool) -> None:
    """Bring the solver and the directory to the last checkpoint, or to the start."""
    communicator = solver.communicator
    reporter.log_to(directory.path / "run.log")
    record = restore(directory, solver, reporter.warn)
    if record:
        outputs.done, outputs.frames, outputs.series_bytes = record.done, record.frames, record.series_bytes
        reporter.say(f"Resuming from step {record.step}, t = {record.time:.9g}.")
    elif not is_initialised:
        solver.initialise()

    def tidy() -> dict[str, float]:
        # The summary goes first, so that a crash cannot leave "finished" beside frames that were cut back.
        (directory.path / "summary.json").unlink(missing_ok=True)
        plan = solver.plan
        store_arrays(plan.config, directory.path)
        directory.write_config(f"# dx = {plan.lattice.spacing_key()!r}, dt = {plan.step!r}\n\n{to_text(plan.config)}")
        prune_arrays(directory.path)
        return directory.cut_back(outputs.frames, outputs.series_bytes)

    stored = on_root(communicator, lambda: len(frame_paths(directory.path)))
    outputs.frame_times = on_root(communicator, tidy)
    if stored > len(outputs.frame_times):
        reporter.say(f"Frames from number {outputs.frames} on came after the checkpoint, and follow the schedule anew.")
    if len(outputs.frame_times) < outputs.frames:
        reporter.warn(f"{outputs.frames - len(outputs.frame_times)} earlier frame(s) are missing or unreadable.")
