"""Well-mixed species, each of which is one number, and what they exchange with the lattice."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpird.config.schema import Config, SpeciesSection
from mpird.errors import InputError
from mpird.expressions.graph import ONE, ZERO, Node, symbols, total
from mpird.model.boundaries import SIDE_NAMES, Condition
from mpird.model.counts import read_counts
from mpird.model.lines import line_of
from mpird.model.membranes import Membrane, has_pool
from mpird.model.scope import RANDOM, Scope
from mpird.model.singularities import with_roots_guarded
from mpird.model.species import Species
from mpird.model.surfaces import Surface, common_surface

_OF_POOLS = ("well_mixed", "reaction", "initial", "capacity")


@dataclass(frozen=True)
class Pool:
    name: str
    rate: Node
    """f/c, of t and of the lines of pools and sums."""
    initial: float


def _refuse_cells(graph: Node, key: str, mend: str, scope: Scope) -> None:
    for variable in sorted(scope.variables(graph) - {"t"}):
        what = "a random parameter" if variable == RANDOM else variable
        raise InputError(f"{key}: must be one number, as a pool is, but {what} differs from cell to cell. {mend}.")


def read_pool(section: SpeciesSection, name: str, gained: Node, scope: Scope) -> Pool:
    """`gained` is what [[reactions]] and [[membranes]] bring it."""
    key = f"species.{name}"
    for word, field in SpeciesSection.model_fields.items():
        if word not in _OF_POOLS and getattr(section, word) != field.default:
            raise InputError(f"{key}.{word}: cannot be combined with `well_mixed`, which has no space. Remove one.")
    for word in (
        word for word in ("initial", "capacity") if not isinstance(getattr(section, word) or 0, float | int | str)
    ):
        raise InputError(f"{key}.{word}: a pool is one number, and cannot come from a file or an array. Give a number.")
    reaction = scope.graph(section.reaction, f"{key}.reaction", space=True, time=True, species=True, sums=True)
    _refuse_cells(reaction, f"{key}.reaction", "Put it within total(…) or mean(…)", scope)
    capacity = ONE if section.capacity is None else scope.graph(section.capacity, f"{key}.capacity")
    if section.capacity is not None and (value := scope.number(section.capacity, f"{key}.capacity")) <= 0:  # type: ignore[arg-type]
        raise InputError(
            f"{key}.capacity: is {value:g}, but a pool's is its volume, and must be positive. A tiny one, such as "
            "1e-9, keeps it in balance."
        )
    return Pool(name, (reaction + gained) / capacity, scope.number(section.initial, f"{key}.initial"))  # type: ignore[arg-type]


def open_walls(species: Species) -> list[str]:
    """Those that matter can cross, as `inflow` names them."""
    walls = {SIDE_NAMES[face]: one for face, one in species.boundary.items()} | {"wall": species.wall}
    return [label for label, one in walls.items() if species.conditions and one.kind not in ("zero-flux", "periodic")]


class _Wall(NamedTuple):
    """A domain's wall that leads to a pool."""

    key: str
    pool: str
    ratio: float
    """What the pool gains for each unit that enters."""
    flux: Node


