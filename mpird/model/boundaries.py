"""Which condition holds for each species on each face."""

from dataclasses import dataclass

from mpird.config.schema import Config, Faces, Wall
from mpird.errors import InputError
from mpird.expressions.graph import ZERO, Node
from mpird.lattice.geometry import AXES
from mpird.model.scope import Scope

SIDES = ("low", "high")
Face = tuple[str, int]


@dataclass(frozen=True)
class Condition:
    kind: str
    """zero-flux, periodic, value or flux."""
    key: str
    amount: Node = ZERO

    @property
    def is_plain(self) -> bool:
        return self.kind in ("zero-flux", "periodic")


def _condition(given: str | Wall, key: str, scope: Scope) -> Condition:
    if isinstance(given, str):
        return Condition(given, key)
    kind = "value" if given.value is not None else "flux"
    return Condition(kind, key, scope.graph(getattr(given, kind), f"{key}.{kind}", space=True, time=True))


def _conditions(boundary: str | Faces | None, key: str, scope: Scope) -> dict[Face, Condition]:
    """The faces that a boundary key speaks of. A side's own key beats its axis's, which beats the table's."""
    conditions = {}
    for axis in AXES:
        for side, word in enumerate(SIDES):
            named = [name for name in (f"{axis}_{word}", axis) if getattr(boundary, name, None) is not None]
            if axis not in AXES[: scope.dimension]:
                if named:
                    raise InputError(f"{key}.{named[0]}: the lattice has no {axis} axis. Remove the key.")
            elif named:
                conditions[axis, side] = _condition(getattr(boundary, named[0]), f"{key}.{named[0]}", scope)
            elif isinstance(boundary, str) or (boundary and (boundary.value, boundary.flux) != (None, None)):
                conditions[axis, side] = _condition(boundary, key, scope)
    return conditions


def species_boundaries(config: Config, scope: Scope) -> dict[str, dict[Face, Condition]]:
    shared = _conditions("zero-flux", "lattice.boundary", scope)
    shared |= _conditions(config.lattice.boundary, "lattice.boundary", scope)
    boundaries = {
        name: shared | _conditions(section.boundary, f"species.{name}.boundary", scope)
        for name, section in config.species.items()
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
