"""Noticing that the kinetics take a root, or a fractional power, of a value that is truly negative.

Kernels count such a value as zero, because a stencil's overshoot can take a concentration a little below it. That must
not hide a model that is wrong. The check is made at every output time, so its graphs are built once, and the cells are
looked at only if the species' ranges leave room for doubt.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mpird.errors import RootError
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ZERO, Node, substitute, symbol, symbols, where
from mpird.expressions.intervals import enclose
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.model.sampling import place, sample
from mpird.parallel.agreement import largest_of
from mpird.parallel.world import Communicator

# A root's argument counts as zero down to this share of its range below it, which a stencil's overshoot can reach.
_OVERSHOOT = 0.05
# Arguments are bounded over ranges this much wider than the species have, so that the bounds serve for a while.
_MARGIN = 0.25
_GUARD = "Find what makes that negative, or guard it with max(0, …)."


class _Root(NamedTuple):
    species: str
    """The first whose rate has it."""
    argument: Node
    is_undefined: Node


class RootCheck:
    def __init__(self, plan: Plan, block: Block, communicator: Communicator) -> None:
        self._plan, self._block, self._communicator = plan, block, communicator
        owners = {root: species.name for species in reversed(plan.system.species) for root in species.roots}
        distinct = dict.fromkeys(root for species in plan.system.species for root in species.roots)
        self._roots = [_Root(owners[root], *root) for root in distinct]
        used = symbols(*(root.argument for root in self._roots))
        self._ranges = {name: (math.inf, -math.inf) for name in plan.system.names if name in used}
        self._is_doubtful = np.ones(len(self._roots))
        negative = plan.system.scope.constants | dict.fromkeys(plan.system.names, -1.0)
        bare = (root for root in self._roots if root.argument.detail in plan.system.names)
        self._plain = [
            root
            for root in bare
            if symbols(root.is_undefined) <= negative.keys() and evaluate([root.is_undefined], negative)[0]
        ]
        self._graphs = functools.cache(self._graphs_of)

    def _update_doubts(self, fields: Mapping[str, np.ndarray]) -> None:
        """Interval arithmetic shows which arguments cannot be negative while the species stay within their ranges."""
        if all(low <= fields[name].min() and fields[name].max() <= high for name, (low, high) in self._ranges.items()):
            return
        for name in self._ranges:
            low, high = float(fields[name].min()), float(fields[name].max())
            self._ranges[name] = low - _MARGIN * abs(low), high + _MARGIN * abs(high)
        ranges = {name: (value, value) for name, value in self._plan.system.scope.constants.items()} | self._ranges
        bounds = enclose([root.argument for root in self._roots], ranges)
        self._is_doubtful = np.array([not low >= 0 for low, _ in bounds], float)

    def _graphs_of(self, root: _Root) -> list[Node]:
        """How far below zero the argument is. Then what its range is judged by: its own value, and those that it has
        with every species absent and with every species at its highest."""
        absent, highest = dict.fromkeys(self._ranges, ZERO), {name: symbol(f"highest {name}") for name in self._ranges}
        ends = (substitute([root.argument], end)[0] for end in (absent, highest))
        return self._plan.system.only_inside([where(root.is_undefined, -root.argument, 0), root.argument, *ends])

    def check(
        self, fields: Mapping[str, np.ndarray], time: float, highest: Mapping[str, float], lowest: Mapping[str, float]
    ) -> None:
        """Raise on every rank if any has such a root. The extremes are this rank's so far. Collective."""
        if not self._roots:
            return
        self._update_doubts(fields)
        if (doubtful := np.flatnonzero(largest_of(self._communicator, self._is_doubtful))).size:
            self._check_present(doubtful, fields, time, highest)
        self._check_past(time, highest, lowest)

    def _check_present(
        self, doubtful: np.ndarray, fields: Mapping[str, np.ndarray], time: float, highest: Mapping[str, float]
    ) -> None:
        ends = np.array([(highest[name], -fields[name].min()) for name in self._ranges])
        peaks, depths = (dict(zip(self._ranges, own, strict=True)) for own in largest_of(self._communicator, ends).T)
        for root in (self._roots[number] for number in doubtful):
            name = root.argument.detail
            if not (name in peaks and depths[name] <= _OVERSHOOT * peaks[name]):
                self._check_cells(root, fields, time, peaks)

    def _check_past(self, time: float, highest: Mapping[str, float], lowest: Mapping[str, float]) -> None:
        """A species under a plain root may have been negative between two checks, and have recovered since."""
        ends = np.array([(highest[root.argument.detail], -lowest[root.argument.detail]) for root in self._plain])
        for root, (peak, depth) in zip(
            self._plain, largest_of(self._communicator, ends) if self._plain else (), strict=True
        ):
            if depth > _OVERSHOOT * peak:
                raise RootError(
                    f"{root.species} is not finite by t = {time:.6g}: its rate takes a root or a fractional power of "
                    f"{-depth:.3g}, as {root.argument.detail} has been.",
                    _GUARD,
                    time,
                )

    def _check_cells(self, root: _Root, fields: Mapping[str, np.ndarray], time: float, peaks: dict[str, float]) -> None:
        plan, worst, top = self._plan, (0.0, ""), 0.0
        numbers = {f"highest {name}": peak for name, peak in peaks.items()}
        slabs = sample(self._graphs(root), plan.system, plan.lattice, self._block, fields, time, numbers=numbers)
        for slab, (depths, *others) in slabs:
            top = max(top, float(np.max(others, initial=0, where=np.isfinite(others))))
            if depths.max() > worst[0]:
                worst = float(depths.max()), place(plan.lattice, slab, np.argwhere(depths == depths.max())[0])
        depth, spot = self._communicator.allreduce(worst, op=max)
        if depth > _OVERSHOOT * self._communicator.allreduce(top, op=max):
            raise RootError(
                f"{root.species} is not finite at t = {time:.6g}, around {spot}: its rate takes a root or a "
                f"fractional power of {-depth:.3g}.",
                _GUARD,
                time,
            )
