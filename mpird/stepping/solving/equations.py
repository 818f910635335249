"""The equations of an implicit step on a rank's block, and the V-cycle that corrects a guess at their root."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node
from mpird.lattice.layout import Fields
from mpird.methods.continuous import Continuous
from mpird.methods.implicit import stages
from mpird.methods.implicit.stages import DEFECT, FINISH, LINEARISE, LOAD, RESIDUAL, SWEEP, Pair, Stages
from mpird.methods.method import Leg
from mpird.multigrid.cycle import Coarse
from mpird.multigrid.direct import Direct, is_small
from mpird.multigrid.network import Atlas, Cells, Network
from mpird.parallel.agreement import largest_of
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.space.numbers import NEXT, START, Numbers
from mpird.stepping.solving.floating import Floating
from mpird.stepping.stepper import Stepper

# The weights of two Jacobi sweeps. Chebyshev's damp all the modes with 0.4 ≤ D⁻¹M ≤ 2 fourfold, but amplify those that
# a flow or a link between species makes complex.
_CHEBYSHEV, _DAMPED = (1.577, 0.566), (0.8, 0.8)
# About how many levels a first solve takes, which decides whether its kernel is tuned at once.
_LEVELS_IN_A_SOLVE = 150
_INHERITED = 1e-3
_LOADED, _DESCENT, _ASCENT, _ROUGH_DESCENT, _ROUGH_ASCENT, _LINEARISING = (
    np.array([order])
    for order in (
        [LOAD, RESIDUAL],
        [LOAD, RESIDUAL, SWEEP, DEFECT],
        [SWEEP, FINISH],
        [LOAD, RESIDUAL, DEFECT],
        [FINISH],
        [LOAD, LINEARISE],
    )
)


class Survey(NamedTuple):
    """Over the whole lattice. Each array has an entry for each unknown."""

    highest: np.ndarray
    lowest: np.ndarray
    reach: np.ndarray
    pulls: np.ndarray
    gains: np.ndarray
    """A matrix."""
    slopes: dict[Pair, float]
    """These four are as in `Stages`."""

    @property
    def sizes(self) -> np.ndarray:
        return np.maximum(np.maximum(self.highest, -self.lowest), 0)

    def with_inherited(self, sizes: np.ndarray) -> np.ndarray:
        """A species inherits the errors of those that feed it, so it counts as at least a share of what they make."""
        return np.maximum(sizes, [_INHERITED * math.fsum(row * sizes) for row in self.gains])


class Equations:
    """Every method is collective. A *vector* has a row for each unknown, as in `Fields.flat`, with 0 between cells."""

    def __init__(
        self,
        method: Continuous,
        stepper: Stepper,
        grid: ProcessGrid,
        communicator: Communicator,
        unknowns: Sequence[str],
        bounds_growth: bool = False,
    ) -> None:
        self.plan, self.communicator, self._stepper = method.plan, communicator, stepper
        own = self._stages = Stages(method, unknowns, bounds_growth)
        self.names, self.is_affine, self._linked = own.names, own.is_affine, len(own.linked)
        layout, lattice = stepper.layout, grid.lattice
        self._kept = layout.allocate(own.fields, 4)
        self._buffers = layout.allocate(len(own.all_names), 0), layout.allocate(len(own.all_names), 1)
        self.values, self.base = self._rows(own.values[: len(self.names)]), self._rows(own.base)
        """The guess u, and the base of the step."""
        self._change, self._result = self._rows(own.change), self._rows(own.result)
        self.cycles = 0
        """How many corrections it has made."""
        self._atlas, self._places = Atlas(grid, communicator), layout.places
        self._first_byte = int(self._places[0]) * self.values.itemsize
        self.is_direct = not own.linked or is_small(
            lattice.shape, lattice.periodic, 0, lattice.whole.cells * self._linked
        )
        """Whether the rough model is solved exactly, with no coarser level."""
        flows = any(self.plan.system.named(name).transport.drifts for name in own.linked)
        self._weights = _DAMPED if flows or any(row != column for row, column in own.links) else _CHEBYSHEV
        self._numbers = method.numbers | {stages.PACE: 0.0, stages.DELTA: 0.0, stages.INVERSE_DELTA: 0.0}
        self._numbers |= {stages.FIRST_WEIGHT: self._weights[0], stages.MIDDLE_WEIGHT: self._weights[1]}
        self._numbers |= {stages.LAST_WEIGHT: 0.0 if self.is_direct else self._weights[0]}
        self._below: Coarse | Direct | None = None
        self._floating: dict[str, Floating] = {}
        self._modelled_pace: float | None = None
        self.leg = Leg(own.stages, self._numbers)
        stepper.expect(self.leg, _LEVELS_IN_A_SOLVE)

    def _rows(self, fields: range) -> np.ndarray:
        return self._kept.flat[fields.start : fields.stop]

    def cells_of(self, vector: np.ndarray) -> np.ndarray:
        """A view of a vector's cells, with the lattice's axes."""
        shape, strides = (len(vector), *self._kept.cells.shape[1:]), self._kept.cells.strides
        return np.ndarray(shape, float, vector, self._first_byte, strides)

    @property
    def fields(self) -> dict[str, np.ndarray]:
        """The guess, and the species that are not unknown. They may be written to."""
        return dict(zip(self._stages.all_names, self._kept.cells, strict=False))

    def load(self, fields: Mapping[str, np.ndarray], busy: tuple[slice, ...]) -> None:
        for name, field in self.fields.items():
            field[busy] = fields[name][busy]

    def store(self, fields: Mapping[str, np.ndarray], busy: tuple[slice, ...]) -> None:
        for name, field in zip(self.names, self._kept.cells, strict=False):
            fields[name][busy] = field[busy]

    def set_time(self, time: float) -> None:
        self._numbers = self._numbers | {START: time, NEXT: time}

    def set_pace(self, pace: float) -> None:
        """1/h. The model is stale until the next `linearise`."""
        self._numbers = self._numbers | {stages.PACE: pace}

    def _march(self, order: np.ndarray, numbers: Numbers, buffers: tuple[Fields, Fields]) -> tuple[Fields, Fields]:
        # LOAD reads no neighbour, and the sweeps take nothing from behind a wall. But they do along a periodic axis.
        has_ghosts = order[0, 0] == LOAD or not any(self.plan.lattice.periodic)
        with self._stepper.engine.keeping(self._kept):
            return self._stepper.march(Leg(self._stages.stages, numbers), order, buffers, 0, 1, has_ghosts)

    def survey(self) -> Survey:
        """It takes the lattice's part of the model at the guess, and leaves the coarser levels as they are."""
        self._march(_LINEARISING, self._numbers, self._buffers)
        peaks, count = largest_of(self.communicator, self._stepper.engine.peaks()), len(self.names)
        highest, deepest, reach, pulls = peaks[: 4 * count].reshape(4, count)
        gains, rest = np.zeros((count, count)), iter(peaks[4 * count :].tolist())
        for pair in self._numbered(self._stages.feeds):
            gains[pair] = gain if (gain := next(rest)) < math.inf else 0.0
        return Survey(highest, -deepest, reach, pulls, gains, dict(zip(self._stages.slopes, rest, strict=True)))

    def linearise(self) -> Survey:
        """Take the rough model at the guess. Only what can have changed is made anew."""
        own, survey, pace = self._stages, self.survey(), self._numbers[stages.PACE]
        if not own.linked:
            return survey
        is_new = self._below is None or own.links_vary
        if is_new:
            self._link()
        if is_new or own.blocks_vary or pace != self._modelled_pace:
            self._modelled_pace = pace
            self._set_blocks()
        for name, field in own.excesses.items():
            self._kept.cells[field] = self._floating[name].excess(self.cells_of(self.gains())[self.names.index(name)])
        return survey

    def _numbered(self, pairs: Sequence[Pair]) -> list[tuple[int, int]]:
        return [(self.names.index(row), self.names.index(column)) for row, column in pairs]

    def _link_values(self, weight: Node) -> np.ndarray | float:
        if weight.operation == "load":
            return self._kept.cells[weight.detail[1]]
        numbers = self._stepper.with_lines(self._numbers)
        return float(evaluate([weight], {symbol.detail: value for symbol, value in numbers.items()})[0])

    def _link(self) -> None:
        own, cells = self._stages, Cells(self._atlas)

        def network(pairs: Sequence[Pair], numbers: Sequence[tuple[int, int]]) -> Network:
            by_way = zip(*(own.links[pair].values() for pair in pairs), strict=True)
            links = [self._link_values(weight) for weights in by_way for weight in weights]
            return cells.network(numbers, links, [*map(self._link_values, own.anchors[: 1 + max(map(max, numbers))])])

        # The old levels go first, to make room.
        self._below, self._floating = None, {}
        whole, blocks = network(list(own.links), self._numbered(list(own.links))), self._numbered(own.block_pairs)
        if self.is_direct:
            self._below = Direct(whole, self._linked, blocks)
        else:
            self._below = Coarse(whole, blocks, self._weights, self._places, own.fixed)
        for name, fields in own.floating.items():
            alone = whole if len(own.links) == 1 else network([(name, name)], [(0, 0)])
            self._floating[name] = Floating(alone, self._kept.cells[fields[0]])

    def _set_blocks(self) -> None:
        own, blocks = self._stages, self._rows(self._stages.blocks)
        # The lattice's own blocks are often taken anew, and must then come out the same.
        blocks = blocks.copy() if self._floating else blocks
        for name, floating in self._floating.items():
            floating.tie(self.cells_of(blocks)[own.block_pairs.index((name, name))])
        assert self._below
        self._below.set_blocks(self._compact(blocks) if self.is_direct else blocks)

    def _compact(self, vector: np.ndarray) -> np.ndarray:
        return self.cells_of(vector).reshape(len(vector), -1)

    def centre(self, vector: np.ndarray) -> None:
        """Give a vector a mean of 0 wherever a balance leaves that open."""
        for name, floating in self._floating.items():
            floating.centre(self.cells_of(vector)[self.names.index(name)])

    def correction(self, change: np.ndarray | None = None, delta: float = 1.0, conserves: bool = False) -> np.ndarray:
        """What the rough model would add to the guess plus a change. The guess itself must have been tried before.

        `delta` is the δ of `stages.DELTA`. A correction that `conserves` is rougher, but brings every total that the
        equations conserve back to its base's.
        """
        numbers, linked, self.cycles = self._numbers, self._linked, self.cycles + 1
        if change is not None:
            self._change[...] = change
            numbers = numbers | {stages.DELTA: delta, stages.INVERSE_DELTA: 1 / delta}
        if isinstance(self._below, Coarse):
            numbers = numbers | {stages.FIRST_WEIGHT: 1.0, stages.LAST_WEIGHT: 0.0} if conserves else numbers
            buffers = self._march(_ROUGH_DESCENT if conserves else _DESCENT, numbers, self._buffers)
            self._below.correct(self._result[:linked], buffers[0].flat[:linked], conserves)
            self._march(_ROUGH_ASCENT if conserves else _ASCENT, numbers, buffers)
        else:
            self._solve_directly(self._march(_LOADED, numbers, self._buffers), numbers)
        self.centre(correction := self._result.copy())
        return correction

    def _solve_directly(self, buffers: tuple[Fields, Fields], numbers: Numbers) -> None:
        is_all = self._linked == len(self.names)
        if isinstance(self._below, Direct):
            right, result = self._linked_cells
            target = result if is_all else buffers[0].cells[: self._linked]
            target[...] = self._below.solve(right.reshape(self._linked, -1)).reshape(target.shape)
        if not is_all:
            self._march(_ROUGH_ASCENT, numbers, buffers)

    @functools.cached_property
    def _linked_cells(self) -> list[np.ndarray]:
        return [
            self._kept.cells[fields.start :][: self._linked] for fields in (self._stages.right, self._stages.result)
        ]

    def gains(self) -> np.ndarray:
        """m F at the guess, valid until the next call."""
        self._march(_LOADED, self._numbers | {stages.PACE: 0.0}, self._buffers)
        return self._rows(self._stages.first)

    def imbalance(self) -> tuple[float, str]:
        """The largest share of its sources by which a balance's gains miss 0 in a pocket with no way out, and whose."""
        own, found = self._stages, (0.0, "")
        if names := [name for name in own.sourced if self._floating[name].floats]:
            self.survey()
            gains = self.cells_of(self.gains())
            for name in names:
                sources = self._kept.cells[own.floating[name][1]]
                found = max(found, (self._floating[name].imbalance(gains[self.names.index(name)], sources), name))
        return found
