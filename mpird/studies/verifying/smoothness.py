"""What keeps runs on different lattices from being runs of the same smooth problem."""

import numpy as np

from mpird.auditing.narrow import narrow_features
from mpird.expressions.graph import (
    JUMPS,
    ZERO,
    Node,
    constant,
    replace,
    substitute,
    symbol,
    symbols,
    total,
    walk,
    where,
)
from mpird.lattice.geometry import Lattice
from mpird.methods.plan import Plan
from mpird.model.sampling import sample
from mpird.model.scope import INDICES
from mpird.model.surfaces import Surface
from mpird.model.system import switches_in_time
from mpird.space.numbers import number
from mpird.space.shapes.knowing import as_known
from mpird.stepping.solver import Solver
from mpird.stepping.surfaces.placing import on_side, surface_at

# Each jump costs a pass over the lattice.
_MOST_JUMPS = 64
# Stands for the value of one jump, on its lower side.
_JUMP = number("jump")


def _inputs(plan: Plan) -> dict[str, Node]:
    """Every graph that describes the problem, by key."""
    system = plan.system
    graphs = {} if system.mask is None else {"lattice.mask": system.mask}
    for species in system.species:
        own = {"initial": species.initial, "reaction": species.reaction}
        own |= {word: total(parts) for word, parts in species.transport.graphs.items()}
        graphs |= {f"species.{species.name}.{word}": graph for word, graph in own.items() if isinstance(graph, Node)}
    # A point source is the same on any lattice, though it is laid out by cell indices.
    even = dict.fromkeys((source.density for source in system.sources), constant(1))
    graphs = dict(zip(graphs, replace(list(graphs.values()), even), strict=True))
    graphs |= {hold.key: hold.region * hold.value for hold in system.holds}
    for one in (one for one in system.stimuli if one.times.count(plan.end) and one.species in system.names):
        change = one.region * (one.value - symbol(one.species))
        graphs[one.key] = substitute([change], {"t": constant(one.times.after(-1.0))})[0]
    graphs |= {wall.key: wall.amount for wall in system.walls} | {one.key: one.flux for one in system.membranes}
    # What a surface's reaction takes from a volume is a binding, and is put back with the rest of it.
    for binding in system.bindings:
        graphs[binding.flux_key] = graphs.get(binding.flux_key, ZERO) + binding.flux
    # Where a reaction ends at a domain's wall, the cells are cut to match.
    edges = {node: one for species in system.species for node, one in as_known(species.own_domain, constant(1)).items()}
    return dict(zip(graphs, replace(list(graphs.values()), edges), strict=True))


def tied_to_lattice(plan: Plan) -> str | None:
    """What makes a finer lattice a different problem."""
    for species in plan.system.species:
        if species.noise is not ZERO:
            return f"species.{species.name}.noise differs on every lattice. Remove it to verify the rest"
    for warning in narrow_features(plan):
        return warning.removesuffix(".")
    for key, graph in _inputs(plan).items():
        if any(node.operation == "random" for node in walk([graph])):
            return f"{key} is random in each cell: rough data that differs on every lattice. Use a smooth expression"
        if symbols(graph) & set(INDICES):
            return f"{key} uses cell indices: rough data that differs on every lattice. Write it in x, y and z"
        if plan.is_calibrated and switches_in_time(graph) and not key.endswith(".initial"):
            mend = 'Use scheme.method = "adaptive", which lands on it'
            return f"{key} is rough in time: each Δt puts its switch elsewhere. {mend}"
    return None


def _changes(graph: Node, axis: str, spacing: float) -> list[Node]:
    """How much a graph changes across a cell: in all, and by each jump alone, which a slope could hide."""

    def at(node: Node, side: int) -> Node:
        return substitute([node], {axis: symbol(axis) + side * 0.499 * spacing})[0]

    changes = [at(graph, 1) - at(graph, -1)]
    jumps = [node for node in walk([graph]) if node.operation in JUMPS - {"where"} and axis in symbols(node)]
    for jump in jumps[:_MOST_JUMPS]:
        low, high = (replace([graph], {jump: _JUMP + n})[0] for n in (0, 1))
        value = Node("minimum", at(jump, -1), at(jump, 1))
        sizes = [Node("abs", replace([at(high - low, side)], {_JUMP: value})[0]) for side in (-1, 1)]
        changes.append(where(at(jump, 1) - at(jump, -1), Node("maximum", *sizes), 0))
    return changes


