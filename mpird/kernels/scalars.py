"""The scalars that a kernel reads, worked out from the run-time numbers."""

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, walk
from mpird.kernels.kernel import Kernel
from mpird.space.numbers import Numbers


class Scalars:
    """One kernel's. Most numbers are the same from one use to the next, and only the others' columns are redone."""

    def __init__(self, kernel: Kernel) -> None:
        self._scalars, self._dtype = kernel.scalars, kernel.dtype
        self._columns_of: dict[Node, list[int]] = {}
        for column, scalar in enumerate(self._scalars):
            for node in walk([scalar]):
                if node.operation == "symbol":
                    self._columns_of.setdefault(node, []).append(column)
        self._numbers: Numbers = {}
        self._row = np.zeros(len(self._scalars))
        self._arrays: dict[int, np.ndarray] = {}
        self._rows: np.ndarray | None = None

    def rows(self, numbers: Numbers) -> np.ndarray:
        """A row for each step, if any number is an array over steps, and otherwise one. Arrays must not change."""
        changed = [symbol for symbol in self._columns_of if numbers[symbol] is not self._numbers.get(symbol)]
        if self._rows is not None and not changed:
            return self._rows
        stale = {column for symbol in changed for column in self._columns_of[symbol]}
        columns = sorted(stale) if self._rows is not None else range(len(self._scalars))
        self._numbers = numbers
        values = {column: numbers.get(self._scalars[column]) for column in columns}
        if formulas := [column for column, value in values.items() if value is None]:
            named = {symbol.detail: numbers[symbol] for symbol in self._columns_of}
            values |= zip(formulas, evaluate([self._scalars[column] for column in formulas], named), strict=True)
        for column, value in values.items():
            if isinstance(value, np.ndarray) and value.ndim:
                self._arrays[column] = value
            else:
                self._row[column] = value
                self._arrays.pop(column, None)
        self._rows = self._row[None].repeat(len(next(iter(self._arrays.values()), [0])), axis=0)
        for column, array in self._arrays.items():
            self._rows[:, column] = array
        if self._rows.dtype != self._dtype:
            with np.errstate(over="ignore"):
                self._rows = self._rows.astype(self._dtype)
        return self._rows
