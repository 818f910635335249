"""A species' diffusion, flow and walls, from the parameters that a file marks as those."""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.document import tag_of
from mpird.studies.importing.model import Crossing, Model
from mpird.studies.importing.spatial.box import COORDINATES, Box
from mpird.studies.importing.spatial.elements import choice, label, optional
from mpird.studies.importing.spatial.geometry import Geometry
from mpird.studies.importing.spatial.places import Places
from mpird.studies.importing.spatial.values import Values
from mpird.studies.importing.terms import Apply, Term, added, divided, multiplied, negated

_ROBIN = ("Robin_valueCoefficient", "Robin_inwardNormalGradientCoefficient", "Robin_sum")


class Mark(NamedTuple):
    element: Element
    term: Term
    """Its parameter, in the model's units."""


class Law(NamedTuple):
    word: str
    """`value` or `flux`."""
    amount: Term


class Transport:
    """That of one species. `crossed` names the reaction that changes a species on its wall to some volume."""

    def __init__(
        self,
        name: str,
        model: Model,
        box: Box,
        geometry: Geometry,
        places: Places,
        crossed: Mapping[tuple[str, str], str],
    ) -> None:
        self._name, self._model, self._box, self._geometry, self._places = name, model, box, geometry, places
        self._values, self._keys = Values(model), model.quantities[name].keys
        self._crossed = {beyond: reaction for (own, beyond), reaction in crossed.items() if own == name}
        self._diffusions: dict[str, Term] = {}
        """By the entries of the tensor, or under "" for all directions."""
        self._walls: dict[str, Law] = {}
        """By the volume that lies beyond."""

    def read(self, marks: list[Mark], diffusion: Term | None) -> None:
        """`diffusion` takes the place of what the marks say of it."""

        def of(tag: str) -> list[Mark]:
            return [one for one in marks if tag_of(one.element) == tag]

        self._read_diffusion(of("diffusionCoefficient"), diffusion)
        self._read_flow(of("advectionCoefficient"))
        if self._diffusions or "velocity" in self._keys:
            self._read_walls(of("boundaryCondition"))

    def _is_zero(self, term: Term) -> bool:
        return self._values.constant(term) == 0

    def _are_equal(self, one: Term, other: Term) -> bool:
        return one == other or self._is_zero(added(one, negated(other)))

    def _axis(self, element: Element, attribute: str) -> str:
        return COORDINATES[choice(element, attribute, COORDINATES)]

    def _read_diffusion(self, marks: list[Mark], instead: Term | None) -> None:
        entries: dict[str, Term] = {}
        for element, term in marks if instead is None else ():
            kind = choice(element, "type", ("isotropic", "anisotropic", "tensor"))
            numbers = {"isotropic": "", "anisotropic": "11", "tensor": "12"}[kind]
            entry = "".join(sorted(self._axis(element, f"coordinateReference{number}") for number in numbers))
            if not self._are_equal(entries.setdefault(entry, term), term) or ("" in entries and len(entries) > 1):
                raise InputError(f"`{self._name}` has two <diffusionCoefficient>s for one direction. Remove one.")
        entries = {entry: term for entry, term in entries.items() if {*entry} <= {*self._box.kept}}
        first = next(iter(entries.values()), 0.0)
        if entries.keys() == {2 * axis for axis in self._box.kept} and all(
            self._are_equal(first, one) for one in entries.values()
        ):
            # They are one number, but only a surface needs them as one parameter.
            entries = {"": first} if self._places.is_on_surface(self._name) or len(entries) == 1 else entries
        entries = entries if instead is None else {"": instead}
        self._diffusions = {entry: term for entry, term in entries.items() if not self._is_zero(term)}
        if self._places.is_on_surface(self._name) and self._diffusions.keys() - {""}:
            raise InputError(
                f"`{self._name}` is on a membrane, where diffusion has no directions. Give it an isotropic "
                "<diffusionCoefficient>."
            )
        self._keys |= {
            f"diffusion.{entry}".rstrip("."): term for entry, term in entries.items() if self._diffusions or not entry
        }

    def _read_flow(self, marks: list[Mark]) -> None:
        speeds = {self._axis(element, "coordinate"): term for element, term in marks}
        if len(speeds) < len(marks):
            raise InputError(f"`{self._name}` has two <advectionCoefficient>s for one axis. Remove one.")
        velocity = [speeds.get(axis, 0.0) for axis in self._box.kept]
        if not all(map(self._is_zero, velocity)):
            if self._places.is_on_surface(self._name):
                raise InputError(
                    f"`{self._name}` is on a membrane, where a flow is not imported. Remove its <advectionCoefficient>."
                )
            self._keys["velocity"] = velocity

    def _law(self, terms: dict[str, Term], boundary: str, axis: str) -> Law | None:
        """None stands for zero flux."""
        if terms.keys() == {"Dirichlet"}:
            return Law("value", terms["Dirichlet"])
        if terms.keys() == {"Neumann"}:
            return None if self._is_zero(terms["Neumann"]) else Law("flux", terms["Neumann"])
        if terms.keys() != set(_ROBIN):
            raise InputError(
                f"`{self._name}` has the <boundaryCondition>s {', '.join(terms)} on `{boundary}`. Give it one "
                "Dirichlet, one Neumann, or all three of Robin's."
            )
        of_value, of_slope, whole = map(terms.__getitem__, _ROBIN)
        if self._is_zero(of_slope):
            return Law("value", divided(whole, of_value))
        diffusion = self._diffusions.get("") or self._diffusions.get(2 * axis)
        if diffusion is None or "velocity" in self._keys or any(len({*entry}) > 1 for entry in self._diffusions):
            raise InputError(
                f"the Robin <boundaryCondition> of `{self._name}` on `{boundary}` is not imported beside a flow or a "
                "tensor. Write its flux as a Neumann condition."
            )
        # The flux that enters is −D times the inward slope, and a u + b × slope = g gives that slope.
        return Law(
            "flux", divided(multiplied(diffusion, added(multiplied(of_value, self._name), negated(whole))), of_slope)
        )

    def _read_walls(self, marks: list[Mark]) -> None:
        groups: dict[tuple[bool, str], dict[str, Term]] = {}
        for element, term in marks:
            is_side = bool(optional(element, "coordinateBoundary"))
            if is_side == bool(optional(element, "boundaryDomainType")):
                raise InputError(
                    f"{label(element)} needs either coordinateBoundary or boundaryDomainType. Give it one."
                )
            word, known = (
                ("coordinateBoundary", self._box.sides) if is_side else ("boundaryDomainType", self._geometry.types)
            )
            boundary, kind = choice(element, word, known), choice(element, "type", ("Dirichlet", "Neumann", *_ROBIN))
            if not self._are_equal(groups.setdefault((is_side, boundary), {}).setdefault(kind, term), term):
                raise InputError(f"`{self._name}` has two <boundaryCondition>s on `{boundary}`. Remove one.")
        for (is_side, boundary), terms in groups.items():
            if law := self._law(terms, boundary, self._box.sides[boundary][0] if is_side else "?"):
                (self._on_side if is_side else self._on_domain_type)(law, boundary)
        if self._walls:
            self._write_walls()

    def _on_side(self, law: Law, boundary: str) -> None:
        axis, end = self._box.sides[boundary]
        if not self._places.is_on_surface(self._name):
            self._keys[f"boundary.{axis}_{end}.{law.word}"] = law.amount
        elif self._geometry.reaches(self._places.sides(self._places.kinds[self._name]), axis, end):
            self._refuse_on_surface(boundary)

    def _refuse_on_surface(self, boundary: str) -> None:
        raise InputError(
            f"`{self._name}` is on a membrane, whose rim has zero flux, so its <boundaryCondition> on `{boundary}` is "
            "not imported. Remove it."
        )

    def _on_domain_type(self, law: Law, boundary: str) -> None:
        """A species' own domain type stands for all its walls. Another stands for the wall that they share."""
        name, own = self._name, self._places.kinds[self._name]
        if self._places.is_on_surface(name):
            self._refuse_on_surface(boundary)
        neighbours = self._geometry.neighbours(own)
        sides = {own, boundary} if boundary in self._geometry.volumes else set(self._places.sides(boundary))
        beyond = neighbours if boundary == own else [one for one in neighbours if sides == {own, one}]
        if not beyond and boundary != own:
            raise InputError(
                f"`{name}` has a <boundaryCondition> on `{boundary}`, which its compartment does not touch. Remove it."
            )
        for reaction in filter(None, map(self._crossed.get, beyond)):
            raise InputError(
                f"`{name}` has a <boundaryCondition> on `{boundary}`, where `{reaction}` changes it too. Remove one."
            )
        self._crossed |= dict.fromkeys(beyond, f"its condition on {boundary}")
        self._walls |= dict.fromkeys(beyond, law)

    def _write_walls(self) -> None:
        """The key `wall` speaks of all the edge, but for where membranes lie. So those pick out its parts."""
        own = self._places.kinds[self._name]
        neighbours, first = self._geometry.neighbours(own), next(iter(self._walls.values()))
        if all(self._walls.get(one) == first for one in neighbours):
            self._keys[f"boundary.wall.{first.word}"] = first.amount
            return
        fixed = {one: law.amount for one, law in self._walls.items() if law.word == "value"}
        for one in (one for one in neighbours if one not in fixed and (fixed or one in self._walls)):
            flux = self._walls[one].amount if one in self._walls else 0.0
            self._model.crossings.append(Crossing({self._places.stand_in(one): -1.0, self._name: 1.0}, flux))
        if fixed:
            (_, value), *others = fixed.items()
            for one, amount in others:
                value = Apply("where", self._geometry.nearest_to(one, own), amount, value)
            self._keys["boundary.wall.value"] = value
