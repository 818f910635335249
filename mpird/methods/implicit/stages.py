"""The stages of an implicit solve, for some *unknown* species of a `Continuous` method.

In each cell, with m for its mass times its capacity, the equation of an implicit step of length h is

    R(u) = m [F(u, t) − (u − base)/h] = 0.

A species in balance has no second term. A *correction* solves the rough model of `linearisation.py` for R, roughly.
Species with no links are eliminated cell by cell, and the rest, the *linked* ones, go through a V-cycle:

    LOAD, RESIDUAL (with the first sweep), SWEEP, DEFECT, the coarse levels, SWEEP, FINISH (with the last sweep).
"""

import functools
import math
from collections.abc import Iterable, Sequence

from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ONE, ZERO, Node, constant, replace, rewrite, symbol, symbols, total, walk, where
from mpird.expressions.linear import Factors
from mpird.methods.continuous import Continuous
from mpird.methods.implicit.linearisation import Way, folded, is_affine, is_at_side, linearised, spelled_out
from mpird.methods.kinetics.rates import Vector, size
from mpird.space.cells import Stage, beside, keep, kept, peak, state
from mpird.space.numbers import LAG, LENGTH, START, number

LOAD, RESIDUAL, SWEEP, DEFECT, FINISH, LINEARISE = range(6)
# 1/h.
PACE = number("pace")
# For a change v, RESIDUAL gives R(u) + [R(u + δ v) − R(u)]/δ. A small δ makes that linear, and δ = 0 gives R(u) itself.
DELTA, INVERSE_DELTA = number("delta"), number("inverse_delta")
FIRST_WEIGHT, MIDDLE_WEIGHT, LAST_WEIGHT = map(number, ("first_weight", "middle_weight", "last_weight"))
Pair = tuple[str, str]


def is_uniform(graph: Node) -> bool:
    return not any(node.operation in ("load", "index") for node in walk([graph]))


def _subtracting_first(graphs: Vector) -> Vector:
    """With each a + b − 2c as (a − c) + (b − c). That takes longer, but rounds by a share of the differences and not of
    the values. A long step would magnify the latter, and lose the totals."""

    def rule(node: Node, _: Node) -> Node:
        if node.operation != "subtract" or [part.operation for part in node.operands] != ["add", "multiply"]:
            return node
        (one, other), (factor, middle) = (part.operands for part in node.operands)
        return (one - middle) + (other - middle) if factor is constant(2) else node

    return rewrite(graphs, rule)


