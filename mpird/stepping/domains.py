"""Where in a rank's block each species lives. That is read from the static fields, which are filled here."""

from collections.abc import Sequence

import numpy as np

from mpird.errors import InputError
from mpird.expressions.graph import ONE, Node
from mpird.inputs.fit_to_lattice import described, surface_advice
from mpird.kernels.activity import find_activity
from mpird.kernels.engine import Engine
from mpird.lattice.geometry import Block
from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.sampling import SLAB_CELLS
from mpird.parallel.agreement import any_of, largest_of, together
from mpird.parallel.halo import Message
from mpird.parallel.world import Communicator
from mpird.space.shapes.cutout import SIDES_IN_A_DOMAIN, Cutout
from mpird.space.shapes.surface_fields import SurfaceFields
from mpird.space.shapes.survey import Survey
from mpird.space.walls.bindings import reaching
from mpird.stepping.surfaces.placing import surface_fields

# The longest side of a cutout, by dimension. Without a domain, its margin is thin, and small cutouts cost little more.
_CUTOUT_SIDES = {1: 1 << 17, 2: 384, 3: 52}


def nowhere(plan: Plan, name: str) -> InputError:
    """For a species with no cell."""
    if plan.system.named(name).surface:
        return InputError(
            f"species.{name}.surface: has no edge within the lattice and its domains. Give a condition that holds on "
            'one side of the surface, such as "x^2 + y^2 < 1", and check it against lattice.origin and lattice.size.'
        )
    own = [f"species.{name}.domain"] * (plan.system.named(name).own_domain is not None)
    key = [*own, *["lattice.domain"] * (plan.system.domain is not None), "lattice.mask"][0]
    mend = "Check it against lattice.origin and lattice.size" + ", and against the lattice's domain" * bool(own) + "."
    mend += " A shape must also be wider than a cell." * key.endswith("domain")
    if (raster := plan.system.scope.rasters.get(key)) and not raster.mesh:
        mend = (
            f"Inside is above ½, and the file has {described(raster, plan.lattice)}. Pick a `label`, or scale a dark "
            "picture up with `range`."
        )
    elif raster and raster.mesh:
        mend = surface_advice(raster.mesh, plan.lattice)
    return InputError(f"{key}: is false in every cell. {mend}")


