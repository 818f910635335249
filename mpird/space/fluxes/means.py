"""The mean of a D that depends on species, between two sets of their values.

The steady flux between two points is the difference of Φ(u) = ∫ D du over their distance (Kirchhoff). That is the mean
of D times the difference of u. D at the middle is good for a smooth D. But where D switches on at a threshold, the
middle may lie below it for ever, and a front would never move. So the way is cut at each switch, and each stretch is
taken at its own middle.
"""

from collections.abc import Collection, Mapping

from mpird.expressions.graph import ONE, ZERO, Node, larger, smaller, substitute, symbols, total, walk, where

_MOST_SWITCHES = 4


def _switches(graph: Node, names: Collection[str]) -> list[Node]:
    """The graphs at whose zeros D jumps, has a corner, or rises most steeply."""
    found = []
    for node in walk([graph]):
        if node.operation in ("less", "less_equal", "minimum", "maximum"):
            found.append(node.operands[0] - node.operands[1])
        elif node.operation in ("abs", "tanh", "erf", "erfc", "atan"):
            found.append(node.operands[0])
        elif node.operation == "add":
            # As in 1/(1 + exp(z)).
            found += [part.operands[0] for part in node.operands if part.operation == "exp"]
    return [one for one in dict.fromkeys(found) if not symbols(one).isdisjoint(names)][:_MOST_SWITCHES]


def mean_between(graph: Node, ends: Mapping[str, tuple[Node, Node]]) -> Node:
    """`ends` has the first and the last value of each species that changes on the way."""
    switches = _switches(graph, ends)
    if not switches:
        return substitute([graph], {name: 0.5 * (first + last) for name, (first, last) in ends.items()})[0]
    before, after = (substitute(switches, {name: pair[end] for name, pair in ends.items()}) for end in (0, 1))
    cuts: list[Node] = []
    for one, other in zip(before, after, strict=True):
        cut = where(Node("not_equal", one < 0, other < 0), one / (one - other), 1)
        # Each new cut sinks into its place among the sorted ones.
        for place, earlier in enumerate(cuts):
            cuts[place], cut = smaller(earlier, cut), larger(earlier, cut)
        cuts.append(cut)
    parts = []
    for start, stop in zip([ZERO, *cuts], [*cuts, ONE], strict=True):
        middles = {name: first + 0.5 * (start + stop) * (last - first) for name, (first, last) in ends.items()}
        parts.append(where(start < stop, (stop - start) * substitute([graph], middles)[0], 0))
    return total(parts)


def harmonic(one: Node, other: Node) -> Node:
    """What two half cells conduct in series. Either blocks the way if its D is 0."""
    return where(one + other, 2 * one * (other / (one + other)), 0)
