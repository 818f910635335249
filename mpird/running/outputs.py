"""What a run writes as it goes: frames, rows of series.csv, and maps."""

import math
import time as clock
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mpird.config.loading import to_text
from mpird.config.schema import Source
from mpird.errors import InputError
from mpird.expressions.graph import Node
from mpird.methods.plan import Plan
from mpird.model.schedule import Times, just_after, read_times
from mpird.model.values import check_column_name
from mpird.parallel.agreement import on_root
from mpird.stepping.regions import home_of, regions_by_home
from mpird.stepping.solver import Solver
from mpird.stepping.totals import amount, extremes
from mpird.stepping.values import Values
from mpird.stepping.wall_probes import WallProbes
from mpird.storage import files
from mpird.storage.frames import MOST_FRAMES, Selection, frame_path, maps_path, select, write_frame


@dataclass(frozen=True)
class OutputPlan:
    selection: Selection
    frames: Times
    series: Times | None
    probes: dict[str, list[float]]
    """Positions in array order."""
    regions: dict[str, Node]
    frame_count: int
    notes: tuple[str, ...]


def plan_outputs(plan: Plan) -> OutputPlan:
    scope, output, series = plan.system.scope, plan.config.output, plan.config.series
    frames = read_times("output", scope, output.times, output.every)
    inner = frames.count(plan.end * (1 - 1e-12)) - frames.count(0.0)
    if inner + 2 > MOST_FRAMES:
        raise InputError(
            f"output.every: makes {inner + 2} frames, and the limit is {MOST_FRAMES}. Raise it, or use [series]."
        )
    late = [time for time in frames.listed if time > just_after(plan.end)]
    notes = tuple(f"output.times: {time:g} and later are past time.end, and get no frame." for time in late[:1])
    if output.stride > 1 and (thin := [name for name in select(plan).species if name in plan.system.surfaces]):
        notes += (
            f"output.stride: frames will miss cells of the surface of {', '.join(thin)}, which is one cell thick.",
        )
    # A pool is in no frame, so it calls for a series.
    rows, probes, regions = frames if plan.system.pools else None, {}, {}
    if series:
        timed = series.times is not None or series.every is not None
        rows = read_times("series", scope, series.times, series.every) if timed else frames
        if rows.count(plan.end) > 100 * MOST_FRAMES:
            raise InputError(f"series.every: makes {rows.count(plan.end):.3g} rows. Raise it.")
        probes = {name: _probe(plan, name, given) for name, given in series.probes.items()}
        regions = {name: _region(plan, name, given) for name, given in (series.regions or {}).items()}
    return OutputPlan(select(plan), frames, rows, probes, regions, inner + 1 + (plan.end > 0), notes)


def _region(plan: Plan, name: str, given: float | str | Source) -> Node:
    key = f"series.regions.{name}"
    check_column_name(name, key)
    if plan.config.series and name in plan.config.series.probes:
        raise InputError(f"{key}: a probe has that name too. Rename one of them.")
    return plan.system.scope.region(given, key)


def _probe(plan: Plan, name: str, given: list[float | str]) -> list[float]:
    key, lattice = f"series.probes.{name}", plan.lattice
    check_column_name(name, key)
    position = plan.system.scope.numbers(given, key)[::-1]
    if len(position) != lattice.dimension:
        raise InputError(f"{key}: needs {lattice.dimension} coordinate(s), as lattice.shape has, not {len(position)}.")
    for axis, value in enumerate(position):
        lattice.cell_at(axis, value, key)
    return position


