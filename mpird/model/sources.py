"""Point sources, as terms of the reactions. Each is shared among the nearest cells, keeping its amount and place."""

import itertools
import math
from collections import defaultdict
from dataclasses import replace

from mpird.errors import InputError
from mpird.expressions.graph import ONE, Node, symbol, total
from mpird.lattice.geometry import Lattice
from mpird.model.sampling import sample_at
from mpird.model.system import PointSource, System

# A whole cell's volume over that of the cell in hand. It is 1, but for a kernel on a shape, which knows better.
PER_VOLUME = symbol("per volume")


def _density(source: PointSource, system: System, lattice: Lattice) -> Node:
    def constant(word: str, value: float) -> Node:
        """Passed at run time, so that moving the source compiles nothing."""
        system.scope.constants[f"{source.key}.{word}"] = value
        return symbol(f"{source.key}.{word}")

    share, nearest = ONE, []
    for axis, (name, position, count) in enumerate(zip(lattice.axes, source.position, lattice.shape, strict=True)):
        lattice.cell_at(axis, position, f"{source.key}.at")
        place, wraps = (
            (position - lattice.origin[axis]) / lattice.spacings[axis] - 0.5,
            lattice.periodic[axis] and count > 1,
        )
        place = place if wraps else min(max(place, 0), count - 1)
        apart = Node("abs", symbol(f"i{name}") - constant(name, place))
        if wraps:
            apart = Node("minimum", apart, Node("abs", constant(f"{name} cells", count) - apart))
        share = share * Node("maximum", 1 - apart, 0)
        nearest.append({math.floor(place) % count, math.ceil(place) % count})
    # What would fall outside a mask goes to the cells inside.
    home = system.inside_of(source.species)
    kept = share if home is None else share * home
    inside = sum(sample_at(kept, system, lattice, cell) for cell in itertools.product(*map(sorted, nearest)))
    if not inside:
        raise InputError(f"{source.key}.at: lies outside lattice.mask or the species' domain. Move it, or widen that.")
    system.scope.constants[PER_VOLUME.detail] = 1.0
    return kept * constant("scale", 1 / (inside * lattice.cell_volume))


def with_sources(system: System, lattice: Lattice) -> System:
    if not system.sources:
        return system
    sources = tuple(replace(source, density=_density(source, system, lattice)) for source in system.sources)
    # Sources with one rate then need one static field between them.
    densities: dict[str, dict[Node, list[Node]]] = {name: defaultdict(list) for name in system.names}
    for source in sources:
        densities[source.species][source.rate].append(source.density)
    species = [
        replace(one, production=one.production + PER_VOLUME * total(rate * total(own) for rate, own in terms.items()))
        for one, terms in zip(system.species, densities.values(), strict=True)
    ]
    return replace(system, species=tuple(species), sources=sources)
