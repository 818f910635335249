"""Implicit kinetics, for stiff reactions."""

import math

from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ONE, ZERO, Node
from mpird.methods.kinetics.linear import solve
from mpird.methods.kinetics.rates import Kinetics, Vector, moved

# Of the two values that make ROS2 L-stable, this one errs some thirty times less.
_ROS2 = 1 - 1 / math.sqrt(2)


def rosenbrock(kinetics: Kinetics, values: Vector, time: Node, step: Node) -> Vector:
    """ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999): linearly implicit, L-stable, second order.

    Its order holds for any approximate Jacobian, so ∂f/∂t is not needed.
    """
    matrix = [
        [(ONE if r == c else ZERO) - _ROS2 * step * entry for c, entry in enumerate(kinetics.at(row, values, time))]
        for r, row in enumerate(jacobian(kinetics.rates, kinetics.names))
    ]
    first = solve(matrix, kinetics(values, time))
    ahead = kinetics(moved(values, step, first), time + step)
    second = solve(matrix, [rate - 2 * slope for rate, slope in zip(ahead, first, strict=True)])
    return moved(values, 0.5 * step, [3 * a + b for a, b in zip(first, second, strict=True)])
