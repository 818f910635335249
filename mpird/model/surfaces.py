"""Species that live on a surface: where that is, and what they cannot do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpird.config.schema import Config, SpeciesSection, Tensor
from mpird.errors import InputError
from mpird.expressions.graph import Node, symbols
from mpird.lattice.geometry import AXES
from mpird.model.boundaries import SIDE_NAMES, Face, given_faces, kind_of
from mpird.model.compartments import both, read_domain
from mpird.model.scope import Scope

_NOT_ON_SURFACES = {
    "capacity": "Divide its diffusion, its reaction and its fluxes by that instead",
    "velocity": "Remove it",
    "cross_diffusion": "Remove it",
    "boundary": "Where its surface ends it has zero flux. Use [[holds]] to fix its value there",
}


@dataclass(frozen=True)
class Surface:
    """The edge of a shape, or else a side of the lattice."""

    shape: Node | None
    side: Face | None
    within: Node | None
    """Only what lies in this domain, or touches it, belongs to the surface."""


def _surface(config: Config, name: str, lattice_domain: Node | None, scope: Scope) -> Surface:
    section, key = config.species[name], f"species.{name}.surface"
    domain = both(lattice_domain, read_domain(section.domain, f"species.{name}.domain", scope))
    sides = {label: face for face, label in SIDE_NAMES.items()}
    if section.surface == "wall":
        if domain is None:
            raise InputError(f'{key}: there is no domain for "wall" to bound. Add lattice.domain, or name a side.')
        return Surface(domain, None, None)
    if isinstance(section.surface, str) and (side := sides.get(section.surface)):
        if side[0] not in AXES[: scope.dimension]:
            raise InputError(f"{key}: the lattice has no {side[0]} axis. Name another side.")
        if kind_of(given_faces(config, name)[side][0]) == "periodic":
            raise InputError(f"{key}: {side[0]} is periodic, and so has no sides. Close it, or name another side.")
        return Surface(None, side, domain)
    if isinstance(section.surface, str) and section.surface.isidentifier() and section.surface not in config.parameters:
        raise InputError(
            f'{key}: {section.surface!r} is no surface. Write "wall", a side such as "x_low", or a shape such as '
            '"hypot(x, y) < 1".'
        )
    shape = read_domain(section.surface, key, scope)
    return Surface(shape, None, None if shape is domain else domain)


def _refuse_transport(section: SpeciesSection, name: str, scope: Scope) -> None:
    for word, mend in _NOT_ON_SURFACES.items():
        if getattr(section, word) is not None:
            raise InputError(f"species.{name}.{word}: cannot be combined with `surface`. {mend}.")
    key = f"species.{name}.diffusion"
    if isinstance(section.diffusion, Tensor):
        raise InputError(f"{key}: on a surface, D is the same in all directions. Give one value.")
    # Reading it with none of these allowed names the one that it uses.
    scope.graph(section.diffusion, key, space=True, random=True)


def read_surfaces(config: Config, lattice_domain: Node | None, scope: Scope) -> dict[str, Surface]:
    """By the species that live on one."""
    names = [name for name in scope.species if config.species[name].surface is not None]
    for name in names:
        _refuse_transport(config.species[name], name, scope)
    return {name: _surface(config, name, lattice_domain, scope) for name in names}


def common_surface(names: Sequence[str], surfaces: Mapping[str, Surface], key: str) -> Surface | None:
    """That of those among some species which live on one."""
    found = {surfaces[name]: name for name in names if name in surfaces}
    if len(found) > 1:
        one, other, *_ = found.values()
        raise InputError(
            f"{key}: {one} and {other} live on different surfaces. Give both the same `surface` and `domain`, or join "
            "them by a species in the volume."
        )
    return next(iter(found), None)


def refuse_reading(graphs: Mapping[str, Sequence[Node]], surfaces: Mapping[str, Surface], own: Surface | None) -> None:
    """Some graphs by key, of a species that lives on its `own` surface, or else in a volume."""
    for key, each in graphs.items():
        for name in sorted(name for name in symbols(*each) & surfaces.keys() if surfaces[name] != own):
            if own:
                raise InputError(f"{key}: {name} lives on another surface. Give both the same `surface` and `domain`.")
            raise InputError(
                f"{key}: {name} lives on a surface, and has no value in the volume. Write what crosses there under "
                "[[membranes]] or [[reactions]]."
            )
