"""CellML as a model, with the membrane potential as `V` in mV and with time in ms."""

import re
import warnings
from types import ModuleType
from typing import Any
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.cellml_tree import FACTORIAL_MARK, annotations, simplified
from mpird.studies.importing.citation import citation
from mpird.studies.importing.document import library, namespace_of
from mpird.studies.importing.mathml import applied
from mpird.studies.importing.model import Model, Quantity, rate_of
from mpird.studies.importing.potential import find_potential, remove_pacing
from mpird.studies.importing.terms import TIME, Term, added, divided, multiplied

_REFUSED = {
    "import": "imports other files, which are never opened. Flatten it into one file, as OpenCOR can",
    "reset": "has resets, which mpird cannot carry over. Import a copy without them, and use [[stimuli]]",
    "reaction": "has <reaction> elements, which are not imported. Write their rates as equations",
}
# myokit's classes whose names are not MathML's.
_OPERATORS = {"PrefixPlus": "plus", "PrefixMinus": "minus", "Multiply": "times", "Remainder": "rem", "Ceil": "ceiling"}
_OPERATORS |= {"Equal": "eq", "NotEqual": "neq", "More": "gt", "Less": "lt", "MoreEqual": "geq", "LessEqual": "leq"}
_OPERATORS |= {"ASin": "arcsin", "ACos": "arccos", "ATan": "arctan"}


def read_cellml(document: Element, potential: str | None, pacing: str | None) -> Model:
    root = simplified(document)
    for tag, cause in _REFUSED.items():
        if root.find(f".//{{{namespace_of(root.tag)}}}{tag}") is not None:
            raise InputError(f"it {cause}.")
    myokit = library("myokit", "myokit")
    written, source, complaints = _parse(root)
    if not source.count_states():
        raise InputError("it has no differential equation, so there is nothing to run. Import the whole model.")
    model = Model(root.get("name", "A CellML model"), citation=citation(document))
    _mark(source, annotations(document))
    voltage = find_potential(myokit, source, potential)
    reader = _Reader(myokit, source, voltage, _clocks(root, written))
    model.notes.append(
        "Time is in ms." if reader.has_time_units else "The file's time has no unit, and is taken as ms."
    )
    for variable in sorted(source.variables(deep=True), key=lambda variable: variable is not voltage):
        if variable is not source.time():
            model.add(reader.key(variable), reader.quantity(variable))
    _heed(complaints, model, None if voltage is None else voltage.qname())
    if voltage is None:
        model.notes.append("No membrane potential was found, so there is no `stimulus`. --potential names one.")
    else:
        unit = "in mV" if _factor(myokit, voltage.unit(), "mV") else "which is not in volts, and is taken as mV"
        model.notes.append(f"V is {voltage.qname()}, {unit}.")
        remove_pacing(myokit, source, model, pacing)
        model.add("stimulus", Quantity(("stimulus",), "Pacing", "[mV/ms], added to dV/dt", value=0.0))
        model.quantities["V"].rate = added(model.quantities["V"].rate or 0.0, "stimulus")
    model.resolve()
    needed = model.needed_by(model.species)
    for key, quantity in model.quantities.items():
        if key not in needed:
            quantity.is_idle, quantity.group = True, "No species depends on these"
    return model


def _parse(root: Element) -> tuple[Any, Any, list[str]]:
    """The model as it is written, the same with its components joined, and myokit's warnings."""
    version = "v2" if "/2.0" in namespace_of(root.tag) else "v1"
    parser = library(f"myokit.formats.cellml.{version}", "myokit").CellMLParser()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            written = parser.parse(root)
            source = written.myokit_model()
        except RecursionError:
            raise
        except Exception as error:
            # myokit's errors have no common base.
            raise InputError(f"cannot be read as CellML: {str(error).rstrip('.')}. Correct that in the file.") from None
    return written, source, list(dict.fromkeys(str(one.message) for one in caught if one.category is UserWarning))


def _mark(source: Any, annotated: list[tuple[str, set[str]]]) -> None:
    """Of variables that are connected, myokit keeps the one with the equation, and any that convert its unit."""
    for term, names in annotated:
        kept = [variable for variable in source.variables(deep=True) if variable.qname() in names]
        for variable in kept:
            if variable.is_state() or not any(used.var() in kept for used in variable.rhs().references()):
                variable.meta["oxmeta"] = term