def _beside_walls(plan: Plan) -> Node:
    """Not 0 in the cells at the lattice's sides, and in those that have a domain's wall within a cell of them."""
    lattice, marks = plan.lattice, []
    for axis, count, spacing in zip(lattice.axes, lattice.shape, lattice.spacings, strict=True):
        sides = (species.boundary[axis, side] for species in plan.system.species for side in (0, 1))
        marks += [Node("equal", symbol(f"i{axis}") * (symbol(f"i{axis}") - (count - 1)), 0)] * any(
            not one.is_plain for one in sides
        )
        for domain in filter(None, dict.fromkeys(species.domain for species in plan.system.species)):
            ends = (substitute([domain], {axis: symbol(axis) + way * spacing})[0] for way in (-1, 1))
            marks.append(Node("not_equal", *ends))
    return total(marks)


def _beside(surface: Surface, lattice: Lattice) -> Node:
    """Not 0 in the cells that have a surface within a cell of them."""
    if surface.side:
        axis, side = surface.side
        beside = Node("equal", symbol(f"i{axis}"), side * (lattice.shape[lattice.axes.index(axis)] - 1))
    else:
        assert surface.shape is not None
        beside = total(
            Node("not_equal", *(substitute([surface.shape], {axis: symbol(axis) + way * own})[0] for way in (-1, 1)))
            for axis, own in zip(lattice.axes, lattice.spacings, strict=True)
        )
    return beside if surface.within is None else beside * surface.within


def roughness(plan: Plan, solver: Solver) -> dict[str, np.ndarray]:
    """By key, numbers that shrink with the solver's spacing, unless a jump cuts through its cells. Collective."""
    system, lattice = plan.system, solver.plan.lattice
    # A staircase edge is expected, and the order already allows for it.
    edges = {"lattice.mask", *(hold.key for hold in system.holds)}
    on_walls, found = {wall.key for wall in system.walls}, {}
    # A membrane lies on the edge of each of its two domains.
    ends = {one.key: (system.named(one.giver), system.named(one.taker)) for one in system.membranes}
    membranes = {key: giver.own_domain or taker.own_domain for key, (giver, taker) in ends.items()}
    for key, given in _inputs(plan).items():
        surface = surface_at(key, system)
        graph = on_side(substitute([given], dict.fromkeys(system.names, constant(0.37)))[0], surface, lattice)
        axes = [axis for axis in lattice.axes if axis in symbols(graph) and key not in edges]
        # Only where the species lives: a flow past an obstacle may have a pole within it.
        inside = system.inside_of(key.split(".")[1]) if key.startswith("species.") else system.inside
        inside = _beside_walls(solver.plan) if key in on_walls else inside
        inside = _beside(Surface(membranes[key], None, None), lattice) if key in membranes else inside
        inside = _beside(surface, lattice) if surface else inside
        changes = [
            where(inside, change, 0) if inside else change
            for axis in axes
            for change in _changes(graph, axis, lattice.spacings[lattice.axes.index(axis)])
        ]
        largest = np.zeros(len(changes))
        for _, values in sample(changes, system, lattice, solver.block) if changes else ():
            largest = np.maximum(largest, [np.nan_to_num(np.abs(value), posinf=0).max() for value in values])
        found[key] = solver.communicator.allreduce(largest, op=np.maximum)
    return found


def rough_input(coarse: dict[str, np.ndarray], fine: dict[str, np.ndarray]) -> str | None:
    for key in coarse:
        if np.any(fine[key] > 0.8 * coarse[key]):
            return f"{key} is rough: it jumps inside cells, so each lattice moves the edge. Smooth it with tanh"
    return None
