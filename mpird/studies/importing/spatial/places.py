"""Where a spatial model's compartments and species are."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.model import Model, Quantity
from mpird.studies.importing.spatial.elements import by_id, choice, flag, label, listed, number
from mpird.studies.importing.spatial.geometry import REST, Geometry
from mpird.studies.importing.terms import Term


class Place(NamedTuple):
    kind: str
    """Its domain type."""
    share: float
    """How much of that it takes up."""


class Places:
    def __init__(self, source: Any, tree: Element, geometry: Geometry, model: Model) -> None:
        self._source, self._geometry, self._model = source, geometry, model
        self.compartments: dict[str, Place] = {}
        """Those that are mapped to the geometry."""
        self.mappings: dict[str, Element] = {}
        for name, compartment in by_id(listed(tree, "Compartments")).items():
            if (mapping := compartment.find("{*}compartmentMapping")) is not None:
                self.mappings[name] = mapping
                self.compartments[name] = Place(
                    choice(mapping, "domainType", geometry.types), number(mapping, "unitSize", 1)
                )
                if (share := self.compartments[name].share) <= 0:
                    raise InputError(f"{label(mapping)} has a unitSize of {share:g}. Make it positive.")
        self.homes = {one.getId(): one.getCompartment() for one in source.getListOfSpecies()}
        self.uniform = {
            name for name, one in by_id(listed(tree, "Species")).items() if not flag(one, "isSpatial", True)
        }
        """The species that are one number each."""
        self.kinds: dict[str, str] = {}
        """The domain type of each species that is confined to one."""
        for name, home in self.homes.items():
            if name not in self.uniform:
                self.kinds[name] = self.place_of(home, f"the species `{name}`").kind
            elif home in self.compartments and self.is_volume(home):
                self.kinds[name] = self.compartments[home].kind
        self.hints: dict[str, set[str]] = defaultdict(set)
        """For each membrane, the volumes that its reactions' species live in."""

    def is_volume(self, compartment: str) -> bool:
        return compartment not in self.compartments or self.compartments[compartment].kind in self._geometry.volumes

    def place_of(self, compartment: str, user: str) -> Place:
        if compartment not in self.compartments:
            raise InputError(
                f"{user} is in the compartment `{compartment}`, which has no <compartmentMapping>. Map it to a domain "
                "type."
            )
        place, own = self.compartments[compartment], self._source.getCompartment(compartment)
        volumes = map(self._source.getCompartment, filter(self.is_volume, self.compartments))
        most = max((one.getSpatialDimensions() for one in volumes if one.isSetSpatialDimensions()), default=0)
        if self.is_volume(compartment) and own.isSetSpatialDimensions() and own.getSpatialDimensions() < most:
            raise InputError(
                f"the compartment `{compartment}` is a membrane that is spread through the volume `{place.kind}`, "
                "which is not imported. Map it to a surface, or make it a volume."
            )
        return place

    def is_on_surface(self, species: str) -> bool:
        return self.kinds.get(species, REST) not in self._geometry.volumes

    def sides(self, membrane: str) -> tuple[str, str]:
        return self._geometry.sides_of(membrane, self.hints[membrane])

    def around(self, kind: str) -> set[str]:
        """The domain types whose species have values in one."""
        return {kind} if kind in self._geometry.volumes else {kind, *self.sides(kind)}

    def keys_for(self, kind: str) -> Mapping[str, Term]:
        """What confines a species to a domain type."""
        geometry = self._geometry
        if kind in geometry.volumes:
            return {} if (domain := geometry.domain(kind)) == 1 else {"domain": domain}
        edged, other = sorted(self.sides(kind), key=lambda side: (len(geometry.neighbours(side)), side == REST))
        part = {"domain": geometry.domain(other)} if len(geometry.neighbours(edged)) > 1 else {}
        return {"surface": geometry.domain(edged), **part}

    def stand_in(self, kind: str) -> str:
        """A species that stays at 0 in a volume. As one end of a membrane, it says which wall is meant."""
        if (key := f"{kind} (side)") not in self._model.quantities:
            name = self._geometry.name(kind)
            comment = f"It stays at 0, and marks {name} as the far side of a membrane."
            self._model.add(key, Quantity((f"{name}_side",), "", comment, None, 0.0, 0.0, is_constant=True))
            self._model.notes.append(f"The species {name}_side is added. {comment}")
            self.kinds[key] = kind
        return key
