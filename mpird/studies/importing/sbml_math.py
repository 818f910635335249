"""libsbml's expressions as terms, with function definitions written out."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

from mpird.errors import InputError
from mpird.studies.importing.mathml import applied
from mpird.studies.importing.model import rate_of
from mpird.studies.importing.terms import TIME, Term, substituted

# SBML Level 3 fixes this value, which is that of CODATA 2006.
_AVOGADRO = 6.02214179e23


class MathReader:
    def __init__(self, libsbml: ModuleType, model: Any) -> None:
        self._libsbml, self._model = libsbml, model
        self._bodies: dict[str, Term | None] = {}
        words = {"PLUS": "plus", "MINUS": "minus", "TIMES": "times", "DIVIDE": "divide", "POWER": "power"}
        # Level 1 has its own names for these, and its `log` is the natural one. So only the type can be trusted.
        functions = {"LN": "ln", "LOG": "log", "POWER": "power", "ROOT": "root", "CEILING": "ceiling"}
        functions |= {f"ARC{name.upper()}": f"arc{name}" for name in ("sin", "cos", "tan")}
        words |= {f"FUNCTION_{kind}": word for kind, word in functions.items()}
        self._operators = {getattr(libsbml, f"AST_{kind}"): word for kind, word in words.items()}

    def read(self, node: Any, meaning: Callable[[str], Term]) -> Term:
        """`meaning` says what an id stands for."""
        libsbml, kind = self._libsbml, node.getType()
        if node.isNumber():
            return float(node.getInteger() if node.isInteger() else self._real(node))
        if kind == libsbml.AST_NAME:
            return meaning(node.getName())
        if kind in (libsbml.AST_NAME_TIME, libsbml.AST_NAME_AVOGADRO):
            return TIME if kind == libsbml.AST_NAME_TIME else _AVOGADRO
        if kind == libsbml.AST_FUNCTION_DELAY:
            raise InputError("it uses a delay, and mpird keeps no past values. Use a chain of reactions in its place.")
        children = self._children(node)
        if kind == libsbml.AST_FUNCTION_RATE_OF:
            if [child.getType() for child in children] != [libsbml.AST_NAME]:
                raise InputError("rateOf takes one id. Correct the equation.")
            return meaning(rate_of(children[0].getName()))
        operands = [self.read(child, meaning) for child in children]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), operands)
        name = self._operators.get(kind) or node.getName() or "an unknown element"
        if name in ("log", "root") and len(operands) == 1:
            operands.insert(0, 10.0 if name == "log" else 2.0)
        return applied(name, operands)

    def _real(self, node: Any) -> float:
        # libsbml multiplies by the power of ten, which can miss the nearest number.
        if node.getType() == self._libsbml.AST_REAL_E and "e" not in (mantissa := repr(node.getMantissa())):
            return float(f"{mantissa}e{node.getExponent()}" if mantissa[-1].isdigit() else mantissa)
        return node.getReal()

    def _children(self, node: Any) -> list[Any]:
        """libsbml nests a long sum or product to the left, as deep as it is long."""
        kind, children = node.getType(), [node]
        while True:
            first = children.pop()
            children += [first.getChild(number) for number in reversed(range(first.getNumChildren()))]
            is_chain = kind in (self._libsbml.AST_PLUS, self._libsbml.AST_TIMES)
            if not (is_chain and children and children[-1].getType() == kind):
                return children[::-1]

    def _call(self, name: str, operands: list[Term]) -> Term:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise InputError(f"it calls the function `{name}`, which is not defined. Define it.")
        arguments = [function.getArgument(number).getName() for number in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise InputError(f"`{name}` takes {len(arguments)} argument(s), not {len(operands)}. Correct the call.")

        def argument(key: str) -> str:
            if key in map(rate_of, arguments):
                raise InputError(f"the function `{name}` takes rateOf an argument. Pass that rate to it.")
            if key not in arguments:
                raise InputError(f"the function `{name}` uses `{key}`, which is not an argument. Pass it as one.")
            return key

        if name not in self._bodies:
            self._bodies[name] = None
            self._bodies[name] = self.read(function.getBody(), argument)
        if (body := self._bodies[name]) is None:
            raise InputError(f"the function `{name}` calls itself. Write it without recursion.")
        given = dict(zip(arguments, operands, strict=True))
        return substituted(body, lambda key: given.get(key, key))
