"""The loop of `steady`, and what it says of the state that it has found.

A quick search only roughly follows the solution's way. That does no harm if all ways lead to one state. But the yield
of competing reactions, or the size of an epidemic, depends on the way. So a second search takes other steps, and if it
ends elsewhere, a third follows the true way.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpird.errors import RunError
from mpird.expressions.graph import Node
from mpird.expressions.parser import stream_of
from mpird.kernels.tiling import Tiling
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg
from mpird.methods.steady import Steady
from mpird.model.sampling import sample
from mpird.parallel.agreement import largest_of
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.space.numbers import LAG
from mpird.stepping.solver import MOST_WORK_AT_ONCE, Solver
from mpird.stepping.solving.equations import Equations
from mpird.stepping.solving.growth import fastest_growth
from mpird.stepping.solving.search import ADAPTIVE, FAITHFUL, OTHER, QUICK, Progress, Search

# Two searches agree if they differ by less than this share of scheme.tolerance. Rounding alone may part them by the
# second.
_AGREEING, _ROUNDING = 1e-2, 1e-7


@dataclass(frozen=True)
class Tally:
    """Over all the searches."""

    origin: float = 0.0
    steps: int = 0
    rejections: int = 0
    cycles: int = 0
    progress: dict[str, Any] | None = None
    is_done: bool = False
    is_rough: bool = False
    """Whether the state depends on the way to it, and that could not be followed."""


class SteadySolver(Solver):
    """Its time is always 0. `approach` brings it to the steady state, whatever time it is asked for."""

    method: Steady
    clock: Tally

    def __init__(
        self, method: Steady, grid: ProcessGrid, communicator: Communicator, threads: int, tiling: Tiling | None
    ) -> None:
        super().__init__(method, grid, communicator, threads, tiling)
        self.clock, system = Tally(), self.plan.system
        idle = (*system.balances.static, *system.balances.watched)
        self._unknowns = [name for name in system.names if name not in idle]
        self._starts, self._firsts = ({name: np.zeros(self.block.shape) for name in self._unknowns} for _ in range(2))
        """Where each search begins, and where the first has ended."""
        self._is_stable: bool | None = None
        self._is_judged = False

    @functools.cached_property
    def _equations(self) -> Equations:
        return Equations(self.method, self.stepper, self.grid, self.communicator, self._unknowns, bounds_growth=True)

    @functools.cached_property
    def _search(self) -> Search:
        moves = any(one.moves for one in self.plan.system.stepped)
        return Search(self._equations, 1 / self.method.numbers[LAG] if moves else 0.0)

    @property
    def _progress(self) -> Progress:
        return Progress(**self.clock.progress or {})

    @property
    def extras(self) -> dict[str, np.ndarray]:
        kinds = (("at the start", self._starts), ("at first", self._firsts))
        return {f"{name} {words}": field for words, fields in kinds for name, field in fields.items()}

    @property
    def time(self) -> float:
        return 0.0

    @property
    def step(self) -> int:
        return self.clock.steps

    def step_at(self, time: float) -> int:
        return self.clock.steps

    def step_facts(self) -> dict[str, Any]:
        clock = self.clock
        facts = {"dt": None, "gamma": None, "stages": clock.cycles, "rejections": clock.rejections}
        return facts | {"steady": clock.is_done, "stable": self._is_stable}

    def resume(self, clock: dict[str, Any] | None = None) -> None:
        self.clock, self._is_stable, self._is_judged = Tally(**clock or {}), None, False
        if not clock:
            self._assign(self._starts, self.state)

    def usual_leg(self) -> Leg | None:
        return self._equations.leg if self._unknowns else None

    def _fields_at(self, time: float) -> Fields:
        return self._buffers[0]

    def in_balance(self, fields: dict[str, np.ndarray], time: float) -> dict[str, np.ndarray]:
        return fields

    def _assign(self, targets: dict[str, np.ndarray], sources: dict[str, np.ndarray]) -> None:
        for name in self._unknowns:
            targets[name][self.domains.busy] = sources[name][self.domains.busy]

    def approach(self, time: float, most_work: int = MOST_WORK_AT_ONCE, most_steps: float = math.inf) -> bool:
        if self.clock.is_done:
            return True
        if self._unknowns:
            before = self._equations.cycles
            self._take_step()
            self.work += self._equations.cycles - before
            self.clock = replace(self.clock, cycles=self.clock.cycles + self._equations.cycles - before)
        else:
            self.clock = replace(self.clock, is_done=True)
        if self.clock.is_done:
            self._conclude()
        return self.clock.is_done

    def _take_step(self) -> None:
        equations, clock, progress = self._equations, self.clock, self._progress
        equations.load(self.state, self.domains.busy)
        try:
            progress = self._search.step(progress)
        except RunError:
            if progress.kind == QUICK:
                equations.load(self.state, self.domains.busy)
                self._search.refuse_cliffs()
                raise
            self._go_on_from(progress, has_failed=True)
            return
        has_failed = progress.failures > 0
        counts: dict[str, Any] = {"steps": clock.steps + (not has_failed), "rejections": clock.rejections + has_failed}
        self.clock = replace(clock, progress=vars(progress), **counts)
        if not has_failed:
            equations.store(self.state, self.domains.busy)
        if progress.is_done:
            self._search.refuse_cliffs()
            self._go_on_from(progress)

    def _go_on_from(self, progress: Progress, has_failed: bool = False) -> None:
        """After a search has ended: stop, or begin the next."""
        if progress.kind == FAITHFUL:
            is_over, is_rough = True, has_failed
        else:
            is_over, is_rough = (
                progress.has_jumped or (progress.kind == OTHER and not has_failed and self._agrees()),
                False,
            )
        if progress.kind == QUICK and not is_over:
            self._assign(self._firsts, self.state)
        elif is_rough:
            self._assign(self.state, self._firsts)
        if is_over:
            self.clock = replace(self.clock, is_done=True, is_rough=is_rough)
        else:
            self._assign(self.state, self._starts)
            self.clock = replace(self.clock, progress=vars(Progress(progress.kind + 1, peaks=progress.peaks)))

    def _agrees(self) -> bool:
        gaps = [np.abs(self.state[name] - self._firsts[name]).max() for name in self._equations.names]
        scales = np.maximum(
            self._search.scales(self._progress, self._equations.survey()), 1e-3 * np.array(self._progress.peaks)
        )
        return bool(
            (
                largest_of(self.communicator, np.array(gaps))
                <= max(_AGREEING * self.plan.tolerance, _ROUNDING) * scales
            ).all()
        )

    def _conclude(self) -> None:
        if self.balancer and self.plan.system.balances.watched:
            self.balancer.settle(self.state, 0.0)
        self.watch.note_range(*zip(*((own.max(), -own.min()) for own in self.state.values()), strict=True))
        self.watch.check_roots(self.state, 0.0)

    def _disturbance(self, scales: np.ndarray) -> np.ndarray:
        """Random in each cell, and the same on any ranks."""
        equations, vector = self._equations, np.zeros_like(self._equations.values)
        for name, cells, scale in zip(equations.names, equations.cells_of(vector), scales, strict=True):
            graph, live = Node("random", detail=stream_of(f"species.{name}.disturbance")), self.domains.live(name)
            for slab, (values,) in sample([graph], self.plan.system, self.plan.lattice, self.block):
                cells[slab.within(self.block)] = (values - 0.25) * scale * (name not in self.method.space.balances)
            cells *= 1 if live is None else live != 0
        return vector

    def _fastest_growth(self) -> complex | None:
        self._equations.load(self.state, self.domains.busy)
        search, survey = self._search, self._equations.survey()
        if (bound := search.bound(survey)) <= 0:
            return 0j
        # A species that has died out may come back, in whatever units it has.
        sizes = search.scales(self._progress, survey)
        scales = np.where(sizes > 1e-150, sizes, min(sizes[sizes > 1e-150], default=1.0))
        return fastest_growth(self._equations, scales, self._disturbance(scales), bound, 10 * search.slowest(survey))

    def doubts(self) -> list[str]:
        if self._is_judged or not (self.clock.is_done and self.plan.system.stepped):
            return []
        rate, self._is_judged = self._fastest_growth(), True
        self._is_stable = None if rate is None else not rate
        found = [
            "there are many steady states, and the way to one could not be followed. This one may be far from "
            f"that which the start leads to. Run with {ADAPTIVE}."
        ] * self.clock.is_rough
        if rate is None:
            found.append(
                f"it could not be told whether the steady state is stable. Disturb it, and run with {ADAPTIVE}."
            )
        elif rate:
            swings = f", and swings with a period of about {2 * math.pi / abs(rate.imag):.3g}" if rate.imag else ""
            found.append(
                f"the steady state is unstable: a small disturbance grows at a rate of about {rate.real:.3g}{swings}. "
                f"So it would not be seen for long. To find what follows, disturb the start and run with {ADAPTIVE}."
            )
        return found
