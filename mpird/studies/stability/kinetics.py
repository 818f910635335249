"""The reactions of a well-mixed system, evaluated for many states at once. A state is a row."""

import functools
from collections.abc import Sequence

import numpy as np

from mpird.expressions.derivative import jacobian
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, walk
from mpird.model.system import System
from mpird.studies.stability import terms


def _gross(rates: Sequence[Node]) -> list[Node]:
    """What each rate would be if nothing in it cancelled, which is what its rounding error is a share of."""
    sizes: dict[Node, Node] = {}
    for node in walk(rates):
        parts = [sizes[operand] for operand in node.operands]
        if node.operation in ("add", "subtract", "negative"):
            sizes[node] = functools.reduce(Node.__add__, parts)
        elif node.operation == "multiply":
            sizes[node] = parts[0] * parts[1]
        elif node.operation == "divide":
            sizes[node] = parts[0] / Node("abs", node.operands[1])
        elif node.operation == "where":
            sizes[node] = Node("where", node.operands[0], *parts[1:])
        else:
            sizes[node] = Node("abs", node)
    return [sizes[rate] for rate in rates]


@functools.lru_cache(maxsize=4)
def _graphs(rates: tuple[Node, ...], names: tuple[str, ...]) -> list[Node]:
    return [*rates, *_gross(rates), *(slope for row in jacobian(rates, names) for slope in row)]


class Kinetics:
    def __init__(self, system: System) -> None:
        self.names, self.constants = system.names, system.scope.constants
        rates = tuple(species.reaction for species in system.species)
        self._graphs = _graphs(rates, self.names)
        self._exponentials = [node for node in walk(rates) if node.operation == "exp"]
        sums = terms.expand(rates, self.constants)
        self.laws, self.dependent = terms.conservation_laws([sums[rate] for rate in rates])
        self.sizes = terms.balanced_sizes(sums, rates, self.names)

    def values_of(self, graphs: Sequence[Node], states: np.ndarray) -> np.ndarray:
        """A column for each graph."""
        values = np.empty((len(graphs), len(states)))
        given = self.constants | dict(zip(self.names, states.T, strict=True))
        for index, found in enumerate(evaluate(graphs, given)):
            values[index] = found
        return values.T

    def at(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rates, their gross sizes and their Jacobians."""
        count, values = len(self.names), self.values_of(self._graphs, states)
        return values[:, :count], values[:, count : 2 * count], values[:, 2 * count :].reshape(-1, count, count)

    def underflows(self, states: np.ndarray) -> np.ndarray:
        """Where a rate may be 0 only because an exponential is too small to hold."""
        return self.values_of(self._exponentials, states).min(axis=1, initial=1) < 1e-290

    def within_laws(self, matrix: np.ndarray) -> np.ndarray:
        """A Jacobian for the changes that leave every total as it is."""
        free = [index for index in range(len(self.names)) if index not in self.dependent]
        return matrix[np.ix_(free, free)] - matrix[np.ix_(free, self.dependent)] @ self.laws[:, free]

    def is_smooth(self, state: np.ndarray, scales: np.ndarray, is_signed: np.ndarray) -> bool:
        """Whether the slopes near a state approach those at it, which at a kink, a jump or a root they do not."""
        steps = np.diag(np.where(state == 0, scales, np.abs(state)))
        steps = np.vstack([steps, -steps[is_signed | (state != 0)]])
        slopes = self.at(np.vstack([state, state + 1e-12 * steps, state + 1e-7 * steps]))[2]
        near, far = np.split(np.abs(slopes[1:] - slopes[0]), 2)
        is_kink = (near > 0.9 * far) & (near > 1e-3 * np.abs(slopes[0]))
        # A slope that is zero but for rounding is no kink, so it is held against the others in its row.
        is_kink &= near * scales > 1e-9 * (np.abs(slopes[0]) @ scales)[:, None]
        return bool(np.isfinite(slopes[0]).all() and not is_kink.any())
