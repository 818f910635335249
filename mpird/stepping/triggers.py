"""Stimuli with `when`, outside the kernels: after a jump in the values or the time, and within `adaptive`'s steps."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ZERO, Node, largest_parts, replace, symbol, symbols
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.parallel.world import Communicator

Species = Mapping[str, np.ndarray]
# The cells of a block: all of them, or those at some indices.
Cells = Any
# Gives some species in some cells, at a share of the way through a step.
Path = Callable[[Sequence[str], Cells, Any], Species]
# A condition that holds for less than a step is seen only if it holds at one of so many points in it.
_POINTS, _POINTS_IF_SMALL, _SMALL_LATTICE = 2, 8, 1 << 12
_HALVINGS = 52


class Crossing(NamedTuple):
    share: float
    """Of the step, at which to stop."""
    truths: np.ndarray
    """Where each condition held shortly before."""
    stimulus: int
    """The number of one that acts."""


class Conditions:
    """The stimuli's conditions on one block. Arrays of truths have the axes (stimulus, *cells)."""

    def __init__(self, plan: Plan, block: Block, live: Callable[[str], np.ndarray | None]) -> None:
        system, self._plan, self._block = plan.system, plan, block
        self._stimuli, changing = system.triggered, {"t", *system.names}
        graphs = [*(one.when or ZERO for one in self._stimuli), *(one.region for one in self._stimuli)]
        parts = largest_parts(graphs, lambda node: node.operation != "symbol" or node.detail not in changing)
        parts = [part for part in parts if not system.scope.is_constant(part)]
        self._fixed = {f"part {number}": np.empty(block.shape) for number in range(len(parts))}
        for slab, found in sample(parts, system, plan.lattice, block) if parts else ():
            for field, values in zip(self._fixed.values(), found, strict=True):
                field[slab.within(block)] = values
        graphs = replace(graphs, dict(zip(parts, map(symbol, self._fixed), strict=True)))
        self._conditions, self._regions = graphs[: len(self._stimuli)], graphs[len(self._stimuli) :]
        self._watched = [name for name in system.names if name in symbols(*graphs)]
        self._live = [live(one.species) for one in self._stimuli]

    def _hold(self, graphs: Sequence[Node], species: Species, time: Any, cells: Cells) -> np.ndarray:
        shape = self._block.shape if cells is ... else cells[0].shape
        arrays = {name: field[cells] for name, field in self._fixed.items()} | {n: species[n] for n in self._watched}
        flat = {name: np.ascontiguousarray(values, float).ravel() for name, values in arrays.items()}
        found = evaluate(graphs, self._plan.system.scope.constants | flat | {"t": time})
        result = np.empty((len(graphs), math.prod(shape)), bool)
        for row, values in zip(result, found, strict=True):
            row[:] = values != 0
        return result.reshape(len(graphs), *shape)

    def truths(self, species: Species, time: Any, cells: Cells = ...) -> np.ndarray:
        return self._hold(self._conditions, species, time, cells)

    def acting(self, before: np.ndarray, now: np.ndarray, species: Species, time: float) -> np.ndarray:
        """Where each stimulus acts: its condition has become true, within its region, and its species lives there."""
        rising = now & ~before
        if rising.any():
            rising &= self._hold(self._regions, species, time, ...)
            for row, live in zip(rising, self._live, strict=True):
                row &= True if live is None else live != 0
        return rising

    def _shares(self, path: Path, time_at: Callable[[Any], Any], rising: np.ndarray, span: tuple[float, float]) -> Any:
        """For each entry of `rising`, the first share of the step at which its condition holds, by halving."""
        numbers, *places = np.nonzero(rising)
        cells, (low, high) = tuple(places), (np.full(len(numbers), end) for end in span)
        for _ in range(_HALVINGS if len(numbers) else 0):
            middle = 0.5 * (low + high)
            truths = self.truths(path(self._watched, cells, middle), time_at(middle), cells)
            holds = truths[numbers, np.arange(len(numbers))]
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
        return high

    def _history(self, path: Path, time_at: Callable[[Any], Any]) -> np.ndarray:
        """The truths at evenly spaced points of a step, along a new first axis."""
        if self._plan.lattice.whole.cells > _SMALL_LATTICE:
            shares = np.linspace(0, 1, _POINTS + 1)
            return np.array([self.truths(path(self._watched, ..., share), time_at(share)) for share in shares])
        # On a small lattice the time goes to Python's calls, so all points share them.
        shares, cells = self._all_points
        truths = self.truths(path(self._watched, cells, shares), time_at(shares), cells)
        return truths.reshape(len(truths), -1, *self._block.shape).swapaxes(0, 1)

    @functools.cached_property
    def _all_points(self) -> tuple[np.ndarray, Cells]:
        points, *cells = np.indices((_POINTS_IF_SMALL + 1, *self._block.shape)).reshape(len(self._block.shape) + 1, -1)
        return points / _POINTS_IF_SMALL, tuple(cells)

    def first_crossing(self, path: Path, time_at: Callable[[Any], Any], communicator: Communicator) -> Crossing | None:
        """Where in a step the first stimulus acts, in any rank's cells. Collective.

        A stop for each cell of a front would be too many. So it is put off for those that follow within √tolerance / 2
        of the step, in which time the solution changes by about the tolerance.
        """
        history = self._history(path, time_at)
        count, rises = len(history) - 1, history[1:] & ~history[:-1]
        for point in (1 + np.flatnonzero(rises.reshape(count, -1).any(axis=1))).tolist():
            species, time = path(self._watched, ..., point / count), time_at(point / count)
            if (rising := self.acting(history[point - 1], history[point], species, time)).any():
                break
        else:
            point = count + 1
        first = communicator.allreduce(point, op=min)
        if first > count:
            return None
        rising = rising if point == first else np.zeros_like(history[0])
        shares = self._shares(path, time_at, rising, ((first - 1) / count, first / count))
        latest = communicator.allreduce(shares.min(initial=1.0), op=min) + 0.5 * math.sqrt(self._plan.tolerance)
        share = communicator.allreduce(shares[shares <= latest].max(initial=0), op=max)
        stimulus = communicator.allreduce(int(np.nonzero(rising)[0].max(initial=0)), op=max)
        return Crossing(float(share), history[first - 1], stimulus)
