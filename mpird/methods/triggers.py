"""Stimuli with `when`, within the kernel of a fixed step. They act at the end of the step that makes them true."""

import math

from mpird.expressions.graph import ONE, ZERO, Node, replace, smaller, substitute, symbols, total, where
from mpird.methods.kinetics.rates import Vector
from mpird.model.changes import MOST_ROUNDS
from mpird.model.switches import MARGIN
from mpird.model.system import System
from mpird.space.cells import draw, repeated
from mpird.space.shapes.surface_fields import SurfaceFields
from mpird.space.space import Space

# A draw can round up to 1 in single precision, which `random()` never gives.
_BELOW_ONE = 1 - 2.0**-24


class Triggers:
    """No cell remembers whether a condition held, as the values before the step say so."""

    def __init__(self, system: System, space: Space) -> None:
        self._names, self._space, self._stimuli = system.names, space, system.triggered
        graphs = [graph for one in self._stimuli for graph in (one.when or ZERO, one.region, one.amount)]
        # The static fields would freeze a random number, and they take nothing from within `inner`.
        drawn = {
            node: Node("inner", *[smaller(draw(node.detail, 0), _BELOW_ONE)] * 2) for node in system.triggered_draws
        }
        graphs = replace(graphs, drawn)
        for number, one in enumerate(self._stimuli):
            if isinstance(body := space.bodies[one.species], SurfaceFields):
                graphs[3 * number : 3 * number + 3] = body.placed(graphs[3 * number : 3 * number + 3])
        graphs = space.statics.for_kernel(graphs)
        self._conditions, self._regions, self._amounts = graphs[0::3], graphs[1::3], graphs[2::3]
        used = symbols(*self._conditions)
        self.watched = [name for name in self._names if name in used]
        """The species that the conditions use."""

    def _at(self, graphs: Vector, values: Vector, time: Node) -> Vector:
        """A moment later, since one step's end and the next one's start may round to either side of `t >= 5`."""
        return substitute(graphs, dict(zip(self._names, values, strict=True)) | {"t": time * (1 + MARGIN)})

    def _acting(self, truths: Vector, values: Vector, time: Node) -> Vector:
        """For each stimulus, not 0 where it acts, given where its condition held before."""
        now, regions = (self._at(graphs, values, time) for graphs in (self._conditions, self._regions))
        each = zip(self._stimuli, truths, now, regions, strict=True)
        return [self._space.within(one.species, where(old, 0, new * region)) for one, old, new, region in each]

    def fired(self, before: Vector, after: Vector, start: Node, end: Node) -> Vector:
        """The values after a step, with all that it sets off. A stimulus may set off others, so this is a loop."""
        count = len(self._stimuli)
        if not count:
            return after

        def goes_on(carried: Vector) -> Node:
            return total(self._acting(carried[1 : 1 + count], carried[1 + count :], end))

        def advance(carried: Vector) -> Vector:
            rounds, truths, values = carried[0], carried[1 : 1 + count], carried[1 + count :]
            changed, amounts = dict(zip(self._names, values, strict=True)), self._at(self._amounts, values, end)
            for one, acts, amount in zip(self._stimuli, self._acting(truths, values, end), amounts, strict=True):
                amount = where(rounds < MOST_ROUNDS, amount, math.nan)
                changed[one.species] = one.applied(acts, amount, changed[one.species])
            now = (where(rounds < MOST_ROUNDS, truth, ONE) for truth in self._at(self._conditions, values, end))
            return [rounds + 1, *now, *self._space.constrained(list(changed.values()), end)]

        return repeated([ZERO, *self._at(self._conditions, before, start), *after], goes_on, advance)[1 + count :]
