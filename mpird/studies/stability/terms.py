"""The kinetics as sums of terms, which show what is conserved and how large each species is likely to be.

Both come from the coefficients, and not from values of the rates, in which a fast term would hide a slow one.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, largest_parts, symbol, walk

Term = frozenset[tuple[Hashable, float]]
"""Factors with their powers. A factor is a node, or a whole sum."""
Sum = dict[Term, float]
_NUMBER: Term = frozenset()
_MOST_TERMS = 64
_ROUNDING = 1e-13


def _collected(terms: Iterable[tuple[Term, float]]) -> Sum:
    result: Sum = {}
    for term, weight in terms:
        result[term] = result.get(term, 0.0) + weight
        if abs(result[term]) <= _ROUNDING * abs(weight):
            del result[term]
    return result


def _raised(base: Sum, power: float) -> Sum:
    if len(base) == 1:
        ((term, weight),) = base.items()
        if (weight > 0 or power % 1 == 0) and abs(power * math.log(abs(weight))) < 700:
            return {frozenset((factor, own * power) for factor, own in term): weight**power}
    return {frozenset([(frozenset(base.items()), power)]): 1.0}


def _joined(one: Term, other: Term) -> Term:
    powers = dict(one)
    for factor, power in other:
        powers[factor] = powers.get(factor, 0) + power
    return frozenset(item for item in powers.items() if item[1])


def _product(one: Sum, other: Sum) -> Sum:
    if min(len(one), len(other)) > 1 and len(one) * len(other) > _MOST_TERMS:
        one, other = _raised(one, 1), _raised(other, 1)
    return _collected((_joined(a, b), one[a] * other[b]) for a in one for b in other)


def expand(graphs: Sequence[Node], constants: Mapping[str, float]) -> dict[Node, Sum]:
    """Each node of the graphs, multiplied out."""
    fixed = largest_parts(graphs, lambda node: node.operation != "symbol" or node.detail in constants)
    values = dict(zip(fixed, map(float, evaluate(fixed, constants)), strict=True))
    sums: dict[Node, Sum] = {}
    for node in walk(graphs, stop=values.__contains__):
        if node in values:
            sums[node] = _collected([(_NUMBER, values[node])])
            continue
        parts, operation = [sums[operand] for operand in node.operands], node.operation
        if operation in ("add", "subtract", "negative"):
            signs = {"add": (1, 1), "subtract": (1, -1), "negative": (-1,)}[operation]
            signed = zip(parts, signs, strict=True)
            sums[node] = _collected((term, sign * weight) for part, sign in signed for term, weight in part.items())
        elif operation in ("multiply", "divide"):
            sums[node] = _product(parts[0], parts[1] if operation == "multiply" else _raised(parts[1], -1))
        elif operation == "sqrt" or (operation == "power" and values.get(node.operands[1])):
            sums[node] = _raised(parts[0], 0.5 if operation == "sqrt" else values[node.operands[1]])
        else:
            sums[node] = {frozenset([(node, 1.0)]): 1.0}
    return sums


def _less(row: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.where(np.abs(row - other) <= 10 * _ROUNDING * np.abs(row), 0, row - other)


def conservation_laws(rates: Sequence[Sum]) -> tuple[np.ndarray, list[int]]:
    """Rows of weights whose sums never change, and for each a species that it alone has, with a weight of 1."""
    terms = list(dict.fromkeys(term for rate in rates for term in rate))
    weights = np.array([[rate.get(term, 0.0) for term in terms] for rate in rates])
    rows, dependent = np.hstack([weights, np.eye(len(rates))]), []
    for index, row in enumerate(rows):
        if not len(present := np.flatnonzero(row[: len(terms)])):
            dependent.append(index)
            continue
        for later in rows[index + 1 :]:
            later[:] = _less(later, row * (later[present[0]] / row[present[0]]))
    return rows[dependent, len(terms) :], dependent


def as_amounts(laws: np.ndarray) -> np.ndarray:
    """The same laws, combined to have few negative weights, as a chemist would write them."""
    laws = laws.copy()
    for index, law in enumerate(laws):
        for other in np.delete(laws, index, axis=0):
            if (shared := (law < 0) & (other > 0)).any() and (other >= 0).all():
                law[:] = _less(law, other * (law[shared] / other[shared]).min())
    return laws


def balanced_sizes(sums: Mapping[Node, Sum], rates: Sequence[Node], names: Sequence[str]) -> np.ndarray:
    """The species' sizes at which the terms of each sum are most nearly equal. They change with the units."""
    columns: dict[Hashable, int] = {symbol(name): index for index, name in enumerate(names)}
    pending: list[tuple[Hashable, Sum]] = [(index, sums[rate]) for index, rate in enumerate(rates)]
    equations: list[tuple[Counter, float]] = []
    # Each sum has an unknown size of its own, which the list grows by.
    for owner, terms in pending:
        for term, weight in terms.items():
            powers: Counter = Counter() if owner is None else Counter({columns.setdefault(owner, len(columns)): -1})
            for factor, power in term:
                if factor not in columns and isinstance(factor, frozenset):
                    pending.append((factor, dict(factor)))
                elif factor not in columns and isinstance(factor, Node):
                    # A choice is as large as what it chooses from. Other functions take and give pure numbers.
                    is_choice = factor.operation in ("where", "minimum", "maximum", "abs")
                    pending += [(factor if is_choice else None, sums[part]) for part in factor.operands[-2:]]
                    pending += [(factor, {_NUMBER: 1.0})] * (not is_choice)
                powers[columns.setdefault(factor, len(columns))] += power  # type: ignore[assignment]
            if math.isfinite(weight):
                equations.append((powers, -math.log(abs(weight))))
    matrix = np.zeros((len(equations), len(columns)))
    for row, (powers, _) in zip(matrix, equations, strict=True):
        row[list(powers)] = list(powers.values())
    logarithms = np.linalg.lstsq(matrix, np.array([value for _, value in equations]), rcond=1e-10)[0]
    return np.exp(logarithms[: len(names)].clip(-200, 200))
