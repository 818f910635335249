"""The box that a geometry fills, its sampled fields, and the lattice that suits them."""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from mpird.errors import InputError
from mpird.studies.importing.document import tag_of
from mpird.studies.importing.spatial.elements import (
    by_id,
    child,
    choice,
    flag,
    label,
    listed,
    number,
    optional,
    required,
)
from mpird.studies.importing.spatial.samples import Field, read_field
from mpird.studies.importing.terms import POSITIONS, Term

COORDINATES = {f"cartesian{axis.upper()}": axis for axis in POSITIONS}
# Where several are active they describe one geometry, and the earlier kinds here are the more exact.
_KINDS = ("analyticGeometry", "csGeometry", "sampledFieldGeometry")
# For a geometry that has no resolution of its own: the cells along its longest side, by its number of axes.
_USUAL_CELLS, _FEWEST_CELLS = {1: 200, 2: 100, 3: 48}, 4


class Axis(NamedTuple):
    id: str
    unit: str
    low: float
    high: float


def _definition(geometry: Element) -> Element:
    active = [one for one in listed(geometry, "GeometryDefinitions") if flag(one, "isActive", True)]
    if not active:
        raise InputError('the <geometry> has no active definition. Add one, or set isActive="true" on one.')
    if not (known := [one for kind in _KINDS for one in active if tag_of(one) == kind]):
        raise InputError(
            f"{label(active[0])} is not imported. Export the geometry as analytic volumes or as a picture."
        )
    return known[0]


class Box:
    def __init__(self, geometry: Element, open_sides: Collection[str]) -> None:
        """`open_sides` are the ids of the boundaries that something may cross."""
        if optional(geometry, "coordinateSystem"):
            choice(geometry, "coordinateSystem", ("cartesian",))
        components = listed(geometry, "CoordinateComponents")
        names = [COORDINATES[choice(one, "type", COORDINATES)] for one in components]
        if not names or sorted(names) != list("xyz"[: len(names)]):
            raise InputError(
                f"the <geometry> has the coordinates {', '.join(names) or 'none'}. Give it one <coordinateComponent> "
                "for each of x; or x and y; or x, y and z."
            )
        self.axes: dict[str, Axis] = {}
        self.sides: dict[str, tuple[str, str]] = {}
        """The axis of each boundary's id, and whether it is `low` or `high`."""
        for name, component in sorted(zip(names, components, strict=True), key=lambda pair: pair[0]):
            self._add_axis(name, component)
        self.definition, self.fields = _definition(geometry), by_id(listed(geometry, "SampledFields"))
        self._read: dict[str, Field] = {}
        self.picture = ""
        """The id of the field that is the geometry, if it has one."""
        self.kept = list(self.axes)
        """The axes of the lattice."""
        if tag_of(self.definition) == "sampledFieldGeometry":
            self.picture = choice(self.definition, "sampledField", self.fields)
            crossed = {axis for name, (axis, _) in self.sides.items() if name in open_sides}
            while len(self.kept) > 1 and self.kept[-1] not in crossed and self._is_one_layer(len(self.kept)):
                self.kept.pop()

    def _add_axis(self, name: str, component: Element) -> None:
        ends = [child(component, tag) for tag in ("boundaryMin", "boundaryMax")]
        low, high = (number(end, "value") for end in ends)
        if not 0 < high - low < math.inf:
            raise InputError(
                f"{label(component)} runs from {low:g} to {high:g}. Put its boundaryMax above its boundaryMin."
            )
        self.axes[name] = Axis(required(component, "id"), optional(component, "unit"), low, high)
        for side, end in by_id(ends).items():
            if side in self.sides:
                raise InputError(f"{label(end)} is defined twice. Give each its own id.")
            self.sides[side] = name, "low" if end is ends[0] else "high"

    def _is_one_layer(self, axis: int) -> bool:
        return all(number(field, f"numSamples{axis}", 1) == 1 for field in self.fields.values())

    def field(self, name: str) -> Field:
        """With the lattice's axes."""
        if name not in self._read:
            values, is_linear = read_field(self.fields[name], len(self.axes))
            self._read[name] = Field(values.reshape(values.shape[-len(self.kept) :]), is_linear)
        return self._read[name]

    @property
    def positions(self) -> dict[str, Term]:
        """By the ids of the coordinates. The lattice lies in the middle of an axis that it lacks."""
        return {
            axis.id: POSITIONS[name] if name in self.kept else (axis.low + axis.high) / 2
            for name, axis in self.axes.items()
        }

    @property
    def lengths(self) -> list[float]:
        return [self.axes[name].high - self.axes[name].low for name in self.kept]

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """In array order. It is the picture's, or else is made of whole cells of the fields that have been read."""
        if self.picture:
            return self.field(self.picture).values.shape
        per_length = _USUAL_CELLS[len(self.kept)] / max(self.lengths)
        wanted = [max(round(length * per_length), _FEWEST_CELLS) for length in self.lengths[::-1]]
        finest = np.max([[1] * len(wanted), *(field.values.shape for field in self._read.values())], axis=0).tolist()
        return tuple(count * math.ceil(least / count) for count, least in zip(finest, wanted, strict=True))

    @property
    def lattice(self) -> dict[str, list[float]]:
        return {
            "shape": [*self.shape[::-1]],
            "size": self.lengths,
            "origin": [self.axes[name].low for name in self.kept],
        }

    def centres(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """By the keys of the positions, for cells of any resolution."""
        lines = [
            self.axes[name].low + (np.arange(count) + 0.5) * length / count
            for name, length, count in zip(self.kept, self.lengths, shape[::-1], strict=True)
        ]
        return dict(zip(map(POSITIONS.__getitem__, self.kept[::-1]), np.ix_(*lines[::-1]), strict=True))
