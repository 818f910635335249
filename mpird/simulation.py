"""A simulation in memory, for stepping from a script or a notebook."""

import math
import warnings
from types import TracebackType
from typing import Self

import numpy as np

from mpird.auditing.audit import watch_step
from mpird.auditing.failures import explained
from mpird.auditing.inputs import file_warnings, shape_warnings
from mpird.config.loading import ConfigLike, load
from mpird.errors import InputError, SymptomError, suggest
from mpird.methods.plan import make_plan
from mpird.model.first_order import first_order_warnings
from mpird.model.schedule import just_after
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator, world
from mpird.stepping.factory import make_solver


class Simulation:
    """Steps a config and writes nothing. Under MPI, every rank makes every call.

    `simulation["u"]` is a copy of this rank's block of a species or a map, with axes (z, y, x): on one rank, the
    whole lattice. `block` says where it lies, and `coordinates` gives its cell centres.
    """

    def __init__(self, config: ConfigLike, communicator: Communicator | None = None, threads: int = 1) -> None:
        communicator = world() if communicator is None else communicator
        plan = make_plan(on_root(communicator, lambda: load(config)), communicator)
        self._solver = make_solver(plan, communicator, threads)
        self._solver.initialise()
        self._fields = self._solver.look(0.0)
        self._time = 0.0
        self._warnings = [
            *file_warnings(plan),
            *first_order_warnings(plan.system),
            *shape_warnings(self._solver.domains.survey, communicator),
        ]
        self._is_watched = False
        self._is_closed, self._needs_resources = False, communicator.size > 1 or threads > 1
        self._warn()

    @property
    def time(self) -> float:
        return self._time

    @property
    def dt(self) -> float:
        return self._solver.step_facts()["dt"]

    @property
    def dx(self) -> float:
        return self._solver.plan.lattice.spacing

    @property
    def species(self) -> tuple[str, ...]:
        return self._solver.plan.system.names

    @property
    def block(self) -> tuple[slice, ...]:
        return self._solver.block.slices

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        lattice = self._solver.plan.lattice
        return {name: lattice.centres(axis, self._solver.block) for axis, name in enumerate(lattice.axes)}

    def advance(self, time: float | None = None) -> Self:
        """Go on to exactly `time`: by default, the config's end, or its steady state under `time.until`.

        Where it stops changes no later value. A fixed step that is too long for the model gives a `RuntimeWarning`.
        """
        if self._is_closed and self._needs_resources:
            raise InputError(
                "advance: this Simulation is closed. Advance it before `close`, or inside its `with` block."
            )
        is_to_the_end, time = time is None, self._solver.plan.end if time is None else float(time)
        if not (math.isfinite(time) and just_after(time) >= self._time):
            raise InputError(
                f"advance: cannot go from t = {self._time:g} to {time:g}. Make a new Simulation to go back."
            )
        if time > 0 and not self._is_watched:
            # No budget for a whole trial, which would make a loop over many small simulations several times slower.
            self._is_watched = True
            watch_step(self._solver, (), 0, self._warnings.append)
        try:
            self._time, self._fields = self._solver.finish() if is_to_the_end else (time, self._solver.solve(time))
        except SymptomError as failure:
            raise explained(failure, self._solver) from None
        self._warn()
        return self

    def _warn(self) -> None:
        while self._warnings and self._solver.communicator.rank == 0:
            warnings.warn(f"mpird: {self._warnings.pop(0)}", RuntimeWarning, stacklevel=3)

    def __getitem__(self, species: str) -> np.ndarray:
        fields = self._fields | self._solver.maps.seen
        if species not in fields:
            raise KeyError(f"'{species}' is not a species. {suggest(species, fields)}")
        mapped = {one.name: one.species for one in self._solver.plan.system.maps}
        inside, values = self._solver.domains.shown(mapped.get(species, species)), fields[species]
        values = values.astype(self._solver.plan.stored_dtype)
        return values if inside is None else np.where(inside, values, np.nan)

    def close(self) -> None:
        """Release the MPI resources and the threads. A `with` block does so too."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._solver.__exit__(kind, error, trace)
