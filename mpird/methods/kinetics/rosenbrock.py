"""Implicit kinetics, for stiff reactions.

Each cell first tries its whole step at once, with the cheap method ROS2. Where that may be wrong, it goes through the
step in sub-steps of its own, with Rodas3. Both are Rosenbrock methods: they solve linear systems, and never iterate.
Errors are judged against the cell's own values, so units do not matter, and neither does any other cell.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpird.expressions.graph import JUMPS, ONE, ZERO, Node, constant, symbols, total, walk, where
from mpird.expressions.linear import Shifted
from mpird.methods.kinetics.rates import Kinetics, Vector, largest, moved, size
from mpird.space.cells import repeated
from mpird.space.numbers import number

TOLERANCE = number("tolerance")
# Of the two values that make ROS2 L-stable, this one errs some thirty times less.
_ROS2 = 1 - 1 / math.sqrt(2)
# An implicit step that is too long turns growth into decay, and its error estimate cannot tell.
_MOST_GROWTH = 0.3
_MOST_POLE_APPROACH = 0.75
_MOST_TRIES = 200_000
# Keeps 0/0 out of the errors of a species that is absent. It is a normal number in single precision too.
_TINY = 1e-37


def _groups(kinetics: Kinetics) -> list[list[int]]:
    """The sets of species that all act on each other, directly or not. Each mode of the kinetics belongs to one."""
    count = len(kinetics.names)
    reaches = np.array([[entry is not ZERO for entry in row] for row in kinetics.slopes]) | np.eye(count, dtype=bool)
    for _ in range(count.bit_length()):
        reaches = reaches @ reaches
    return [list(group) for group in sorted({tuple(np.flatnonzero(row).tolist()) for row in reaches & reaches.T})]


def _growth(kinetics: Kinetics, jacobian: list[Vector], matrix: Shifted, step: Node, rates: Vector | None) -> Node:
    """A number that is above 1 where a mode grows too fast for the step.

    Eigenvalues are too costly for each cell, so two signs stand in for them: the trace of each group's Jacobian, which
    is the sum of its modes' rates, and the sign of det(I − γhJ). Given the `rates`, a group that is exactly at rest
    does not count.
    """

    def if_moving(group: Sequence[int], sign: Node) -> Node:
        return where(total(size(rates[n]) for n in group), sign, 0) if rates else sign

    groups = _groups(kinetics)
    signs = [if_moving(group, step / _MOST_GROWTH * total(jacobian[n][n] for n in group)) for group in groups]
    if len(groups) < len(jacobian):
        # A negative determinant means that an odd number of modes have turned over.
        signs.append(if_moving(range(len(jacobian)), where(matrix.determinant < 0, 10, 0)))
    return largest(signs)


def _whole_step(kinetics: Kinetics, values: Vector, time: Node, step: Node) -> tuple[Vector, Node]:
    """The values after one step of ROS2 (Verwer, Spee, Blom and Hundsdorfer, 1999), and 1 where they can be trusted.

    With M = I − γhJ, and leaving out the terms in ∂f/∂t:

        M k₁ = f(u),   M k₂ = f(u + h k₁) − 2 k₁,   u′ = u + h (3 k₁ + k₂)/2.

    u + h k₁ is of first order, so the difference h (k₁ + k₂)/2 estimates the error.
    """
    jacobian, rates, drift = kinetics.jacobian(values, time), kinetics(values, time), kinetics.drift(values, time)
    matrix = Shifted(jacobian, _ROS2 * step)
    first = matrix.solve(moved(rates, _ROS2 * step, drift))
    ahead = moved(kinetics(moved(values, step, first), time + step), -(_ROS2 * step), drift)
    second = matrix.solve([rate - 2 * slope for rate, slope in zip(ahead, first, strict=True)])
    after = moved(values, 0.5 * step, [3 * a + b for a, b in zip(first, second, strict=True)])
    pole = kinetics.pole_approach(values, after, time, time + step) * (1 / _MOST_POLE_APPROACH)
    is_sound = largest([_growth(kinetics, jacobian, matrix, step, None), pole]) < 1
    for new, a, b in zip(after[: kinetics.judged], first, second, strict=False):
        # The difference from a first-order result overstates the error some five times.
        estimate = size(a + b) * (step / (20 * TOLERANCE))
        is_sound = where(Node("less_equal", estimate, size(new)), is_sound, 0)
    return after, is_sound


class _Attempt(NamedTuple):
    after: Vector
    errors: Vector
    rates: Vector
    midway: Vector
    growth: Node


def _rodas3(kinetics: Kinetics, values: Vector, time: Node, step: Node) -> _Attempt:
    """One step of Rodas3 (Sandu, Verwer, Blom, Spee, Carmichael and Potra, 1997), which is of order 3.

    With M = 2I/h − J, and leaving out the terms in ∂f/∂t:

        M k₁ = f(u),                     M k₃ = f(u + 2 k₁) + (k₁ − k₂)/h,
        M k₂ = f(u) + 4 k₁/h,            M k₄ = f(u + 2 k₁ + k₃) + (k₁ − k₂ − 8 k₃/3)/h.

    The result is u + 2 k₁ + k₃ + k₄. Without k₄ it is of order 2, so k₄ estimates the error.
    """
    jacobian, rates, drift = kinetics.jacobian(values, time), kinetics(values, time), kinetics.drift(values, time)
    half = 0.5 * step
    matrix = Shifted(jacobian, half)

    def stage(slopes: Vector, *earlier: tuple[float, Vector]) -> Vector:
        right = [half * slope for slope in slopes]
        for weight, change in earlier:
            right = moved(right, constant(weight / 2), change)
        return matrix.solve(right)

    first = stage(moved(rates, half, drift))
    second = stage(moved(rates, 3 * half, drift), (4, first))
    midway = moved(values, constant(2), first)
    third = stage(kinetics(midway, time + step), (1, first), (-1, second))
    rough = moved(midway, ONE, third)
    fourth = stage(kinetics(rough, time + step), (1, first), (-1, second), (-8 / 3, third))
    return _Attempt(moved(rough, ONE, fourth), fourth, rates, midway, _growth(kinetics, jacobian, matrix, step, rates))


def _flips(kinetics: Kinetics, values: Vector, attempt: _Attempt, time: Node, later: Node) -> Vector:
    """For each species, 1 where a jump in its rate lies within the attempt."""
    found = []
    for rate in kinetics.rates:
        jumps = [node for node in walk([rate]) if node.operation in JUMPS - {"where"}]
        jumps = [node for node in jumps if symbols(node) & {"t", *kinetics.names}]
        before = kinetics.at(jumps, values, time)
        others = (kinetics.at(jumps, point, later) for point in (attempt.midway, attempt.after))
        found.append(largest(Node("not_equal", *pair) for other in others for pair in zip(before, other, strict=True)))
    return found


class _Progress(NamedTuple):
    """How far one cell has got through its step. Times are shares of that step."""

    done: Node
    length: Node
    tries: Node
    jumps: Node
    values: Vector
    peaks: Vector

    def flat(self) -> Vector:
        return [self.done, self.length, self.tries, self.jumps, *self.values, *self.peaks]

    @classmethod
    def of(cls, flat: Sequence[Node]) -> "_Progress":
        middle = 2 + len(flat) // 2
        return cls(flat[0], flat[1], flat[2], flat[3], list(flat[4:middle]), list(flat[middle:]))


def _species_error(now: _Progress, attempt: _Attempt, n: int, share: Node, step: Node) -> Node:
    """One species' error in a sub-step, as a share of what is allowed. It is NaN if the attempt is."""
    old, new = size(now.values[n]), size(attempt.after[n])
    # A species need not be followed below a thousandth of its peak in this step.
    scale = largest([new, old, 1e-3 * now.peaks[n]]) + _TINY
    # One that starts from nothing has the same relative error in a sub-step of any length, and soon outgrows it.
    pushed = step * size(attempt.rates[n])
    so_far = largest([now.peaks[n], pushed])
    is_starting = (new > 4 * so_far) * (share < where(so_far, 1e-25, 1e-9))
    error = size(attempt.errors[n]) / scale * ((1 - is_starting) * (1 / TOLERANCE))
    # A long implicit step also wipes out oscillations, so a steep fall is followed and not jumped.
    is_stiff = size(attempt.after[n] - now.values[n]) < 0.5 * pushed
    return largest([error, 8 * is_stiff * (new < old - 0.5 * scale)])


