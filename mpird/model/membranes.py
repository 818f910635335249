"""What passes between species that live in different places: across a membrane, or between a volume and a surface."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node, substitute, symbols
from mpird.expressions.parser import NAME
from mpird.model.counts import read_counts
from mpird.model.scope import Scope
from mpird.model.singularities import with_roots_guarded
from mpird.model.surfaces import Surface, common_surface


@dataclass(frozen=True, eq=False)
class Membrane:
    key: str
    flux: Node
    """An amount per area and time."""
    signs: Mapping[str, float]
    """How much of it each species gains. Between two volumes, the first and the last are on different sides."""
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


def _end(text: str, key: str, scope: Scope) -> dict[str, float]:
    return {scope.species_named(name, key): count for name, count in read_counts(text, key, "2 u + v").items()}


def has_pool(section: Any, scope: Scope) -> bool:
    """Whether a pool is at either end of a membrane. `pools.py` reads those."""
    return any(name in scope.pools for word in ("from", "to") for name in re.findall(NAME, getattr(section, word)))


def _by_place(names: Sequence[str], own_domains: Mapping[str, Node | None], key: str) -> list[list[str]]:
    places: dict[Node | None, list[str]] = {}
    for name in names:
        places.setdefault(own_domains[name], []).append(name)
    if len(places) > 2:
        raise InputError(
            f"{key}: {', '.join(own[0] for own in places.values())} live in {len(places)} domains, and a membrane has "
            "two sides. Give the species of each side the same `domain`."
        )
    return list(places.values())


def read_membranes(
    config: Config, own_domains: Mapping[str, Node | None], surfaces: Mapping[str, Surface], scope: Scope
) -> list[Membrane]:
    membranes = []
    for number, section in enumerate(config.membranes or [], 1):
        key = f"membranes[{number}]"
        if has_pool(section, scope):
            continue
        lost, gained = (_end(getattr(section, word), f"{key}.{word}", scope) for word in ("from", "to"))
        flux = scope.graph(section.flux, f"{key}.flux", space=True, time=True, species=True, sums=True)
        if both := sorted(lost.keys() & gained.keys()):
            raise InputError(f"{key}: {both[0]} is at both ends, so it stays in the same place. Name it at one.")
        signs = {name: -count for name, count in lost.items()} | gained
        surface = common_surface(list(signs), surfaces, key)
        common_surface([*signs, *sorted(symbols(flux))], surfaces, f"{key}.flux")
        places = _by_place([name for name in signs if name not in surfaces], own_domains, key)
        if not surface:
            if len(places) < 2:
                raise InputError(
                    f"{key}: {' and '.join(signs) or 'its ends'} live{'s' * (len(signs) == 1)} in the same place, so "
                    "no wall lies between them. Give each end a species with its own `domain`."
                )
            signs = {name: signs[name] for names in places for name in names}
        membranes.append(Membrane(key, with_roots_guarded(flux, scope.species), signs, surface))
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
