"""Setting a block's values from expressions and files: the start, stimuli and holds."""

import functools
import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError, MpirdError, NotFiniteError, RunError
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ONE, ZERO, Node, replace, symbol, symbols, where
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.model.changes import MOST_ROUNDS, Change
from mpird.model.lines import level_of, slope_of
from mpird.model.sampling import SLAB_CELLS, mended, place, sample, sample_around
from mpird.model.switches import just_past
from mpird.parallel.agreement import together
from mpird.parallel.world import Communicator
from mpird.space.shapes.knowing import as_known
from mpird.stepping.surfaces.frames import on_surface
from mpird.stepping.triggers import Conditions

Species = Mapping[str, np.ndarray]
# The moment before a run begins. So `t >= 0` becomes true at its start, and no other condition does.
_BEFORE_START = -1e-300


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
    places: Callable[[str], Species] = lambda name: {}
    """Gives the positions of a species' values, where those are not the centres."""
    is_live_for_surfaces: bool = False
    """Whether `live` knows only of the species on surfaces."""

    def _live_in(self, name: str, slab: Block) -> np.ndarray | None:
        system = self.plan.system
        if self.live and (name in system.surfaces or not self.is_live_for_surfaces):
            return None if (cells := self.live(name)) is None else cells[slab.within(self.block)] != 0
        inside = system.inside_of(name)
        return None if inside is None else sample_around(inside, system, self.plan.lattice, slab) != 0

    def _from_inside(self, name: str, graph: Node, slab: Block, time: float) -> np.ndarray:
        """An expression need not be defined at the centre of a cut cell, if that is outside."""
        system, lattice, region = self.plan.system, self.plan.lattice, slab.grown(2)
        values = sample_around(graph, system, lattice, region, time=time)
        # Any cell may lie off the surface that a file was written for.
        inside = ZERO if name in system.surfaces else system.inside_of(name) or ONE
        is_outside = sample_around(inside, system, lattice, region) == 0
        for _ in range(2):
            values = mended(values, is_outside & ~np.isfinite(values), np.isfinite(values))
        return values[slab.within(region)]

    def _files_on_surface(self, name: str, graph: Node) -> Species:
        """By key, the values of a graph's files at the points of a species' surface."""
        system = self.plan.system
        if not (surface := system.surfaces.get(name)):
            return {}
        keys = sorted(symbols(graph) & system.scope.rasters.keys())
        found = (on_surface(system.scope.rasters[key], surface, system, self.plan.lattice, self.block) for key in keys)
        return {key: values for key, values in zip(keys, found, strict=True) if values is not None}

    def _assign(self, fields: Species, name: str, graph: Node, key: str, time: float) -> None:
        """`fields` may hold more than the species, for the graph to use."""
        system, lattice = self.plan.system, self.plan.lattice
        (graph,) = replace([graph], as_known(system.domain, ONE) | as_known(system.named(name).own_domain, ONE))
        places = self.places(name) if symbols(graph) & set(lattice.axes) else {}
        # A frame is laid on with care only at the start, as stimuli and holds would repeat that work.
        places = {**places, **self._files_on_surface(name, graph)} if key.endswith(".initial") else places
        for slab in self.block.slabs(SLAB_CELLS):
            live, target = self._live_in(name, slab), fields[name][slab.within(self.block)]
            if live is not None and not live.any():
                continue
            own = {other: field[slab.within(self.block)] for other, field in fields.items()}
            placed = {axis: positions[slab.within(self.block)] for axis, positions in places.items()}
            ((_, (values,)),) = sample([graph], system, lattice, slab, own | placed, time)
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

    def _set_pool(self, change: Change, time: float) -> None:
        constants = self.plan.system.scope.constants
        if not math.isfinite(value := float(evaluate([change.value], constants | {"t": time})[0])):
            raise (NotFiniteError if time else InputError)(
                f"{change.key}: gives {change.species} = {value} at t = {time:g}. Look for a division by zero, or a "
                "root or log of a negative number."
            )
        constants[level_of(change.species)], constants[slope_of(change.species)] = value, 0.0

    def _apply(self, fields: Species, changes: list[Change], time: float) -> None:
        with self.jumping(fields, time):
            for change in [*changes, *self.plan.system.holds]:
                if change.species in self.plan.system.scope.pools:
                    self._set_pool(change, time)
                    continue
                graph = where(change.region, change.value, symbol(change.species))
                self._assign(fields, change.species, graph, change.key, time)

    @functools.cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.plan, self.block, lambda name: self._live_in(name, self.block), self.places)

    def truths(self, fields: Species, time: float) -> np.ndarray | None:
        """Where the stimuli's conditions hold, if any has one."""
        return self.conditions.truths(fields, time) if self.plan.system.triggered else None

    def _act(self, fields: Species, acting: np.ndarray, time: float) -> None:
        """One round of the stimuli with `when`, which all read the values from before it."""
        pairs = [(one, cells) for one, cells in zip(self.plan.system.triggered, acting, strict=True) if cells.any()]
        earlier = {f"{one.species} before": fields[one.species].copy() for one, _ in pairs}
        renamed = {symbol(one.species): symbol(f"{one.species} before") for one, _ in pairs}
        with self.jumping(fields, time):
            for one, cells in pairs:
                graph = one.applied(symbol("it acts"), replace([one.amount], renamed)[0], symbol(one.species))
                self._assign({**fields, **earlier, "it acts": cells}, one.species, graph, one.key, time)

    def _set_off(self, fields: Species, before: np.ndarray | None, time: float, moment: float) -> None:
        """Apply the stimuli whose conditions hold at the `moment` and did not `before`, and those that they set off."""
        if before is None:
            return
        for _ in range(MOST_ROUNDS):
            now = self.conditions.truths(fields, moment)
            acting, before = self.conditions.acting(before, now, fields, moment), now
            last = self.communicator.allreduce(int(np.nonzero(acting)[0].max(initial=-1)), op=max)
            if last < 0:
                return
            with together(self.communicator):
                self._act(fields, acting, time)
                self._apply(fields, [], moment)
        raise RunError(
            f"{self.plan.system.triggered[last].key}.when: at t = {time:g}, stimuli set each other off without end. "
            "Let what one sets leave the other's condition false."
        )

    def start(self, fields: Species) -> None:
        system = self.plan.system
        with together(self.communicator):
            for species in system.species:
                self._assign(fields, species.name, species.initial, f"species.{species.name}.initial", 0.0)
            if system.triggered:
                self._apply(fields, [], 0.0)
            before = self.truths(fields, _BEFORE_START)
            self._apply(fields, [one for one in system.stimuli if one.times.count(0.0)], 0.0)
        self._set_off(fields, before, 0.0, 0.0)

    def stimulate(self, fields: Species, time: float) -> None:
        """Apply the stimuli that fall at a time, in the config's order, and then those that they set off."""
        before = self.truths(fields, just_past(time))
        with together(self.communicator):
            self._apply(fields, self.plan.system.stimuli_at(time), time)
        self._set_off(fields, before, time, just_past(time))

    def pass_moment(self, fields: Species, before: np.ndarray | None, time: float) -> None:
        """Apply the holds as they are just past a time, and the stimuli whose conditions did not hold `before` it."""
        if self.plan.system.holds:
            with together(self.communicator):
                self._apply(fields, [], just_past(time))
        self._set_off(fields, before, time, just_past(time))