def _sub_step(kinetics: Kinetics, now: _Progress, start: Node, span: Node) -> _Progress:
    """Try one sub-step, keep it where its error is small enough, and choose the length of the next.

    The cells of a vector cannot branch, so each choice is a `where`. A cell that makes no headway becomes NaN.
    """
    is_last = Node("less_equal", 1 - now.done, now.length)
    share = where(is_last, 1 - now.done, now.length)
    time, step = start + now.done * span, share * span
    attempt = _rodas3(kinetics, now.values, time, step)
    # No sub-step is accurate across a jump, so a short one is let through: a longer one if the rate chatters.
    across_jump = where(now.jumps > 8, 1 / 32, 10 * TOLERANCE)
    flips = _flips(kinetics, now.values, attempt, time, time + step)[: kinetics.judged]
    errors = [_species_error(now, attempt, n, share, step) for n in range(len(flips))]
    waived = [flip * Node("less_equal", share, across_jump) for flip in flips]
    errors = [error * (1 - waiver) for error, waiver in zip(errors, waived, strict=True)]
    # A pole that the shortest sub-steps still reach is no true pole.
    pole = kinetics.pole_approach(now.values, attempt.after, time, time + step) * (share > 1e-12)
    limits = largest([attempt.growth, pole * (1 / _MOST_POLE_APPROACH)])
    # Sums keep a NaN in any of their terms.
    error = largest([*errors, limits * limits * limits]) + 1e-30 * total(errors)
    is_good = error < 1
    # A fourth root is cheaper than the cube root that the order calls for, and nearly as good.
    factor = 0.85 / Node("sqrt", Node("sqrt", error))
    factor = where(factor > 0.1, where(factor < 6, factor, 6), 0.1)
    is_crossing = largest(waived) * is_good
    length = where(is_crossing, across_jump, share * factor) if is_crossing is not ZERO else share * factor
    is_lost = largest([now.tries > _MOST_TRIES, length < 1e-18 * now.done + 1e-30]) * (1 - is_good * is_last)
    values = [where(is_good, new, old) for old, new in zip(now.values, attempt.after, strict=True)]
    return _Progress(
        where(is_lost, 1, where(is_good, where(is_last, 1, now.done + share), now.done)),
        length,
        now.tries + 1,
        now.jumps + is_crossing,
        [where(is_lost, math.nan, value) for value in values],
        now.peaks,
    )


def rosenbrock(kinetics: Kinetics, values: Vector, time: Node, step: Node, inside: Node = ONE) -> Vector:
    """The values after the step, to within TOLERANCE. A cell that cannot meet it becomes NaN, which stops the run."""
    after, is_sound = _whole_step(kinetics, values, time, step)
    if inside is not ONE:
        is_sound = where(inside, is_sound, 1)

    def advance(flat: Vector) -> Vector:
        # Going back to the start is left to the cells that need it, so that the others pay nothing.
        now = _Progress.of(flat)
        current = [where(now.tries, value, start) for value, start in zip(now.values, values, strict=True)]
        peaks = [largest([peak, size(value)]) for peak, value in zip(now.peaks, current, strict=True)]
        return _sub_step(kinetics, now._replace(values=current, peaks=peaks), time, step).flat()

    first = _Progress(is_sound, ONE, ZERO, ZERO, after, [ZERO] * len(after))
    return _Progress.of(repeated(first.flat(), lambda flat: _Progress.of(flat).done < 1, advance)).values
