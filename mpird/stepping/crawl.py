"""Noticing that `adaptive` crawls, because a species is stuck at a switch in its own rate.

A rate such as −k (u > 0) drives u back to the switch from either side. Every step then crosses the jump, and errs by
the jump times its length, so the steps stay as short as the tolerance however little happens. A front that passes a
switch once in each cell takes many steps too, but it gets somewhere, and is left alone.

All is decided from counts of steps and from maxima, so every rank decides alike, whatever the machine's speed.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpird.errors import RunError
from mpird.expressions.evaluate import symbols_needed
from mpird.expressions.graph import JUMPS, Node, symbols, walk
from mpird.lattice.geometry import Block
from mpird.methods.advice import rounded_down
from mpird.methods.control import NOTHING, Standing
from mpird.methods.plan import Plan
from mpird.model.sampling import place, sample
from mpird.model.system import System
from mpird.parallel.agreement import largest_of
from mpird.parallel.world import Communicator

# The pace is judged over this many steps. It is a crawl if the end lies so many steps off, and so many of them failed.
_STRETCH, _HOPELESS, _FAILED_SHARE = 1000, 2e5, 0.05
# A crawl may end by itself. It is borne for this many updates of a cell, within these bounds on its stretches.
_PATIENCE, _FEWEST_STRETCHES, _MOST_STRETCHES = 2e8, 2, 8
# Then the cells are watched for this many steps, in which one that is stuck crosses its switch at least so often.
_WATCHED, _CROSSINGS = 128, 12
# A jump is at least this share of the rate's largest value, and a stuck cell moves by at most this share of the peak.
_JUMP, _STUCK = 1e-3, 0.02
# A species below this share of its peak has run out.
_SPENT = 1e-6
_COMPARISONS = ("less", "less_equal")
# These can be as steep as a jump where their argument changes sign.
_STEEP = ("tanh", "erf", "erfc", "atan", "abs", "sqrt", "power")
# Implicit kinetics cross a switch in this many sub-steps to a step.
_SUB_STEPS = 32


class _Switch(NamedTuple):
    key: str
    rate: Node
    node: Node
    side: Node
    """Has one whole value on each side of the switch."""


def _side(node: Node) -> Node | None:
    if node.operation in (*_COMPARISONS, "floor", "ceil"):
        return node
    if node.operation in ("minimum", "maximum"):
        return node.operands[0] < node.operands[1]
    return node.operands[0] > 0 if node.operation in _STEEP else None


def _switches(name: str, system: System, axes: Sequence[str]) -> list[_Switch]:
    """Those in a species' reaction, and in the laws of walls and membranes that use it, which the species can throw."""
    scope, found = system.scope, []
    known = {*system.names, *scope.constants, *scope.rasters, *axes, *(f"i{axis}" for axis in axes), "t"}
    # A root is guarded by a comparison that the user never wrote.
    guards = {node for species in system.species for _, guard in species.roots for node in walk([guard])}
    guards -= {node for species in system.species for argument, _ in species.roots for node in walk([argument])}
    laws = {wall.key: wall.amount for wall in system.walls} | {one.flux_key: one.flux for one in system.crossings}
    laws = {key: law for key, law in laws.items() if name in symbols(law) and symbols_needed((law,)) <= known}
    for key, rate in ({f"species.{name}.reaction": system.named(name).reaction} | laws).items():
        sides = ((node, _side(node)) for node in walk([rate]) if node not in guards)
        found += [_Switch(key, rate, node, side) for node, side in sides if side and symbols(side) & {*system.names}]
    return found


class _Tally:
    """For each switch and cell, how often a step has crossed the switch with a jump in the rate."""

    def __init__(self, name: str, plan: Plan, block: Block, communicator: Communicator) -> None:
        self.name, self.steps, self.fastest = name, 0, 0.0
        self._plan, self._block, self._communicator = plan, block, communicator
        self.switches = _switches(name, plan.system, plan.lattice.axes)
        self._graphs = plan.system.only_inside([graph for one in self.switches for graph in (one.side, one.rate)])
        self._counts = np.zeros((len(self.switches), *block.shape), np.uint8)
        self._last: np.ndarray | None = None
        self._lowest, self._highest = np.full(block.shape, math.inf), np.full(block.shape, -math.inf)

    def add(self, fields: Mapping[str, np.ndarray], time: float) -> None:
        """Collective."""
        now = np.empty((len(self._graphs), *self._block.shape))
        for slab, values in sample(self._graphs, self._plan.system, self._plan.lattice, self._block, fields, time):
            now[:, *slab.within(self._block)] = np.nan_to_num(values, posinf=0, neginf=0)
        sizes = largest_of(self._communicator, np.abs(now[1::2]).reshape(len(self.switches), -1).max(axis=1))
        if self._last is not None:
            has_jumped = np.abs(now[1::2] - self._last[1::2]) > _JUMP * sizes.reshape(-1, *[1] * (now.ndim - 1))
            self._counts += has_jumped & (now[::2] != self._last[::2])
        self._lowest = np.minimum(self._lowest, fields[self.name])
        self._highest = np.maximum(self._highest, fields[self.name])
        self._last, self.steps, self.fastest = now, self.steps + 1, max(self.fastest, float(sizes.max()))

    def stuck(self, peak: float) -> tuple[_Switch, str] | None:
        """The switch that a cell has crossed most often while hardly moving, and that cell's place. Collective."""
        counts = self._counts * (self._highest - self._lowest <= _STUCK * peak)
        switch, *offset = map(int, np.unravel_index(counts.argmax(), counts.shape))
        own = (-int(counts.max()), switch, np.add(self._block.start, offset).tolist())
        count, switch, cell = self._communicator.allreduce(own, op=min)
        lattice = self._plan.lattice
        return (self.switches[switch], place(lattice, lattice.whole, cell)) if -count >= _CROSSINGS else None


