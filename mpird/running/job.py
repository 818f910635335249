"""One job's work on a run: step, write, checkpoint, and stop when told to."""

import contextlib
import dataclasses
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpird.auditing.failures import explained
from mpird.config.loading import to_text
from mpird.config.values import seconds
from mpird.errors import MpirdError, NotFiniteError
from mpird.model.gates import gates_of
from mpird.model.sampling import sample
from mpird.parallel.agreement import first_of, largest_of, on_root
from mpird.running.batches import BatchSize
from mpird.running.outputs import Outputs, plan_outputs
from mpird.running.report import Reporter, clock_words
from mpird.running.resuming import state_arrays
from mpird.running.settings import Settings
from mpird.stepping.solver import Solver
from mpird.storage.checkpoints import Record, checkpoint_path, write_checkpoint
from mpird.storage.directory import RunDirectory
from mpird.storage.writers import writer_name
from mpird.version import __version__

# A failure is pinned down by running again if that takes no longer than this.
_REPLAY_SECONDS = 3.0
# The fitted rates of published gates take them below zero by less than this share of their peak.
_GATE_SLACK = 1e-6


@dataclasses.dataclass
class Job:
    """Every method is collective."""

    solver: Solver
    outputs: Outputs
    directory: RunDirectory
    digests: dict[str, str]
    reporter: Reporter
    settings: Settings
    deadline: tuple[float, str]

    def __post_init__(self) -> None:
        self._communicator, self._plan = self.solver.communicator, self.solver.plan
        every = self._plan.config.checkpoint.every
        self._checkpoint_every = math.inf if every is None else seconds(every, "checkpoint.every")
        self._began = self._saved_at = time.monotonic()
        self._first_time, self._saved_step = self.solver.time, self.solver.step
        self._compiled_before = self.solver.stepper.compile_seconds
        self._batch = BatchSize()
        self._seconds: dict[str, float] = defaultdict(float)
        self._longest_write = 0.0
        self._reached = (self.solver.time, self.solver.step)
        self._lowest = dict.fromkeys(self._plan.system.names, 0.0)
        self._warned: set[str] = set()

    def work(self) -> str:
        """Run to the end or to a stop, and return the status."""
        try:
            self._write_summary("running")
            reason = self._loop()
            self._checkpoint(with_maps=bool(reason))
        except MpirdError as error:
            self.reporter.end_progress()
            times = plan_outputs(self._plan).frames.spread_over(self._plan.end)
            failure = explained(self._pinpointed(error), self.solver, times)
            self.reporter.log(f"failed: {failure}")
            with contextlib.suppress(MpirdError):
                self._write_summary("failed", error=str(failure))
                self.outputs.write_index()
            raise failure from None
        self.reporter.end_progress()
        status = "stopped" if reason else "finished"
        if self._plan.config.time.until and not (reason or self.solver.is_steady):
            self.reporter.warn(f"time.end = {self._plan.end:g} was reached before a steady state. Raise it to go on.")
        for doubt in self.solver.doubts():
            self.reporter.warn(doubt)
        summary = self._write_summary(status)
        counts = (
            "" if self._plan.is_calibrated else f" ({summary['stages']} stages, {summary['rejections']} rejected steps)"
        )
        where = (
            f"{'steady ' * self.solver.is_steady}at t = {summary['time']:.9g}, step {summary['steps']}{counts}, after "
            f"{clock_words(summary['seconds']['total'])}"
        )
        if self._plan.seeks_steady:
            where = (
                f"{'short of' if reason else 'at'} a steady state, with {summary['steps']} steps and "
                f"{summary['stages']} cycles, after {clock_words(summary['seconds']['total'])}"
            )
        if reason:
            self.reporter.say(f"Stopped {where}: {reason}. The same command resumes from the checkpoint.")
        else:
            rate = summary["updates_per_second"] / 1e6
            self.reporter.say(f"Finished {where} ({rate:.4g} million cell updates a second): {self.directory.path}")
        return status

    def _loop(self) -> str | None:
        """Returns the reason for stopping early, if there is one."""
        solver = self.solver
        while True:
            target, work, began = self.outputs.next_time(), solver.work, time.monotonic()
            with self._phase("stepping"):
                arrived = solver.approach(target, self._batch.steps, self._steps_to_checkpoint())
                stepping = time.monotonic() - began
                if solver.is_steady and not (arrived and target <= solver.time):
                    target, arrived = solver.time, True
                self.outputs.end = target if solver.is_steady else self._plan.end
                fields = solver.look(target) if arrived else None
            self._reached = (target, solver.step_at(target)) if arrived else (solver.time, solver.step)
            if fields:
                with self._phase("io"):
                    self.outputs.write(target, fields)
            reason, is_save_due = self._confer(solver.work - work, stepping)
            if arrived and target == self.outputs.end:
                return None
            if reason:
                self._reached = (solver.time, solver.step)
                return reason
            if is_save_due:
                self._checkpoint()
                self._write_summary("running")

    def _steps_to_checkpoint(self) -> float:
        every = self._plan.config.checkpoint.every_steps
        return (self._saved_step // every + 1) * every - self.solver.step if every else math.inf

    def _confer(self, steps: int, seconds: float) -> tuple[str | None, bool]:
        """Agree on a reason to stop, and on whether a checkpoint is due. Once a batch, not once a step."""
        now, watch = time.monotonic(), self.solver.watch
        reason = (signal := self.settings.signals.received) and f"signal {signal}"
        ahead = 2 * self._longest_write + self._batch.steps * self._batch.seconds_per_step
        if now + ahead > self.deadline[0]:
            reason = reason or self.deadline[1]
        own = [
            seconds,
            now - self._saved_at,
            bool(reason),
            *watch.highest.values(),
            *(-v for v in watch.lowest.values()),
        ]
        seconds, unsaved, stopping, *sizes = largest_of(self._communicator, np.array(own, float))
        self._batch.learn(steps, seconds)
        self._report_negatives(*np.reshape(sizes, (2, -1)))
        self._report_progress(now - self._began)
        is_save_due = unsaved >= self._checkpoint_every or self._steps_to_checkpoint() <= 0
        return first_of(self._communicator, reason) if stopping else None, is_save_due

    def _report_progress(self, elapsed: float) -> None:
        solver, end = self.solver, self._plan.end
        # At first the mean rate is mostly that of the first frame.
        if solver.time > self._first_time and (solver.work > 32 or elapsed > 3):
            spent = elapsed if elapsed > 3 else solver.work * self._batch.seconds_per_step
            self.reporter.progress(
                solver.time, end, spent * max(0.0, end - solver.time) / (solver.time - self._first_time)
            )

    def _report_negatives(self, highest: np.ndarray, deepest: np.ndarray) -> None:
        plan = self._plan
        is_exact = plan.is_calibrated and plan.config.scheme.kinetics != "implicit"
        rounding = max(16 * float(np.finfo(plan.dtype).eps), 0 if is_exact else plan.tolerance)
        for name, high, deep in zip(self.solver.watch.lowest, highest, deepest, strict=True):
            self._lowest[name] = 0.0 - float(deep)
            # A potential or a pressure has no sign of its own.
            if deep > rounding * high and name not in self._warned and not plan.system.named(name).is_balanced:
                if deep < _GATE_SLACK * high and name in gates_of(plan.system):
                    continue
                self._warned.add(name)
                if not self._starts_negative(name):
                    when = "in the steady state" if plan.seeks_steady else f"by t = {self._reached[0]:.6g}"
                    self.reporter.warn(
                        f"{name} has gone negative, to {-deep:.3g}, {when}. It is not clipped. "
                        f"If it is a concentration, {'shorten the step, ' * is_exact}check the kinetics, smooth sharp "
                        "edges, or use a finer spacing."
                    )

    def _starts_negative(self, name: str) -> bool:
        """Clearly so, as a membrane potential does. It is then no concentration."""
        system, sizes = self._plan.system, np.zeros(2)
        graphs = system.only_inside([system.named(name).initial])
        for _, (values,) in sample(graphs, system, self._plan.lattice, self.solver.block):
            sizes = np.fmax(sizes, [np.fmax.reduce(sign * values, axis=None) for sign in (1, -1)])
        highest, deepest = largest_of(self._communicator, sizes)
        return bool(deepest > highest / 2)

    @contextlib.contextmanager
    def _phase(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        yield
        self._seconds[name] += time.monotonic() - began
        if name == "io":
            self._longest_write = max(self._longest_write, time.monotonic() - began)

    def _checkpoint(self, with_maps: bool = True) -> None:
        solver, outputs, config = self.solver, self.outputs, self._plan.config
        path, clock = checkpoint_path(self.directory.path, solver.step), dataclasses.asdict(solver.clock)
        record = Record(
            to_text(config),
            self.digests,
            clock,
            solver.step,
            solver.time,
            outputs.done,
            outputs.frames,
            outputs.series_bytes,
        )
        with self._phase("io"):
            outputs.make_durable()
            write_checkpoint(path, state_arrays(solver), record, self._communicator)
            on_root(self._communicator, lambda: self.directory.prune(config.checkpoint.keep))
            outputs.write_maps(solver.time, solver.maps.times if with_maps else {})
        self._saved_at, self._saved_step = time.monotonic(), solver.step
        self.reporter.log(f"checkpoint {path.name} at t = {solver.time:.9g}")

    def _pinpointed(self, error: MpirdError) -> MpirdError:
        """Values are checked every few dozen steps, by when a NaN has spread."""
        steps = self.solver.watch.failed_by / self._plan.step
        if isinstance(error, NotFiniteError) and steps * max(self._batch.seconds_per_step, 1e-9) < _REPLAY_SECONDS:
            try:
                self.solver.pinpoint_failure()
            except NotFiniteError as exact:
                return exact
        return error

    def _write_summary(self, status: str, **more: Any) -> dict[str, Any]:
        solver, plan, stepper = self.solver, self._plan, self.solver.stepper
        halo = self._communicator.allreduce(stepper.halo_seconds) / self._communicator.size
        stepping = self._seconds["stepping"] - (stepper.compile_seconds - self._compiled_before)
        updates = solver.work * plan.lattice.whole.cells
        summary = {
            "status": status,
            "steps": self._reached[1],
            "time": self._reached[0],
            "dx": plan.lattice.spacing_key(),
            **solver.step_facts(),
            **({"steady": solver.is_steady, "end": plan.end} if plan.config.time.until else {}),
            "order": plan.order,
            "shape": plan.config.lattice.shape,
            "ranks": self._communicator.size,
            "threads": stepper.engine.schedule.threads,
            "process_grid": solver.grid.counts[::-1],
            "writer": writer_name(self._communicator),
            "seconds": {
                "setup": self._began - self.settings.started - self._compiled_before,
                "compile": stepper.compile_seconds,
                "compute": max(0.0, stepping - halo),
                "halo": halo,
                "io": self._seconds["io"],
                "total": time.monotonic() - self.settings.started,
            },
            "updates_per_second": updates / stepping if stepping > 0 else 0.0,
            "negative": {name: lowest for name, lowest in self._lowest.items() if name in self._warned},
            "warnings": self.reporter.warnings,
            "version": __version__,
            **more,
        }
        on_root(self._communicator, lambda: self.directory.write_summary(summary))
        return summary
