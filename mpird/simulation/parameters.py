"""A simulation's constant parameters, and the solver that goes with new values of them.

The plan and the solver are made anew, so all that a parameter bears on follows it: Δt, weights, walls and static
fields. Kernels hold no parameter's value, so those that the process has go on serving.
"""

import math
import numbers
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

import numpy as np

from mpird.config.arrays import map_texts
from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.config.values import shown
from mpird.errors import InputError, UnknownNameError, suggest
from mpird.expressions.parser import NAME
from mpird.methods.plan import Plan, make_method, make_plan
from mpird.parallel.agreement import any_of, together
from mpird.parallel.grid import ProcessGrid
from mpird.stepping.factory import make_solver
from mpird.stepping.solver import Solver

_SETS_THE_CELLS = re.compile(r"lattice\.(size|spacing|origin|mask|domain)\b|species\.\w+\.(domain|surface)\b")
_IS_PAST = re.compile(r"species\.(\w+)\.initial\b")
# These hold names and paths, or nothing that a simulation reads.
_NO_EXPRESSION = re.compile(r"(output|series|checkpoint|fit)\.|(?!parameters\.\w+$).*\.(file|name|sheet|columns\..*)$")


def constants_of(plan: Plan) -> dict[str, float]:
    constants = plan.system.scope.constants
    return {name: constants[name] for name in plan.config.parameters if name in constants}


class Parameters(MutableMapping[str, float]):
    """Setting one is collective. `update` sets several in one go."""

    def __init__(self, plan: Callable[[], Plan], change: Callable[[Mapping[str, Any]], None]) -> None:
        self._plan, self._change = plan, change

    def __getitem__(self, name: str) -> float:
        _refuse_unknown(name, self._plan())
        return self._plan().system.scope.constants[name]

    def __setitem__(self, name: str, value: float) -> None:
        self._change({name: value})

    def update(self, other: Any = (), /, **more: float) -> None:
        self._change(dict(other, **more))

    def __delitem__(self, name: str) -> None:
        raise InputError(f"parameters.{name}: cannot be removed from a simulation. Give it a number, such as 0.")

    def __iter__(self) -> Iterator[str]:
        return iter(constants_of(self._plan()))

    def __len__(self) -> int:
        return len(constants_of(self._plan()))

    def __repr__(self) -> str:
        return repr(constants_of(self._plan()))


def _refuse_unknown(name: str, plan: Plan) -> None:
    if name in plan.config.species:
        raise UnknownNameError(f'parameters.{name}: is a species. Use simulation["{name}"].')
    if name not in plan.config.parameters:
        advice = suggest(str(name), constants_of(plan)) or "Name the number under `parameters` in the config."
        raise UnknownNameError(f"parameters.{name}: the config has no such parameter. {advice}")
    if name not in plan.system.scope.constants:
        raise UnknownNameError(
            f"parameters.{name}: is not a constant, as it varies with position, time or a species. Put a constant "
            "parameter in its expression. Or, to set it cell by cell, make it a species that has no diffusion."
        )


def _keys_by_name(config: Config) -> dict[str, list[str]]:
    keys = defaultdict(list)

    def note(text: str, key: str) -> None:
        for name in () if _NO_EXPRESSION.match(key) else re.findall(NAME, text):
            keys[name].append(key)

    map_texts(config.to_dict(), note)
    return keys


def _uses(name: str, keys: Mapping[str, list[str]]) -> list[str]:
    """The keys that depend on a parameter, through other parameters too."""
    found, names = [], [name]
    for key in (key for one in names for key in keys.get(one, ())):
        section, _, rest = key.partition(".")
        if section != "parameters":
            found.append(key)
        elif (derived := rest.partition(".")[0]) not in names:
            names.append(derived)
    return found


def _refuse_fixed(name: str, uses: list[str]) -> None:
    for key in filter(_SETS_THE_CELLS.match, uses):
        raise InputError(
            f"parameters.{name}: {key} uses it, and a simulation's cells cannot change. Make a new Simulation, with "
            "this one's values as its `initial`."
        )
    if uses and all(map(_IS_PAST.match, uses)):
        raise InputError(
            f"parameters.{name}: only {uses[0]} uses it, and that has been applied. Set "
            f'simulation["{uses[0].split(".")[1]}"] instead.'
        )


