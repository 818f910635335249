"""From a config to its `System`."""

import re
from collections.abc import Mapping
from dataclasses import replace

from mpird.config import schema
from mpird.errors import InputError, suggest
from mpird.expressions.graph import ZERO, Node, symbol
from mpird.expressions.parser import NAME
from mpird.model.balances import is_plain, refuse_for_balances
from mpird.model.boundaries import SHUT, Condition, Face, closed, curved_wall, species_boundaries
from mpird.model.changes import read_hold, read_stimulus
from mpird.model.compartments import both, read_domain
from mpird.model.lines import level_of
from mpird.model.maps import read_maps
from mpird.model.membranes import Membrane, read_membranes, sorted_out
from mpird.model.pools import PoolMembranes, read_pool, totals_too_wide
from mpird.model.reactions import mass_action
from mpird.model.removable import Limits
from mpird.model.scope import Scope
from mpird.model.singularities import guarded_roots, with_roots_guarded
from mpird.model.species import Species
from mpird.model.surfaces import read_surfaces, refuse_reading
from mpird.model.system import PointSource, System, switches_in_time
from mpird.model.transport import read_capacity, read_transport
from mpird.model.values import read_values

_MOST_NAMED = 10


def _source(source: schema.PointSource, key: str, scope: Scope) -> PointSource:
    position = scope.numbers(source.at, f"{key}.at")
    if len(position) != scope.dimension:
        raise InputError(f"{key}.at: needs {scope.dimension} coordinate(s), as lattice.shape has, not {len(position)}.")
    rate = scope.graph(source.rate, f"{key}.rate", time=True, species=True)
    name = scope.species_named(source.species, f"{key}.species")
    return PointSource(key, name, tuple(position[::-1]), with_roots_guarded(rate, scope.species))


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


class _Places:
    """Where each species lives, and what it makes there or passes to another place."""

    def __init__(self, config: schema.Config, scope: Scope) -> None:
        sections = {name: config.species[name] for name in scope.species}
        self.domain = read_domain(config.lattice.domain, "lattice.domain", scope)
        self.surfaces = read_surfaces(config, self.domain, scope)
        self.own_domains = {
            name: None if name in self.surfaces else read_domain(one.domain, f"species.{name}.domain", scope)
            for name, one in sections.items()
        }
        network, on_surfaces, self.notes = mass_action(
            config.reactions or [], scope, list(config.parameters), self.own_domains, self.surfaces
        )
        written = {name: _term(section, name, "reaction", scope) for name, section in sections.items()}
        for name, surface in self.surfaces.items():
            refuse_reading({f"species.{name}.reaction": [written[name]]}, self.surfaces, surface)
            on_surfaces.append(Membrane(f"species.{name}", written[name], {name: 1.0}, surface, "reaction"))
        self.to_pools = PoolMembranes(config, self.surfaces, scope)
        on_surfaces += self.to_pools.on_surfaces
        membranes = read_membranes(config, self.own_domains, self.surfaces, scope)
        self.membranes = [one for one in membranes if not one.surface]
        kinetics, bindings = sorted_out(
            [*on_surfaces, *(one for one in membranes if one.surface)], self.surfaces, scope
        )
        self.bindings = [replace(one, flux=with_roots_guarded(one.flux, scope.species)) for one in bindings]
        self.productions = {name: written[name] + network[name] for name in sections} | kinetics
        self.pool_gains = {name: network[name] for name in scope.pools}


def _term(section: schema.SpeciesSection, name: str, word: str, scope: Scope) -> Node:
    given, key = getattr(section, word) or 0.0, f"species.{name}.{word}"
    return scope.graph(given, key, space=True, time=True, species=True, sums=word == "reaction")


def _species(
    config: schema.Config,
    name: str,
    places: _Places,
    sides: dict[Face, Condition],
    capacities: Mapping[str, Node],
    scope: Scope,
) -> Species:
    section, key, surface = config.species[name], f"species.{name}", places.surfaces.get(name)
    noise = _term(section, name, "noise", scope)
    initial = scope.graph(section.initial, f"{key}.initial", space=True, time=True, random=True)
    transport = read_transport(section, name, scope, capacities)
    if noise is not ZERO and scope.is_constant(noise) and scope.value(noise, f"{key}.noise") == 0:
        noise = ZERO
    written = (Limits(scope, config.scheme.precision == "single").guarded(places.productions[name]), noise)
    roots = tuple(root for graph in written for root in guarded_roots(graph, scope.species))
    reaction, noise = (with_roots_guarded(graph, scope.species) for graph in written)
    if surface:
        # In 1D a surface is a point, with nowhere to diffuse to.
        transport = transport if scope.dimension > 1 else replace(transport, diffusion=0.0)
        return Species(name, transport, reaction, initial, noise, closed(sides), roots, None, None, SHUT, surface)
    own_domain, wall = places.own_domains[name], curved_wall(config, name, scope)
    domain = both(places.domain, own_domain)
    species = Species(name, transport, reaction, initial, noise, sides, roots, own_domain, domain, wall)
    own = [one for one in (*sides.values(), wall) if not one.is_plain and one.key.startswith("species")]
    if own and not species.moves:
        raise InputError(
            f"{own[0].key}: {name} does not diffuse, so a wall cannot reach it. Give it a `diffusion`, "
            "or use [[holds]]."
        )
    return places.to_pools.walled(species)


