"""A simulation in memory, for stepping from a script or a notebook."""

import contextlib
import math
import time as clock
import warnings
from collections.abc import Iterator, Mapping
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mpird.auditing.audit import watch_step
from mpird.auditing.failures import explained
from mpird.auditing.inputs import file_warnings, shape_warnings
from mpird.config.loading import ConfigLike, load
from mpird.config.values import shown
from mpird.errors import InputError, MpirdError, NotFiniteError, SymptomError, UnknownNameError, suggest
from mpird.inputs.opening import remembering_files
from mpird.methods.plan import make_plan
from mpird.model.first_order import first_order_warnings
from mpird.model.schedule import just_after
from mpird.parallel.agreement import on_root, together
from mpird.parallel.world import Communicator, world
from mpird.simulation import notebook
from mpird.simulation.assigning import block_values, carried_over, pool_value
from mpird.simulation.parameters import Parameters, checked_changes, solver_with
from mpird.simulation.rechecking import Recheck
from mpird.simulation.restarting import restart
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver
from mpird.stepping.state import Species

# How long the steps between two redrawings of a progress bar should take.
_SECONDS_A_BATCH = 0.1


class Simulation:
    """Steps a config and writes nothing. Under MPI, every rank makes every call.

    `simulation["u"]` is a copy of this rank's block of a species or a map, with axes (z, y, x): on one rank, the
    whole lattice. `block` says where it lies, and `coordinates` gives its cell centres. Between two calls of
    `advance`, a species can be set in the same way, and a constant through `parameters`. A pool is one number.
    """

    def __init__(self, config: ConfigLike, communicator: Communicator | None = None, threads: int = 1) -> None:
        communicator = world() if communicator is None else communicator
        self._communicator, self._threads = communicator, threads
        # A change of parameters makes a new plan, from the files as they were first read.
        self._files: dict[str, Any] = {}
        with remembering_files(self._files):
            plan = make_plan(on_root(communicator, lambda: load(config)), communicator)
        self._solver = make_solver(plan, communicator, threads)
        self._solver.initialise()
        self._fields: Species = self._solver.look(0.0)
        self._time = 0.0
        self._warnings = [
            *file_warnings(plan),
            *first_order_warnings(plan.system),
            *shape_warnings(self._solver.domains.survey, communicator),
        ]
        self._is_watched = False
        self._recheck = Recheck(self._warnings.append)
        self._mishap = ""
        """What left the fields at no known time, if anything did."""
        self._is_closed, self._needs_resources = False, communicator.size > 1 or threads > 1
        self._warn()

    @property
    def time(self) -> float:
        return self._time

    @property
    def dt(self) -> float:
        return self._solver.step_facts()["dt"] or 0.0

    @property
    def dx(self) -> float:
        return self._solver.plan.lattice.spacing

    @property
    def species(self) -> tuple[str, ...]:
        return tuple(self._solver.plan.config.species)

    @property
    def block(self) -> tuple[slice, ...]:
        return self._solver.block.slices

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        lattice = self._solver.plan.lattice
        return {name: lattice.centres(axis, self._solver.block) for axis, name in enumerate(lattice.axes)}

    @property
    def parameters(self) -> Parameters:
        """The constant parameters by name. One that is set holds from now on, and Δt follows it if it did at first."""
        return Parameters(lambda: self._solver.plan, self._set_parameters)

    def advance(self, time: float | None = None) -> Self:
        """Go on to exactly `time`: by default, the config's end, or its steady state under `time.until`.

        Where it stops changes no later value. A fixed step that is too long for the model gives a `RuntimeWarning`.
        """
        self._refuse_unusable("advance", self._mishap == "was interrupted")
        try:
            is_to_the_end, time = time is None, self._solver.plan.end if time is None else float(time)
        except (TypeError, ValueError):
            raise InputError(f"advance: the time must be a number, not {shown(time)}.") from None
        if not (math.isfinite(time) and just_after(time) >= self._time):
            raise InputError(
                f"advance: cannot go from t = {self._time:g} to {time:g}. Make a new Simulation to go back."
            )
        time = max(time, self._time)
        if time > 0 and not self._is_watched:
            # No budget for a whole trial, which would make a loop over many small simulations several times slower.
            self._is_watched = True
            watch_step(self._solver, (), 0, self._warnings.append)
        try:
            with self._moving():
                self._recheck.prepare(self._solver, time)
                time = self._approach(time, is_to_the_end)
                # A stimulus that rounding has put just ahead has been applied.
                self._time, self._fields = time, self._solver.look(max(time, self._solver.clock.origin))
                self._warnings += self._solver.doubts()
        finally:
            self._warn()
        return self

    def _approach(self, time: float, stops_if_steady: bool) -> float:
        """Gives the time that was reached."""
        solver, batch = self._solver, 1
        # Several ranks would have to agree on the batches.
        bar = notebook.Bar() if self._communicator.size == 1 and notebook.is_in_notebook() else None
        solver.is_steady &= not stops_if_steady
        try:
            while True:
                began = clock.monotonic()
                has_arrived = solver.approach(time, 32 * batch) if bar else solver.approach(time)
                if stops_if_steady and solver.is_steady:
                    return max(solver.time, self._time)
                if has_arrived:
                    return time
                if bar:
                    batch = min(batch * (1 + (clock.monotonic() < began + _SECONDS_A_BATCH)), 512)
                    share = (solver.time - self._time) / (time - self._time or 1)
                    bar.show(max(0.0, share), f"t = {solver.time:.6g} of {time:.6g}")
        finally:
            if bar:
                bar.close()

    @contextlib.contextmanager
    def _moving(self) -> Iterator[None]:
        """Around whatever changes the solver. An interruption can fall between a step and its being counted."""
        self._mishap = "was interrupted"
        try:
            yield
        except MpirdError as failure:
            self._mishap = "has failed"
            if not isinstance(failure, SymptomError):
                raise
            # No trial from the config's start can explain what a script's change has led to.
            raise NotFiniteError(str(failure)) if self._recheck.changes else explained(failure, self._solver) from None
        self._mishap = ""

    def _refuse_unusable(self, key: str, is_spoilt: bool) -> None:
        if self._is_closed and self._needs_resources:
            raise InputError(f"{key}: this Simulation is closed. Use it before `close`, or inside its `with` block.")
        if is_spoilt:
            raise InputError(f"{key}: this Simulation {self._mishap} between two times. Make a new one.")

    def _warn(self, depth: int = 3) -> None:
        while self._warnings and self._communicator.rank == 0:
            warnings.warn(f"mpird: {self._warnings.pop(0)}", RuntimeWarning, stacklevel=depth)

    def __getitem__(self, species: str) -> np.ndarray:
        return self._part(species, ())

    def _part(self, species: str, cells: tuple[int | slice, ...]) -> np.ndarray:
        fields = {**self._fields, **self._solver.maps.seen}
        if self._mishap == "was interrupted":
            raise InputError(
                f'simulation["{species}"]: this Simulation was interrupted between two times. Make a new one.'
            )
        if species in (pools := self._solver.pools):
            return np.float64(pools[species])  # type: ignore[return-value]
        if species not in fields:
            raise UnknownNameError(f"'{species}' is not a species. {suggest(str(species), [*fields, *pools])}")
        mapped = {one.name: one.species for one in self._solver.plan.system.maps}
        inside, values = self._solver.domains.shown(mapped.get(species, species)), fields[species][cells]
        values = values.astype(self._solver.plan.stored_dtype)
        return values if inside is None else np.where(inside[cells], values, np.nan)

    def gather(self, species: str) -> np.ndarray | None:
        """A species or a map over the whole lattice on rank 0, and None on the other ranks."""
        with together(self._communicator):
            own = self[species]
        if species in self._solver.pools:
            return None if self._communicator.rank else own
        parts = self._communicator.gather((self.block, own))
        if self._communicator.rank:
            return None
        whole = np.empty(self._solver.plan.lattice.shape, own.dtype)
        for block, values in parts:
            whole[block] = values
        return whole

    def __setitem__(self, species: str, values: ArrayLike | None) -> None:
        """Set a species to a number, this rank's block or the whole lattice. With that on rank 0, others may give None.

        It acts as a stimulus does. Values where the species does not live are ignored.
        """
        key, solver = f'simulation["{species}"]', self._solver
        self._refuse_unusable(key, bool(self._mishap))
        with together(self._communicator):
            if species in solver.plan.config.parameters:
                raise UnknownNameError(f'{key}: is a parameter. Set simulation.parameters["{species}"].')
            if species not in self.species:
                raise UnknownNameError(f"{key}: only a species can be set. {suggest(str(species), self.species)}")
            if species not in solver.pools and solver.plan.system.named(species).is_balanced:
                raise InputError(
                    f"{key}: has a capacity of 0, so its balance sets it. Set a parameter or species in that."
                )
        if species in solver.pools:
            self._go_on_with(solver, {species: pool_value(values, species, solver)})
            return
        self._go_on_with(solver, {species: block_values(values, species, self._fields[species], solver)})

    def _set_parameters(self, given: Mapping[str, Any]) -> None:
        old = self._solver
        self._refuse_unusable("parameters", bool(self._mishap))
        if not (changes := checked_changes(given, old)):
            return
        with remembering_files(self._files):
            new = solver_with(changes, old, self._threads)
        known = first_order_warnings(old.plan.system)
        self._warnings += [warning for warning in first_order_warnings(new.plan.system) if warning not in known]
        try:
            self._go_on_with(new, {})
        finally:
            old.close()
        self._warn(5)

    def _go_on_with(self, solver: Solver, changes: Mapping[str, np.ndarray]) -> None:
        old, self._solver = self._solver, solver
        with self._moving():
            fields = self._fields if solver is old else carried_over(self._fields, old, solver)
            self._fields = restart(old, solver, fields, self._time, changes)
            self._recheck.note(solver, self._time, list(changes))

    def __repr__(self) -> str:
        cells = " × ".join(map(str, self._solver.plan.lattice.shape[::-1]))
        return f"<Simulation of {notebook.listed(self.species)} on {cells} cells, at t = {self._time:.6g}>"

    def _repr_html_(self) -> str:
        """Of this rank's block, as no other rank need be showing it."""
        plan, communicator = self._solver.plan, self._communicator
        facts = {
            "time": f"{self._time:.6g} of {plan.end:.6g}" + f", and then it {self._mishap}" * bool(self._mishap),
            "species": notebook.listed(self.species),
            "lattice": f"{' × '.join(map(str, plan.lattice.shape[::-1]))} cells, Δx = {self.dx:.6g}",
            "method": f"{plan.config.scheme.method}, Δt = {self.dt:.6g}",
            "parameters": notebook.listed([f"{name} = {value:.6g}" for name, value in self.parameters.items()]),
            "pools": notebook.listed([f"{name} = {value:.6g}" for name, value in self._solver.pools.items()]),
            "shown": f"the block of rank {communicator.rank} of {communicator.size}" * (communicator.size > 1),
        }
        return notebook.card("Simulation", facts, () if self._mishap else plan.system.names, self._preview)

    def _preview(self, name: str) -> np.ndarray:
        shape, surface = self._solver.block.shape, self._solver.plan.config.species[name].surface
        if surface is None:
            return self._part(name, notebook.preview_of(shape))
        return notebook.surface_preview(lambda box: self._part(name, box), shape, surface)

    def close(self) -> None:
        """Release the MPI resources and the threads. A `with` block does so too."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._solver.__exit__(kind, error, trace)