def _ramp(node: Node, name: str, width: float) -> str:
    """How to spread a jump over some width in the species, which the stiff stages can then rest on."""
    if node.operation in _COMPARISONS and not any(one.operands for one in node.operands):
        low, high = (f"{one.detail:.12g}" if one.operation == "constant" else one.detail for one in node.operands)
        if name in (low, high):
            sign, gap = "=" * (node.operation == "less_equal"), high if low == "0" else f"({high} - {low})"
            old = f"{high} >{sign} {low}" if name == high else f"{low} <{sign} {high}"
            return f"for `{old}`, write `min(1, max(0, {gap}/{width:g}))`"
    return "for `a > b`, write `min(1, max(0, (a - b)/w))`, with w a thousandth of a's range"


def _mend(plan: Plan, node: Node, name: str, span: float, rate: float) -> str:
    """Implicit kinetics step over a true jump, but crawl like `adaptive` on a function that is only very steep.

    Where nothing moves they need a step: that in whose sub-steps the rate moves the species by 1% of its range.
    """
    width = rounded_down(span / 1000)
    if node.operation not in JUMPS:
        return f"Spread the switch over about {width:g} in {name}, as in `{name}/(abs({name}) + {width:g})`."
    step = " and no time.step" * (plan.config.time.step is not None)
    if not any(species.moves for species in plan.system.species):
        step = f" and time.step = {rounded_down(min(0.01 * span * _SUB_STEPS / rate, plan.end or math.inf)):g}"
    return (
        f'Use scheme.method = "euler" with scheme.kinetics = "implicit"{step}, or make the switch a ramp: '
        f"{_ramp(node, name, width)}."
    )


class CrawlCheck:
    """It is told of every step, and changes none."""

    def __init__(self, plan: Plan, block: Block, communicator: Communicator) -> None:
        self._plan, self._block, self._communicator = plan, block, communicator
        borne = _PATIENCE / (_STRETCH * plan.lattice.whole.cells)
        self._patience = min(max(borne, _FEWEST_STRETCHES), _MOST_STRETCHES)
        self._failures = np.zeros(len(plan.system.names), int)
        self._steps = self._slow_stretches = 0
        self._began = self._pace = 0.0
        self._tally: _Tally | None = None

    def note_rejection(self, errors: Sequence[float]) -> None:
        """Blame the species with the largest error."""
        self._failures[np.argmax(errors)] += 1

    def note_step(self, standing: Standing, fields: Mapping[str, np.ndarray], goal: float) -> None:
        """Raise on every rank if the run is stuck far from its end, or from a `goal` beyond that. Collective."""
        if self._tally:
            self._watch(self._tally, standing, fields)
        if not self._steps:
            self._began, self._failures[:] = standing.time, 0
        self._steps = (self._steps + 1) % _STRETCH
        if not self._steps:
            self._pace, left = (standing.time - self._began) / _STRETCH, max(goal, self._plan.end) - standing.time
            is_slow = left > _HOPELESS * self._pace and self._failures.sum() >= _FAILED_SHARE * _STRETCH
            self._slow_stretches = (self._slow_stretches + 1) * is_slow
            if self._slow_stretches >= self._patience:
                name = self._plan.system.names[self._failures.argmax()]
                tally = _Tally(name, self._plan, self._block, self._communicator)
                self._tally, self._slow_stretches = tally if tally.switches else None, 0

    def _watch(self, tally: _Tally, standing: Standing, fields: Mapping[str, np.ndarray]) -> None:
        tally.add(fields, standing.time)
        if tally.steps < _WATCHED:
            return
        self._tally, number = None, self._plan.system.names.index(tally.name)
        if found := tally.stuck(max(standing.highest[number], -standing.lowest[number])):
            effect = f"adaptive crawls, in steps of {self._pace:.2g}"
            raise self._failure(standing, number, found[0], tally.fastest, f", around {found[1]}", effect)

    def refuse_jump(self, standing: Standing, errors: Sequence[float], rates: Sequence[float]) -> None:
        """Where no step is short enough, raise if that is for a species which has run out at a switch.

        Its error is then set against next to nothing, so the crawl's steps are lost in the rounding of the time.
        """
        system, number = self._plan.system, int(np.argmax(errors))
        is_spent = standing.sizes[number] < _SPENT * max(standing.highest[number], -standing.lowest[number])
        switches = _switches(system.names[number], system, self._plan.lattice.axes)
        if switches and is_spent and 0 < rates[number] < math.inf and math.isfinite(errors[number]):
            raise self._failure(standing, number, switches[0], rates[number], "", "no step of adaptive is short enough")

    def _failure(
        self, standing: Standing, number: int, switch: _Switch, rate: float, spot: str, effect: str
    ) -> RunError:
        name, high, low = self._plan.system.names[number], standing.highest[number], standing.lowest[number]
        # A species that starts on its switch has had no range yet.
        span = max(high - low, _STUCK * max(high, -low), NOTHING)
        return RunError(
            f"{name} is stuck at a switch in {switch.key} at t = {standing.time:.6g}{spot}. The rate jumps there and "
            f"drives it back from either side, so {effect}. {_mend(self._plan, switch.node, name, span, rate)}"
        )