def _refuse_across_surfaces(system: System) -> None:
    """Only walls and bindings may join a species to one on a surface that is not its own."""
    for one in system.species if system.surfaces else ():
        graphs = {"reaction": [one.production], "noise": [one.noise], **one.transport.graphs}
        graphs |= {
            f"cross_diffusion.{name}": [symbol(name), *graphs[f"cross_diffusion.{name}"]]
            for name in one.transport.cross
        }
        keyed = {f"species.{one.name}.{word}": own for word, own in graphs.items()}
        changes = (change for change in (*system.holds, *system.stimuli) if change.species == one.name)
        keyed |= {change.key: [change.amount, change.when or ZERO] for change in changes}
        keyed |= {source.key: [source.rate] for source in system.sources if source.species == one.name}
        refuse_reading(keyed, system.surfaces, one.surface)
    for source in (source for source in system.sources if source.species in system.surfaces):
        raise InputError(
            f"{source.key}.species: {source.species} lives on a surface, which a point source cannot feed. Add a "
            "narrow Gaussian to its reaction."
        )


def _notes(config: schema.Config, system: System) -> list[str]:
    timed = {f"species.{one.name}.reaction": one.production for one in system.species}
    timed |= {f"{source.key}.rate": source.rate for source in system.sources}
    timed |= {side.key: side.amount for one in system.species for side in one.boundary.values()}
    notes = [
        f"{key} switches in time. A switch is seen once a step, so it can be off by up to Δt; stimuli are exact."
        for key, graph in timed.items()
        if switches_in_time(*system.scope.without_lines([graph])) and config.scheme.method not in ("adaptive", "steady")
    ]
    if system.triggered and config.scheme.method != "adaptive":
        notes.append("A stimulus with `when` acts at the end of a step, so it can be Δt late; adaptive is on time.")
    return notes


def build_system(config: schema.Config) -> System:
    scope = Scope(config)
    if not scope.species:
        raise InputError(
            f"species.{scope.pools[0]}.well_mixed: leaves no species on the lattice. For kinetics alone, remove it, "
            "and use lattice.shape = [1]."
        )
    for name in scope.pools:
        scope.constants[level_of(name)] = read_pool(config.species[name], name, ZERO, scope).initial
    places, boundaries = _Places(config, scope), species_boundaries(config, scope)
    capacities = {name: read_capacity(config.species[name], name, scope) for name in scope.species}
    species = [_species(config, name, places, boundaries[name], capacities, scope) for name in scope.species]
    crossings = [*places.membranes, *places.bindings]
    for number in [number for number, one in enumerate(species) if is_plain(one, species, crossings, scope)]:
        name = species[number].name
        transport = read_transport(config.species[name], name, scope, capacities, is_plain=True)
        species[number] = replace(species[number], transport=transport)
    gains = places.to_pools.gains(species, crossings)
    pools = (
        read_pool(config.species[name], name, places.pool_gains[name] + gains[name], scope) for name in scope.pools
    )
    system = System(
        pools=tuple(pools),
        species=tuple(species),
        scope=scope,
        seed=config.seed,
        mask=None if config.lattice.mask is None else scope.region(config.lattice.mask, "lattice.mask"),
        domain=places.domain,
        membranes=tuple(places.membranes),
        bindings=tuple(places.bindings),
        holds=tuple(read_hold(hold, f"holds[{n}]", scope) for n, hold in enumerate(config.holds or [], 1)),
        stimuli=tuple(read_stimulus(one, f"stimuli[{n}]", scope) for n, one in enumerate(config.stimuli or [], 1)),
        sources=tuple(_source(one, f"sources[{n}]", scope) for n, one in enumerate(config.sources or [], 1)),
        maps=read_maps(config, scope),
        values=read_values(config, crossings, places.surfaces, scope),
        notes=(),
        warnings=(*_unused_parameters(config), *totals_too_wide(species, scope)),
    )
    refuse_for_balances(system.species, (*system.holds, *system.stimuli), system.maps)
    _refuse_across_surfaces(system)
    return replace(system, notes=(*places.notes, *_notes(config, system)))