def _heed(complaints: list[str], model: Model, potential: str | None) -> None:
    """myokit puts 0 for a missing value, and only warns."""
    for complaint in complaints:
        names = re.findall(r'\[@name="(\w+)"\]', complaint)
        if len(names) == 2 and re.search("No value set|no initial value|not connected", complaint):
            key = ".".join(reversed(names))
            if quantity := model.quantities.get("V" if key == potential else key):
                quantity.value = quantity.start = None
        elif not re.search("does not have a value|No value is defined", complaint):
            model.notes.append(f"myokit warns: {complaint}")


def _clocks(root: Element, written: Any) -> dict[str, Any]:
    """The unit of each component's derivatives. myokit takes them all to be that of the model's time."""
    clocks = {}
    for component in root.findall(f"{{{namespace_of(root.tag)}}}component"):
        name = component.get("name", "")
        times = {
            (time.text or "").strip()
            for math in component.findall("{*}math")
            for time in math.findall(".//{*}bvar/{*}ci")
        }
        units = {written[name][time].units().myokit_unit() for time in times}
        if len(units) > 1:
            raise InputError(f"the component `{name}` has derivatives in several units of time. Use one.")
        if units:
            clocks[name] = units.pop()
    return clocks


def _factor(myokit: ModuleType, unit: Any, wanted: str) -> float | None:
    """How many of the wanted unit make one of `unit`, or None if they measure different things."""
    try:
        # myokit keeps multipliers as logarithms, which blurs the last digits.
        return float(f"{float(myokit.Unit.conversion_factor(unit, wanted)):.13g}")
    except myokit.IncompatibleUnitError:
        return None


class _Reader:
    def __init__(self, myokit: ModuleType, source: Any, voltage: Any, clocks: dict[str, Any]) -> None:
        self.myokit, self.time, self.voltage = myokit, source.time(), voltage
        self.has_time_units = _factor(myokit, self.time.unit(), "ms") is not None
        self.milliseconds = {name: _factor(myokit, unit, "ms") or 1.0 for name, unit in clocks.items()}
        # What the model's values are multiplied by, against the file's.
        self.scales = {TIME: _factor(myokit, self.time.unit(), "ms") or 1.0}
        self.scales["V"] = (voltage is not None and _factor(myokit, voltage.unit(), "mV")) or 1.0

    def key(self, variable: Any) -> str:
        return TIME if variable is self.time else "V" if variable is self.voltage else variable.qname()

    def quantity(self, variable: Any) -> Quantity:
        name, component, key = variable.name(), variable.parent().name(), self.key(variable)
        names, unit = (("V",), "[mV]") if key == "V" else ((name, f"{component}_{name}"), variable.unit() or "")
        quantity = Quantity(names, component, f"{variable.qname()} {unit}")
        try:
            term = self.term(variable.rhs(), component)
            if variable.is_state():
                scale, start = self.scales.get(key, 1.0), self.term(variable.initial_value(), component)
                quantity.start = start * scale if isinstance(start, float) else multiplied(start, scale)
                ratio = self.milliseconds[component] / scale
                quantity.rate = divided(term, ratio) if ratio >= 1 else multiplied(1 / ratio, term)
            else:
                quantity.value = term
        except InputError as error:
            raise InputError(f"in `{variable.qname()}`: {error}") from None
        return quantity

    def term(self, expression: Any, component: str) -> Term:
        kind = type(expression).__name__
        if kind == "Number":
            return float(expression.eval())
        if kind in ("Name", "Derivative"):
            key = self.key(expression.var())
            term = key if kind == "Name" else multiplied(rate_of(key), self.milliseconds[component])
            return divided(term, self.scales.get(key, 1.0))
        operands = [self.term(operand, component) for operand in expression]
        if kind == "Remainder" and str(operands[1]) == FACTORIAL_MARK:
            return applied("factorial", operands[:1])
        if kind in ("If", "Piecewise"):
            # myokit has each condition before its value.
            operands[:-1:2], operands[1::2] = operands[1::2], operands[:-1:2]
            return applied("piecewise", operands)
        if kind in ("Sqrt", "Log10"):
            return applied(*(("root", [2.0, *operands]) if kind == "Sqrt" else ("log", [10.0, *operands])))
        if kind == "Log":
            return applied("ln" if len(operands) == 1 else "log", operands[::-1])
        return applied(_OPERATORS.get(kind, kind.lower()), operands)
