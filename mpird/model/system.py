"""The whole experiment as graphs: each species' transport and reactions, with its domain and its events."""

import functools
import itertools
import re
from dataclasses import dataclass, replace

from mpird.config import schema
from mpird.errors import InputError, suggest
from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import JUMPS, ZERO, Node, symbols, walk, where
from mpird.expressions.parser import CALLS_PER_KEY, NAME, stream_of
from mpird.model.balances import Balances, is_plain, refuse_for_balances, sorted_balances
from mpird.model.boundaries import Condition, curved_wall, species_boundaries
from mpird.model.changes import Change, read_hold, read_stimulus
from mpird.model.compartments import Membrane, both, read_domain, read_membranes
from mpird.model.maps import Map, read_maps
from mpird.model.reactions import mass_action
from mpird.model.removable import Limits
from mpird.model.schedule import Agenda, just_after
from mpird.model.scope import Scope
from mpird.model.singularities import guarded_roots, with_roots_guarded
from mpird.model.species import Species
from mpird.model.transport import read_capacity, read_transport
from mpird.model.values import read_values

_MOST_NAMED = 10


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
    holds: tuple[Change, ...]
    stimuli: tuple[Change, ...]
    sources: tuple[PointSource, ...]
    maps: tuple[Map, ...]
    values: dict[str, Node]
    """Those of `series.values`."""
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.scope.species

    def named(self, name: str) -> Species:
        return self.species[self.names.index(name)]

    @property
    def domain_keys(self) -> list[str]:
        own = [f"species.{species.name}.domain" for species in self.species if species.own_domain is not None]
        return ["lattice.domain"] * (self.domain is not None) + own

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
        keys = []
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
        return sorted_balances(self.species, self.membranes, self.holds)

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
        graphs |= {wall.key: [wall.amount] for wall in self.walls}
        graphs |= {f"{membrane.key}.flux": [membrane.flux] for membrane in self.membranes}
        for species in (species for species in self.species if species.transport.is_general):
            graphs |= {f"species.{species.name}.{word}": own for word, own in species.transport.graphs.items()}
        graphs |= {f"{one.key}.when": [one.when, one.region] for one in self.stimuli if one.when}
        return graphs | {hold.key: [hold.region, hold.value] for hold in self.holds}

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


def _source(source: schema.PointSource, key: str, scope: Scope) -> PointSource:
    position = scope.numbers(source.at, f"{key}.at")
    if len(position) != scope.dimension:
        raise InputError(f"{key}.at: needs {scope.dimension} coordinate(s), as lattice.shape has, not {len(position)}.")
    rate = scope.graph(source.rate, f"{key}.rate", time=True, species=True)
    name = scope.species_named(source.species, f"{key}.species")
    return PointSource(key, name, tuple(position[::-1]), with_roots_guarded(rate, scope.species))


def switches_in_time(graph: Node) -> bool:
    deciders = (
        node.operands[: 1 if node.operation == "where" else 2] for node in walk([graph]) if node.operation in JUMPS
    )
    return "t" in symbols(*(operand for operands in deciders for operand in operands))


def _texts(value: object) -> list[str]:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [value] if isinstance(value, str) else [text for item in items for text in _texts(item)]


def _unused_parameters(config: schema.Config) -> list[str]:
    """A warning for each, as it is probably a misspelling of one that was meant to change."""
    used = set(re.findall(NAME, " ".join(_texts(config.to_dict()))))
    warnings = []
    unused = [name for name in config.parameters if name not in used]
    for name in unused[:_MOST_NAMED]:
        advice = suggest(name, used & config.parameters.keys())
        warnings.append(f"parameters.{name} is used nowhere. {advice if advice.startswith('Did') else ''}".strip())
    return warnings + [f"{len(unused) - _MOST_NAMED} more parameters are used nowhere."] * (len(unused) > _MOST_NAMED)


