"""A simulation in memory, for stepping from a script or a notebook."""

import math
from types import TracebackType
from typing import Self

import numpy as np

from mpird.config.loading import ConfigLike, load
from mpird.errors import InputError, suggest
from mpird.methods.plan import make_plan
from mpird.model.schedule import just_after
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator, world
from mpird.stepping.solver import Solver


class Simulation:
    """Steps a config and writes nothing. Under MPI, every rank makes every call.

    `simulation["u"]` is a copy of this rank's block of a species, with axes (z, y, x): on one rank, the
    whole lattice. `block` says where it lies, and `coordinates` gives its cell centres.
    """

    def __init__(self, config: ConfigLike, communicator: Communicator | None = None, threads: int = 1) -> None:
        communicator = world() if communicator is None else communicator
        plan = make_plan(on_root(communicator, lambda: load(config)), communicator)
        self._solver = Solver(plan, communicator, threads)
        self._solver.initialise()
        self._fields = self._solver.look(0.0)
        self._time = 0.0
        self._is_closed, self._needs_resources = False, communicator.size > 1 or threads > 1

    @property
    def time(self) -> float:
        return self._time

    @property
    def dt(self) -> float:
        return self._solver.plan.step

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
        """Go on to exactly `time`: by default, the config's end. Where it stops changes no later value."""
        if self._is_closed and self._needs_resources:
            raise InputError(
                "advance: this Simulation is closed. Advance it before `close`, or inside its `with` block."
            )
        time = self._solver.plan.end if time is None else float(time)
        if not (math.isfinite(time) and just_after(time) >= self._time):
            raise InputError(
                f"advance: cannot go from t = {self._time:g} to {time:g}. Make a new Simulation to go back."
            )
        self._fields, self._time = self._solver.solve(time), time
        return self

    def __getitem__(self, species: str) -> np.ndarray:
        if species not in self._fields:
            raise KeyError(f"'{species}' is not a species. {suggest(species, self._fields)}")
        inside, values = self._solver.inside, self._fields[species]
        return values.copy() if inside is None else np.where(inside, values, np.nan)

    def close(self) -> None:
        """Release the MPI resources and the threads. A `with` block does so too."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._solver.__exit__(kind, error, trace)
