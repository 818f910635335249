"""Stimuli with `when`, outside the kernels: after a jump in the values or the time, and within `adaptive`'s steps."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ZERO, Node, largest_parts, replace, symbol, symbols
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.model import switches
from mpird.model.sampling import sample
from mpird.parallel.agreement import any_of
from mpird.parallel.world import Communicator
from mpird.stepping.surfaces.placing import Places, at_own_places, place_fields

Species = Mapping[str, np.ndarray]
# The cells of a block: all of them, or those at some indices.
Cells = Any
# Gives some species in some cells, at a share of the way through a step.
Path = Callable[[Sequence[str], Cells, Any], Species]
# Gives the time at a share of the way.
Clock = Callable[[Any], Any]
# A species that passes a level and comes back within a step is seen only if it is past at one of so many points in it.
_POINTS, _POINTS_IF_SMALL, _SMALL_LATTICE = 2, 8, 1 << 12
_HALVINGS = 52
# A cell's search between two such points passes at most this many marks.
_MOST_MARKS = 1000


class Crossing(NamedTuple):
    share: float
    """Of the step, at which to stop."""
    truths: np.ndarray
    """Where each condition held shortly before."""
    stimulus: int
    """The number of one that acts."""


class Conditions:
    """The stimuli's conditions on one block. Arrays of truths have the axes (stimulus, *cells)."""

    def __init__(self, plan: Plan, block: Block, live: Callable[[str], np.ndarray | None], places: Places) -> None:
        system, self._plan, self._block = plan.system, plan, block
        self._stimuli, changing = system.triggered, {"t", *system.names}
        graphs = [*(one.when or ZERO for one in self._stimuli), *(one.region for one in self._stimuli)]
        graphs = [
            at_own_places(graph, one.species, system) for graph, one in zip(graphs, self._stimuli * 2, strict=True)
        ]
        parts = largest_parts(graphs, lambda node: node.operation != "symbol" or node.detail not in changing)
        parts = [part for part in parts if not system.scope.is_constant(part)]
        self._fixed = {f"part {number}": np.empty(block.shape) for number in range(len(parts))}
        for slab, found in sample(parts, system, plan.lattice, block, place_fields(system, places)) if parts else ():
            for field, values in zip(self._fixed.values(), found, strict=True):
                field[slab.within(block)] = values
        graphs = replace(graphs, dict(zip(parts, map(symbol, self._fixed), strict=True)))
        self._conditions, self._regions = graphs[: len(self._stimuli)], graphs[len(self._stimuli) :]
        marks = (find(self._conditions, changing) for find in (switches.jumps, switches.swings, switches.corners))
        self._marks = [*self._conditions, *dict.fromkeys(itertools.chain(*marks))]
        """The conditions, and then whole numbers between whose changes the conditions' parts only rise or only fall."""
        used = symbols(*graphs)
        self._watched = [name for name in system.names if name in used]
        self._live = [live(one.species) for one in self._stimuli]

    def _values(self, graphs: Sequence[Node], species: Species, time: Any, cells: Cells) -> np.ndarray:
        shape = self._block.shape if cells is ... else cells[0].shape
        arrays = {name: field[cells] for name, field in self._fixed.items()} | {n: species[n] for n in self._watched}
        flat = {name: np.ascontiguousarray(values, float).ravel() for name, values in arrays.items()}
        found = evaluate(graphs, self._plan.system.scope.constants | flat | {"t": time})
        result = np.empty((len(graphs), math.prod(shape)), np.float32)
        for row, values in zip(result, found, strict=True):
            row[:] = np.nan_to_num(values) % (1 << 24)
        return result.reshape(len(graphs), *shape)

    def truths(self, species: Species, time: Any, cells: Cells = ...) -> np.ndarray:
        return self._values(self._conditions, species, time, cells) != 0

    def _allowed(self, species: Species, time: Any, cells: Cells) -> np.ndarray:
        """Where each stimulus may act: within its region, and where its species lives."""
        allowed = self._values(self._regions, species, time, cells) != 0
        for row, live in zip(allowed, self._live, strict=True):
            row &= True if live is None else live[cells] != 0
        return allowed

    def acting(self, before: np.ndarray, now: np.ndarray, species: Species, time: float) -> np.ndarray:
        """Where each stimulus acts, as its condition has become true."""
        rising = now & ~before
        return rising & self._allowed(species, time, ...) if rising.any() else rising

    def _marks_at(self, path: Path, time_at: Clock, cells: Cells, share: Any) -> np.ndarray:
        return self._values(self._marks, path(self._watched, cells, share), time_at(share), cells)

    def _history(self, path: Path, time_at: Clock) -> np.ndarray:
        """The marks at evenly spaced points of a step, along a new first axis."""
        if self._plan.lattice.whole.cells > _SMALL_LATTICE:
            return np.array([self._marks_at(path, time_at, ..., share) for share in np.linspace(0, 1, _POINTS + 1)])
        # On a small lattice the time goes to Python's calls, so all points share them.
        marks = self._marks_at(path, time_at, *self._all_points)
        return marks.reshape(len(marks), -1, *self._block.shape).swapaxes(0, 1)

    @functools.cached_property
    def _all_points(self) -> tuple[Cells, np.ndarray]:
        points, *cells = np.indices((_POINTS_IF_SMALL + 1, *self._block.shape)).reshape(len(self._block.shape) + 1, -1)
        return tuple(cells), points / _POINTS_IF_SMALL

    def _first_rises(self, path: Path, time_at: Clock, ends: np.ndarray, span: tuple[float, float]) -> np.ndarray:
        """For each stimulus and cell, the share of the step at which it is the first to act there, or infinity.

        `ends` has the marks at both ends of the `span`. A condition such as 40 < u < 41 may be false at both, so each
        cell goes from one change of a mark to the next, which it finds by halving.
        """
        count, changed = len(self._stimuli), ends[0] != ends[1]
        shares = np.full((count, *self._block.shape), math.inf)
        # If one comparison has turned and a condition has fallen with it, nothing else has happened.
        only_falls = (changed[count:].sum(axis=0) == 1) & (ends[1, :count] <= ends[0, :count]).all(axis=0)
        cells: Cells = np.nonzero(changed.any(axis=0) & ~(only_falls & changed[:count].any(axis=0)))
        low, start = np.full(len(cells[0]), span[0]), ends[0][:, *cells]
        for _ in range(_MOST_MARKS):
            if not len(low):
                break
            high = np.full(len(low), span[1])
            for _ in range(_HALVINGS):
                middle = 0.5 * (low + high)
                differs = (self._marks_at(path, time_at, cells, middle) != start).any(axis=0)
                low, high = np.where(differs, low, middle), np.where(differs, middle, high)
            after = self._marks_at(path, time_at, cells, high)
            allowed = self._allowed(path(self._watched, cells, high), time_at(high), cells)
            rising = (after[:count] > start[:count]) & allowed
            shares[:, *cells] = np.where(rising, high, math.inf)
            goes_on = ~rising.any(axis=0) & (after != ends[1][:, *cells]).any(axis=0)
            cells, low, start = tuple(own[goes_on] for own in cells), high[goes_on], after[:, goes_on]
        return shares

    def first_crossing(self, path: Path, time_at: Clock, communicator: Communicator) -> Crossing | None:
        """Where in a step the first stimulus acts, in any rank's cells. Collective.

        A stop for each cell of a front would be too many. So it is put off for those that follow within √tolerance / 2
        of the step, in which time the solution changes by about the tolerance.
        """
        history = self._history(path, time_at)
        count, changes = len(history) - 1, history[1:] != history[:-1]
        for point in np.flatnonzero(changes.reshape(count, -1).any(axis=1)).tolist():
            shares = self._first_rises(path, time_at, history[point : point + 2], (point / count, (point + 1) / count))
            if shares.min() < math.inf:
                break
        else:
            point = count
        first = communicator.allreduce(point, op=min)
        if first == count:
            return None
        before = history[first, : len(self._stimuli)] != 0
        shares = shares if point == first else np.full(before.shape, math.inf)
        earliest = communicator.allreduce(float(shares.min()), op=min)
        latest = earliest + 0.5 * math.sqrt(self._plan.tolerance)
        share = communicator.allreduce(float(shares[shares <= latest].max(initial=0)), op=max)
        # A condition that has ceased again by then cannot wait.
        has_ceased = (shares <= share) & ~self.truths(path(self._watched, ..., share), time_at(share))
        share = earliest if any_of(communicator, bool(has_ceased.any())) else share
        stimulus = communicator.allreduce(int(np.nonzero(shares <= share)[0].max(initial=0)), op=max)
        return Crossing(share, before & (shares > share), stimulus)
