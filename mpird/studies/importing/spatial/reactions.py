"""Reactions in their places: as rates in a volume or on a surface, or as what crosses a membrane."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpird.errors import InputError
from mpird.studies.importing.model import Crossing, Model, Quantity
from mpird.studies.importing.spatial.places import Places
from mpird.studies.importing.spatial.units import rounded
from mpird.studies.importing.spatial.values import Values
from mpird.studies.importing.terms import Apply, Term, divided, multiplied


class Located(NamedTuple):
    name: str
    compartment: str
    counts: dict[str, Term]
    """How much each species gains for each unit of its rate."""


def per_size(rate: Term, compartment: str) -> Term:
    """Most laws for a whole compartment have its size as a factor. That cancels, and need not be known."""
    if isinstance(rate, Apply) and rate.operator == "*" and compartment in rate.operands:
        others = list(rate.operands)
        others.remove(compartment)
        return multiplied(*others)
    return divided(rate, compartment)


class Membranes:
    """`density` gives how much of a compartment, in its own unit, lies in a unit of the lattice's volume or area."""

    def __init__(self, source: Any, model: Model, places: Places, density: Callable[[str], float]) -> None:
        self._source, self._model, self._places, self._density = source, model, places, density
        self._values = Values(model)
        self._factors: dict[float, Term] = {1.0: 1.0}
        self.crossed: dict[tuple[str, str], str] = {}
        """The reaction that changes a species on its wall to some volume."""

    def _factor(self, value: float) -> Term:
        if value not in self._factors:
            key = self._factors[value] = f"flux factor {len(self._factors)}"
            comment = "Turns a membrane's rate into concentration times length per time"
            self._model.add(key, Quantity(("flux_factor",), "Units", comment, value))
            self._model.notes.append(f"As the file's units ask, fluxes through membranes are multiplied by {value:g}.")
        return self._factors[value]

    def _count(self, reaction: Located, name: str) -> float:
        factor = self._source.getSpecies(name).getConversionFactor() or self._source.getConversionFactor() or 1.0
        if (count := self._values.constant(multiplied(factor, reaction.counts[name]))) is None:
            raise InputError(
                f"the membrane reaction `{reaction.name}` has a stoichiometry for `{name}` that varies. Make it "
                "constant."
            )
        return count

    def add(self, reaction: Located) -> None:
        places = self._places
        sides = places.sides(places.compartments[reaction.compartment].kind)
        counts = {name: count for name in reaction.counts if (count := self._count(reaction, name))}
        changed = [name for name in counts if not self._model.quantities[name].is_constant]
        if not changed:
            return
        scales = {name: self._density(reaction.compartment) / self._density(places.homes[name]) for name in counts}
        on_surface = [name for name in changed if places.is_on_surface(name)]
        # The flux is in the units of one species, and the others' counts make up for theirs.
        first = scales[(on_surface or changed)[0]]
        gains = {name: rounded(counts[name] * scales[name] / first) for name in changed}
        for side in () if on_surface else set(sides) - {places.kinds[name] for name in changed}:
            # A constant species that takes part can mark its side, and `inflow` can then name it.
            own = [name for name in counts if places.kinds.get(name) == side]
            sign = counts[own[0]] if own else -gains[changed[0]]
            gains[own[0] if own else places.stand_in(side)] = 1.0 if sign > 0 else -1.0
        self._model.crossings.append(Crossing(gains, multiplied(self._factor(rounded(first)), reaction.name)))
        for name in (name for name in changed if name not in on_surface):
            self.crossed[name, sides[sides[0] == places.kinds[name]]] = reaction.name
        units = {
            self._source.getSpecies(name).getSubstanceUnits() or self._source.getSubstanceUnits() for name in changed
        }
        if len(units) > 1:
            self._model.notes.append(
                f"The reaction {reaction.name} joins amounts in {' and '.join(sorted(units))}. As in all SBML, only a "
                "conversionFactor converts them."
            )
