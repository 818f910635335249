"""Finding a CellML model's membrane potential and its pacing, which few files mark."""

import re
from types import ModuleType
from typing import Any

from mpird.errors import InputError, suggest
from mpird.studies.importing.model import Model
from mpird.studies.importing.terms import TIME, Apply, Term, keys_in

_POTENTIAL = re.compile(r"v|v_?m|e_?m", re.IGNORECASE)
# A constant needs a name that leaves no doubt. For a function of time, a hint is enough.
_STIMULUS = re.compile(r"[ij]_?(st|stim|stimulus)|stim(ulus)?(_?current)?", re.IGNORECASE)
_STIMULUS_HINT = re.compile(r"stim|pac(e|ing)|^[ij]_?(st|app|ext|inj)", re.IGNORECASE)


def _marked(source: Any, term: str) -> list[Any]:
    return [variable for variable in source.variables(deep=True) if variable.meta.get("oxmeta") == term]


def _named(variables: list[Any], name: str, option: str) -> list[Any]:
    found = [variable for variable in variables if name in (variable.qname(), variable.name())]
    if len(found) != 1:
        choices = [variable.qname() for variable in found or variables]
        raise InputError(f"{option} {name}: must name one variable, as component.name. {suggest(name, choices)}")
    return found


def _is_in(myokit: ModuleType, variable: Any, *units: str) -> bool:
    return any(myokit.Unit.can_convert(variable.unit(), myokit.parse_unit(unit)) for unit in units)


def find_potential(myokit: ModuleType, source: Any, name: str | None) -> Any:
    """The variable, or None in a model that has none."""
    states = list(source.states())
    if name is not None:
        return _named(states, name, "--potential")[0]
    in_volts = [state for state in states if _is_in(myokit, state, "V")]
    called = [state for state in in_volts or states if _POTENTIAL.fullmatch(state.name())]
    # Without volts, only a plain number will do: V is also a common name for a volume.
    called = [state for state in called if _is_in(myokit, state, "V", "1")]
    found = _marked(source, "membrane_voltage") or called or in_volts
    if len(found) > 1 or (found and not found[0].is_state()):
        cause = "could each be the membrane potential" if len(found) > 1 else "has no differential equation of its own"
        choices = ", ".join(state.qname() for state in (in_volts or states)[:10])
        raise InputError(
            f"{' and '.join(one.qname() for one in found[:10])} {cause}. Pass --potential with one of {choices}."
        )
    return found[0] if found else None


def _inputs(model: Model) -> list[str]:
    """The quantities at which dV/dt stops depending on species."""
    inner = model.following(model.species)
    found: dict[str, None] = {}
    pending = list(keys_in(model.quantities["V"].rate))
    while pending:
        if (key := pending.pop()) not in found and key in model.quantities:
            found[key] = None
            pending += keys_in(model.quantities[key].value) if key in inner else ()
    return [key for key in found if key not in inner]


def _without_pulses(term: Term, timed: set[str], inner: set[str]) -> Term:
    """A term of a sum that switches with time alone, between some value and 0, is a pulse."""
    if not isinstance(term, Apply):
        return term
    keys = set(keys_in(term))
    if term.operator == "where" and 0 in term.operands[1:] and keys & timed and not keys & inner:
        return 0.0
    if term.operator not in ("+", "-", "*", "/"):
        return term
    if term.operator in ("*", "/") and keys & inner:
        # A switch that multiplies a current is a drug or a clamp. Only a constant, such as 1/C, may stand beside a sum.
        varying = [part for part in term.operands if (timed | inner) & set(keys_in(part))]
        if len(varying) > 1:
            return term
    parts = [_without_pulses(part, timed, inner) for part in term.operands]
    return (
        term if all(new is old for new, old in zip(parts, term.operands, strict=True)) else Apply(term.operator, *parts)
    )


def remove_pacing(myokit: ModuleType, source: Any, model: Model, name: str | None) -> None:
    timed, inner = model.following([TIME]), model.following(model.species)

    def is_pacing(variable: Any) -> bool:
        if variable.qname() not in timed:
            return bool(_STIMULUS.fullmatch(variable.name()))
        return bool(_STIMULUS_HINT.search(variable.name())) or _is_in(myokit, variable, "A", "A/F", "A/m^2", "A/m^3")

    if name is None:
        found = _marked(source, "membrane_stimulus_current") or list(filter(is_pacing, map(source.get, _inputs(model))))
    else:
        others = [one for one in source.variables(deep=True) if not one.is_state() and one is not source.time()]
        found = _named(others, name, "--pacing")
    removed = [variable.qname() for variable in found if not variable.is_state()]
    for key in removed:
        model.quantities[key].value = 0.0
        model.quantities[key].comment += ", the file's own pacing, switched off"
    potential = model.quantities["V"]
    if not removed and (rate := _without_pulses(potential.rate or 0.0, timed, inner)) is not potential.rate:
        potential.rate, removed = rate, ["a pulse within dV/dt"]
    what = (
        f"The file's own pacing ({', '.join(removed)}) is set to 0." if removed else "No pacing was found in the file."
    )
    model.notes.append(f"{what} The parameter `stimulus`, in mV/ms, is added to dV/dt.")
    needed = model.needed_by(["V"])
    if left := [key for key, quantity in model.quantities.items() if key in needed and TIME in quantity.uses]:
        model.notes.append(
            f"V still depends on time, through {', '.join(left)}. If that is pacing, pass it to --pacing."
        )
