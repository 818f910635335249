"""How fast transport can empty a cell, where that is not known from a constant D: as graphs, and at the start."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpird.errors import InputError
from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, larger, substitute, symbol, total, where
from mpird.lattice.geometry import Lattice
from mpird.model.compartments import both
from mpird.model.species import Species
from mpird.model.switches import Timeline
from mpird.model.system import System
from mpird.model.transport import Cross
from mpird.space.induced import diffusive_entry, eliminated, entry, induced_rates

# A step is chosen for this share of what would just be stable.
SAFE_SHARE = 0.8
# The same for the pull of a balance, which is not measured again during the run.
FEEDBACK_SHARE = 0.3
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


def _over_capacity(graph: Node, species: Species) -> Node:
    capacity = species.transport.capacity
    return graph if capacity is ONE else where(capacity > 0, graph / capacity, 0)


def _cross_product(one: Cross, other: Cross) -> Node:
    """D_uv D_vu, along the axis where that is largest in size."""
    products = dict.fromkeys(one.matrix[axis][axis] * other.matrix[axis][axis] for axis in range(len(one.matrix)))
    return functools.reduce(lambda a, b: where(Node("abs", a) > Node("abs", b), a, b), products)


def couplings(system: System) -> Iterator[Coupling]:
    for one, other in itertools.combinations(system.stepped, 2):
        if other.name in one.transport.cross and one.name in other.transport.cross:
            a, b = (_over_capacity(_own_diffusion(own, system.scope.dimension), own) for own in (one, other))
            product = _cross_product(one.transport.cross[other.name], other.transport.cross[one.name])
            product = _over_capacity(_over_capacity(product, one), other)
            yield Coupling((one.name, other.name), 0.5 * (a + b), 0.25 * (a - b) * (a - b) + product)


def links_weight(system: System, lattice: Lattice) -> float:
    """The most that a cell's links weigh, over its mass, in 1/Δx². A sliver has little more mass than they need."""
    plain = 2 * sum(own * own for own in lattice.fineness) + (lattice.symmetry == "spherical")
    return {1: 6.0, 2: 7.2, 3: 9.0}[lattice.dimension] if system.domain_keys else plain


def _crowding(system: System, lattice: Lattice) -> float:
    """How much more that is than for a whole cell."""
    return links_weight(system, lattice) / (2 * sum(own * own for own in lattice.fineness))


def finest_ripple(system: System, lattice: Lattice) -> list[float]:
    """Its squared wavenumber along each axis, as the links see it."""
    return [4 * _crowding(system, lattice) / own**2 for own in lattice.spacings]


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
    axes, rates = range(lattice.dimension), []
    for species in system.stepped:
        transport = species.transport
        rate = _over_capacity(total(2 / lattice.spacings[axis] ** 2 * transport.along(axis) for axis in axes), species)
        for coupling in (one for one in couplings(system) if species.name in one.names):
            rate = rate + 2 * sum(own**-2 for own in lattice.spacings) * coupling.excess
        speeds = derivatives([part * symbol(species.name) for part in transport.velocity], species.name)
        flow = total(2 / own * Node("abs", speed) for own, speed in zip(lattice.spacings, speeds, strict=False))
        rates.append(rate + _over_capacity(flow, species))
    induced = _induced(system, system.balances.all_local, finest_ripple(system, lattice))
    return _crowding(system, lattice) * functools.reduce(larger, rates or [ZERO]) + 0.5 * induced


def _induced(system: System, balanced: Sequence[str], squares: Sequence[float], sign: int = 1) -> Node:
    """The sum bounds the fastest rate, if several species share a balance."""
    return total(
        _over_capacity(rate, system.named(name))
        for name, rate in induced_rates(system, balanced, squares, sign).items()
    )


def separation_rate(system: System, lattice: Lattice) -> Node:
    """How fast local balances make ripples grow, as where phases separate. A step must follow that, to be accurate."""
    shares = (1, 1 / 2, 1 / 8, 1 / 64) if system.balances.local else ()
    ripples = ([share * square for square in finest_ripple(system, lattice)] for share in shares)
    return functools.reduce(larger, (_induced(system, system.balances.all_local, one, -1) for one in ripples), ZERO)


def feedback_rate(system: System, lattice: Lattice) -> Node:
    """How fast the balances that need a solve pull on what drives them. A step must be below 1 over this."""
    balances = system.balances
    if not balances.coupled:
        return ZERO
    finest = finest_ripple(system, lattice)
    longest = [(math.pi / (own * count)) ** 2 for own, count in zip(lattice.spacings, lattice.shape, strict=True)]
    return larger(*(_induced(system, balances.coupled, squares) for squares in (finest, longest)))


def at_start(system: System) -> dict[str, Node]:
    return {species.name: substitute([species.initial], {"t": ZERO})[0] for species in system.species}


def _scenes(system: System, lattice: Lattice) -> list[list[dict[str, Node]]]:
    """States to expect: the first, and that with each imposed value. Failing those, where the first is heading."""
    start = at_start(system)
    imposed = [
        (one.species, substitute([one.value], start)[0]) for one in system.changes[: len(system.holds) + _MOST_SCENES]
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


def _least_rates(system: System, lattice: Lattice, squares: Sequence[float]) -> np.ndarray:
    """At a sample of the cells, the least rate at which a ripple decays. Only the balances' kinetics count."""
    graphs = []
    for species, other in itertools.product(system.species, repeat=2):
        graph = (entry if species.is_balanced else diffusive_entry)(species, other.name, squares)
        inside = both(system.inside_of(species.name), system.inside_of(other.name))
        graph = graph if species.is_balanced else _over_capacity(graph, species)
        graphs.append(graph if inside is None else where(inside, graph, 0))
    values = Timeline(substitute(graphs, at_start(system)), system, lattice, 256).values(np.zeros(1))[:, 0]
    matrices = np.nan_to_num(values, posinf=0, neginf=0).T.reshape(-1, len(system.names), len(system.names))
    is_balanced = np.array([species.is_balanced for species in system.species])
    modes = np.linalg.eigvals(eliminated(matrices, is_balanced))
    own = np.diagonal(matrices, axis1=1, axis2=2)[:, ~is_balanced]
    return modes.real.min(axis=1) + 1e-6 * max(np.abs(modes).max(), np.abs(own).max())


def refuse_ill_posed(system: System, lattice: Lattice) -> None:
    """At the start, for any number of species: if ripples far finer than the lattice grow, and finer ones faster."""
    for along in np.eye(lattice.dimension) * (1e4 / lattice.spacing**2) if system.stepped else ():
        coarser, finer = (_least_rates(system, lattice, (factor * along).tolist()) for factor in (1, 4))
        if np.any((coarser < 0) & (finer < 2 * coarser)):
            name = next(species.name for species in system.species if species.transport.cross)
            raise InputError(ill_posed(f"species.{name}.cross_diffusion", "from the start"))
