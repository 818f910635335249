"""Which condition holds for each species on each face."""

from dataclasses import dataclass
from typing import Any

from mpird.config.schema import Config, Faces, Wall
from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node
from mpird.lattice.geometry import AXES
from mpird.model.scope import Scope
from mpird.model.singularities import with_roots_guarded

SIDES = ("low", "high")
SIDE_NAMES = {(axis, side): f"{axis}_{word}" for axis in AXES for side, word in enumerate(SIDES)}
Face = tuple[str, int]


@dataclass(frozen=True)
class Condition:
    kind: str
    """zero-flux, periodic, outflow, value or flux."""
    key: str
    text: str
    """As the config has it."""
    amount: Node = ZERO

    @property
    def is_plain(self) -> bool:
        """Whether its ghosts only repeat a cell."""
        return self.kind not in ("value", "flux")


SHUT = Condition("zero-flux", "lattice.boundary", "zero-flux")


def _condition(given: str | Wall, key: str, scope: Scope) -> Condition:
    if isinstance(given, str):
        return Condition(given, key, given)
    kind = kind_of(given)
    amount = getattr(given, kind)
    graph = scope.graph(amount, f"{key}.{kind}", space=True, time=True, species=kind == "flux", sums=True)
    return Condition(kind, key, f"{kind} {amount}", with_roots_guarded(graph, scope.species))


def kind_of(given: str | Wall) -> str:
    return given if isinstance(given, str) else "value" if given.value is not None else "flux"


def _named_faces(boundary: str | Faces | None, key: str, dimension: int) -> dict[Face, tuple[Any, str]]:
    """The faces that a boundary key speaks of. A side's own key beats its axis's, which beats the table's."""
    faces = {}
    for axis in AXES:
        for side, word in enumerate(SIDES):
            named = [name for name in (f"{axis}_{word}", axis) if getattr(boundary, name, None) is not None]
            if axis not in AXES[:dimension]:
                if named:
                    raise InputError(f"{key}.{named[0]}: the lattice has no {axis} axis. Remove the key.")
            elif named:
                faces[axis, side] = getattr(boundary, named[0]), f"{key}.{named[0]}"
            elif isinstance(boundary, str) or (boundary and (boundary.value, boundary.flux) != (None, None)):
                faces[axis, side] = boundary, key
    return faces


def given_faces(config: Config, species: str) -> dict[Face, tuple[str | Wall, str]]:
    """What the config says for each face, and under which key."""
    layers = [
        ("zero-flux", "lattice.boundary"),
        (config.lattice.boundary, "lattice.boundary"),
        (config.species[species].boundary, f"species.{species}.boundary"),
    ]
    return {face: given for layer in layers for face, given in _named_faces(*layer, len(config.lattice.shape)).items()}


def curved_wall(config: Config, species: str, scope: Scope) -> Condition:
    """What holds on a domain's wall. The lattice's key speaks of its domain, and a species' of all its own edge."""
    section, found = config.species[species], SHUT
    layers = (
        (config.lattice.boundary, "lattice.boundary", config.lattice.domain),
        (
            section.boundary,
            f"species.{species}.boundary",
            config.lattice.domain if section.domain is None else section.domain,
        ),
    )
    for boundary, key, domain in layers:
        named = getattr(boundary, "wall", None)
        if named is not None and domain is None:
            raise InputError(
                f"{key}.wall: there is no lattice.domain for it to bound. Add one, or put the key under a species that "
                "has a `domain`. A mask's edge always has zero flux."
            )
        is_general = isinstance(boundary, Faces) and (boundary.value, boundary.flux) != (None, None)
        if named is not None:
            found = _condition(named, f"{key}.wall", scope)
        elif domain is not None and boundary and (is_general or boundary == "zero-flux"):
            found = _condition(boundary, key, scope)
    return found


def closed(sides: dict[Face, Condition]) -> dict[Face, Condition]:
    """For a species on a surface, which the lattice's values and fluxes do not speak of."""
    return {face: one if one.kind == "periodic" else SHUT for face, one in sides.items()}


def species_boundaries(config: Config, scope: Scope) -> dict[str, dict[Face, Condition]]:
    boundaries = {
        name: {face: _condition(*given, scope) for face, given in given_faces(config, name).items()}
        for name in scope.species
    }
    for axis in AXES[: scope.dimension]:
        conditions = [faces[axis, side] for faces in boundaries.values() for side in (0, 1)]
        wrapped = [condition.key for condition in conditions if condition.kind == "periodic"]
        closed = [condition.key for condition in conditions if condition.kind != "periodic"]
        if wrapped and closed:
            raise InputError(
                f"{wrapped[0]}: periodic holds for a whole axis and all species, but {closed[0]} closes {axis}. "
                f'Set {axis} = "periodic" under lattice.boundary, and nothing else for {axis}.'
            )
    return boundaries
