"""How fast transport can empty a cell, where that is not known from a constant D: as graphs, and at the start."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpird.errors import InputError
from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ZERO, Node, larger, substitute, symbol, total, where
from mpird.lattice.geometry import Lattice
from mpird.model.switches import Timeline
from mpird.model.system import Species, System

# A step is chosen for this share of what would just be stable.
SAFE_SHARE = 0.8
# It must suit the forcing of so many steps ahead. Then it does not depend on time.end, which may be raised later.
_STEPS_AHEAD = 1000
_TIMES = np.concatenate([[0], 2.0 ** np.arange(-100, 100, 0.37)])
_MOST_SCENES = 12


class Coupling(NamedTuple):
    """Of two species that each diffuse along the other's slope. Their matrix has the eigenvalues mean ± √spread."""

    names: tuple[str, str]
    mean: Node
    spread: Node

    @property
    def least(self) -> Node:
        return self.mean - Node("sqrt", larger(self.spread, 0))

    @property
    def excess(self) -> Node:
        """What a step must allow for, beyond each one's own D. Modes that turn need far shorter steps."""
        return where(self.spread < 0, -self.spread / larger(self.mean, 0), Node("sqrt", larger(self.spread, 0)))


def _own_diffusion(species: Species, dimension: int) -> Node:
    return functools.reduce(larger, dict.fromkeys(species.transport.along(axis) for axis in range(dimension)))


def couplings(system: System) -> Iterator[Coupling]:
    for one, other in itertools.combinations(system.species, 2):
        if other.name in one.transport.cross and one.name in other.transport.cross:
            a, b = (_own_diffusion(species, system.scope.dimension) for species in (one, other))
            product = one.transport.cross[other.name] * other.transport.cross[one.name]
            yield Coupling((one.name, other.name), 0.5 * (a + b), 0.25 * (a - b) * (a - b) + product)


def links_weight(system: System, lattice: Lattice) -> float:
    """The most that a cell's links weigh, over its mass, in 1/Δx². A sliver has little more mass than they need."""
    plain = 2 * sum(own * own for own in lattice.fineness) + (lattice.symmetry == "spherical")
    return {1: 6.0, 2: 7.2, 3: 9.0}[lattice.dimension] if system.domain_keys else plain


def least_diffusions(system: System) -> Iterator[tuple[str, Node]]:
    """What must not be negative, by key."""
    for species in (species for species in system.species if species.transport.is_changing):
        for axis in range(system.scope.dimension if species.transport.tensor else 1):
            yield f"species.{species.name}.diffusion", species.transport.along(axis)
    for coupling in couplings(system):
        yield f"species.{coupling.names[0]}.cross_diffusion", coupling.least


def ill_posed(key: str, when: str) -> str:
    what = "D is negative" if key.endswith(".diffusion") else "the matrix of D and D_uv has a negative eigenvalue"
    return (
        f"{key}: the problem is ill-posed {when}: {what}, so the finest ripples would grow fastest, and no lattice "
        "has an answer. Check the signs, raise the species' own diffusion, or guard it with max(0, …)."
    )


def emptying_rate(system: System, lattice: Lattice) -> Node:
    """From the values at one point, so without what the slopes of other species add."""
    axes, crowding = (
        range(lattice.dimension),
        links_weight(system, lattice) / (2 * sum(f * f for f in lattice.fineness)),
    )
    rates = []
    for species in system.species:
        transport = species.transport
        rate = total(2 / lattice.spacings[axis] ** 2 * transport.along(axis) for axis in axes)
        for coupling in (one for one in couplings(system) if species.name in one.names):
            rate = rate + 2 * sum(own**-2 for own in lattice.spacings) * coupling.excess
        speeds = derivatives([part * symbol(species.name) for part in transport.velocity], species.name)
        rates.append(
            rate + total(2 / own * Node("abs", speed) for own, speed in zip(lattice.spacings, speeds, strict=False))
        )
    return crowding * functools.reduce(larger, rates)


def at_start(system: System) -> dict[str, Node]:
    return {species.name: substitute([species.initial], {"t": ZERO})[0] for species in system.species}


def _scenes(system: System, lattice: Lattice) -> list[list[dict[str, Node]]]:
    """States to expect: the first, and that with each imposed value. Failing those, where the first is heading."""
    start = at_start(system)
    imposed = [
        (one.species, substitute([one.value], start)[0]) for one in (*system.holds, *system.stimuli[:_MOST_SCENES])
    ]
    heading = {}
    for species in system.species:
        conditions = dict.fromkeys((*species.boundary.values(), species.wall))
        imposed += [(species.name, one.amount) for one in conditions if one.kind == "value"]
        feed = species.reaction + total(one.amount / lattice.spacing for one in conditions if one.kind == "flux")
        heading[species.name] = start[species.name] + symbol("t") * substitute([feed], start)[0]
    return [[start, *(start | {name: value} for name, value in imposed[:_MOST_SCENES])], [heading]]


def expected_rate(rate: Node, system: System, lattice: Lattice) -> float:
    """The most that a graph reaches in the steps ahead, if a step is 1 over that. From a sample of the cells."""
    for scenes in _scenes(system, lattice):
        graphs = system.only_inside([substitute([rate], scene)[0] for scene in scenes])
        values = np.nan_to_num(Timeline(graphs, system, lattice, 64).values(_TIMES), nan=0, posinf=0)
        so_far = np.maximum.accumulate(values.max(axis=(0, 2)))
        if np.any(is_enough := so_far * _TIMES >= _STEPS_AHEAD):
            return float(so_far[np.argmax(is_enough)])
    return 0.0


def refuse_ill_posed(system: System, lattice: Lattice) -> None:
    """At the start, for any number of species, on a sample of the cells."""
    if not any(species.transport.cross for species in system.species):
        return
    entries = [
        _own_diffusion(species, lattice.dimension) if name == species.name else species.transport.cross.get(name, ZERO)
        for species in system.species
        for name in system.names
    ]
    graphs = system.only_inside(substitute(entries, at_start(system)))
    values = np.nan_to_num(Timeline(graphs, system, lattice, 256).values(np.zeros(1))[:, 0], posinf=0, neginf=0)
    count = math.isqrt(len(entries))
    modes = np.linalg.eigvals(values.T.reshape(-1, count, count))
    if modes.real.min() < -1e-6 * np.abs(modes).max():
        name = next(species.name for species in system.species if species.transport.cross)
        raise InputError(ill_posed(f"species.{name}.cross_diffusion", "from the start"))