def build_system(config: schema.Config) -> System:
    scope = Scope(config)
    domain = read_domain(config.lattice.domain, "lattice.domain", scope)
    domains = {name: read_domain(one.domain, f"species.{name}.domain", scope) for name, one in config.species.items()}
    network, notes = mass_action(config.reactions or [], scope, list(config.parameters), domains)
    boundaries = species_boundaries(config, scope)
    capacities = {name: read_capacity(section, name, scope) for name, section in config.species.items()}
    species, limits = [], Limits(scope, config.scheme.precision == "single")
    for name, section in config.species.items():
        key = f"species.{name}"
        reaction, noise = (
            scope.graph(getattr(section, word) or 0.0, f"{key}.{word}", space=True, time=True, species=True)
            for word in ("reaction", "noise")
        )
        initial = scope.graph(section.initial, f"{key}.initial", space=True, time=True, random=True)
        transport, wall = read_transport(section, name, scope, capacities), curved_wall(config, name, scope)
        if noise is not ZERO and scope.is_constant(noise) and scope.value(noise, f"{key}.noise") == 0:
            noise = ZERO
        written = (limits.guarded(reaction + network[name]), noise)
        roots = tuple(root for graph in written for root in guarded_roots(graph, scope.species))
        reaction, noise = (with_roots_guarded(graph, scope.species) for graph in written)
        places = domains[name], both(domain, domains[name]), wall
        species.append(Species(name, transport, reaction, initial, noise, boundaries[name], roots, *places))
        own = [c for c in (*boundaries[name].values(), wall) if not c.is_plain and c.key.startswith("species")]
        if own and not species[-1].moves:
            raise InputError(
                f"{own[0].key}: {name} does not diffuse, so a wall cannot reach it. Give it a `diffusion`, "
                "or use [[holds]]."
            )
    membranes = read_membranes(config, domains, scope)
    for membrane, one in itertools.product(membranes, species):
        if one.name in (membrane.giver, membrane.taker) and not one.moves:
            raise InputError(
                f"{membrane.key}: {one.name} does not diffuse, so a wall cannot reach it. Give it a `diffusion`."
            )
    for number in [number for number, one in enumerate(species) if is_plain(one, species, membranes, scope)]:
        name = species[number].name
        transport = read_transport(config.species[name], name, scope, capacities, is_plain=True)
        species[number] = replace(species[number], transport=transport)
    timed = {f"species.{one.name}.reaction": one.production for one in species}
    sources = tuple(_source(one, f"sources[{n}]", scope) for n, one in enumerate(config.sources or [], 1))
    timed |= {f"{source.key}.rate": source.rate for source in sources}
    timed |= {condition.key: condition.amount for faces in boundaries.values() for condition in faces.values()}
    notes += [
        f"{key} switches in time. A switch is seen once a step, so it can be off by up to Δt; stimuli are exact."
        for key, graph in timed.items()
        if switches_in_time(graph) and config.scheme.method not in ("adaptive", "steady")
    ]
    if any(one.when is not None for one in config.stimuli or []) and config.scheme.method != "adaptive":
        notes.append("A stimulus with `when` acts at the end of a step, so it can be Δt late; adaptive is on time.")
    system = System(
        species=tuple(species),
        scope=scope,
        seed=config.seed,
        mask=None if config.lattice.mask is None else scope.region(config.lattice.mask, "lattice.mask"),
        domain=domain,
        membranes=membranes,
        holds=tuple(read_hold(hold, f"holds[{n}]", scope) for n, hold in enumerate(config.holds or [], 1)),
        stimuli=tuple(read_stimulus(one, f"stimuli[{n}]", scope) for n, one in enumerate(config.stimuli or [], 1)),
        sources=sources,
        maps=read_maps(config, scope),
        values=read_values(config, membranes, scope),
        notes=tuple(notes),
        warnings=tuple(_unused_parameters(config)),
    )
    refuse_for_balances(system.species, (*system.holds, *system.stimuli), system.maps)
    return system