class PoolMembranes:
    """The [[membranes]] that have a pool at one end. The other end is a surface, or else a domain's wall."""

    def __init__(self, config: Config, surfaces: Mapping[str, Surface], scope: Scope) -> None:
        self._scope = scope
        self.on_surfaces: list[Membrane] = []
        self._gains = dict.fromkeys(scope.pools, ZERO)
        self._walls: dict[str, _Wall] = {}
        """By the species of a volume."""
        for number, section in enumerate(config.membranes or [], 1):
            if has_pool(section, scope):
                self._read(section, f"membranes[{number}]", surfaces)

    def _read(self, section: Any, key: str, surfaces: Mapping[str, Surface]) -> None:
        scope, signs = self._scope, dict[str, float]()
        for word, sign in (("from", -1), ("to", 1)):
            for name, count in read_counts(getattr(section, word), f"{key}.{word}", "2 u + v").items():
                name = name if name in scope.pools else scope.species_named(name, f"{key}.{word}")
                if name in signs:
                    raise InputError(f"{key}: {name} is at both ends, so it stays in the same place. Name it at one.")
                signs[name] = sign * count
        pools = {name: signs.pop(name) for name in scope.pools if name in signs}
        flux = scope.graph(section.flux, f"{key}.flux", space=True, time=True, species=True, sums=True)
        if not signs:
            raise InputError(f"{key}: has only pools at its ends, and no wall lies between those. Use [[reactions]].")
        if surface := common_surface([*signs], surfaces, key):
            host = next(name for name in signs if name in surfaces)
            for pool, count in pools.items():
                self._gains[pool] += count * amount_on_surface(flux, host, [*signs], surfaces, f"{key}.flux", scope)
            self.on_surfaces.append(Membrane(key, with_roots_guarded(flux, scope.species), signs, surface))
            return
        name, pool = next(iter(signs)), next(iter(pools))
        ratio = pools[pool] / signs[name]
        wall = self._walls.get(name, _Wall(key, pool, ratio, ZERO))
        if len(signs) + len(pools) > 2 or (wall.pool, wall.ratio) != (pool, ratio):
            raise InputError(
                f"{key}: the wall of {name} can pass it to one pool only, in one ratio, and with no other partner. "
                f"Write the `flux` under species.{name}.boundary, and the reaction of {pool} with inflow()."
            )
        self._walls[name] = wall._replace(flux=wall.flux + signs[name] * flux)

    def walled(self, species: Species) -> Species:
        """A species with what its pool gives it as the law of its wall."""
        if species.name not in self._walls:
            return species
        name, (key, pool, _, flux) = species.name, self._walls[species.name]
        if species.domain is None:
            raise InputError(
                f"{key}: {name} has no domain, so no wall lies between it and {pool}. Give it one. Or put the `flux` "
                f'on a side, under species.{name}.boundary, and give {pool} the reaction "-inflow({name})".'
            )
        if not species.moves:
            raise InputError(f"{key}: {name} does not diffuse, so a wall cannot reach it. Give it a `diffusion`.")
        if not species.wall.is_plain:
            raise InputError(
                f"{key}: {species.wall.key} already gives the wall of {name} a law. Remove that, or else this membrane."
            )
        amount = with_roots_guarded(flux, self._scope.species)
        return replace(species, wall=Condition("flux", key, f"membrane to {pool}", amount))

    def gains(self, species: Sequence[Species], crossings: Sequence[Membrane]) -> dict[str, Node]:
        """By pool, as amounts per time."""
        gains = dict(self._gains)
        for one in (one for one in species if one.name in self._walls):
            key, pool, ratio, _ = self._walls[one.name]
            gains[pool] += ratio * self._entering(one, [own for own in crossings if one.name in own.signs], key)
        return gains

    def _entering(self, species: Species, crossings: Sequence[Membrane], key: str) -> Node:
        """What binds on a wall counts in its `inflow`. So then the pool gives all that comes from nowhere else."""

        def inflow(through: str | None) -> Node:
            return self._scope.summed(Node("inflow", detail=(species.name, through)), key)

        if not any(one.surface for one in crossings):
            return inflow("wall")
        sides = [label for label in open_walls(species) if label != "wall"]
        groups = list(dict.fromkeys(tuple(name for name in one.signs if name != species.name) for one in crossings))
        ends = [next((name for name in own if sum(name in one for one in groups) == 1), "") for own in groups]
        if not all(ends) or (sides and any(one.surface and one.surface.side for one in crossings)):
            raise InputError(
                f"{key}: what {species.name} gets from the pool cannot be told from what it binds. Put this flux under "
                f"species.{species.name}.boundary.wall, and write the pool's reaction with inflow()."
            )
        return inflow(None) - total(map(inflow, (*sides, *ends)))


def amount_on_surface(
    rate: Node, name: str, partners: Sequence[str], surfaces: Mapping[str, Surface], key: str, scope: Scope
) -> Node:
    """The integral of a rate per area, over the surface of a species."""
    used = [*partners, *(one for one in scope.species if one in symbols(rate))]
    for stranger in (one for one in used if one not in surfaces):
        raise InputError(
            f"{key}: joins a pool, a surface and {stranger}, which lives in a volume. Leave the pool out of it, and "
            f"give the pool a reaction with inflow({name}, {stranger})."
        )
    return scope.summed(Node("total", rate, detail=name), key)


def amount_in_volume(rate: Node, partners: Sequence[str], key: str, scope: Scope) -> Node:
    """The integral of a rate per volume, where its first partner lives. Among pools alone, it is an amount already."""
    if not partners and not scope.variables(rate) - {"t"}:
        return rate
    return scope.summed(Node("total", rate, detail=next(iter(partners), None)), key)


def totals_too_wide(species: Sequence[Species], scope: Scope) -> Iterator[str]:
    """Warnings where a pool seems to give a term to a confined species, and loses its total over a larger space."""
    for name, node in ((name, node) for name, node in scope.sums.items() if node.operation == "total"):
        used = symbols(*scope.without_lines(node.operands)) & {*scope.species, *scope.pools}
        if node.detail is not None or used.isdisjoint(scope.pools):
            continue
        places = [(one.own_domain, one.surface) for one in species if one.name in used]
        for one in species:
            is_elsewhere = (one.own_domain, one.surface) not in (*places, (None, None))
            if is_elsewhere and used <= symbols(*scope.without_lines([one.reaction])):
                yield (
                    f"{scope.sum_keys[name]} has a total(…) that does not name {one.name}, and so is not over the "
                    f"space where that lives. If it stands for what {one.name} gains, use [[reactions]] instead."
                )


def dosed(name: str, amount: Node, is_added: bool, key: str, scope: Scope) -> Node:
    """A pool's value after a stimulus."""
    _refuse_cells(amount, key, "Use t, parameters and pools. Another pool may follow a total for it", scope)
    return line_of(name) + amount if is_added else amount