class Domains:
    """Making it is collective. Memory that is never written costs nothing, so empty space is left alone."""

    def __init__(self, method: Method, block: Block, engine: Engine, communicator: Communicator) -> None:
        self._plan, self._space, self._block, self._static = method.plan, method.space, block, engine.static
        bodies = dict.fromkeys(method.space.bodies.values())
        self._flags = [body.flags for body in bodies if body.flags is not None]
        self._has_gaps = all(body.has_holes for body in bodies)
        self.busy: tuple[slice, ...] = (slice(None),) * len(block.shape)
        """The part of the block outside which nothing lives."""
        self.survey = Survey(method.plan, method.plan.end)
        """What this block's cells lose of the shapes."""
        if method.space.statics.fields:
            with together(communicator), np.errstate(over="ignore"):
                self._fill()
            self._refuse_empty(communicator)
            self._check_bindings(communicator)
        if method.space.has_general_cells:
            width = engine.schedule.geometry.width
            activity = find_activity(engine.layout.size, width, method.space.halo, self._kinds)
            engine.skip_gaps(activity)
            ends = zip(activity.low * (1, 1, width), activity.high * (1, 1, width), strict=True)
            self.busy = tuple(slice(*map(int, own)) for own in ends)[-len(block.shape) :]
        if engine.exchange and self._has_gaps:
            engine.exchange.keep_only(self._is_needed)

    def _fill(self) -> None:
        system, lattice, space = self._plan.system, self._plan.lattice, self._space
        padded = self._block.grown(space.halo)
        for part in padded.boxes((SIDES_IN_A_DOMAIN if system.domain_keys else _CUTOUT_SIDES)[lattice.dimension]):
            cutout = Cutout(part, system, lattice, max(1, space.halo))
            if self._has_gaps and all(body.is_empty(cutout) for body in space.bodies.values()):
                continue
            self.survey.add(cutout, part.overlap(self._block))
            for field, static in zip(self._static.padded, space.statics.fields, strict=True):
                _write_sparsely(field[part.within(padded)], static.compute(cutout)[part.within(cutout.region)])

    def _refuse_empty(self, communicator: Communicator) -> None:
        shown = {name: body.shown for name, body in self._space.bodies.items() if body.shown is not None}
        areas = {key: piece.area_field.detail[1] for piece in self._space.walls.membranes for key in piece.keys}
        fields = [*shown.values(), *areas.values()]
        found = largest_of(communicator, np.array([self._static.cells[field].any() for field in fields], float))
        for name, has_cells in zip([*shown, *areas], found, strict=True):
            if not has_cells:
                if name in shown:
                    raise nowhere(self._plan, name)
                if self._may_meet(name, communicator):
                    self.survey.sums[name, "lost membrane"] = 1
                    continue
                raise InputError(
                    f"{name}: the two species' domains do not meet. Give them a wall in common, as with `r < 1` and "
                    "`r > 1`."
                )

    def _check_bindings(self, communicator: Communicator) -> None:
        walls, bindings = self._space.walls, self._plan.system.bindings
        acts = [any(self.static(cover).any() for one, cover in walls.covers if one is own) for own in bindings]
        for binding, does_act in zip(
            bindings, largest_of(communicator, np.array(acts, float)) if acts else (), strict=True
        ):
            if not does_act:
                names = " and ".join(one.name for one in reaching(binding, self._plan.system))
                raise InputError(
                    f"{binding.flux_key}: its surface is nowhere reached by {names}. Make the surface an edge of that "
                    "domain, as `r < 1` is of `r < 1` and of `r > 1`."
                )
        for binding, cover in (own for sheet in walls.sheets for own in sheet.covers):
            areas = np.asarray(
                self.reacting_areas(next(n for n, one in self._plan.system.surfaces.items() if one == binding.surface))
            )
            self.survey.sums[binding.flux_key, "area"] = areas.sum(dtype=float)
            self.survey.sums[binding.flux_key, "area off walls"] = areas[self.static(cover) != 0].sum(dtype=float)

    def _may_meet(self, key: str, communicator: Communicator) -> bool:
        """Whether a membrane's species share a cell with the domain's wall, which can hide a small membrane."""
        system = self._plan.system
        membrane = next(one for one in system.membranes if one.key == key)
        giver, taker = (
            True if (own := self.live(name)) is None else own != 0 for name in (membrane.giver, membrane.taker)
        )
        return any_of(communicator, system.domain is not None and bool(np.any(giver & taker)))

    def _kinds(self, part: Sequence[slice]) -> tuple[np.ndarray, np.ndarray]:
        lattice, rim, shape = self._plan.lattice, self._space.rim, [own.stop - own.start for own in part]
        own = tuple(part[-lattice.dimension :])
        flags = [self._static.cells[field][own].reshape(shape) for field in self._flags]
        live = np.any([one != 0 for one in flags], axis=0) if self._has_gaps else np.ones(shape, bool)
        plain = np.all([live, *(one <= 0 for one in flags)], axis=0)
        for axis, cells in enumerate(np.ogrid[own] if len(own) > 1 else [np.arange(own[0].start, own[0].stop)]):
            if rim and not lattice.periodic[axis]:
                place = cells + self._block.start[axis]
                plain &= (place >= rim) & (place < lattice.shape[axis] - rim)
        return plain, live

    def _is_needed(self, message: Message) -> bool:
        """Both ranks see the same cells on both sides."""
        return all(
            any(self._static.padded[field][part].any() for field in self._flags)
            for part in (message.sent, message.received)
        )

    def _field(self, field: int | None) -> np.ndarray | None:
        return None if field is None else self._static.cells[field]

    def static(self, load: Node) -> np.ndarray:
        return self._static.cells[load.detail[1]]

    def live(self, name: str) -> np.ndarray | None:
        """Not 0 in the cells that hold a species, or None if all do."""
        body = self._space.bodies[name]
        return self._field(body.flags if body.has_holes else None)

    def shown(self, name: str) -> np.ndarray | None:
        """The same for the cells that users see. Others only stand for a wall."""
        return self._field(self._space.bodies[name].shown)

    def volumes(self, name: str) -> np.ndarray | None:
        """As shares of `Lattice.cell_volume`, or None if every cell that holds anything is whole."""
        return self._field(self._space.bodies[name].volumes)

    def reacting_areas(self, name: str) -> np.ndarray | None:
        """For a species on a surface, the `volumes` that all species there share in reactions and integrals."""
        body = self._space.bodies[name]
        return self._field(body.reacting_areas if isinstance(body, SurfaceFields) else None)

    def offsets(self, name: str) -> list[np.ndarray]:
        """For a species on a surface, the way there from each centre along each axis, in least spacings."""
        body = self._space.bodies[name]
        return [self._static.cells[field] for field in body.offsets] if isinstance(body, SurfaceFields) else []

    def places(self, name: str, part: Block | None = None) -> dict[str, np.ndarray]:
        """For a species on a surface, the position of each cell's value, by axis. Others' are at the centres."""
        lattice, part = self._plan.lattice, part or self._block
        centres = np.ix_(*(lattice.centres(axis, part).ravel() for axis in range(lattice.dimension)))
        offsets = (lattice.spacing * one[part.within(self._block)].astype(float) for one in self.offsets(name))
        return {axis: own + offset for axis, own, offset in zip(lattice.axes, centres, offsets, strict=False)}

    def surface_fields(self, part: Block | None = None) -> dict[str, np.ndarray]:
        """What graphs from `where_they_live` need besides the species, over the block or a part of it."""
        cells = (part or self._block).within(self._block)
        return surface_fields(
            self._plan.system, lambda name: np.asarray(self.shown(name))[cells], lambda name: self.places(name, part)
        )

    def contents(self, name: str) -> np.ndarray | None:
        """The same times the species' capacity: what each cell holds, for a value of 1."""
        capacity, volumes = self._plan.system.named(name).transport.capacity, self.volumes(name)
        if capacity is ONE:
            return volumes
        if self._plan.system.scope.is_constant(capacity):
            capacities = np.full(self._block.shape, self._plan.system.scope.value(capacity, name))
        else:
            inverses = self.static(self._space.inverse_capacities[name]).astype(float)
            capacities = np.divide(1, inverses, out=np.zeros(inverses.shape), where=inverses != 0)
        return capacities if volumes is None else capacities * volumes


def _write_sparsely(target: np.ndarray, values: np.ndarray) -> None:
    for slab in Block((0,) * values.ndim, values.shape).slabs(SLAB_CELLS):
        if values[slab.slices].any():
            target[slab.slices] = values[slab.slices]
