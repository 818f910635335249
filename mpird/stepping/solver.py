"""A rank's part in a simulation: its block, its buffers, and what any time loop offers. `factory.py` makes one."""

import functools
import math
from types import TracebackType
from typing import Any, Self

import numpy as np

from mpird.errors import InputError, MpirdError
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg, Method
from mpird.model.lines import level_of
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.nodes import place_on_node
from mpird.parallel.world import Communicator
from mpird.stepping import health, state
from mpird.stepping.domains import Domains
from mpird.stepping.footprint import refuse_if_too_large
from mpird.stepping.maps import Maps
from mpird.stepping.solving.balances import Balancer
from mpird.stepping.stepper import Stepper

# Bounds the tables of numbers that change with time.
MOST_WORK_AT_ONCE = 1 << 14


class Solver:
    """Every method is collective.

    The trajectory is made of whole steps, and no output time changes it. `approach` brings it to the last step before
    a time, and `look` then gives the solution there.
    """

    clock: Any
    """A dataclass that says where the trajectory stands. With `state`, `maps` and `extras`, a restart needs no more."""

    def __init__(
        self, method: Method, grid: ProcessGrid, communicator: Communicator, threads: int, tiling: Tiling | None
    ) -> None:
        if threads < 1:
            raise InputError(f"--threads: must be at least 1, not {threads}.")
        plan, space = method.plan, method.space
        self.plan, self.method, self.grid = plan, method, grid
        node_rank, self.ranks_on_node = place_on_node(communicator)
        refuse_if_too_large(method, self.grid, self.ranks_on_node, communicator)
        # Its own, so that the halo's messages cannot be taken for the caller's.
        self.communicator = communicator.Dup() if communicator.size > 1 else communicator
        self.stepper = Stepper(method, self.grid, self.communicator, node_rank, threads, tiling)
        self.block = self.stepper.block
        self.watch = health.Watch(method, self.block, self.communicator)
        self.work = 0
        """What this solver has computed, in steps of Δt or in stages: a measure of cost."""
        self.is_steady = False
        """Under `time.until`, set by the step that shows it. `approach` stops at that step."""
        self._buffers = [self.stepper.layout.allocate(len(space.slots), number) for number in range(2)]
        self.domains = Domains(method, self.block, self.stepper.engine, self.communicator)
        self.maps = Maps(method, self.stepper.engine.kept.cells, self.domains.busy)
        self._setter = state.Setter(
            plan, self.block, self.communicator, self.domains.live, self.maps.jumping, self.domains.places
        )
        self.balancer = Balancer(self, node_rank, threads) if plan.system.balances else None

    @functools.cached_property
    def spare_buffers(self) -> tuple[Fields, Fields]:
        """For a `Meter`, and for local balances."""
        first, second = (self.stepper.layout.allocate(len(self.method.space.slots), number) for number in (5, 6))
        return first, second

    @property
    def state(self) -> dict[str, np.ndarray]:
        """The trajectory's own values on this block. For strang they are not the solution: see `look`.

        After writing to them, call `resume`.
        """
        return self._species(self._buffers[0])

    @property
    def pools(self) -> dict[str, float]:
        """Their values at the time that was last looked at."""
        scope = self.plan.system.scope
        return {name: scope.constants[level_of(name)] for name in scope.pools}

    @property
    def inner(self) -> "Solver":
        """The solver that steps the lattice. With pools, that is another."""
        return self

    @property
    def extras(self) -> dict[str, np.ndarray]:
        """Any other fields that the trajectory depends on, under names that no species can have."""
        return {}

    @property
    def time(self) -> float:
        raise NotImplementedError

    @property
    def step(self) -> int:
        raise NotImplementedError

    def step_at(self, time: float) -> int:
        """The steps before a time that `approach` has reached."""
        raise NotImplementedError

    def step_facts(self) -> dict[str, Any]:
        """`dt`, `gamma`, `stages` and `rejections`, for the summary."""
        raise NotImplementedError

    def resume(self, clock: dict[str, Any] | None = None) -> None:
        """Go on from the values in `state`: from a checkpoint's clock, or else from t = 0."""
        raise NotImplementedError

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        """Move the trajectory towards a time. True once `look` can give it."""
        raise NotImplementedError

    def usual_leg(self) -> Leg | None:
        """The leg that most steps take."""
        return self.method.usual_legs()[0]

    def _fields_at(self, time: float) -> Fields:
        raise NotImplementedError

    def doubts(self) -> list[str]:
        """Warnings about the solution that it has reached. Finding them may take a while."""
        return []

    def pinpoint_failure(self) -> None:
        """Raise the last failure again with its exact time and place, if those were not known."""

    def _species(self, fields: Fields) -> dict[str, np.ndarray]:
        each = fields.each(self.method.space.moving_fields)
        return {name: each[field] for name, field in self.method.space.field_of.items()}

    def _copy(self, source: Fields, target: Fields) -> None:
        moving, busy = self.method.space.moving_fields, self.domains.busy
        target.cells[:moving, *busy] = source.cells[:moving, *busy]
        target.still[moving:, *busy] = source.still[moving:, *busy]

    def compile(self) -> None:
        """Have the kernel of most steps ready, which otherwise happens at the first one."""
        if leg := self.usual_leg():
            self.stepper.prepare(leg)

    def tune(self) -> None:
        """The same with the tuned kernel however short the run, so that its time stands for that of a longer one."""
        if leg := self.usual_leg():
            self.stepper.expect(leg, math.inf)
        self.compile()

    def initialise(self) -> None:
        self.maps.clear()
        self._setter.start(self.state)
        if self.balancer:
            self.balancer.settle_static(self.state)
        self.watch.note_range([float(field.max()) for field in self.state.values()], [0.0] * len(self.state))
        self.resume()

    def in_balance(self, fields: dict[str, np.ndarray], time: float) -> dict[str, np.ndarray]:
        """The trajectory's own balances are only as good as its steps need."""
        return self.balancer.seen(fields, time) if self.balancer else fields

    def look(self, time: float) -> dict[str, np.ndarray]:
        """The solution on this block at a time that `approach` has reached, valid until the next call."""
        with self.maps.aside():
            fields = self.in_balance(self._species(self._fields_at(time)), time)
        if time > 0:
            self.watch.check_roots(fields, time)
        return fields

    def solve(self, time: float) -> dict[str, np.ndarray]:
        while not self.approach(time):
            pass
        return self.look(time)

    def finish(self) -> tuple[float, dict[str, np.ndarray]]:
        """Go on to the config's end, or until it is steady. Gives the time, and the solution then."""
        end, self.is_steady = self.plan.end, False
        while not (self.is_steady or self.approach(end)):
            pass
        time = self.time if self.is_steady else end
        return time, self.look(time)

    def close(self) -> None:
        if self.balancer:
            self.balancer.close()
        self.stepper.close()
        if self.communicator.size > 1:
            self.communicator.Free()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        # After a failure on this rank alone, freeing would wait for the others.
        if error is None or isinstance(error, MpirdError):
            self.close()
