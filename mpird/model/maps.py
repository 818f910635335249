"""Maps: for each cell, the time at which a species passes a level."""

import re
from dataclasses import dataclass
from typing import Any

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.parser import NAME
from mpird.lattice.geometry import AXES
from mpird.model.scope import Scope


@dataclass(frozen=True)
class Map:
    name: str
    species: str
    level: float
    rises: bool
    keeps_last: bool

    def is_crossed(self, before: Any, after: Any, level: Any) -> Any:
        """For arrays and graphs alike. A value that lands on the level has crossed it."""
        if self.rises:
            return (before < level) * (1 - (after < level))
        return (before > level) * (1 - (after > level))


def read_maps(config: Config, scope: Scope) -> tuple[Map, ...]:
    maps = []
    for name, section in (config.maps or {}).items():
        key, rises = f"maps.{name}", section.rises_through is not None
        if not re.fullmatch(NAME, name) or name in (*scope.species, *AXES, "time"):
            raise InputError(
                f"{key}: a map needs a name of letters, digits and _, and not that of a species, an axis or time."
            )
        word = "rises_through" if rises else "falls_through"
        level = scope.number(getattr(section, word), f"{key}.{word}")
        maps.append(Map(name, scope.species_named(section.species, f"{key}.species"), level, rises, section.last))
    return tuple(maps)
