"""Solving a small linear system in each cell."""

import math
from collections.abc import Sequence

from mpird.expressions.graph import ONE, ZERO, Node, total


class Factors:
    """A matrix, factorised by Gaussian elimination.

    Rows are never swapped. Which entry is the largest depends on the species' units, and a swap would let one species'
    rounding into another that it does not act on. A pivot vanishes only at a step that the error control then rejects.
    """

    def __init__(self, matrix: Sequence[Sequence[Node]]) -> None:
        size, rows = len(matrix), [list(row) for row in matrix]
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
        values, size = list(right), len(right)
        for index, row in enumerate(self._rows):
            values[index] = values[index] - total(row[n] * values[n] for n in range(index))
        for index in reversed(range(size)):
            known = total(self._rows[index][n] * values[n] for n in range(index + 1, size))
            values[index] = (values[index] - known) * self._inverses[index]
        return values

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
