"""Evaluating graphs that read a cell's neighbours, such as a wall's flux, on a solution that has been looked at."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mpird.expressions.graph import ZERO, Node
from mpird.lattice.layout import Fields
from mpird.methods.method import Leg
from mpird.space.numbers import NEXT, START, Numbers
from mpird.stepping.solver import Solver


class Meter:
    """The graphs run as stages, on two buffers of its own. So they get their ghosts, and the run is not touched."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver.inner

    def read(
        self,
        graphs: Sequence[Node],
        numbers: Numbers,
        fields: Mapping[str, np.ndarray],
        time: float,
        first: Sequence[Leg] = (),
    ) -> Iterator[np.ndarray]:
        """Each graph over the block, valid until the next is asked for. The legs `first` come before. Collective."""
        solver, space, busy = self._solver, self._solver.method.space, self._solver.domains.busy
        count, times, buffers = len(space.slots), {START: time, NEXT: time}, solver.spare_buffers
        for name, field in space.field_of.items():
            # A tally is in no solution, and nothing reads it.
            buffers[0].cells[field][busy] = fields[name][busy] if name in fields else 0
        with solver.maps.aside():
            for leg in first:
                buffers = self._march(Leg(leg.stages, leg.numbers | times), buffers)
        for start in range(0, len(graphs), count):
            own = graphs[start : start + count]
            stage = (*own, *[ZERO] * (count - len(own)))
            yield from self._march(Leg((stage,), numbers | times), buffers)[0].cells[: len(own)]

    def _march(self, leg: Leg, buffers: tuple[Fields, Fields]) -> tuple[Fields, Fields]:
        return self._solver.stepper.march(leg, np.arange(len(leg.stages))[None], buffers, 0, 1, False)
