"""Spatial SBML as a model with a lattice. Each species keeps the unit of concentration that the file gives it."""

import math
from collections import defaultdict
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.document import tag_of
from mpird.studies.importing.model import Model, rate_of
from mpird.studies.importing.sbml import CoreReader
from mpird.studies.importing.spatial.box import Box
from mpird.studies.importing.spatial.confining import confine, leave_out_unused, refuse_varying_numbers
from mpird.studies.importing.spatial.editor import Editor
from mpird.studies.importing.spatial.elements import by_id, flag, label, listed, number, optional, parts, required
from mpird.studies.importing.spatial.geometry import Geometry
from mpird.studies.importing.spatial.places import Places
from mpird.studies.importing.spatial.reactions import Located, Membranes, per_size
from mpird.studies.importing.spatial.samples import FIELDS, nearest
from mpird.studies.importing.spatial.transport import Mark, Transport
from mpird.studies.importing.spatial.units import Units, product, rounded
from mpird.studies.importing.terms import TIME, Term, added, multiplied, substituted

_MARKS = ("diffusionCoefficient", "advectionCoefficient", "boundaryCondition")


class SpatialReader(CoreReader):
    def __init__(self, libsbml: ModuleType, source: Any, tree: Element) -> None:
        super().__init__(libsbml, source)
        if (geometry := tree.find("{*}geometry")) is None or source.getPlugin("spatial") is None:
            raise InputError(
                "it uses the SBML package spatial, but has no <geometry>. Export the model with one, or as core SBML."
            )
        self.editor, self.reactions = Editor(tree), by_id(listed(tree, "Reactions"))
        self.references: dict[str, str] = {}
        """The id in the geometry that a parameter stands for."""
        self.marks: list[tuple[str, Element]] = []
        for name, parameter in by_id(listed(tree, "Parameters")).items():
            for part in parts(parameter):
                if tag_of(part) in _MARKS:
                    self.marks.append((name, part))
                elif tag_of(part) == "spatialSymbolReference":
                    self.references[name] = required(part, "spatialRef")
                else:
                    raise InputError(
                        f"the parameter `{name}` holds a <{tag_of(part)}>, which is not imported. Remove it."
                    )
        self.box = Box(
            geometry, {optional(one, "coordinateBoundary") for name, one in self.marks if not self.is_shut(name, one)}
        )
        self.geometry = Geometry(geometry, self.box)
        self.places = Places(source, tree, self.geometry, self.model)
        self.scales = Units(libsbml, source, [axis.unit for axis in self.box.axes.values()], self.editor.is_author)
        positions = self.box.positions
        self.positions = {name: positions[target] for name, target in self.references.items() if target in positions}
        self.located: list[Located] = []
        self.on_membranes: list[Located] = []
        self.unknown: dict[str, str] = {}
        """What is wrong with using each id that has no value."""

    def is_assigned(self, name: str) -> bool:
        events = self.source.getListOfEvents()
        return bool(self.source.getInitialAssignment(name) or self.source.getRule(name)) or any(
            one.getEventAssignment(name) for one in events
        )

    def is_shut(self, name: str, mark: Element) -> bool:
        return (
            optional(mark, "type") == "Neumann"
            and not self.is_assigned(name)
            and not self.source.getParameter(name).getValue()
        )

    def read(self) -> Model:
        model = super().read()
        for key, quantity in model.quantities.items():
            quantity.is_constant = key in self.places.homes and self.source.getSpecies(key).getConstant()
        names = {place.kind: name for name, place in reversed(self.places.compartments.items())}
        for name in (name for name, target in self.references.items() if target in self.box.fields):
            values, is_linear = self.box.field(self.references[name])
            model.quantities[name].samples = values if is_linear else nearest(values, self.box.shape)
        self.geometry.describe(model, names, self.volume_formula)
        refuse_varying_numbers(model, self.places, self.located)
        membranes = Membranes(self.source, model, self.places, self.density)
        for reaction in self.on_membranes:
            membranes.add(reaction)
        self.read_transport(membranes)
        confine(model, self.places, self.geometry, self.located)
        leave_out_unused(model)
        self.refuse_unknown()
        self.describe_lattice()
        model.tolerance = self.editor.tolerance
        return model

    def describe_lattice(self) -> None:
        box, unit = self.box, self.units(self.scales.length_name)
        self.model.lattice = box.lattice
        cells = " × ".join(map(str, box.shape[::-1]))
        origin = (
            "one for each sample" if box.picture else "as the file has no picture; set lattice.shape to change that"
        )
        self.model.notes.append(f"The lattice has {cells} cells, {origin}." + f" Lengths are in {unit}." * bool(unit))
        if flat := " and ".join(axis for axis in box.axes if axis not in box.kept):
            self.model.notes.append(
                f"It has no {flat} axis, along which the picture has one layer. Totals are per unit of {flat}."
            )

    def meaning(self, key: str) -> Term:
        if key in map(rate_of, self.positions):
            return 0.0
        if key in map(rate_of, self.places.homes):
            raise InputError(
                "it uses rateOf a species, which in space would include its transport. Write that rate out."
            )
        return self.positions[key] if key in self.positions else super().meaning(key)

    def size_units(self, compartment: Any) -> str:
        return self.scales.of_size(compartment, self.places.is_volume(compartment.getId()))

    def density(self, name: str) -> float:
        unit = self.scales.in_lengths(self.size_units(self.source.getCompartment(name)), name)
        return (self.places.compartments[name].share if name in self.places.compartments else 1.0) / unit

    def lacks_size(self, name: str) -> None:
        self.model.quantities[name].start = math.nan
        self.unknown[name] = f"an equation needs the size of the compartment `{name}`, which has none. Give it one."

    def refuse_unknown(self) -> None:
        for name, message in self.unknown.items():
            if not self.model.quantities[name].is_idle:
                raise InputError(message)
        for key in self.model.following(self.unknown):
            del self.model.quantities[key]

    def declare_parameter(self, parameter: Any, group: str, owner: str = "") -> None:
        name = parameter.getId()
        if owner or name not in self.references:
            return super().declare_parameter(parameter, group, owner)
        target = self.references[name]
        if self.is_assigned(name):
            raise InputError(
                f"the parameter `{name}` stands for `{target}` of the geometry, which cannot be changed. Remove what "
                "sets it."
            )
        known = {side: getattr(self.box.axes[axis], end) for side, (axis, end) in self.box.sides.items()}
        known |= {optional(one, "id"): number(one, "unitSize", 1) for one in self.places.mappings.values()}
        if target in self.box.fields:
            # The lattice is made to suit the fields, so all must have been read before its shape is asked for.
            self.box.field(target)
            self.declare(parameter, FIELDS, 0.0, parameter.getUnits())
        elif name not in self.positions:
            self.declare(parameter, group, known.get(target, math.nan), parameter.getUnits())
            if target not in known:
                self.unknown[name] = (
                    f"the parameter `{name}` stands for `{target}`, which is no coordinate, boundary, mapping or "
                    "sampled field. Give it a value in place of its <spatialSymbolReference>."
                )

    def declare_species(self, species: Any) -> None:
        if species.getHasOnlySubstanceUnits() and species.getId() not in self.places.uniform:
            raise InputError(
                f"the species `{species.getId()}` has hasOnlySubstanceUnits, but has no amount at a point. Set that to "
                "false, and write its equations in concentrations."
            )
        super().declare_species(species)
        if species.isSetInitialAmount() and species.getInitialAmount() and species.getId() not in self.places.uniform:
            self.model.notes.append(
                f"{species.getId()} is given as an amount, and divided by {self.size_of(species.getCompartment())}."
            )

    def size_of(self, name: str) -> str:
        return f"the size that the file gives {name}, {self.source.getCompartment(name).getSize():g}, not its shape's"

    def read_reaction(self, reaction: Any, changes: dict[str, list[Term]]) -> None:
        name, places = reaction.getId(), self.places
        own: dict[str, list[Term]] = defaultdict(list)
        super().read_reaction(reaction, own)
        rate = self.model.quantities[name]
        if rate.value is None or not own:
            return
        homes = {places.homes[species] for species in own}
        if not reaction.isSetCompartment() and len(homes) > 1:
            raise InputError(
                f"the reaction `{name}` joins {' and '.join(sorted(homes))}. Give it the `compartment` that it takes "
                "place in."
            )
        compartment = reaction.getCompartment() or min(homes)
        is_uniform = own.keys() <= places.uniform and compartment in homes and compartment not in places.compartments
        kind = "" if is_uniform else places.place_of(compartment, f"the reaction `{name}`").kind
        rate.group = "Rates of reactions, per volume or area of their compartments"
        if not flag(self.reactions[name], "isLocal", False):
            rate.value = per_size(rate.value, compartment)
            self.model.notes.append(
                f"The rate of {name} is for all of {compartment}, so it is divided by {self.size_of(compartment)}."
            )
        species = {key: self.source.getSpecies(key) for key in own}
        counts = {
            key: substituted(added(*terms), lambda used: 1.0 if used == name else used)
            for key, terms in own.items()
            if species[key].getConstant() or not species[key].getBoundaryCondition()
        }
        self.located.append(located := Located(name, compartment, counts))
        changed = [key for key in counts if not species[key].getConstant() or not species[key].getBoundaryCondition()]
        if not places.is_volume(compartment):
            places.hints[kind] |= {
                places.kinds[key] for key in own if key in places.kinds and not places.is_on_surface(key)
            }
        crosses = not places.is_volume(compartment) and not all(map(places.is_on_surface, changed))
        self.on_membranes += [located] * crosses
        for key in changed:
            if crosses and not species[key].getConstant() and not self.source.getRule(key):
                continue
            home = places.homes[key]
            factor = 1.0 if home == compartment else rounded(self.density(compartment) / self.density(home))
            changes[key] += [multiplied(factor, term) for term in own[key]]

    def per_size(self, species: str, gain: Term) -> Term:
        return gain

    def volume_formula(self, volume: Element) -> Term:
        """Its ids may be those of the coordinates themselves."""
        geometry = self.source.getPlugin("spatial").getGeometry()
        definitions = (one for one in geometry.getListOfGeometryDefinitions() if one.isAnalyticGeometry())
        found = (
            one
            for own in definitions
            if own.getId() == optional(self.box.definition, "id")
            for one in own.getListOfAnalyticVolumes()
        )
        own = next((one for one in found if one.getId() == required(volume, "id")), None)
        if own is None or not own.isSetMath():
            raise InputError(f"{label(volume)} has no <math> that can be read. Give it a condition on the coordinates.")
        if optional(volume, "functionType") not in ("", "layered"):
            raise InputError(f'{label(volume)} is no condition. Write it as one, with functionType="layered".')
        return self.term(own, label(volume), self.box.positions)

    def formula(self, text: str, species: str) -> Term:
        """From the text that Spatial Model Editor keeps, in which `log` is the natural one."""
        settings = self.libsbml.L3ParserSettings()
        settings.setParseLog(self.libsbml.L3P_PARSE_LOG_AS_LN)
        if (node := self.libsbml.parseL3FormulaWithSettings(text.replace("**", "^"), settings)) is None:
            raise InputError(f"the diffusion of `{species}` is {text[:60]}, which is no formula. Correct it.")
        return self.math.read(
            node, lambda key: TIME if key == "t" and key not in self.model.quantities else self.meaning(key)
        )

    def mark(self, name: str, element: Element) -> Mark:
        species = self.source.getSpecies(required(element, "variable"))
        parameter, factor = self.source.getParameter(name), 1.0
        if tag_of(element) != "boundaryCondition":
            factor = self.scales.of_transport(parameter, 2 if tag_of(element) == "diffusionCoefficient" else 1)
        elif optional(element, "type") == "Neumann" and not self.is_shut(name, element):
            amount = self.scales.named(species.getSubstanceUnits() or self.source.getSubstanceUnits())
            size = self.scales.named(self.size_units(self.source.getCompartment(species.getCompartment())))
            factor = self.scales.of_transport(parameter, 1, product((amount, 1), (size, -1)))
        if factor != 1:
            self.model.notes.append(
                f"{name} is multiplied by {factor:g}, to suit the units of the lattice and of time."
            )
        return Mark(element, multiplied(factor, name))

    def read_transport(self, membranes: Membranes) -> None:
        marks = defaultdict(list)
        for name, element in self.marks:
            if required(element, "variable") not in self.places.homes:
                raise InputError(
                    f"{label(element)} is for no species. Make `{optional(element, 'variable')}` one, or remove it."
                )
            marks[optional(element, "variable")].append((name, element))
        for name in (name for name in self.places.homes if name not in self.places.uniform):
            quantity = self.model.quantities[name]
            if quantity.is_constant or quantity.rate is None:
                continue
            transport = Transport(name, self.model, self.box, self.geometry, self.places, membranes.crossed)
            diffusion = self.editor.diffusion(name, self.model, self.box, self.formula)
            transport.read([self.mark(*one) for one in marks[name]], diffusion)
            quantity.keys |= self.editor.further_keys(name, self.places.homes, self.formula)
