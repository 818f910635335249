"""Warnings about what a config lays on its lattice: files, regions, walls and narrow features."""

from mpird.auditing.narrow import narrow_features
from mpird.auditing.surfaces import surface_region_warnings
from mpird.expressions.graph import ONE, Node, symbols
from mpird.inputs.fit_to_lattice import scale_warnings
from mpird.lattice.geometry import Block
from mpird.methods.plan import Plan
from mpird.model.first_order import first_order_warnings
from mpird.model.sampling import sample
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator
from mpird.space.shapes.cutout import SIDES_IN_A_DOMAIN, Cutout
from mpird.space.shapes.survey import Survey


def file_warnings(plan: Plan) -> list[str]:
    """Warnings about the files that a config names: their own, their scale, and curves that do not span the run."""
    scope, warnings = plan.system.scope, []
    for key, raster in scope.rasters.items():
        warnings += [*raster.warnings, *scale_warnings(raster, plan.lattice, key)]
    for key, curve in scope.curves.items():
        warnings += curve.warnings
        first, last = curve.times[[0, -1]]
        if first > 0.01 * plan.end or last < 0.99 * plan.end:
            warnings.append(
                f"{key}: the table spans t = {first:g} to {last:g}, and the run 0 to {plan.end:g}. Its end values are "
                "held. Add rows to say so, or check the units."
            )
    return warnings


def holds_somewhere(graph: Node, plan: Plan, block: Block, communicator: Communicator) -> bool:
    """Whether a condition is true in any cell of any rank's block. Collective."""
    has_cells = any(values.any() for _, (values,) in sample([graph], plan.system, plan.lattice, block))
    return communicator.allreduce(has_cells, op=max)


def _idle_regions(plan: Plan, block: Block, communicator: Communicator) -> dict[str, str]:
    """A warning for each hold or stimulus whose region has no cell, by its key. Moving regions are not judged."""
    system, warnings, has_cells = plan.system, {}, {}
    in_volumes = (change for change in system.changes if change.species not in system.surfaces)
    for change in (change for change in in_volumes if "t" not in symbols(change.region)):
        region = change.region * (system.inside_of(change.species) or ONE)
        if region not in has_cells:
            has_cells[region] = holds_somewhere(region, plan, block, communicator)
        if not has_cells[region]:
            key = f"{change.key}.region"
            warnings[key] = f"{key} holds no cell centre, so it does nothing. Widen it, or refine."
    return warnings | surface_region_warnings(plan, block, communicator)


def _idle_walls(plan: Plan, block: Block, communicator: Communicator) -> list[str]:
    """A warning for each boundary condition on a side of the lattice that its species does not reach."""
    system, lattice = plan.system, plan.lattice
    touches: dict[str, bool] = {}
    for species in (species for species in system.species if species.conditions):
        inside = system.inside_of(species.name)
        if not species.wall.is_plain:
            touches[species.wall.key] = True
        for (name, side), condition in species.boundary.items():
            if not condition.is_plain and inside is None:
                touches[condition.key] = True
            elif not condition.is_plain and inside is not None:
                axis, start, shape = lattice.axes.index(name), list(lattice.whole.start), list(lattice.shape)
                start[axis], shape[axis] = side * (shape[axis] - 1), 1
                face = Block(tuple(start), tuple(shape)).overlap(block)
                is_touched = holds_somewhere(inside, plan, face, communicator)
                touches[condition.key] = touches.get(condition.key, False) or is_touched
    why = (
        "the domain does not reach that wall of the lattice. The domain's own is called `wall`."
        if system.domain_keys
        else "lattice.mask does not reach that wall of the lattice. A mask's own edge has zero flux. Use "
        "lattice.domain, whose wall takes any condition."
    )
    return [f"{key} acts on no cell, as {why}" for key, is_touched in touches.items() if not is_touched]


def shape_warnings(survey: Survey, communicator: Communicator) -> list[str]:
    """What the cells lose of the shapes. Collective."""
    return list(survey.warnings(communicator.allreduce(survey.sums)))


def _surveyed(plan: Plan, block: Block) -> Survey:
    survey = Survey(plan, plan.end)
    for part in block.boxes(SIDES_IN_A_DOMAIN[plan.lattice.dimension]) if plan.system.domain_keys else ():
        survey.add(Cutout(part, plan.system, plan.lattice, 1), part)
    return survey


def input_warnings(
    plan: Plan, block: Block | None, communicator: Communicator, survey: Survey | None = None
) -> list[str]:
    """Collective. `block` is this rank's, or None to leave out what takes a pass over the lattice.

    `survey` is the block's, if a solver has made one.
    """
    idle = _idle_regions(plan, block, communicator) if block else {}
    narrow = [text for text in on_root(communicator, lambda: narrow_features(plan)) if text.split()[0] not in idle]
    found = [*file_warnings(plan), *first_order_warnings(plan.system), *idle.values(), *narrow]
    if block:
        found += [
            *_idle_walls(plan, block, communicator),
            *shape_warnings(survey or _surveyed(plan, block), communicator),
        ]
    return found
