"""Linear programs over {x ≥ 0 : A x = b} in exact fractions.

A library's floating-point solver would lose the small weights, and its answer could change with
its version. Bland's rule makes this one finite and deterministic.
"""

from fractions import Fraction

Row = list[Fraction]


class Polytope:
    """The equations as a tableau whose rows are solved for the variables in `basis`."""

    def __init__(self, rows: list[Row]) -> None:
        """Each row holds the coefficients and then the right-hand side.

        A row that depends on those before it is dropped, whatever its right-hand side. `mismatch`
        is the largest amount by which a dropped row is not met.
        """
        self.size = len(rows[0]) - 1
        self.rows = [list(row) for row in rows]
        self.basis = [-1] * len(rows)
        for index in range(len(rows)):
            column = next((n for n in range(self.size) if self.rows[index][n]), None)
            if column is not None:
                self._pivot(index, column)
        solved = list(zip(self.rows, self.basis, strict=True))
        self.mismatch = max((abs(row[-1]) for row, column in solved if column < 0), default=Fraction(0))
        self.rows = [row for row, column in solved if column >= 0]
        self.basis = [column for column in self.basis if column >= 0]

    def _pivot(self, index: int, column: int) -> None:
        pivot = self.rows[index][column]
        unit = self.rows[index] = [entry / pivot for entry in self.rows[index]]
        for other, row in enumerate(self.rows):
            if other != index and (factor := row[column]):
                self.rows[other] = [a - factor * b if b else a for a, b in zip(row, unit, strict=True)]
        self.basis[index] = column

    def vertex(self) -> Row:
        values = {column: row[-1] for column, row in zip(self.basis, self.rows, strict=True)}
        return [values.get(column, Fraction(0)) for column in range(self.size)]

    def find_vertex(self) -> bool:
        """Move to a vertex with no negative entry, by the dual simplex method. False if there is none."""
        while negative := [index for index, row in enumerate(self.rows) if row[-1] < 0]:
            index = min(negative, key=self.basis.__getitem__)
            column = next((n for n in range(self.size) if self.rows[index][n] < 0), None)
            if column is None:
                return False
            self._pivot(index, column)
        return True

    def extreme(self, variable: int, sign: int) -> Fraction:
        """The largest (`sign` 1) or smallest (-1) value of a variable. Needs `find_vertex` first."""
        while True:
            if variable in self.basis:
                row = self.rows[self.basis.index(variable)]
                gains = (n for n in range(self.size) if n != variable and -sign * row[n] > 0)
                column = next(gains, None)
            else:
                column = variable if sign > 0 else None
            if column is None:
                return self.vertex()[variable]
            limits = [(r[-1] / r[column], self.basis[n], n) for n, r in enumerate(self.rows) if r[column] > 0]
            self._pivot(min(limits)[2], column)
