"""MathML's operators, in terms of mpird's."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Sequence

from mpird.errors import InputError
from mpird.studies.importing.terms import PI, Apply, Term, added, divided, multiplied, negated


def _minus(first: Term, second: Term | None = None) -> Term:
    return negated(first) if second is None else added(first, negated(second))


def _inverse(term: Term) -> Term:
    return Apply("/", 1.0, term)


def _truth(term: Term) -> Term:
    return Apply("!=", term, 0.0)


def _logic(word: str, *terms: Term) -> Term:
    return Apply(word, *terms) if len(terms) > 1 else _truth(terms[0]) if terms else float(word == "and")


def _relation(sign: str, *terms: Term) -> Term:
    pairs = [Apply(sign, *pair) for pair in itertools.pairwise(terms)]
    return pairs[0] if len(pairs) == 1 else _logic("and", *pairs)


def _extreme(word: str, first: Term, *others: Term) -> Term:
    return Apply(word, first, *others) if others else first


def _piecewise(*terms: Term) -> Term:
    """Each value, then its condition. Where none holds and there is no last value, the result is undefined."""
    result = terms[-1] if len(terms) % 2 else math.nan
    for value, condition in reversed(list(zip(terms[::2], terms[1::2], strict=False))):
        result = Apply("where", condition, value, result)
    return result


def _quotient(above: Term, below: Term) -> Term:
    """It rounds towards zero, so that a remainder has the sign of what was divided."""
    ratio = divided(above, below)
    return multiplied(Apply("sign", ratio), Apply("floor", Apply("abs", ratio)))


def _log(base: Term, term: Term) -> Term:
    return Apply("log10", term) if base == 10 else divided(Apply("log", term), Apply("log", base))


def _root(degree: Term, term: Term) -> Term:
    return Apply("sqrt", term) if degree == 2 else Apply("^", term, _inverse(degree))


def _area(term: Term, shift: float) -> Term:
    return Apply("log", added(term, Apply("sqrt", added(Apply("^", term, 2.0), shift))))


def _unary(name: str) -> Callable[[Term], Term]:
    return lambda term: Apply(name, term)


def _composed(outer: Callable[[Term], Term], inner: Callable[[Term], Term]) -> Callable[[Term], Term]:
    return lambda term: outer(inner(term))


_RELATIONS = {"eq": "==", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_RENAMED = {"ln": "log", "ceiling": "ceil", "arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_SAME = ("abs", "exp", "floor", "factorial", "not", *_RECIPROCALS.values())
_OPERATORS: dict[str, Callable[..., Term]] = {
    **{name: _unary(name) for name in _SAME},
    **{name: _unary(own) for name, own in _RENAMED.items()},
    **{name: _composed(_inverse, _unary(own)) for name, own in _RECIPROCALS.items()},
    **{name: functools.partial(_relation, sign) for name, sign in _RELATIONS.items()},
    **{name: functools.partial(_logic, name) for name in ("and", "or")},
    **{name: functools.partial(_extreme, name) for name in ("min", "max")},
    "plus": added,
    "minus": _minus,
    "times": multiplied,
    "divide": divided,
    "power": lambda base, exponent: Apply("^", base, exponent),
    "root": _root,
    "log": _log,
    "quotient": _quotient,
    "rem": lambda above, below: _minus(above, multiplied(below, _quotient(above, below))),
    "neq": lambda one, other: Apply("!=", one, other),
    "xor": lambda *terms: Apply("mod", added(*map(_truth, terms)), 2.0),
    "implies": lambda one, other: Apply("or", Apply("not", one), other),
    "piecewise": _piecewise,
    # By its symmetry, as the plain form cancels to nothing for large negative values.
    "arcsinh": lambda term: Apply("where", Apply("<", term, 0.0), negated(_area(negated(term), 1.0)), _area(term, 1.0)),
    "arccosh": lambda term: _area(term, -1.0),
    "arctanh": lambda term: divided(Apply("log", divided(added(1.0, term), _minus(1.0, term))), 2.0),
    "pi": lambda: PI,
    "exponentiale": lambda: Apply("exp", 1.0),
    "true": lambda: 1.0,
    "false": lambda: 0.0,
}
_OPERATORS |= {f"arc{name}": _composed(_OPERATORS[f"arc{own}"], _inverse) for name, own in _RECIPROCALS.items()}
_SIGNATURES = {name: inspect.signature(build) for name, build in _OPERATORS.items()}


def applied(operator: str, operands: Sequence[Term]) -> Term:
    """`log` and `root` take their base or degree first."""
    if operator not in _OPERATORS:
        raise InputError(f"it uses `{operator}`, which mpird does not have. Write the equation without it.")
    try:
        _SIGNATURES[operator].bind(*operands)
    except TypeError:
        raise InputError(f"`{operator}` cannot take {len(operands)} argument(s). Correct the equation.") from None
    return _OPERATORS[operator](*operands)
