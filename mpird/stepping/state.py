"""Setting a block's values from expressions and files: the start, stimuli and holds."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError, MpirdError, NotFiniteError
from mpird.expressions.graph import ONE, Node, replace, symbol, symbols, where
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.model.sampling import SLAB_CELLS, mended, place, sample, sample_around
from mpird.model.system import Change
from mpird.parallel.agreement import together
from mpird.parallel.world import Communicator
from mpird.space.shapes.overlaps import as_known

Species = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Setter:
    """Its methods are collective."""

    plan: Plan
    block: Block
    communicator: Communicator
    live: Callable[[str], np.ndarray | None] | None = None
    """Gives a species' cells. Without it, they are those whose centres are inside."""
    jumping: Callable[[Species, float], AbstractContextManager] = lambda fields, time: nullcontext()
    """Is around each change of values that are already set."""

    def _live_in(self, name: str, slab: Block) -> np.ndarray | None:
        system = self.plan.system
        if self.live:
            return None if (cells := self.live(name)) is None else cells[slab.within(self.block)] != 0
        inside = system.inside_of(name)
        return None if inside is None else sample_around(inside, system, self.plan.lattice, slab) != 0

    def _from_inside(self, name: str, graph: Node, slab: Block, time: float) -> np.ndarray:
        """An expression need not be defined at the centre of a cut cell, if that is outside."""
        system, lattice, region = self.plan.system, self.plan.lattice, slab.grown(2)
        values = sample_around(graph, system, lattice, region, time=time)
        is_outside = sample_around(system.inside_of(name) or ONE, system, lattice, region) == 0
        for _ in range(2):
            values = mended(values, is_outside & ~np.isfinite(values), np.isfinite(values))
        return values[slab.within(region)]

    def _assign(self, fields: Species, name: str, graph: Node, key: str, time: float) -> None:
        system, lattice = self.plan.system, self.plan.lattice
        (graph,) = replace([graph], as_known(system.domain, ONE) | as_known(system.named(name).own_domain, ONE))
        for slab in self.block.slabs(SLAB_CELLS):
            live, target = self._live_in(name, slab), fields[name][slab.within(self.block)]
            if live is not None and not live.any():
                continue
            own = {other: field[slab.within(self.block)] for other, field in fields.items()}
            ((_, (values,)),) = sample([graph], system, lattice, slab, own, time)
            if live is not None and system.domain_keys and not np.isfinite(values[live]).all():
                values = values if symbols(graph) & own.keys() else self._from_inside(name, graph, slab, time)
            with np.errstate(over="ignore"):
                # Other cells hold zero, since a NaN would spread even through a link of no conductance.
                target[...] = values if live is None else np.where(live, values, 0)
            if not np.isfinite(target).all():
                cell = np.argwhere(~np.isfinite(target))[0]
                kind: type[MpirdError] = NotFiniteError if time else InputError
                raise kind(
                    f"{key}: gives {name} = {target[tuple(cell)]} at t = {time:g}, {place(lattice, slab, cell)}. Look "
                    "for a division by zero, a root or log of a negative number, or a gap in a file; where() can "
                    "guard it."
                )

    def _apply(self, fields: Species, changes: list[Change], time: float) -> None:
        with self.jumping(fields, time):
            for change in [*changes, *self.plan.system.holds]:
                graph = where(change.region, change.value, symbol(change.species))
                self._assign(fields, change.species, graph, change.key, time)

    def start(self, fields: Species) -> None:
        system = self.plan.system
        with together(self.communicator):
            for species in system.species:
                self._assign(fields, species.name, species.initial, f"species.{species.name}.initial", 0.0)
            self._apply(fields, [one for one in system.stimuli if one.times.count(0.0)], 0.0)

    def stimulate(self, fields: Species, time: float) -> None:
        """Apply the stimuli that fall at a time, in the config's order."""
        with together(self.communicator):
            self._apply(fields, self.plan.system.stimuli_at(time), time)

    def hold(self, fields: Species, time: float) -> None:
        """Apply the holds as they are at a time."""
        if self.plan.system.holds:
            with together(self.communicator):
                self._apply(fields, [], time)
