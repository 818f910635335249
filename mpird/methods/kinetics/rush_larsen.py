"""Rush and Larsen's step. A gate relaxes exactly, with all else held still, and so is stable however fast it is.

Other species take an explicit step. For second order, what is held still is taken from half way.
"""

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import Node, replace, symbol, symbols, where
from mpird.methods.kinetics.rates import Kinetics, Vector
from mpird.model.gates import gates_of
from mpird.model.system import System

_OWN, _SPAN = symbol("own value"), symbol("span of the step")


def _relaxed(rate: Node, name: str, is_at_own_value: bool) -> Node:
    """A gate's value after the step, from `_OWN`."""
    value = symbol(name)
    if rate.operation == "divide" and rate.operands[0].operation == "subtract":
        (target, own), time = rate.operands[0].operands, rate.operands[1]
        # The commonest form needs only one division.
        if own is value and name not in symbols(target, time):
            return _OWN + (_OWN - target) * Node("expm1", -_SPAN / time)
    (slope,) = derivatives([rate], name)
    rate = rate if is_at_own_value else rate + slope * (_OWN - value)
    return _OWN + rate * where(slope, Node("expm1", slope * _SPAN) / slope, _SPAN)


class RushLarsen:
    def __init__(self, kinetics: Kinetics, system: System) -> None:
        self._kinetics, self._gates = kinetics, set(gates_of(system))

    def _step(self, values: Vector, held: Vector, time: Node, step: Node) -> Vector:
        kinetics, results = self._kinetics, []
        for name, rate, value in zip(kinetics.names, kinetics.rates, values, strict=True):
            graph = _relaxed(rate, name, values is held) if name in self._gates else _OWN + _SPAN * rate
            results += replace([graph], {_OWN: value, _SPAN: step})
        return kinetics.at(results, held, time)

    def first_order(self, values: Vector, time: Node, step: Node) -> Vector:
        return self._step(values, values, time, step)

    def second_order(self, values: Vector, time: Node, step: Node) -> Vector:
        return self._step(values, self.first_order(values, time, 0.5 * step), time + 0.5 * step, step)