def _number(given: Any, name: str) -> float:
    value = given[()] if isinstance(given, np.ndarray) else given
    if isinstance(value, np.ndarray):
        raise InputError(
            f"parameters.{name}: takes a number, not an array. To set it cell by cell, make it a species that has no "
            "diffusion."
        )
    if not isinstance(value, numbers.Real | np.bool_) or not abs(float(value)) < math.inf:
        raise InputError(f"parameters.{name}: must be a finite number, not {shown(value)}.")
    return float(value)


def checked_changes(given: Mapping[str, Any], solver: Solver) -> dict[str, float]:
    """Those that differ from the config, once all are known to be allowed and the same on every rank. Collective."""
    plan, communicator, values = solver.plan, solver.communicator, {}
    with together(communicator):
        for name, value in given.items():
            _refuse_unknown(name, plan)
            values[name] = _number(value, name)
    first = communicator.bcast(values)
    if any_of(communicator, values != first):
        raise InputError(
            f"parameters.{', '.join(first)}: the ranks gave different values. Work it out on one, and broadcast it."
        )
    changes = {name: value for name, value in first.items() if plan.config.parameters[name] != value}
    keys = _keys_by_name(plan.config) if changes else {}
    for name in changes:
        _refuse_fixed(name, _uses(name, keys))
    return changes


def _plan_with(changes: Mapping[str, float], solver: Solver) -> Plan:
    """The lattice and the end do not follow the step, even if they came from it. An end follows its own expression."""
    old, config = solver.plan, solver.plan.config
    kept: dict[str, Any] = {"time.end": old.end} if config.time.steps is not None else {}
    if config.lattice.spacing is None and config.lattice.size is None:
        kept |= {"lattice.spacing": old.lattice.spacing_key(), "scheme.gamma": None}
    config = load(config, {"parameters": dict(changes), **kept})
    try:
        return make_plan(config, solver.communicator)
    except InputError as error:
        if not str(error).startswith("time.step: is missing"):
            raise
    # Nothing moves any more to derive a step from.
    return make_plan(load(config, {"time.step": old.step, "scheme.gamma": None}), solver.communicator)


def _refuse_thin_blocks(plan: Plan, grid: ProcessGrid) -> None:
    """A flux that was off may reach further than those that the blocks were cut for."""
    even = [(0, cells // count) for cells, count in zip(plan.lattice.shape, grid.counts, strict=True)]
    widths = [np.diff(cuts).min() for cuts, count in zip(grid.cuts or even, grid.counts, strict=True) if count > 1]
    if widths and min(widths) < (halo := make_method(plan).space.halo):
        raise InputError(f"A block would be thinner than the halo of {halo} cells. Run on fewer ranks.")


def _refuse_other_cells(old: Solver, new: Solver) -> None:
    for name in old.plan.system.names:
        # A surface's hidden cells come and go with its diffusion, and are filled from the others.
        cells = (
            one.domains.shown(name) if name in old.plan.system.surfaces else one.domains.live(name)
            for one in (old, new)
        )
        before, after = (True if own is None else own != 0 for own in cells)
        if any_of(old.communicator, bool(np.any(before != after))):
            new.close()
            raise InputError(f"{name} would live in other cells. Make a new Simulation, from this one's values.")


def solver_with(changes: Mapping[str, float], old: Solver, threads: int) -> Solver:
    """On the same blocks. Collective."""
    try:
        plan = _plan_with(changes, old)
        _refuse_thin_blocks(plan, old.grid)
        new = make_solver(plan, old.communicator, threads, grid=old.grid)
        _refuse_other_cells(old, new)
    except InputError as error:
        values = ", ".join(f"parameters.{name} = {value:g}" for name, value in changes.items())
        raise InputError(f"{values} is refused, and nothing has changed. {error}") from None
    # A term that appears or vanishes makes other graphs. They are interpreted, until a kernel is sure to have paid.
    if leg := new.usual_leg():
        new.stepper.expect(leg, 0)
    return new