class Stages:
    """Its ranges are of kept fields. A *vector* has a field for each of the `names`."""

    def __init__(self, method: Continuous, unknowns: Sequence[str], bounds_growth: bool = False) -> None:
        """`bounds_growth` has LINEARISE report the largest slopes, which `growth.py` needs."""
        self._space, self._system, self._lattice = method.space, method.plan.system, method.plan.lattice
        self._method, self.fields, space = method, 0, method.space
        self._linearising: list[Node] = []
        # The model's pattern decides the order of the fields, and does not depend on the base.
        rates = dict(zip(self._system.names, _subtracting_first(method.rates()), strict=True))
        self._model = linearised(
            {name: self._equation(name, rates[name], ZERO) for name in unknowns}, space, self._lattice
        )
        linked = {name for pair in self._model.links for name in pair}
        # Balances come first, as the pivots of the others vanish in a very long step.
        self.names = sorted(unknowns, key=lambda name: (name not in linked, name not in space.balances))
        self.linked, self._unlinked = self.names[: len(linked)], self.names[len(linked) :]
        self.all_names = [*self.names, *(name for name in self._system.names if name not in unknowns)]
        self.values = self._take(len(self.all_names))
        self.base, self.change, self.first, self.right, self.result = (self._take(len(unknowns)) for _ in range(5))
        bases = zip(self.names, map(kept, self.base), strict=True)
        self._equations = [self._equation(name, rates[name], base) for name, base in bases]
        self.is_affine = is_affine(self._equations, {space.field_of[name] for name in unknowns})
        links = [weight for own in self._model.links.values() for weight in own.values()]
        self.links_vary, self.blocks_vary = self._varies(links), self._varies(self._model.blocks.values())
        self.links = {
            pair: {way: self._link(way, w) for way, w in own.items()} for pair, own in self._model.links.items()
        }
        """As the sweeps find them: each is the same in all cells, or a kept field."""
        self._store_blocks()
        self.anchors = self._anchors()
        self.fixed = [n for n, name in enumerate(self.linked) if self._is_only_fixed(name)]
        self.floating = {name: self._take(2) for name in self.linked if self._may_float(name)}
        """For each species whose balance may leave a constant open: the fields of its m, and of its sources' size."""
        self.sourced = [name for name in self.floating if self._sources(name) is not ZERO]
        """Those of them whose gains need not add up to 0."""
        self.excesses = {name: self._take(1)[0] for name in self.sourced}
        """What is taken from their gains, so that they do."""
        self.slopes = list(dict.fromkeys([*self._model.blocks, *self._model.links])) if bounds_growth else []
        self.feeds = [
            (row, column)
            for row in self.names
            for column in self.linked
            if row != column and self._pull(row, column) is not ZERO
        ]
        """The pairs in which a linked species' error passes into another."""
        self.stages = self._load(), self._residual(), self._sweep(), self._defect(), self._finish(), self._linearise()

    def _take(self, count: int) -> range:
        self.fields += count
        return range(self.fields - count, self.fields)

    def _mass(self, name: str) -> Node:
        space = self._space
        return space.within(name, 1 / (space.bodies[name].per_volume * space.inverse_capacities[name]))

    def _equation(self, name: str, rate: Node, base: Node) -> Node:
        """R. A held cell is drawn to its value as fast as a wall draws one."""
        space, value = self._space, state(self._space.field_of[name])
        rate = rate if name in space.balances else rate - PACE * (value - base)
        return space.within(name, self._mass(name) * space.drawn_to_holds(name, rate, LAG, START))

    def _varies(self, graphs: Iterable[Node]) -> bool:
        """With anything but the step's length."""
        return any(node is START or (node.operation == "load" and node.detail[0] == "state") for node in walk(graphs))

    def _stored(self, graph: Node, is_forced: bool = False) -> Node:
        """What other stages use for a part of the model. LINEARISE keeps it, unless it is the same in all cells."""
        if is_uniform(graph) and not is_forced:
            return graph
        self._linearising.append(keep(field := self._take(1)[0], graph))
        return kept(field)

    def _link(self, way: Way, weight: Node) -> Node:
        return (
            weight
            if is_uniform(weight)
            else self._stored(folded([where(is_at_side(way, self._lattice), 0, weight)])[0])
        )

    def _store_blocks(self) -> None:
        """With l for the linked species and s for the rest, the linked ones are left with B_ll − B_ls B_ss⁻¹ B_sl."""
        raw = self._model.blocks
        reduced = {(row, column): raw.get((row, column), ZERO) for row in self.linked for column in self.linked}
        for column in self.linked:
            answers = self._factors(raw, self._unlinked).solve([raw.get((row, column), ZERO) for row in self._unlinked])
            for row in self.linked:
                reduced[row, column] -= self._times(raw, row, self._unlinked, answers)
        self.block_pairs = [pair for pair, block in reduced.items() if block is not ZERO or pair[0] == pair[1]]
        self.blocks = range(self.fields, self.fields + len(self.block_pairs))
        self._blocks = {pair: self._stored(reduced[pair], is_forced=True) for pair in self.block_pairs}
        self._blocks |= {pair: self._stored(block) for pair, block in raw.items() if pair not in reduced}

    def _is_only_fixed(self, name: str) -> bool:
        """Whether its anchors are truly what `_anchors` finds, and all lead to fixed values."""
        species = self._system.named(name)
        is_open = any(wall.kind == "flux" for wall in species.conditions) or self._system.crosses(name)
        has_moving_hold = any("t" in symbols(hold.region) for hold in self._system.holds if hold.species == name)
        return not (is_open or has_moving_hold or species.transport.drifts or species.transport.is_changing)

    def _anchors(self) -> Vector:
        """How hard walls and holds tie each linked species down. It depends on no state, so the merging need not."""
        space, names = self._space, self._system.names
        rates = dict(zip(names, space.rates([ZERO] * len(names)), strict=True))
        moved = {name: self._mass(name) * space.drawn_to_holds(name, rates[name], LAG, ZERO) for name in self.linked}
        blocks = linearised(moved, space, self._lattice).blocks
        ties = [blocks.get((name, name), ZERO) for name in self.linked]
        states = {node: ONE for node in walk(ties) if node.operation == "load" and node.detail[0] == "state"}
        pairs = zip(self.linked, replace(ties, states | {START: ZERO}), strict=True)
        return [
            ZERO if tie is ZERO else self._stored(space.within(name, where(tie > 0, tie, 0)), True)
            for name, tie in pairs
        ]

    @staticmethod
    def _times(matrix: dict[Pair, Node], row: str, columns: Sequence[str], values: Vector) -> Node:
        return total(matrix.get((row, column), ZERO) * value for column, value in zip(columns, values, strict=True))

    def _factors(self, matrix: dict[Pair, Node], names: Sequence[str]) -> Factors:
        """A species that is absent from a cell has a row of zeros there, and gets the pivot 1."""
        rows = [[matrix.get((row, column), ZERO) for column in names] for row in names]
        for n, row in enumerate(rows):
            row[n] = where(row[n], row[n], 1)
        return Factors(rows)

    def _may_float(self, name: str) -> bool:
        """Unless its reaction, or a side of a uniform box, is sure to fix it."""
        species, scope = self._system.named(name), self._system.scope
        if not (species.is_balanced and species.diffuses):
            return False
        slope = jacobian([species.production], [name])[0][0]
        if scope.is_constant(slope) and scope.value(slope, f"species.{name}.reaction"):
            return False
        is_whole = not self._space.bodies[name].has_holes and species.transport.is_isotropic
        is_whole = is_whole and scope.is_constant(species.transport.along(0))
        return not (is_whole and any(side.kind == "value" for side in species.boundary.values()))

    def _sources(self, name: str) -> Node:
        """The size of all that makes or removes a species in balance. What cancels within a cell counts for little."""
        space, names, species = self._space, self._system.names, self._system.named(name)
        production, rounding = space.productions[name], 1e-3 if self._method.plan.stored_dtype.itemsize == 8 else 1
        parts = (
            size(slope * symbol(other)) for slope, other in zip(jacobian([production], names)[0], names, strict=True)
        )
        (gross,) = self._method.kinetics.at([rounding * total(parts)], space.before(), START)
        rises = (rise.amount for rise in space.walls.rises(dict.fromkeys(names, ZERO)) if rise.name == name)
        walls = spelled_out([total(map(size, rises)) * (1 / LENGTH)])[0]
        is_closed = all(wall.kind in ("zero-flux", "periodic") for wall in species.conditions)
        is_closed &= not self._system.crosses(name)
        return space.within(
            name, self._mass(name) * (size(space.balances[name]) + gross + (ZERO if is_closed else walls))
        )

    def _with_state(self, values: Vector, *more: Node) -> Stage:
        """The corrections of the linked species are held in the first fields, which have ghosts."""
        return (*values, *[ZERO] * (len(self._space.slots) - len(values)), *more)

    def _load(self) -> Stage:
        """Its peaks are each unknown's highest value and minus its lowest."""
        values = dict(zip(self.all_names, map(kept, self.values), strict=True))
        ends = [self._space.within(name, sign * values[name], -math.inf) for sign in (1, -1) for name in self.names]
        for name, field in zip(self.names, self.change, strict=True):
            values[name] += where(DELTA, DELTA * kept(field), 0)
        return (*self._space.stage([values[name] for name in self._system.names]), *map(peak, range(len(ends)), ends))

    def _neighbours(self, pair: Pair, values: Node | None) -> Node:
        """Σ W (x_j − x_i), or without values Σ W."""
        terms = []
        for way, weight in self.links[pair].items():
            term = weight if values is None else weight * (beside(values, *way) - values)
            terms.append(where(is_at_side(way, self._lattice), 0, term) if is_uniform(weight) else term)
        return folded([total(terms)])[0]

    def _diagonal(self, pair: Pair) -> Node:
        return self._blocks.get(pair, ZERO) + (self._neighbours(pair, None) if pair in self.links else ZERO)

    def _relaxed(self, defects: Vector, weight: Node) -> Vector:
        """Jacobi's change: what would remove a cell's defects if its neighbours stayed."""
        diagonal = {(row, column): self._diagonal((row, column)) for row in self.linked for column in self.linked}
        return [weight * one for one in self._factors(diagonal, self.linked).solve(defects)]

    @functools.cached_property
    def _corrections(self) -> Vector:
        return [state(field) for field in range(len(self.linked))]

    def _defects(self) -> Vector:
        defects, own = [], dict(zip(self.linked, self._corrections, strict=True))
        for row, field in zip(self.linked, self.right, strict=False):
            links = total(self._neighbours(pair, own[pair[1]]) for pair in self.links if pair[0] == row)
            defects.append(kept(field) + links - self._times(self._blocks, row, self.linked, self._corrections))
        return defects

    def _swept(self, weight: Node) -> Vector:
        changes = self._relaxed(self._defects(), weight)
        return [old + change for old, change in zip(self._corrections, changes, strict=True)]

    def _residual(self) -> Stage:
        firsts = [where(DELTA, kept(field), one) for field, one in zip(self.first, self._equations, strict=True)]
        rights = [first + INVERSE_DELTA * (one - first) for first, one in zip(firsts, self._equations, strict=True)]
        for name, field in self.excesses.items():
            rights[self.names.index(name)] -= kept(field)
        answers = self._factors(self._blocks, self._unlinked).solve(rights[len(self.linked) :])
        for n, row in enumerate(self.linked):
            rights[n] -= self._times(self._blocks, row, self._unlinked, answers)
        keeps = map(keep, (*self.first, *self.right), (*firsts, *rights))
        return self._with_state(self._relaxed(rights[: len(self.linked)], FIRST_WEIGHT), *keeps)

    def _sweep(self) -> Stage:
        return self._with_state(self._swept(MIDDLE_WEIGHT))

    def _defect(self) -> Stage:
        return self._with_state(self._corrections, *map(keep, self.result, self._defects()))

    def _finish(self) -> Stage:
        linked, fields = self._swept(LAST_WEIGHT), self.right[len(self.linked) :]
        pairs = zip(self._unlinked, fields, strict=True)
        rights = [kept(field) - self._times(self._blocks, row, self.linked, linked) for row, field in pairs]
        found = [*linked, *self._factors(self._blocks, self._unlinked).solve(rights)]
        return self._with_state([], *map(keep, self.result, map(self._space.within, self.names, found)))

    def _linearise(self) -> Stage:
        """Its peaks follow LOAD's: each unknown's `_reach` and own `_pull`, the `feeds`' `_gain`, and the `slopes`."""
        keeps = [
            keep(*pair)
            for name, fields in self.floating.items()
            for pair in zip(fields, (self._mass(name), self._sources(name)), strict=True)
        ]
        found = [*map(self._reach, self.names), *map(self._pull, self.names, self.names)]
        found += [*map(self._gain, self.feeds), *map(self._slope, self.slopes)]
        first = 2 * len(self.names)
        return self._with_state([], *self._linearising, *keeps, *map(peak, range(first, first + len(found)), found))

    def _pull(self, row: str, column: str) -> Node:
        """How strongly one species' equation depends on a species' value in the same cell."""
        model, pair = self._model, (row, column)
        pull = model.blocks.get(pair, ZERO) + total(model.links.get(pair, {}).values())
        return ZERO if pull is ZERO else size(pull)

    def _reach(self, name: str) -> Node:
        """The value of a species in balance whose own term would match the others'. That sets its rounding."""
        if name not in self._space.balances:
            return ZERO
        values = {other: size(state(self._space.field_of[other])) for other in self.names if other != name}
        own, others = self._pull(name, name), total(self._pull(name, other) * value for other, value in values.items())
        return where(own, others / own, 0)

    def _gain(self, pair: Pair) -> Node:
        """How far a unit change of the second species moves the first, if its neighbours stay."""
        own = self._pull(pair[0], pair[0])
        return where(own, self._pull(*pair) / own, 0)

    def _slope(self, pair: Pair) -> Node:
        """∂F/∂u for a uniform change, or its size off the diagonal. A link between two species knows no such bound."""
        row, column = pair
        if row != column and pair in self._model.links:
            return ONE * math.inf
        (block,) = folded(replace([self._model.blocks.get(pair, ZERO)], {PACE: ZERO}))
        slope = -block / self._mass(row)
        if row == column and row in self._space.balances and pair not in self._model.links:
            slope = -size(slope)
        return self._space.within(row, slope if row == column else size(slope), -math.inf)
