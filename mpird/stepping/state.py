"""Setting a block's values from expressions and files: the start, stimuli, and the static fields."""

from collections.abc import Mapping

import numpy as np

from mpird.errors import InputError, MpirdError, NotFiniteError
from mpird.expressions.graph import Node, symbol, where
from mpird.inputs.fit_to_lattice import described
from mpird.lattice.geometry import Block
from mpird.lattice.layout import Fields
from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.sampling import place, sample
from mpird.model.system import Change
from mpird.parallel.agreement import together
from mpird.parallel.world import Communicator

Species = Mapping[str, np.ndarray]


def empty_mask(plan: Plan) -> InputError:
    mend = "Check it against lattice.origin and lattice.size."
    if grid := plan.system.scope.grids.get("lattice.mask"):
        mend = (
            f"Inside is above ½, and the file has {described(grid, plan.lattice)}. Pick a `label`, or scale a dark "
            "picture up with `range`."
        )
    return InputError(f"lattice.mask: is false in every cell. {mend}")


def fill_static(method: Method, block: Block, static: Fields, communicator: Communicator) -> None:
    plan, graphs = method.plan, method.space.statics.graphs
    if not graphs:
        return
    with together(communicator), np.errstate(over="ignore"):
        for slab, values in sample(graphs, plan.system, plan.lattice, block):
            for field, value in zip(static.cells, values, strict=True):
                field[slab.within(block)] = value
        if method.space.mask_field is not None:
            has_cells = bool(static.cells[method.space.mask_field].max())
    if method.space.mask_field is not None and not communicator.allreduce(has_cells, op=max):
        raise empty_mask(plan)


def _assign(plan: Plan, block: Block, fields: Species, name: str, graph: Node, key: str, time: float) -> None:
    mask = plan.system.mask
    # Cells outside the mask hold zero, since a NaN would spread even through a link of no conductance.
    graph = graph if mask is None else where(mask, graph, 0)
    for slab, (values,) in sample([graph], plan.system, plan.lattice, block, fields, time):
        target = fields[name][slab.within(block)]
        with np.errstate(over="ignore"):
            target[...] = values
        if not np.isfinite(target).all():
            cell = np.argwhere(~np.isfinite(target))[0]
            kind: type[MpirdError] = NotFiniteError if time else InputError
            raise kind(
                f"{key}: gives {name} = {target[tuple(cell)]} at t = {time:g}, {place(plan.lattice, slab, cell)}. Look "
                "for a division by zero, a root or log of a negative number, or a gap in a file; where() can guard it."
            )


def _apply(plan: Plan, block: Block, fields: Species, changes: list[Change], time: float) -> None:
    for change in [*changes, *plan.system.holds]:
        graph = where(change.region, change.value, symbol(change.species))
        _assign(plan, block, fields, change.species, graph, change.key, time)


def set_initial(plan: Plan, block: Block, fields: Species, communicator: Communicator) -> None:
    with together(communicator):
        for species in plan.system.species:
            _assign(plan, block, fields, species.name, species.initial, f"species.{species.name}.initial", 0.0)
        _apply(plan, block, fields, [one for one in plan.system.stimuli if one.times.count(0.0)], 0.0)


def stimulate(plan: Plan, block: Block, fields: Species, time: float, communicator: Communicator) -> None:
    """Apply the stimuli that fall at a time, in the config's order."""
    with together(communicator):
        _apply(plan, block, fields, plan.system.stimuli_at(time), time)


def hold(plan: Plan, block: Block, fields: Species, time: float, communicator: Communicator) -> None:
    """Apply the holds as they are at a time."""
    if plan.system.holds:
        with together(communicator):
            _apply(plan, block, fields, [], time)
