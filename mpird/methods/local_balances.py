"""Balances that each cell finds by itself, as for a chemical potential. They take a stage before each other stage."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ONE, ZERO, Node, replace, substitute, symbol, symbols, total, walk, where
from mpird.expressions.linear import Factors
from mpird.methods.kinetics.rates import size
from mpird.model.products import terms
from mpird.space.calibration import Calibration
from mpird.space.cells import Stage, keep, kept, previous, state
from mpird.space.fluxes.faces import FaceFlux
from mpird.space.numbers import START, VALUE_OFFSET
from mpird.space.space import Space
from mpird.space.walls.balance import Balance, Line
from mpird.space.walls.laws import Transfer, Values

# A balance is met if what is left is below this share of its terms.
_LEFT = 1e-4


class _Roots(Balance):
    """The values at which some graphs of the species vanish, by the guarded iteration of a wall's balance.

    Each species has one "flux", which is how far it has moved from its start.
    """

    def __init__(self, equations: Values, starts: Values, others: Values) -> None:
        transfers = [Transfer(graph, {name: 1.0}) for name, graph in equations.items()]
        super().__init__(transfers, {name: Line(starts[name], ONE) for name in equations}, others)

    def _newton_step(self, fluxes: Sequence[Node]) -> list[Node]:
        count, found = len(fluxes), substitute([*self._amounts, *self._slopes], self.values(fluxes))
        matrix = [found[count * row : count * (row + 1)] for row in range(1, count + 1)]
        # A cell that is in balance stays so, even where the equation has no slope.
        is_off = total(map(size, found[:count]))
        return [where(is_off, -step, 0) for step in Factors(matrix).solve(found[:count])]


class LocalBalances:
    def __init__(self, space: Space, calibration: Calibration, first_field: int) -> None:
        self._space, self._rounding = space, float(np.finfo(calibration.dtype).eps)
        self.stages = tuple(map(self._stage, calibration.system.balances.local))
        """Each gives one group its values, or NaN where it finds none."""
        self.fields = range(first_field, first_field + len(space.slots) * bool(self.stages))
        """The kept fields that stand in for `previous`, which these stages overwrite."""
        self.beside = functools.cache(self._beside)
        """Gives a method's stages, followed by these."""

    def _stage(self, group: Sequence[str]) -> Stage:
        space, time = self._space, START + VALUE_OFFSET
        values = dict(zip(space.field_of, space.before(), strict=True))
        fluxes, equations = dict(zip(values, space.rate_fluxes, strict=True)), {}
        for name in group:
            rates = (flux.rate(space.field_of[name], space.field_of) for flux in fluxes[name])
            equation, inside = (
                total(rates) + space.walls.entering(name) + space.productions[name],
                space.bodies[name].inside,
            )
            equations[name] = equation if inside is ONE else where(inside, equation, symbol(name))
        slopes = jacobian(list(equations.values()), group)
        is_linear = symbols(*(entry for row in slopes for entry in row)).isdisjoint(group)
        # From 0, a linear balance keeps nothing of its last value, not even its rounding.
        starts = dict.fromkeys(group, ZERO) if is_linear else values
        roots = _Roots(equations, starts, values | {"t": time})
        found = roots.values(roots.fluxes(space.inside, self._rounding))
        for name, equation in equations.items():
            left, gross = FaceFlux.at([size(equation), self._gross(equation)], found)
            values[name] = where(left > _LEFT * gross, math.nan, found[name]) if roots.iterates else found[name]
        held = dict(zip(values, space.constrained(list(values.values()), time), strict=True))
        return space.stage([held[name] if name in group else state(field) for name, field in space.field_of.items()])

    def _gross(self, equation: Node) -> Node:
        """The size of what cancels in an equation."""
        names = list(self._space.field_of)
        parts = (slope * symbol(name) for slope, name in zip(jacobian([equation], names)[0], names, strict=True))
        return total(map(size, (*parts, *(term for _, term in terms(equation)))))

    def _beside(self, stages: tuple[Stage, ...]) -> tuple[Stage, ...]:
        if not self.stages:
            return stages
        used = set(walk(graph for stage in stages for graph in stage))
        copies = {field: copy for field, copy in enumerate(self.fields) if previous(field) in used}
        loads = {previous(field): kept(copy) for field, copy in copies.items()}
        keeps = [keep(copy, state(field)) for field, copy in copies.items()]
        return (*((*replace(stage, loads), *keeps) for stage in stages), *self.stages)

    def order(self, levels: np.ndarray, count: int) -> np.ndarray:
        """A column of levels, with these stages before each. The method has `count` stages of its own."""
        if not self.stages:
            return levels
        own = np.broadcast_to(count + np.arange(len(self.stages)), (len(levels), len(self.stages)))
        return np.hstack([own, levels])
