"""A plan in words, for `check` and for the start of a run."""

import math
from collections import defaultdict

from mpird.expressions.graph import symbols
from mpird.inputs.fit_to_lattice import described
from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.boundaries import SIDES
from mpird.model.first_order import order_notes
from mpird.model.membranes import Membrane
from mpird.parallel.grid import ProcessGrid
from mpird.running.outputs import OutputPlan
from mpird.stepping.footprint import bytes_per_rank, in_words


def _end(membrane: Membrane, sign: int) -> str:
    return " + ".join(name for name, count in membrane.signs.items() if count * sign > 0) or "0"


def _by(counts: tuple[int, ...]) -> str:
    return " × ".join(map(str, counts[::-1]))


def _walls(plan: Plan) -> str:
    """The condition on each face, for each group of species that have the same."""
    groups: dict[str, list[str]] = defaultdict(list)
    for species in (species for species in plan.system.species if species.conditions):
        faces: dict[str, list[str]] = defaultdict(list)
        for (axis, side), condition in species.boundary.items():
            faces[condition.text].append(f"{axis}_{SIDES[side]}")
        if species.domain is not None:
            faces[species.wall.text].append("the domain's wall")
        parts = [text if len(faces) == 1 else f"{text} at {', '.join(names)}" for text, names in faces.items()]
        groups["; ".join(parts)].append(species.name)
    edge = ["zero-flux at the mask's edge"] if plan.system.mask is not None and groups else []
    edge += [f"a membrane from {_end(one, -1)} to {_end(one, 1)}" for one in plan.system.membranes]
    return f"\n{'':13}".join([*(f"{', '.join(names)}: {text}" for text, names in groups.items()), *edge]) or "none act"


def _surface_words(name: str, plan: Plan) -> str:
    section = plan.config.species[name]
    given, domain = section.surface, "its own domain" if section.domain is not None else "the domain"
    if given == "wall":
        return f"on the wall of {domain}"
    surface = plan.system.surfaces[name]
    edge = f"the edge of {given}" if isinstance(given, str) else "the edge of a file's shape"
    return f"on {f'the side {given}' if surface.side else edge}" + f", within {domain}" * (surface.within is not None)


def _surfaces(plan: Plan) -> dict[str, str]:
    """Where each species lives, and what binds there, if any is on a surface."""
    system, groups = plan.system, defaultdict(list)
    for one in system.species if system.surfaces else ():
        volume = "in its own domain" if one.own_domain else "in the domain" if one.domain else "in the whole lattice"
        groups[_surface_words(one.name, plan) if one.surface else volume].append(one.name)
    bindings = []
    for binding in system.bindings:
        givers, takers = ([name for name, sign in binding.signs.items() if sign * way > 0] for way in (-1, 1))
        read = [name for name in system.names if name in symbols(binding.flux) and name not in binding.signs]
        parts = (("from", givers), ("to", takers), ("as set by", read))
        bindings.append(f"{binding.key}: " + " ".join(f"{word} {' and '.join(own)}" for word, own in parts if own))
    rows = {"species": [f"{', '.join(names)}: {text}" for text, names in groups.items()], "bindings": bindings}
    return {title: f"\n{'':13}".join(lines) for title, lines in rows.items() if lines}


def file_lines(plan: Plan) -> list[str]:
    """What was made of each file. This reads them whole."""
    scope = plan.system.scope
    return [f"{key}: {described(raster, plan.lattice)}" for key, raster in scope.rasters.items()] + [
        f"{key}: a function of time, {len(curve.times)} rows from t = {curve.times[0]:.6g} to {curve.times[-1]:.6g}; "
        f"values from {curve.values.min():.6g} to {curve.values.max():.6g}"
        for key, curve in scope.curves.items()
    ]


def describe(method: Method, grid: ProcessGrid, outputs: OutputPlan) -> str:
    plan = method.plan
    lattice = plan.lattice
    frame = math.prod(outputs.selection.shape) * len(outputs.selection.species) * plan.stored_dtype.itemsize
    checkpoint = lattice.whole.cells * len(plan.system.names) * plan.dtype.itemsize
    # A new checkpoint is whole before the oldest goes.
    disk = frame * outputs.frame_count + checkpoint * (plan.config.checkpoint.keep + 1)
    rows = {
        "lattice": f"{_by(lattice.shape)} cells of {', '.join(plan.system.names)}"
        + f", {lattice.symmetry}" * bool(lattice.symmetry),
        **({"pools": ", ".join(plan.system.scope.pools)} if plan.system.pools else {}),
        "Δx (dx)": " × ".join(f"{own:.9g}" for own in lattice.unequal[::-1] or [lattice.spacing]),
        **method.described(),
        "walls": _walls(plan),
        **_surfaces(plan),
        "order": f"{plan.order} in Δx: {plan.order_advice}",
        "halo": f"{method.space.halo} cell(s)",
        "process grid": f"{_by(grid.counts)}, in blocks of up to {_by(grid.largest_shape)}",
        "memory": f"{in_words(bytes_per_rank(method, grid))} per rank, besides Python's own",
        "disk": (
            f"{in_words(disk)}: {outputs.frame_count} frames of {in_words(frame)}, checkpoints of "
            f"{in_words(checkpoint)}"
        ),
    }
    lines = [f"{name:13}{text}" for name, text in rows.items()]
    notes = (*plan.system.notes, *order_notes(plan.system), *outputs.notes)
    return "\n".join([*lines, *(f"{'note':13}{note}" for note in notes)])
