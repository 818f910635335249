"""The linearly implicit step of species that pass matter to each other, with all others held still.

With A = θ ∂f/∂u over a group's members, and M = (I − hA)⁻¹, the step is u + h M f. Any sum of species that f keeps is
kept by A too, and so by the step. For a Markov chain at θ = 1 this is the backward Euler step, which keeps every state
positive. θ is 0 wherever an explicit step is safe, which then is what the group takes.
"""

import math
from collections.abc import Mapping, Sequence

from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ONE, ZERO, Node, larger, replace, smaller, symbol, total, where
from mpird.expressions.linear import Shifted
from mpird.methods.kinetics.rates import Vector, largest, moved, size
from mpird.model.exchanges import capacity
from mpird.model.gates import Group

# θ rises from 0 to 1 as h times the sum of the members' rates of decay goes from this to twice as much. What is left
# explicit is then never more than this, and no result jumps as a parameter changes.
_SAFE = 0.5
# The pivots of I − hA are above 1 for decay. One below this means growth, which the step would turn into decay.
_LEAST_PIVOT = 0.1
# The part of second order may take no more than this share of any member.
_MOST_TAKEN = 0.9


def _slopes(rates: Mapping[str, Node], members: Sequence[str], constants: Mapping[str, float]) -> list[Vector]:
    """Each rate's derivatives by the members, with any `capacity` held still.

    As buffers fill up, a steady inflow raises a species ever faster. That looks like growth, but is no instability.
    """
    divisors = [capacity(name, rate, constants) for name, rate in rates.items()]
    held = {divisor: symbol(f"capacity {n}") for n, divisor in enumerate(divisors) if divisor}
    rows = jacobian(replace(list(rates.values()), held), members)
    entries = iter(replace([entry for row in rows for entry in row], {own: divisor for divisor, own in held.items()}))
    return [[next(entries) for _ in row] for row in rows]


def _product(rows: Sequence[Vector], vector: Vector) -> Vector:
    return [total(entry * value for entry, value in zip(row, vector, strict=True)) for row in rows]


def _second_order(matrix: Shifted, starts: Vector, first: Vector, step: Node) -> tuple[Vector, Vector]:
    """The members' slopes at second order, from those of first order, k = M g; and the slopes that followers see.

    The exact slope of a linear system is (1 + hA/2 + …) g. So is k + (M k − M² k)/2, which damps any decay without
    changing its sign. Where the added part would take a member through zero, it is cut back for the whole group, which
    keeps the sums. As M v = v + hA M v, the result is also g + hA (k − M² k/2), and that is what a follower takes.
    """
    second = matrix.solve(first)
    third = matrix.solve(second)
    added = [one - other for one, other in zip(second, third, strict=True)]
    ends = moved(starts, step, first)
    taken = largest(
        where(end, part / end, 0) * (step * (-0.5 / _MOST_TAKEN)) for part, end in zip(added, ends, strict=True)
    )
    share = 0.5 / larger(taken, 1)
    return moved(first, share, added), moved(first, -share, third)


def _balanced(slopes: dict[str, Node], starts: Mapping[str, Node], step: Node, chain: Sequence[str]) -> dict[str, Node]:
    """A chain's slopes with their sum taken off, from each state in proportion to its new size.

    That sum is the rounding of fluxes that are far larger than the states, and would add up in single precision.
    """
    sizes = {name: size(starts[name] + step * slopes[name]) for name in chain}
    whole = total(sizes.values())
    excess = where(whole, total(slopes[name] for name in chain) / whole, 0)
    return {name: slopes[name] - excess * sizes[name] for name in chain}


def implicit_changes(
    group: Group, rates: Mapping[str, Node], starts: Mapping[str, Node], step: Node, constants: Mapping[str, float]
) -> dict[str, Node]:
    """The slope that each member takes over the step, and what each follower adds to its own rate.

    The rates are at the species' plain symbols. If the `starts` differ from those, they are taken for values from half
    way, and the step is of second order. A group that grows too fast for the step becomes NaN, which stops the run.
    """
    members, count = group.members, len(group.members)
    rows = _slopes({name: rates[name] for name in (*members, *group.followers)}, members, constants)
    decay = total(where(rows[n][n] < 0, rows[n][n], 0) for n in range(count) if rows[n][n] is not ZERO)
    weight = smaller(larger(decay * (step * (-1 / _SAFE)) - 1, 0), 1)
    matrix = Shifted(rows[:count], weight * step)
    own, first = [rates[name] for name in members], [starts[name] for name in members]
    back = [ZERO if start is symbol(name) else start - symbol(name) for name, start in zip(members, first, strict=True)]
    slopes = seen = matrix.solve(moved(own, weight, _product(rows[:count], back)))
    if any(part is not ZERO for part in back):
        slopes, seen = _second_order(matrix, first, slopes, step)
    solved = dict(zip(members, slopes, strict=True))
    for chain in group.chains:
        solved |= _balanced(solved, starts, step, chain)
    growth = largest(_LEAST_PIVOT - pivot for pivot in matrix.pivots if pivot is not ONE)
    solved = {name: where(growth > 0, math.nan, slope) for name, slope in solved.items()}
    added = _product(rows[count:], moved(back, step, seen))
    # A derivative may be infinite where its rate is not, so an explicit step does not just multiply it by 0.
    return {name: where(weight, solved[name], rates[name]) for name in members} | {
        name: where(weight, weight * part, 0) for name, part in zip(group.followers, added, strict=True)
    }
