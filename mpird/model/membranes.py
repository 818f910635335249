"""What passes between species that live in different places: across a membrane, or between a volume and a surface."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node, substitute, symbols
from mpird.model.scope import Scope
from mpird.model.singularities import with_roots_guarded
from mpird.model.surfaces import Surface, common_surface


@dataclass(frozen=True, eq=False)
class Membrane:
    key: str
    flux: Node
    """An amount per area and time."""
    signs: Mapping[str, float]
    """How much of it each species gains."""
    surface: Surface | None = None
    """With one, it is a *binding*, and acts on that surface. Without, it lies between its two species' domains."""
    word: str = "flux"

    @property
    def flux_key(self) -> str:
        return f"{self.key}.{self.word}"

    @property
    def giver(self) -> str:
        return next(iter(self.signs))

    @property
    def taker(self) -> str:
        return next(reversed(list(self.signs)))


def read_membranes(
    config: Config, own_domains: Mapping[str, Node | None], surfaces: Mapping[str, Surface], scope: Scope
) -> list[Membrane]:
    membranes = []
    for number, section in enumerate(config.membranes or [], 1):
        key = f"membranes[{number}]"
        if not {getattr(section, "from"), section.to}.isdisjoint(scope.pools):
            continue
        giver, taker = (scope.species_named(getattr(section, word), f"{key}.{word}") for word in ("from", "to"))
        flux = scope.graph(section.flux, f"{key}.flux", space=True, time=True, species=True, sums=True)
        surface = common_surface([giver, taker], surfaces, key)
        common_surface([giver, taker, *sorted(symbols(flux))], surfaces, f"{key}.flux")
        if giver == taker or (not surface and own_domains[giver] is own_domains[taker]):
            raise InputError(
                f"{key}: {giver} and {taker} live in the same place, so no wall lies between them. Give each a "
                "`domain`."
            )
        membranes.append(Membrane(key, with_roots_guarded(flux, scope.species), {giver: -1.0, taker: 1.0}, surface))
    return membranes


def _parted(one: Membrane, in_volumes: set[str]) -> tuple[Node, Membrane | None]:
    """A volume's species counts as 0 where it does not reach the surface. So a flux f(u, s) that changes only species
    on the surface is f(0, s) everywhere, plus f(u, s) − f(0, s) on the wall of u."""
    if in_volumes & one.signs.keys():
        return ZERO, one
    if not (used := symbols(one.flux) & in_volumes):
        return one.flux, None
    (alone,) = substitute([one.flux], dict.fromkeys(used, ZERO))
    return alone, replace(one, flux=one.flux - alone)


def sorted_out(
    on_surfaces: Sequence[Membrane], surfaces: Mapping[str, Surface], scope: Scope
) -> tuple[dict[str, Node], list[Membrane]]:
    """All that happens on surfaces, as each species' own kinetics there, and the bindings that walls must solve."""
    kinetics, bindings = dict.fromkeys(surfaces, ZERO), []
    for one in on_surfaces:
        alone, binding = _parted(one, set(scope.species) - surfaces.keys())
        bindings += [binding] if binding and binding.signs else []
        for name, sign in one.signs.items() if alone is not ZERO else ():
            kinetics[name] = kinetics[name] + sign * alone if sign > 0 else kinetics[name] - -sign * alone
    return kinetics, bindings
