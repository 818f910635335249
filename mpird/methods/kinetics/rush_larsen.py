"""Rush and Larsen's step. A gate relaxes exactly, with all else held still, and so is stable however fast it is.

Groups that pass matter to each other take a linearly implicit step, and other species an explicit one. For second
order, what is held still is taken from half way.
"""

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import Node, replace, symbol, symbols, where
from mpird.methods.kinetics.groups import implicit_changes
from mpird.methods.kinetics.rates import Kinetics, Vector
from mpird.methods.kinetics.strength_reduction import StrengthReduction
from mpird.model.gates import roles_of
from mpird.model.system import System

_SPAN = symbol("span of the step")


def _start(name: str) -> Node:
    """A species at the start of the step. Its plain symbol is the value that it is held at."""
    return symbol(f"first {name}")


def _relaxed(rate: Node, name: str, start: Node) -> Node:
    """A gate's value after the step h.

    Its rate is f = a + b w in its own value w, so w(h) = w + f (exp(b h) − 1)/b exactly. For the form (w∞ − w)/τ, that
    is w + (w − w∞)(exp(−h/τ) − 1).
    """
    value = symbol(name)
    if rate.operation == "divide" and rate.operands[0].operation == "subtract":
        (target, own), time = rate.operands[0].operands, rate.operands[1]
        # The commonest form needs only one division.
        if own is value and name not in symbols(target, time):
            return start + (start - target) * Node("expm1", -_SPAN / time)
    (slope,) = derivatives([rate], name)
    rate = rate if start is value else rate + slope * (start - value)
    return start + rate * where(slope, Node("expm1", slope * _SPAN) / slope, _SPAN)


def described(system: System, step: float) -> dict[str, str]:
    """Which species are stepped how, as rows for `check`."""
    roles = roles_of(system, step)
    return {
        "gates": ", ".join(roles.gates) or "none",
        "implicit": "; ".join(", ".join(group.members) for group in roles.groups) or "none",
        "explicit": ", ".join(name for name in roles.explicit if not system.named(name).is_balanced) or "none",
    }


class RushLarsen:
    def __init__(self, kinetics: Kinetics, system: System, step: float, is_double: bool) -> None:
        self._is_double = is_double
        self._kinetics, self._roles, self._constants = kinetics, roles_of(system, step), system.scope.constants

    def _slopes(self, starts: Vector) -> dict[str, Node]:
        """Each species' rate, or what takes its place in a group."""
        rates, first = (dict(zip(self._kinetics.names, own, strict=True)) for own in (self._kinetics.rates, starts))
        slopes = dict(rates)
        for group in self._roles.groups:
            changes = implicit_changes(group, rates, first, _SPAN, self._constants)
            slopes |= {name: changes[name] for name in group.members}
            slopes |= {name: slopes[name] + changes[name] for name in group.followers}
        return slopes

    def _step(self, values: Vector, held: Vector, time: Node, step: Node) -> Vector:
        """A step from `values`, with all coefficients taken at the values `held`."""
        names = self._kinetics.names
        starts = [symbol(name) if values is held else _start(name) for name in names]
        graphs = [
            _relaxed(rate, name, start) if name in self._roles.gates else start + _SPAN * rate
            for (name, rate), start in zip(self._slopes(starts).items(), starts, strict=True)
        ]
        given = {_SPAN: step, symbol("t"): time} | dict(
            zip([*starts, *map(symbol, names)], [*values, *held], strict=True)
        )
        return replace(StrengthReduction(graphs, self._constants).rewritten(self._is_double), given)

    def first_order(self, values: Vector, time: Node, step: Node) -> Vector:
        return self._step(values, values, time, step)

    def second_order(self, values: Vector, time: Node, step: Node) -> Vector:
        return self._step(values, self.first_order(values, time, 0.5 * step), time + 0.5 * step, step)