class Outputs:
    """Every method is collective.

    `done`, `frames` and `series_bytes` count only what the schedules call for. What is written just
    because the run ends is left out, so that an extended run drops it, as an unbroken one never had it.
    """

    def __init__(self, solver: Solver, plan: OutputPlan, directory: Path) -> None:
        self._solver, self._plan, self._directory = solver, plan, directory
        self._config = to_text(solver.plan.config)
        positions = np.array(list(plan.probes.values())).reshape(-1, solver.plan.lattice.dimension)
        self._probes, self._values = WallProbes(solver, positions), Values(solver)
        system, lattice = solver.plan.system, solver.plan.lattice
        self._regions = {
            name: regions_by_home(graph, f"series.regions.{name}", system, lattice, solver.block, solver.communicator)
            for name, graph in plan.regions.items()
        }
        self.done = {"frames": -1.0, "series": -1.0}
        self.frames = self.series_bytes = 0
        self.frame_times: dict[str, float] = {}
        self._indexed = -math.inf
        self.end = solver.plan.end
        """A run that is found steady ends earlier."""

    def _next(self, kind: str) -> float:
        times, done = getattr(self._plan, kind), self.done[kind]
        if times is None or (done < 0 and self._solver.time == 0):
            return math.inf if times is None else 0.0
        # A resumed run's schedule may have new times that the trajectory has passed.
        return times.after(max(done, self._solver.time * (1 - 1e-11)))

    def next_time(self) -> float:
        """When the next output is due, or the end."""
        time = min(map(self._next, self.done))
        return time if just_after(time) < self.end else self.end

    def write(self, time: float, fields: Mapping[str, np.ndarray]) -> None:
        due = {kind for kind in self.done if self._next(kind) <= just_after(time)}
        closing = {kind for kind, done in self.done.items() if time == self.end and just_after(done) < time}
        if self._plan.series and "series" in due | closing:
            size = self._write_row(time, fields)
            self.series_bytes = size if "series" in due else self.series_bytes
        if "frames" in due | closing:
            self._write_frame(time, fields)
            self.frames += "frames" in due
        if time == self.end:
            self.write_maps(time, self._solver.maps.seen)
        self.done |= dict.fromkeys(due, time)

    def write_maps(self, time: float, maps: Mapping[str, np.ndarray]) -> None:
        """For every cell, whatever the frames hold."""
        if not maps:
            return
        solver, plan, path = self._solver, self._solver.plan, maps_path(self._directory)
        selection = Selection(plan.lattice, tuple(maps), tuple(map(range, plan.lattice.shape)))
        shown = {one.name: solver.domains.shown(one.species) for one in plan.system.maps}
        fields = {name: times.astype(plan.stored_dtype, copy=False) for name, times in maps.items()}
        write_frame(
            path, selection, solver.block, fields, shown.get, time, {"config": self._config}, solver.communicator
        )
        self._write_xdmf(path.with_suffix(".xdmf"), selection, lambda: {path.name: time})

    def _write_frame(self, time: float, fields: Mapping[str, np.ndarray]) -> None:
        solver, path = self._solver, frame_path(self._directory, self.frames)
        attributes = {"step": solver.step_at(time), "config": self._config}
        fields = {name: field.astype(solver.plan.stored_dtype, copy=False) for name, field in fields.items()}
        write_frame(
            path,
            self._plan.selection,
            solver.block,
            fields,
            solver.domains.shown,
            time,
            attributes,
            solver.communicator,
        )
        self.frame_times[path.name] = time
        # The index is rewritten whole, so not after every one of many frames.
        if solver.communicator.bcast(clock.monotonic() > self._indexed + 1 + len(self.frame_times) / 100):
            self.write_index(is_durable=False)

    def _write_xdmf(
        self, path: Path, selection: Selection, times: Callable[[], Mapping[str, float]], is_durable: bool = True
    ) -> None:
        def write() -> None:
            # Only rank 0 needs the XML library.
            from mpird.storage.xdmf import xdmf_text

            files.write_text(path, xdmf_text(selection, self._solver.plan.stored_dtype.itemsize, times()), is_durable)

        on_root(self._solver.communicator, write)

    def write_index(self, is_durable: bool = True) -> None:
        self._write_xdmf(
            self._directory / "frames.xdmf",
            self._plan.selection,
            lambda: {f"frames/{name}": time for name, time in self.frame_times.items()},
            is_durable,
        )
        self._indexed = clock.monotonic()

    def _write_row(self, time: float, fields: Mapping[str, np.ndarray]) -> int:
        solver, row = self._solver, {"time": time}
        domains, communicator, system = solver.domains, solver.communicator, solver.plan.system
        probed = self._probes(fields, time) if self._plan.probes else {}
        for name, field in fields.items():
            lowest, highest = extremes(field, domains.shown(name), communicator)
            total = solver.plan.lattice.cell_volume * amount(field, domains.contents(name), communicator)
            row |= {f"{name}.total": total, f"{name}.min": lowest, f"{name}.max": highest}
            row |= {f"{name}@{probe}": float(probed[name][n]) for n, probe in enumerate(self._plan.probes)}
            for label in self._plan.regions:
                region = self._regions[label][home_of(name, system)]
                row[f"{name}@{label}"] = region.mean(field[region.cells], communicator, domains.live(name))
        row |= self._values(fields, time)

        def append() -> int:
            with (self._directory / "series.csv").open("ab") as file:
                header = "" if file.tell() else ",".join(row) + "\n"
                file.write(f"{header}{','.join(map(repr, row.values()))}\n".encode())
                return file.tell()

        return on_root(solver.communicator, append)

    def make_durable(self) -> None:
        """Before a checkpoint counts them. Frames are synced as they are written."""
        series = self._directory / "series.csv"
        on_root(self._solver.communicator, lambda: files.sync(series) if series.exists() else None)
        self.write_index()
