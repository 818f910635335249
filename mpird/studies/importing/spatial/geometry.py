"""Where each domain type lies, as parameters of the model, and which of them meet."""

import functools
from collections import defaultdict
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from mpird.errors import InputError
from mpird.studies.importing.document import tag_of
from mpird.studies.importing.model import Model, Quantity
from mpird.studies.importing.spatial.box import Box
from mpird.studies.importing.spatial.elements import by_id, choice, label, listed, number, optional
from mpird.studies.importing.spatial.labels import layers, touching
from mpird.studies.importing.spatial.samples import extended, nearest
from mpird.studies.importing.spatial.solids import joined, solid_condition, without
from mpird.studies.importing.spatial.values import Values
from mpird.studies.importing.terms import POSITIONS, Apply, Term

# What no domain type fills counts as one more volume.
REST = "(rest)"
_GROUP = "Geometry"
_LISTS = {"analyticGeometry": "AnalyticVolumes", "csGeometry": "CSGObjects", "sampledFieldGeometry": "SampledVolumes"}


class Geometry:
    def __init__(self, element: Element, box: Box) -> None:
        self._box = box
        self.types = by_id(listed(element, "DomainTypes"))
        self._parts = listed(box.definition, _LISTS[tag_of(box.definition)])
        if not self._parts:
            raise InputError(f"{label(box.definition)} has no volumes. Give it one for each compartment.")
        self.volumes = [REST, *dict.fromkeys(map(self._type_of, self._parts))]
        """The other domain types are membranes."""
        domains = {name: self._type_of(one) for name, one in by_id(listed(element, "Domains")).items()}
        self._adjacent: dict[str, set[str]] = defaultdict(set)
        for pair in listed(element, "AdjacentDomains"):
            one, other = (domains[choice(pair, word, domains)] for word in ("domain1", "domain2"))
            self._adjacent[one].add(other)
            self._adjacent[other].add(one)
        self._conditions: dict[str, Term] = {}
        self._picture: np.ndarray | None = None

    def _type_of(self, element: Element) -> str:
        return choice(element, "domainType", self.types)

    def describe(self, model: Model, names: dict[str, str], formula: Callable[[Element], Term]) -> None:
        """Add its parameters to a resolved model. `names` are what types are called, and `formula` reads a volume."""
        self._model, self._names, self._values = model, {REST: "rest"} | names, Values(model)
        if self._box.picture:
            self._read_picture()
            return
        ranked = sorted(self._parts, key=lambda part: -number(part, "ordinal", 0))
        above: list[Term] = []
        pieces = defaultdict(list)
        for part in ranked:
            is_solid = tag_of(part) == "csgObject"
            own = solid_condition(part, list(self._box.positions.values())) if is_solid else formula(part)
            if strangers := self._values.variables(own) - set(POSITIONS.values()):
                raise InputError(
                    f"{label(part)} depends on {min(strangers).strip('()')}, and a wall cannot move. Write it in the "
                    "coordinates and constants."
                )
            if (value := self._values.constant(own)) is not None:
                own = float(value != 0)
            else:
                own = self._added(f"shape_{optional(part, 'id') or self.name(self._type_of(part))}", own)
            pieces[self._type_of(part)].append(without(own, above))
            above.append(own)
        self._conditions = {REST: without(1.0, above)} | {kind: joined("or", own) for kind, own in pieces.items()}

    def name(self, kind: str) -> str:
        return self._names.get(kind, kind)

    def _added(self, name: str, value: Term = 0.0, samples: np.ndarray | None = None, comment: str = "") -> str:
        key = f"{name} (geometry {len(self._model.quantities)})"
        self._model.add(key, Quantity((name,), _GROUP, comment, value, samples=samples))
        return key

    def _read_picture(self) -> None:
        values, is_linear = self._box.field(self._box.picture)
        picture = self._picture = np.zeros(values.shape, int)
        ranges = [_range_of(part) for part in self._parts]
        for part, (low, high) in zip(self._parts, ranges, strict=True):
            own, place = (values == low) | ((values > low) & (values < high)), self.volumes.index(self._type_of(part))
            if not np.isin(picture[own], (0, place)).all():
                raise InputError(f"{label(part)} takes samples that another volume has. Give each its own values.")
            picture[own] = place
        for part, (_, high) in zip(self._parts, ranges, strict=True):
            if np.any((values == high) & (picture == 0)):
                self._model.notes.append(f"Samples of {high:g} are in no volume, as {label(part)} ends just below it.")
        if is_linear and all(low < high for low, high in ranges) and len(np.unique(values)) > len(self.volumes):
            self._read_levels(values, ranges)
            return
        found, shapes = layers(picture), {}
        for place, shape, _ in found[1:]:
            comment = f"1 in {', '.join(self.name(self.volumes[one]) for one in sorted(shape))}"
            samples = np.isin(picture, list(shape)).astype(np.uint8)
            shapes[place] = Apply(
                ">", self._added(f"shape_{self.name(self.volumes[place])}", 0.0, samples, comment), 0.5
            )
        self._conditions = dict.fromkeys(self.volumes, 0.0)
        for place, _, inner in found:
            self._conditions[self.volumes[place]] = without(shapes.get(place, 1.0), [shapes[one] for one in inner])

    def _read_levels(self, values: np.ndarray, ranges: list[tuple[float, float]]) -> None:
        """Graded values put a wall between the samples, more exactly than their labels could."""
        level, pieces = self._added("level", samples=values), defaultdict(list)
        for part, (low, high) in zip(self._parts, ranges, strict=True):
            limits = [Apply(">=", level, low)] * bool(low > values.min())
            limits += [Apply("<", level, high)] * bool(high <= values.max())
            pieces[self._type_of(part)].append(joined("and", limits))
        self._conditions = {kind: joined("or", own) for kind, own in pieces.items()}
        self._conditions[REST] = without(1.0, list(self._conditions.values()))

    def domain(self, kind: str) -> Term:
        """A parameter that is 1 in a volume, or 1 itself if that fills the box."""
        if isinstance(condition := self._conditions[kind], Apply):
            self._conditions[kind] = self._added(f"in_{self.name(kind)}", condition)
        elif condition == 0:
            raise InputError(
                f"the domain type `{kind}` fills no part of the geometry. Correct its volume's values or ordinal."
            )
        return self._conditions[kind]

    def labels(self, shape: tuple[int, ...]) -> np.ndarray:
        """Each cell's place in `volumes`, at any resolution."""
        if self._picture is not None:
            return nearest(self._picture, shape)
        labels, centres = np.zeros(shape, int), self._box.centres(shape)
        for place, kind in enumerate(self.volumes):
            labels[np.broadcast_to(self._values.at(self._conditions[kind], centres) != 0, shape)] = place
        return labels

    @functools.cached_property
    def _pairs(self) -> set[tuple[str, str]]:
        return {(self.volumes[one], self.volumes[other]) for one, other in touching(self.labels(self._box.shape))}

    def neighbours(self, kind: str) -> list[str]:
        """The volumes that touch one. Between cell centres, only the file's own word can tell."""
        told = (
            self._adjacent[one] for one in self._adjacent[kind] if one not in self.volumes and not self._box.picture
        )
        found = {other for one, other in self._pairs if one == kind}.union(*told)
        return [one for one in self.volumes if one in found and one != kind]

    def nearest_to(self, beyond: str, kind: str) -> Term:
        """A condition that holds where, of all the neighbours of a volume, one is the nearest."""
        labels = self.labels(self._box.shape)
        is_nearest = extended(labels, labels != self.volumes.index(kind)) == self.volumes.index(beyond)
        if not is_nearest.any():
            raise InputError(f"the domain type `{beyond}` is too thin to tell its wall from the others. Widen it.")
        comment = f"1 where the nearest wall of {self.name(kind)} is that to {self.name(beyond)}"
        return Apply(">", self._added(f"beside_{self.name(beyond)}", 0.0, is_nearest.astype(np.uint8), comment), 0.5)

    def sides_of(self, membrane: str, hints: set[str]) -> tuple[str, str]:
        """The two volumes that a membrane parts. `hints` are those that its reactions' species live in."""
        known = [one for one in self.volumes if one in (self._adjacent[membrane] & set(self.volumes) or hints)]
        pairs = [
            (one, other)
            for place, one in enumerate(self.volumes)
            for other in self.neighbours(one)
            if self.volumes.index(other) > place and {*known} <= {one, other}
        ]
        if len(pairs) > 1 and len(known) == 1 and self._adjacent[membrane]:
            pairs = [pair for pair in pairs if REST in pair]
        if len(pairs) != 1:
            named = " and ".join(f"`{one}`" for one in known) or "no volume"
            raise InputError(
                f"the domain type `{membrane}` has no volume of its own, and as a membrane it lies beside {named}. By "
                "<adjacentDomains>, put it between exactly two volumes that touch."
            )
        return pairs[0]

    def reaches(self, sides: tuple[str, str], axis: str, end: str) -> bool:
        """Whether the membrane between two volumes meets a side of the box."""
        layer = self.labels(self._box.shape).take(0 if end == "low" else -1, -1 - self._box.kept.index(axis))
        return tuple(map(self.volumes.index, sides)) in touching(np.asarray(layer))


def _range_of(volume: Element) -> tuple[float, float]:
    if optional(volume, "sampledValue") or not optional(volume, "minValue"):
        return number(volume, "sampledValue"), number(volume, "sampledValue")
    return number(volume, "minValue"), number(volume, "maxValue")
