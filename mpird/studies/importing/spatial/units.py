"""The factors that a file's units call for, where its lengths, areas and volumes do not go together."""

import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from mpird.errors import InputError


class Unit(NamedTuple):
    size: float
    """In SI units."""
    powers: Mapping[str, float]


def rounded(factor: float) -> float:
    """Without the rounding of powers of ten, so that a factor of 1 is exactly that."""
    return float(f"{factor:.13g}")


def product(*factors: tuple[Unit | None, float]) -> Unit | None:
    """Of units with their exponents. It is unknown if any is."""
    size, powers = 1.0, dict[str, float]()
    for unit, exponent in factors:
        if unit is None:
            return None
        size *= unit.size**exponent
        powers |= {kind: powers.get(kind, 0) + power * exponent for kind, power in unit.powers.items()}
    return Unit(size, {kind: power for kind, power in powers.items() if power})


def _base(kind: str) -> Unit:
    known = {"litre": Unit(1e-3, {"metre": 3}), "hertz": Unit(1, {"second": -1}), "dimensionless": Unit(1, {})}
    return known.get(kind, Unit(1, {kind: 1}))


class Units:
    def __init__(self, libsbml: ModuleType, source: Any, coordinates: list[str], is_from_editor: bool) -> None:
        """Spatial Model Editor goes by the model's units alone, whatever its compartments and parameters say."""
        self._libsbml, self._source, self._is_from_editor = libsbml, source, is_from_editor
        names = [name or source.getLengthUnits() for name in coordinates]
        lengths = [unit for unit in map(self.named, names) if unit]
        if len({rounded(unit.size) for unit in lengths}) > 1:
            raise InputError(f"its <coordinateComponent>s have different units ({', '.join(names)}). Give them one.")
        self.length_name = next(filter(None, names), "")
        self.length, self.time = self.named(self.length_name), self.named(source.getTimeUnits())

    def named(self, name: str) -> Unit | None:
        if (definition := self._source.getUnitDefinition(name)) is None:
            # Many files name a unit of a parameter that they never define.
            is_known = self._libsbml.UnitKind_forName(name) != self._libsbml.UNIT_KIND_INVALID
            return _base(name) if is_known else None
        factors = []
        for unit in definition.getListOfUnits():
            scale, exponent = float(f"1e{unit.getScale()}") * unit.getMultiplier(), unit.getExponentAsDouble()
            if not scale > 0 or not abs(exponent * math.log10(scale)) < 60:
                raise InputError(f"the unit `{name}` has a factor of {scale:g}^{exponent:g}. Correct its definition.")
            factors += [(_base(self._libsbml.UnitKind_toString(unit.getKind())), exponent), (Unit(scale, {}), exponent)]
        return product(*factors)

    def of_size(self, compartment: Any, is_volume: bool) -> str:
        """The name of the unit that a compartment's concentrations are per."""
        source = self._source
        if self._is_from_editor:
            return source.getVolumeUnits() if is_volume else ""
        by_dimension = {1.0: source.getLengthUnits(), 2.0: source.getAreaUnits(), 3.0: source.getVolumeUnits()}
        dimension = (
            compartment.getSpatialDimensionsAsDouble() if compartment.isSetSpatialDimensions() else 2.0 + is_volume
        )
        return compartment.getUnits() or by_dimension.get(dimension, "")

    def in_lengths(self, name: str, compartment: str) -> float:
        """A compartment's unit of size, in a power of the lattice's unit of length. One that is not stated is 1."""
        if not name:
            return 1.0
        unit = self.named(name)
        if unit is None or unit.powers.keys() - {"metre"}:
            raise InputError(
                f"the compartment `{compartment}` is measured in `{name}`. Define that as a volume, an area or a "
                "length."
            )
        if not unit.powers:
            return unit.size
        if self.length is None or self.length.powers != {"metre": 1}:
            raise InputError(
                f"the compartment `{compartment}` is measured in `{name}`, but the coordinates have no unit of length, "
                "so what crosses a membrane cannot be converted. Set the model's lengthUnits."
            )
        return unit.size / self.length.size ** unit.powers["metre"]

    def of_transport(self, parameter: Any, lengths: int, concentration: Unit | None = None) -> float:
        """What turns a parameter into the lattice's lengths to some power per time, perhaps times a concentration."""
        if self._is_from_editor:
            return 1.0
        stated = self.named(parameter.getUnits())
        wanted = product((self.length, lengths), (self.time, -1), (concentration or Unit(1, {}), 1))
        ratio = product((stated, 1), (wanted, -1))
        if ratio is None or ratio.powers:
            ratio = product((self.named(self._source.getLengthUnits()), lengths), (self.length, -lengths))
        return 1.0 if ratio is None or ratio.powers else rounded(ratio.size)
