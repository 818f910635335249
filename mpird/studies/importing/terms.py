"""Expressions as a source file wrote them, and their text in mpird's syntax.

Unlike a graph, a term keeps powers, sums and logic as they were written, so that its text reads like the source.
"""

import math
from collections.abc import Callable, Iterator

from mpird.errors import InputError
from mpird.expressions.parser import LONGEST

# No name in a source can be spelt like these.
TIME, PI = "(time)", "(pi)"
POSITIONS = {axis: f"({axis})" for axis in "xyz"}
_STRENGTHS = {"or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_STRENGTHS |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), 4)
_PRODUCT, _ATOM = 6, 9


class Apply:
    """An operator or a function of mpird's. `-` has one operand: a difference is a sum with a negated part."""

    def __init__(self, operator: str, *operands: "Term") -> None:
        first = operands[0]
        if operator in ("+", "*") and isinstance(first, Apply) and first.operator == operator:
            operands = (*first.operands, *operands[1:])
        self.operator: str = operator
        self.operands: tuple[Term, ...] = operands
        # Functions that call each other can double an expression with each line of a small file.
        self.size: int = 1 + sum(part.size if isinstance(part, Apply) else 1 for part in operands)
        if self.size > LONGEST:
            raise InputError(f"an expression is longer than {LONGEST} characters. Give its parts names of their own.")


# A text is the key of a quantity.
Term = float | str | Apply


def negated(term: Term) -> Term:
    return -term if isinstance(term, float | int) else Apply("-", term)


def added(*terms: Term) -> Term:
    """Opposite numbers cancel. Some tools write 1 + a − 1, which turns a small a into rounding noise."""
    if terms and isinstance(first := terms[0], Apply) and first.operator == "+":
        terms = (*first.operands, *terms[1:])
    parts: list[Term] = []
    for term in terms:
        if isinstance(term, float) and math.isfinite(term) and -term in parts:
            parts.remove(-term)
        else:
            parts.append(term)
    return Apply("+", *parts) if len(parts) > 1 else parts[0] if parts else 0.0


def multiplied(*terms: Term) -> Term:
    factors = [term for term in terms if term != 1]
    return Apply("*", *factors) if len(factors) > 1 else factors[0] if factors else 1.0


def divided(above: Term, below: Term) -> Term:
    return above if below == 1 else Apply("/", above, below)


def keys_in(term: Term | None) -> Iterator[str]:
    if isinstance(term, str):
        yield term
    elif isinstance(term, Apply):
        for operand in term.operands:
            yield from keys_in(operand)


def substituted(term: Term, replacement: Callable[[str], Term]) -> Term:
    if isinstance(term, Apply):
        return Apply(term.operator, *[substituted(operand, replacement) for operand in term.operands])
    return replacement(term) if isinstance(term, str) else term


def number_text(value: float) -> str:
    if not math.isfinite(value):
        return "(0/0)" if math.isnan(value) else "1e999" if value > 0 else "-1e999"
    return repr(float(value) + 0.0).removesuffix(".0")


def _negative_of(term: Term) -> Term | None:
    if isinstance(term, Apply):
        return term.operands[0] if term.operator == "-" else None
    return -term if not isinstance(term, str) and term < 0 else None


def text_of(term: Term, name: Callable[[str], str], weakest: int = 0) -> str:
    """In brackets, if it binds more weakly than `weakest`. The order of operations is the source's."""
    if (positive := _negative_of(term)) is not None:
        text, strength = "-" + text_of(positive, name, _PRODUCT), _STRENGTHS["-"]
    elif not isinstance(term, Apply):
        return name(term) if isinstance(term, str) else number_text(term)
    else:
        operator, (first, *others) = term.operator, term.operands
        strength = _STRENGTHS.get(operator, _ATOM)
        if strength == _ATOM:
            text = f"{operator}({', '.join([text_of(operand, name) for operand in term.operands])})"
        elif operator == "not":
            text = "not " + text_of(first, name, _ATOM)
        else:
            is_chain = operator in ("+", "*", "/", "and", "or")
            leads_with_sign = strength == _PRODUCT and _negative_of(first) is not None
            text = text_of(first, name, 0 if leads_with_sign else strength + (not is_chain))
            for operand in others:
                positive = _negative_of(operand) if operator == "+" else None
                sign = " - " if positive is not None else operator if strength >= _PRODUCT else f" {operator} "
                text += sign + text_of(operand if positive is None else positive, name, strength + 1)
    return f"({text})" if strength < weakest else text
