"""Explicit kinetics of second order."""

from mpird.expressions.graph import Node
from mpird.methods.kinetics.rates import Kinetics, Vector, moved


def midpoint(kinetics: Kinetics, values: Vector, time: Node, step: Node) -> Vector:
    """The midpoint rule: u + h f(u + h f(u)/2, t + h/2)."""
    half = 0.5 * step
    return moved(values, step, kinetics(moved(values, half, kinetics(values, time)), time + half))
