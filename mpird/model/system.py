"""The whole experiment as graphs: each species' transport and reactions, with its domain and its events."""

import functools
from dataclasses import dataclass

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import JUMPS, ZERO, Node, symbols, walk, where
from mpird.expressions.parser import CALLS_PER_KEY, stream_of
from mpird.model.balances import Balances, sorted_balances
from mpird.model.boundaries import Condition
from mpird.model.changes import Change
from mpird.model.compartments import both
from mpird.model.maps import Map
from mpird.model.membranes import Membrane
from mpird.model.pools import Pool
from mpird.model.schedule import Agenda, just_after
from mpird.model.scope import Scope
from mpird.model.species import Species
from mpird.model.surfaces import Surface


@dataclass(frozen=True)
class PointSource:
    key: str
    species: str
    position: tuple[float, ...]
    """In array order."""
    rate: Node
    density: Node = ZERO
    """Its share of each cell, per volume. It is known, and added to the reaction, once the lattice is."""


@dataclass(frozen=True)
class System:
    species: tuple[Species, ...]
    scope: Scope
    seed: int
    mask: Node | None
    domain: Node | None
    membranes: tuple[Membrane, ...]
    """Between two volumes."""
    bindings: tuple[Membrane, ...]
    """On surfaces, with species of volumes."""
    holds: tuple[Change, ...]
    stimuli: tuple[Change, ...]
    sources: tuple[PointSource, ...]
    maps: tuple[Map, ...]
    values: dict[str, Node]
    """The pools, and those of `series.values`."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    pools: tuple[Pool, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.scope.species

    def named(self, name: str) -> Species:
        return self.species[self.names.index(name)]

    @functools.cached_property
    def felt(self) -> list[str]:
        """The pools and the sums that act on the lattice, or stand within a sum."""
        own = {f"species.{pool.name}.reaction" for pool in self.pools}
        graphs = [graph for key, graphs in self.ongoing.items() if key not in own for graph in graphs]
        graphs += [graph for one in self.species for graph in (one.noise, *(side.amount for side in one.conditions))]
        graphs += [graph for one in self.triggered for graph in (one.amount, one.region)]
        used = set(walk([*graphs, *self.scope.sums.values()]))
        return [name for line, name in self.scope.lines.items() if line in used]

    @functools.cached_property
    def feeding(self) -> list[str]:
        """The sums that stand in the rates of pools."""
        used = symbols(*self.scope.without_lines([pool.rate for pool in self.pools]))
        return [name for name in self.scope.sums if name in used]

    @property
    def domain_keys(self) -> list[str]:
        own = [f"species.{species.name}.domain" for species in self.species if species.own_domain is not None]
        own += [f"species.{species.name}.surface" for species in self.species if species.surface]
        return ["lattice.domain"] * (self.domain is not None) + own

    @functools.cached_property
    def surfaces(self) -> dict[str, Surface]:
        """By the species that live on one."""
        return {species.name: species.surface for species in self.species if species.surface}

    @property
    def crossings(self) -> tuple[Membrane, ...]:
        return (*self.membranes, *self.bindings)

    def crosses(self, name: str) -> bool:
        """Whether a membrane or a binding changes a species."""
        return any(name in one.signs for one in self.crossings)

    @functools.cached_property
    def constant_species(self) -> set[str]:
        """Those that are held everywhere and always. Nothing that crosses a wall can change them."""
        everywhere = (hold for hold in self.holds if self.scope.is_constant(hold.region))
        return {hold.species for hold in everywhere if self.scope.value(hold.region, hold.key)}

    @functools.cached_property
    def inside(self) -> Node | None:
        """1 at the points where any species lives, or None if that is everywhere."""
        own = list(dict.fromkeys(species.own_domain for species in self.species))
        some = None if None in own else functools.reduce(functools.partial(Node, "maximum"), filter(None, own))
        return both(self.mask, both(self.domain, some))

    def only_inside(self, graphs: list[Node]) -> list[Node]:
        return graphs if self.inside is None else [where(self.inside, graph, 0) for graph in graphs]

    def inside_of(self, name: str) -> Node | None:
        return both(self.mask, self.named(name).domain)

    @functools.cached_property
    def transport_keys(self) -> list[str]:
        """Those that call for more than links of fixed strength."""
        general = (species for species in self.species if species.transport.is_general)
        return [f"species.{species.name}.{word}" for species in general for word in reversed(species.transport.graphs)]

    @functools.cached_property
    def reacting_walls(self) -> list[str]:
        """The keys of the fluxes on the lattice's sides that use another species, or are not linear in their own."""
        keys = [one.flux_key for one in self.bindings if one.surface and one.surface.side]
        for species in (species for species in self.species if species.moves):
            for wall in species.boundary.values():
                (slope,) = derivatives([wall.amount], species.name)
                jumps = (node for node in walk([wall.amount]) if node.operation in JUMPS - {"where"})
                used = symbols(slope, *jumps) | (symbols(wall.amount) - {species.name})
                keys += [wall.key] * bool(used & set(self.names))
        return keys

    @property
    def has_source_walls(self) -> bool:
        """Whether fluxes on the lattice's sides go straight into the cells there, as ghosts could not carry them."""
        return bool(self.transport_keys or self.reacting_walls)

    @property
    def diffusions(self) -> set[float | Node]:
        """The different diffusion coefficients, other than 0."""
        return {species.diffusion for species in self.species if species.diffuses}

    @property
    def stepped(self) -> list[Species]:
        """Those that are not in balance."""
        return [species for species in self.species if not species.is_balanced]

    @functools.cached_property
    def balances(self) -> Balances:
        """Point sources count once they have been added to the reactions."""
        return sorted_balances(self.species, self.crossings, self.holds)

    @property
    def capacity_keys(self) -> list[str]:
        """Those of the species in balance."""
        return [f"species.{species.name}.capacity" for species in self.species if species.is_balanced]

    @property
    def drifts(self) -> bool:
        return any(species.transport.drifts for species in self.stepped)

    @property
    def reacts(self) -> bool:
        return any(species.reaction is not ZERO for species in self.species)

    @property
    def noise_keys(self) -> list[str]:
        return [f"species.{species.name}.noise" for species in self.species if species.noise is not ZERO]

    @property
    def ongoing(self) -> dict[str, list[Node]]:
        """By key, the graphs that act all the time, unlike the initial state and what stimuli set."""
        graphs = {f"{source.key}.rate": [source.rate] for source in self.sources}
        graphs |= {f"species.{species.name}.reaction": [species.production] for species in self.species}
        graphs |= {f"species.{pool.name}.reaction": [pool.rate] for pool in self.pools}
        graphs |= {wall.key: [wall.amount] for wall in self.walls}
        graphs |= {one.flux_key: [one.flux, *graphs.get(one.flux_key, ())] for one in self.crossings}
        for species in (species for species in self.species if species.transport.is_general):
            graphs |= {f"species.{species.name}.{word}": own for word, own in species.transport.graphs.items()}
        graphs |= {f"{one.key}.when": [one.when, one.region] for one in self.stimuli if one.when}
        return graphs | {hold.key: [hold.region, hold.value] for hold in self.holds}

    @property
    def changes(self) -> list[Change]:
        """The holds and the stimuli that act on the lattice."""
        return [one for one in (*self.holds, *self.stimuli) if one.species in self.names]

    @functools.cached_property
    def triggered(self) -> list[Change]:
        """The stimuli that have `when`."""
        return [one for one in self.stimuli if one.when is not None]

    @functools.cached_property
    def triggered_draws(self) -> list[Node]:
        """The random numbers that those stimuli draw anew each time."""
        nodes = walk(graph for one in self.triggered for graph in (one.region, one.amount))
        return [node for node in nodes if node.operation == "random" and node.detail in self.fresh_streams]

    @property
    def draws_at_each_step(self) -> bool:
        """Whether another Δt would get other random numbers, so that the two runs could not be compared."""
        return bool(self.noise_keys or self.triggered_draws)

    @functools.cached_property
    def _agenda(self) -> Agenda:
        return Agenda([one.times for one in self.stimuli])

    def next_stimulus(self, time: float) -> float:
        return self._agenda.after(time)

    def stimulus_within(self, start: float, stop: float) -> float | None:
        """The time of the first stimulus after `start`, if that is no later than `stop`."""
        following = self._agenda.after(start)
        return following if following <= just_after(stop) else None

    def stimuli_at(self, time: float) -> list[Change]:
        """Those that fall at a time after 0, in the config's order."""
        return [self.stimuli[number] for number in self._agenda.due(time * (1 - 1e-12), time)]

    @functools.cached_property
    def fresh_streams(self) -> set[int]:
        """The random streams written in the stimuli themselves."""
        own = {stream_of(f"{one.key}.{word}") for one in self.stimuli for word in ("set", "add", "region")}
        nodes = walk(graph for one in self.stimuli for graph in (one.region, one.value))
        return {n.detail for n in nodes if n.operation == "random" and n.detail & -CALLS_PER_KEY in own}

    @property
    def walls(self) -> list[Condition]:
        """The fixed values and fluxes in force."""
        return [condition for species in self.species for condition in species.conditions if not condition.is_plain]


def switches_in_time(graph: Node) -> bool:
    deciders = (
        node.operands[: 1 if node.operation == "where" else 2] for node in walk([graph]) if node.operation in JUMPS
    )
    return "t" in symbols(*(operand for operands in deciders for operand in operands))
