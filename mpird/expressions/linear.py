"""Solving a small linear system in each cell."""

import math
from collections.abc import Sequence

import numpy as np

from mpird.expressions.graph import ONE, ZERO, Node, total

# Another order of elimination is taken only if it saves so many products, so that small systems keep the user's.
_WORTH_REORDERING = 200


def elimination_order(matrix: Sequence[Sequence[Node]]) -> tuple[list[int], int]:
    """The order in which to eliminate the unknowns, and about how many products that takes.

    A pivot with r other entries in its column and c in its row costs r × c products, and can turn as many zeros into
    entries. In a reaction network, an enzyme that is eliminated early would so link all its partners to each other.
    Markowitz's rule always takes the cheapest pivot that is left, which keeps most zeros.
    """

    def eliminated(is_greedy: bool) -> tuple[list[int], int]:
        is_filled = np.array([[entry is not ZERO for entry in row] for row in matrix])
        left, order, products = list(range(len(matrix))), [], 0
        while left:
            np.fill_diagonal(is_filled, False)
            costs = (is_filled.sum(axis=0) * is_filled.sum(axis=1))[left]
            place = int(costs.argmin()) if is_greedy else 0
            order.append(pivot := left.pop(place))
            products += int(costs[place])
            is_filled |= np.outer(is_filled[:, pivot], is_filled[pivot])
            is_filled[:, pivot] = is_filled[pivot] = False
        return order, products

    given, greedy = eliminated(False), eliminated(True)
    return greedy if greedy[1] + _WORTH_REORDERING < given[1] else given


class Factors:
    """A matrix, factorised by Gaussian elimination.

    The pivots are the diagonal's entries. Which entry is the largest depends on the species' units, and a swap of rows
    would let one species' rounding into another that it does not act on. A pivot vanishes only at a step that the error
    control then rejects.
    """

    def __init__(self, matrix: Sequence[Sequence[Node]]) -> None:
        self._order = elimination_order(matrix)[0]
        size, rows = len(matrix), [[matrix[row][column] for column in self._order] for row in self._order]
        self._rows, self._inverses = rows, []
        for pivot in range(size):
            self._inverses.append(rows[pivot][pivot] if rows[pivot][pivot] is ONE else ONE / rows[pivot][pivot])
            columns = [column for column in range(pivot + 1, size) if rows[pivot][column] is not ZERO]
            for row in (row for row in rows[pivot + 1 :] if row[pivot] is not ZERO):
                # The multiplier takes the place of the entry that it removes.
                row[pivot] = row[pivot] * self._inverses[pivot]
                for column in columns:
                    row[column] = row[column] - row[pivot] * rows[pivot][column]

    def solve(self, right: Sequence[Node]) -> list[Node]:
        values, size = [right[n] for n in self._order], len(right)
        for index, row in enumerate(self._rows):
            values[index] = values[index] - total(row[n] * values[n] for n in range(index))
        for index in reversed(range(size)):
            known = total(self._rows[index][n] * values[n] for n in range(index + 1, size))
            values[index] = (values[index] - known) * self._inverses[index]
        return [values[n] for n in np.argsort(self._order)]

    @property
    def pivots(self) -> list[Node]:
        return [row[n] for n, row in enumerate(self._rows)]

    @property
    def determinant(self) -> Node:
        return math.prod(self.pivots, start=ONE)


class Shifted(Factors):
    """The matrix I − step·J."""

    def __init__(self, jacobian: Sequence[Sequence[Node]], step: Node) -> None:
        super().__init__(
            [
                [(ONE if r == c else ZERO) - step * entry for c, entry in enumerate(row)]
                for r, row in enumerate(jacobian)
            ]
        )
