"""Parsing a user's expression into a graph. The text is never evaluated as Python."""

import functools
import math
import re
import zlib
from collections.abc import Callable

from mpird.errors import InputError, suggest
from mpird.expressions.graph import ONE, ZERO, Node, constant, where

DEEPEST = 200
LONGEST = 100_000
CALLS_PER_KEY = 1 << 24
KEYWORDS = ("and", "or", "not")
NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(rf"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}|\*\*|[<>=!]=|\S)")
# What word processors put in place of operators.
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_RAISED = str.maketrans("⁻⁺⁰¹²³⁴⁵⁶⁷⁸⁹", "-+0123456789")


def _plain(text: str) -> str:
    return re.sub("[⁻⁺]?[⁰¹²³⁴-⁹]+", lambda power: f"^({power[0].translate(_RAISED)})", text.translate(_TYPOGRAPHY))


def _truth(node: Node) -> Node:
    return Node("not_equal", node, ZERO)


def _factorial(node: Node) -> Node:
    """Of the whole part, from a table of all that double precision holds."""
    result = where(node > 170, math.inf, math.nan)
    for number in range(170, -1, -1):
        result = where(Node("less", node, number + 1), math.factorial(number), result)
    return where(node < 0, math.nan, result)


_COMPARISONS: dict[str, Callable[[Node, Node], Node]] = {
    "<": lambda a, b: a < b,
    ">": lambda a, b: a > b,
    "<=": lambda a, b: Node("less_equal", a, b),
    ">=": lambda a, b: Node("less_equal", b, a),
    "==": lambda a, b: Node("equal", a, b),
    "!=": lambda a, b: Node("not_equal", a, b),
}
_NOT, _COMPARE, _SIGN, _POWER = 3, 4, 7, 8
_INFIX: dict[str, tuple[int, Callable[[Node, Node], Node]]] = {
    "or": (1, lambda a, b: where(a, ONE, _truth(b))),
    "and": (2, lambda a, b: where(a, _truth(b), ZERO)),
    **{sign: (_COMPARE, build) for sign, build in _COMPARISONS.items()},
    "+": (5, lambda a, b: a + b),
    "-": (5, lambda a, b: a - b),
    "*": (6, lambda a, b: a * b),
    "/": (6, lambda a, b: a / b),
    "%": (6, lambda a, b: a - b * Node("floor", a / b)),
    "^": (_POWER, lambda a, b: a**b),
    "**": (_POWER, lambda a, b: a**b),
}
_PLAIN = "abs sqrt exp log sin cos tan asin acos atan sinh cosh tanh erf erfc floor ceil"
# name: (number of arguments, or None for two and more; the graph)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Node]]] = {
    **{name: (1, functools.partial(Node, name)) for name in _PLAIN.split()},
    "log10": (1, lambda a: Node("log", a) / math.log(10)),
    "log2": (1, lambda a: Node("log", a) / math.log(2)),
    "sign": (1, lambda a: (a > 0) - (a < 0)),
    "factorial": (1, _factorial),
    "atan2": (2, functools.partial(Node, "atan2")),
    "hypot": (2, lambda a, b: Node("sqrt", a * a + b * b)),
    "mod": (2, _INFIX["%"][1]),
    "pow": (2, _INFIX["^"][1]),
    "where": (3, where),
    "min": (None, lambda *values: functools.reduce(functools.partial(Node, "minimum"), values)),
    "max": (None, lambda *values: functools.reduce(functools.partial(Node, "maximum"), values)),
}
RANDOM = ("random", "normal")
# These are operations too. An integral's operand is its integrand, and an inflow's detail is (species, wall).
# An integral's detail, if it has one, is the species in whose place it is taken.
# An ecg's operands are its point's x, y and z, and its detail is the species.
OVER_LATTICE = ("total", "mean", "inflow", "ecg")


def stream_of(key: str, call: int = 0) -> int:
    """A random stream that depends on the key's name, so reordering a config changes nothing."""
    return zlib.crc32(key.encode()) * CALLS_PER_KEY + call


