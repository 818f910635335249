"""Solving a small linear system in each cell."""

from mpird.expressions.graph import ONE, ZERO, Node, total, where
from mpird.methods.kinetics.rates import Vector


def solve(matrix: list[Vector], right: Vector) -> Vector:
    """Gaussian elimination with each cell's own row swaps. Equal graphs make a second solve share the work."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    size = len(rows)
    inverses = []
    for column in range(size):
        below = [index for index in range(column + 1, size) if rows[index][column] is not ZERO]
        for index in below:
            top, other = rows[column], rows[index]
            swap = Node("abs", top[column]) < Node("abs", other[column])
            rows[column] = [where(swap, b, a) for a, b in zip(top, other, strict=True)]
            rows[index] = [where(swap, a, b) for a, b in zip(top, other, strict=True)]
        inverses.append(ONE / rows[column][column])
        for index in below:
            factor = rows[index][column] * inverses[column]
            rows[index] = [a - factor * b for a, b in zip(rows[index], rows[column], strict=True)]
    solution = [ZERO] * size
    for index in reversed(range(size)):
        known = total(rows[index][n] * solution[n] for n in range(index + 1, size))
        solution[index] = (rows[index][-1] - known) * inverses[index]
    return solution
