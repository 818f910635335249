"""SBML as a model. Every species holds its concentration, whatever its id stands for in the file's equations."""

from collections import defaultdict
from types import ModuleType
from typing import Any

from mpird.errors import InputError
from mpird.studies.importing.model import Model, Quantity, rate_of
from mpird.studies.importing.sbml_events import EventReader
from mpird.studies.importing.sbml_math import MathReader
from mpird.studies.importing.terms import TIME, Term, added, divided, multiplied, negated

# Before Level 3, these names have a meaning unless the file gives another.
_OLD_UNITS = {"time": "second", "substance": "mole", "volume": "litre"}


class CoreReader:
    def __init__(self, libsbml: ModuleType, source: Any) -> None:
        self.libsbml, self.source, self.math = libsbml, source, MathReader(libsbml, source)
        self.model = Model(source.getName() or source.getId() or "An SBML model")
        # For each species, its compartment's size; and for those whose ids stand for amounts, the same again.
        self.sizes: dict[str, Term] = {}
        self.amounts: dict[str, Term] = {}

    def read(self) -> Model:
        source, model = self.source, self.model
        if units := self.units(source.getTimeUnits() if source.getLevel() > 2 else "time"):
            model.notes.append(f"Time is in {units}.")
        for compartment in source.getListOfCompartments():
            size = compartment.getSize() if compartment.isSetSize() else None
            self.declare(compartment, "Sizes of compartments", size, compartment.getUnits())
        for parameter in source.getListOfParameters():
            self.declare_parameter(parameter, "Parameters")
        for species in source.getListOfSpecies():
            self.declare_species(species)
        changes: dict[str, list[Term]] = defaultdict(list)
        for reaction in source.getListOfReactions():
            self.read_reaction(reaction, changes)
        self.read_assignments()
        for species in source.getListOfSpecies():
            self.finish_species(species, changes[species.getId()])
        for name in (compartment.getId() for compartment in source.getListOfCompartments()):
            if model.quantities[name].start is None and model.quantities[name].value is None:
                self.lacks_size(name)
        EventReader(source, model, self.term, self.amounts).read()
        for constraint in (one for one in source.getListOfConstraints() if one.isSetMath()):
            formula = self.libsbml.formulaToL3String(constraint.getMath())
            model.notes.append(f"The file's results are valid only while {formula}. A run does not check this.")
        model.resolve()
        self.refuse_changing_volumes()
        self.show_ruled_species()
        return model

    def lacks_size(self, name: str) -> None:
        self.model.quantities[name].start = 1.0
        self.model.notes.append(f"The compartment {name} has no size in the file, and is given 1.")

    def show_ruled_species(self) -> None:
        """Equations use the rule itself, which is never a step behind. The species puts its value in the frames."""
        for name in self.sizes:
            if (rule := self.model.quantities[name]).value is not None:
                self.model.add(f"{name} (species)", Quantity(rule.names, "", rule.comment, None, 0.0, 0.0, name))
                rule.names = (f"{name}_rule",)

    def units(self, name: str) -> str:
        if (definition := self.source.getUnitDefinition(name)) is None:
            return _OLD_UNITS.get(name, name)
        parts = []
        for unit in definition.getListOfUnits():
            factor = float(f"1e{unit.getScale()}") * unit.getMultiplier()
            kind, exponent = self.libsbml.UnitKind_toString(unit.getKind()), unit.getExponentAsDouble()
            parts.append((kind if factor == 1 else f"({factor:g} {kind})") + f"^{exponent:g}" * (exponent != 1))
        return " ".join(parts)

    def declare(self, element: Any, group: str, start: Term | None, units: str = "", owner: str = "") -> Quantity:
        name = element.getId()
        comment = [element.getName() * (element.getName() != name), f"[{self.units(units)}]" * bool(units)]
        names = (f"{owner}_{name}" if owner else name,)
        return self.model.add(f"{owner}.{name}".lstrip("."), Quantity(names, group, " ".join(comment), start=start))

    def declare_parameter(self, parameter: Any, group: str, owner: str = "") -> None:
        self.declare(
            parameter, group, parameter.getValue() if parameter.isSetValue() else None, parameter.getUnits(), owner
        )

    def size_units(self, compartment: Any) -> str:
        return compartment.getUnits()

    def declare_species(self, species: Any) -> None:
        name, place = species.getId(), species.getCompartment()
        if (compartment := self.source.getCompartment(place)) is None:
            raise InputError(f"the species `{name}` is in the compartment `{place}`, which is not defined. Define it.")
        is_point = self.source.getLevel() == 2 and compartment.getSpatialDimensions() == 0
        size = self.sizes[name] = 1.0 if is_point else place
        if species.getHasOnlySubstanceUnits():
            self.amounts[name] = self.amounts[rate_of(name)] = size
        start = species.getInitialConcentration() if species.isSetInitialConcentration() else None
        if species.isSetInitialAmount():
            start = species.getInitialAmount() and divided(species.getInitialAmount(), size)
        quantity = self.declare(species, "Species that rules set", start)
        is_old = self.source.getLevel() < 3
        amount = self.units(species.getSubstanceUnits() or ("substance" if is_old else self.source.getSubstanceUnits()))
        volume = self.units(self.size_units(compartment)) or "unit of its size"
        quantity.comment += f" in {place}" + f" [{amount} per {volume}]" * bool(amount)

    def meaning(self, key: str) -> Term:
        return multiplied(key, self.amounts.get(key, 1.0))

    def term(self, element: Any, where: str, local: dict[str, Term] | None = None) -> Term:
        def meaning(key: str) -> Term:
            return local[key] if local and key in local else self.meaning(key)

        try:
            return self.math.read(element.getMath(), meaning)
        except InputError as error:
            raise InputError(f"in {where}: {error}") from None

    def read_reaction(self, reaction: Any, changes: dict[str, list[Term]]) -> None:
        name, law = reaction.getId(), reaction.getKineticLaw()
        rate = self.declare(reaction, "Rates of reactions, as amounts per time", None)
        if law is not None and law.isSetMath():
            local: dict[str, Term] = {}
            for parameter in map(law.getParameter, range(law.getNumParameters())):
                self.declare_parameter(parameter, "Parameters of single reactions", name)
                local |= {parameter.getId(): f"{name}.{parameter.getId()}", rate_of(parameter.getId()): 0.0}
            rate.value = self.term(law, f"the reaction `{name}`", local)
        elif reaction.getNumReactants() or reaction.getNumProducts():
            raise InputError(f"the reaction `{name}` has no kinetic law. Give it one, or remove it.")
        sides = []
        for references, is_used_up in ((reaction.getListOfReactants(), True), (reaction.getListOfProducts(), False)):
            words = []
            for reference in references:
                species, count = reference.getSpecies(), self.stoichiometry(reference, name)
                if species not in self.sizes:
                    raise InputError(
                        f"the reaction `{name}` has the species `{species}`, which is not defined. Define it."
                    )
                changes[species].append(negated(multiplied(count, name)) if is_used_up else multiplied(count, name))
                words.append(f"{count:g} {species}" if isinstance(count, float) and count != 1 else species)
            sides.append(" + ".join(words) or "0")
        rate.comment = f"{rate.comment.strip()}: {' -> '.join(sides)}".removeprefix(": ")

    def stoichiometry(self, reference: Any, reaction: str) -> Term:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.term(reference.getStoichiometryMath(), f"a stoichiometry of the reaction `{reaction}`")
        is_given = self.source.getLevel() < 3 or reference.isSetStoichiometry()
        count = divided(reference.getStoichiometry(), float(reference.getDenominator())) if is_given else None
        if reference.isSetId():
            self.declare(reference, "Stoichiometries", count)
            return reference.getId()
        if count is None:
            raise InputError(
                f"`{reference.getSpecies()}` has no stoichiometry in the reaction `{reaction}`. Give it one."
            )
        return count

    def read_assignments(self) -> None:
        assignments = [(one.getSymbol(), "start", one) for one in self.source.getListOfInitialAssignments()]
        assignments += [
            (one.getVariable(), "rate" if one.isRate() else "value", one) for one in self.source.getListOfRules()
        ]
        done: dict[str, set[str]] = defaultdict(set)
        # SBML says that one with no equation has no effect.
        for name, role, element in (one for one in assignments if one[2].isSetMath()):
            where = f"the {'initial assignment' if role == 'start' else 'rule'} for `{name}`"
            if name not in self.model.quantities or self.source.getReaction(name):
                raise InputError(f"{where} sets no species, parameter, compartment or stoichiometry. Remove it.")
            if role in done[name] or (done[name] and "value" in {role, *done[name]}):
                raise InputError(f"{where} is not the only one that sets it. Remove one.")
            done[name].add(role)
            setattr(self.model.quantities[name], role, divided(self.term(element, where), self.amounts.get(name, 1.0)))

    def finish_species(self, species: Any, changes: list[Term]) -> None:
        name = species.getId()
        quantity = self.model.quantities[name]
        reacts = changes and not species.getBoundaryCondition()
        if quantity.value is not None or quantity.rate is not None or species.getConstant():
            if reacts:
                raise InputError(
                    f"reactions change `{name}`, which is constant or has a rule. Set its boundaryCondition."
                )
            if quantity.value is not None:
                quantity.start = None
            elif quantity.rate is None:
                quantity.rate = 0.0
        else:
            factor = species.getConversionFactor() or self.source.getConversionFactor() or 1.0
            quantity.rate = self.per_size(name, multiplied(factor, added(*changes))) if reacts else 0.0

    def per_size(self, species: str, gain: Term) -> Term:
        return divided(gain, self.sizes[species])

    def refuse_changing_volumes(self) -> None:
        changing = self.model.following([TIME, *self.model.species])
        for size in self.sizes.values():
            if size in changing:
                raise InputError(
                    f"the compartment `{size}` has a changing volume, which a lattice cannot follow. Give it a "
                    "constant size."
                )