def parse(
    text: str, key: str, lookup: Callable[[str], Node], allow_random: bool = False, over_lattice: bool = False
) -> Node:
    """The graph of `text`, the value of config key `key`. `lookup` gives a name's graph, or refuses it."""
    if len(text) > LONGEST:
        raise InputError(f"{key}: an expression is limited to {LONGEST} characters. Read the values from a file.")
    parser = _Parser(text, key, lookup, allow_random)
    parser.over_lattice = over_lattice
    graph = parser.expression(0, 0)
    if parser.ahead:
        raise parser.unexpected("an operator")
    return graph


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, key: str, lookup: Callable[[str], Node], allow_random: bool) -> None:
        self.text, self.key, self.lookup, self.allow_random = _plain(text), key, lookup, allow_random
        self.tokens = [(match[1], match.start(1)) for match in _TOKEN.finditer(self.text.rstrip())]
        self.tokens.append(("", len(self.text)))
        self.position = 0
        self.random_calls = 0
        self.over_lattice = False
        """Whether those of OVER_LATTICE are functions here."""

    @property
    def ahead(self) -> str:
        return self.tokens[self.position][0]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1][0]

    def unexpected(self, wanted: str) -> InputError:
        token, column = self.tokens[self.position]
        hint = {
            "=": " Compare with '=='.",
            "&": " Write 'and'.",
            "|": " Write 'or'.",
            ",": " A decimal number takes a point.",
            "if": " Write where(condition, a, b).",
        }.get(token, "")
        if not hint and wanted != "a value" and re.match(r"[\w(]", token):
            hint = " A product needs '*'."
        found = f"'{token[:40]}' at character {column + 1}" if token else "the end"
        excerpt = self.text[max(0, column - 40) : column + 40]
        return InputError(f'{self.key}: expected {wanted} but found {found} of "{excerpt}".{hint}')

    def close(self) -> None:
        if self.ahead != ")":
            raise self.unexpected("')'")
        self.take()

    def expression(self, weakest: int, depth: int) -> Node:
        if depth > DEEPEST:
            raise InputError(f"{self.key}: nested deeper than the limit of {DEEPEST}. Name parts as parameters.")
        left = self.operand(depth)
        compared: Node | None = None
        while self.ahead in _INFIX and _INFIX[self.ahead][0] >= weakest:
            strength, build = _INFIX[self.take()]
            right = self.expression(_SIGN if strength == _POWER else strength + 1, depth + 1)
            chained = strength == _COMPARE and compared is not None
            # a < b < c means a < b and b < c.
            left = left * build(compared, right) if chained and compared else build(left, right)
            compared = right if strength == _COMPARE else None
        return left

    def operand(self, depth: int) -> Node:
        if self.ahead in _INFIX and self.ahead not in ("+", "-"):
            raise self.unexpected("a value")
        if not re.match(rf"[-+(0-9]|\.[0-9]|{NAME}", self.ahead):
            raise self.unexpected("a value")
        token = self.take()
        if token in ("+", "-"):
            value = self.expression(_SIGN, depth + 1)
            return -value if token == "-" else value
        if token == "not":
            return Node("equal", self.expression(_NOT, depth + 1), ZERO)
        if token == "(":
            value = self.expression(0, depth + 1)
            self.close()
            return value
        if token[0] in ".0123456789":
            return constant(float(token))
        return self.call(token, depth) if self.ahead == "(" else self.lookup(token)

    def over_all_cells(self, name: str, depth: int) -> Node:
        if not self.over_lattice:
            raise InputError(
                f"{self.key}: {name}() is a number over the whole lattice, and belongs under series.values"
                f"{', or in a reaction, a wall or a membrane' * (name != 'ecg')}. A product needs '*'."
            )
        self.take()
        if name == "ecg":
            node = self.lead(depth)
        elif name != "inflow":
            node = Node(name, self.expression(0, depth + 1))
        else:
            species, through = self.word("a species"), None
            if self.ahead == ",":
                self.take()
                through = self.word("a wall, such as x_low")
            node = Node(name, detail=(species, through))
        self.close()
        return node

    def lead(self, depth: int) -> Node:
        species, point = self.word("a species"), []
        while self.ahead == ",":
            self.take()
            point.append(self.expression(0, depth + 1))
        if len(point) != 3 and (self.ahead == ")" or not point):
            raise InputError(
                f"{self.key}: ecg() takes a species and three coordinates in any dimension, as in ecg(V, 0, 0, 20). "
                "The lattice lies at 0 along the axes that it lacks."
            )
        return Node("ecg", *point, detail=species)

    def word(self, wanted: str) -> str:
        if not re.fullmatch(NAME, self.ahead):
            raise self.unexpected(wanted)
        return self.take()

    def call(self, name: str, depth: int) -> Node:
        if name in OVER_LATTICE:
            return self.over_all_cells(name, depth)
        if name not in FUNCTIONS and name not in RANDOM:
            advice = "Write log." if name == "ln" else suggest(name, [*FUNCTIONS, *RANDOM])
            raise InputError(f"{self.key}: '{name}' is not a function; a product needs '*'. {advice}")
        self.take()
        arguments = [] if self.ahead == ")" else [self.expression(0, depth + 1)]
        while self.ahead == ",":
            self.take()
            arguments.append(self.expression(0, depth + 1))
        self.close()
        count = 0 if name in RANDOM else FUNCTIONS[name][0]
        if len(arguments) < 2 if count is None else len(arguments) != count:
            wanted = "2 or more" if count is None else count
            raise InputError(f"{self.key}: {name}() takes {wanted} argument(s), not {len(arguments)}.")
        return self.random(name) if name in RANDOM else FUNCTIONS[name][1](*arguments)

    def random(self, name: str) -> Node:
        if not self.allow_random:
            raise InputError(
                f"{self.key}: {name}() belongs in an initial condition, a parameter, a mask or a stimulus. "
                "For noise that changes in time, use a species' `noise`."
            )
        first, second = (Node("random", detail=stream_of(self.key, self.random_calls + n)) for n in (0, 1))
        self.random_calls += 2
        return first if name == "random" else box_muller(1 - first, second)


def box_muller(positive: Node, uniform: Node) -> Node:
    """A standard normal variate from uniform ones on (0, 1] and [0, 1)."""
    return Node("sqrt", -2 * Node("log", positive)) * Node("cos", 2 * math.pi * uniform)
