"""Turning plain Python functions of numbers into LLVM instructions.

The driver, the halo exchange, the interpreter's outer loop and the multigrid's coarse levels are written as such
functions. numba could compile them, but it takes seconds to, and every first run would wait for that. They need so
little of the language that translating them directly takes a tenth as long. What they may use:

- A variable holds a 64-bit integer or a double, as its first value does. A function returns an integer.
- Operators, `min`, `max`, `abs` of a double, `if`, `while`, `break`, `continue`, `return` and `for` over a `range` with
  a constant step mean what they do in Python. No product is fused into a sum.
- `record_at` and `array_at` give a name to memory, which is then read and written by attribute and by index.
- A call of another such function is replaced by its body, so there is no recursion.
- A function marked `@intrinsic` emits instructions of its own.
- Global names are constants, with the values that they have when the function is translated.
"""

import ast
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

from mpird.kernels.native.building import INT64, call, variable

_INSTRUCTIONS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl", ast.RShift: "ashr"}
_INSTRUCTIONS |= {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_REAL_INSTRUCTIONS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
DOUBLE = ir.DoubleType()
_COMPARISONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


@dataclass(frozen=True)
class Record:
    """Memory that holds one item of a structured NumPy type."""

    address: Any
    layout: np.dtype


@dataclass(frozen=True)
class Array:
    """Memory that holds signed integers, doubles or records, one after another."""

    address: Any
    item: np.dtype


@dataclass(frozen=True)
class _Intrinsic:
    emit: Callable[..., Any]


def intrinsic(emit: Callable[..., Any]) -> Any:
    """Marks a function that is called while translating, with the builder before its other arguments."""
    return _Intrinsic(emit)


@intrinsic
def record_at(_: ir.IRBuilder, address: Any, layout: np.dtype) -> Record:
    return Record(address, layout)


@intrinsic
def array_at(_: ir.IRBuilder, address: Any, item: Any) -> Array:
    return Array(address, np.dtype(item))


@intrinsic
def address_of(_: ir.IRBuilder, memory: Record | Array) -> Any:
    return memory.address


@intrinsic
def bits_of(builder: ir.IRBuilder, value: Any) -> Any:
    """A double's bits, as an integer."""
    return builder.bitcast(value, INT64)


@intrinsic
def _magnitude(builder: ir.IRBuilder, value: Any) -> Any:
    return call(builder, "llvm.fabs.f64", DOUBLE, value)


class _Call:
    """Emits the body of one function, where it is called."""

    def __init__(self, builder: ir.IRBuilder, function: Any, constants: Mapping[str, Any]) -> None:
        self._builder, self._constants = builder, constants
        self._globals = function.__globals__ | {"min": min, "max": max, "abs": _magnitude} | dict(constants)
        self._definition: Any = ast.parse(inspect.getsource(function)).body[0]
        self._variables: dict[str, Any] = {}
        self._memory: dict[str, Record | Array] = {}
        # For each loop that is open: the blocks that `continue` and `break` lead to.
        self._loops: list[tuple[Any, Any]] = []
        self._result, self._exit = variable(builder, INT64), builder.append_basic_block("return")

    def emit(self, arguments: Sequence[Any]) -> Any:
        for parameter, argument in zip(self._definition.args.args, arguments, strict=True):
            self._assign(ast.Name(parameter.arg), argument)
        self._statements(self._definition.body)
        self._go(self._exit, then=self._exit)
        return self._builder.load(self._result)

    def _refuse(self, node: Any) -> SyntaxError:
        return SyntaxError(f"{self._definition.name}: `{ast.unparse(node)}` cannot be translated.")

    def _go(self, block: Any, then: Any = None) -> None:
        """Jump to a block, and go on emitting in `then`, or else in a block that nothing reaches."""
        self._builder.branch(block)
        self._builder.position_at_end(then or self._builder.append_basic_block("unreached"))

    def _is_true(self, value: Any) -> Any:
        return self._compared("!=", value, INT64(0))

    def _real(self, value: Any) -> Any:
        return value if value.type == DOUBLE else self._builder.sitofp(value, DOUBLE)

    def _compared(self, sign: str, left: Any, right: Any) -> Any:
        if DOUBLE not in (left.type, right.type):
            return self._builder.icmp_signed(sign, left, right)
        compare = self._builder.fcmp_unordered if sign == "!=" else self._builder.fcmp_ordered
        return compare(sign, self._real(left), self._real(right))

    def _statements(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, statement: ast.stmt) -> None:
        builder = self._builder
        match statement:
            case ast.Expr(value):
                self._value(value)
            case ast.Assign(targets, value):
                found = self._value(value)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(target, operator, value):
                self._assign(target, self._value(ast.BinOp(target, operator, value)))
            case ast.If(test, body, otherwise):
                with builder.if_else(self._is_true(self._value(test))) as branches:
                    for branch, statements in zip(branches, (body, otherwise), strict=True):
                        with branch:
                            self._statements(statements)
            case ast.While(test, body, []):
                self._loop(lambda: self._is_true(self._value(test)), lambda: self._statements(body))
            case ast.For(target, ast.Call(ast.Name("range"), bounds), body, []):
                self._range(target, [*map(self._value, bounds)], body)
            case ast.Continue() | ast.Break():
                self._go(self._loops[-1][isinstance(statement, ast.Break)])
            case ast.Return(value):
                builder.store(self._value(value) if value else INT64(0), self._result)
                self._go(self._exit)
            case _:
                raise self._refuse(statement)

    def _loop(self, goes_on: Callable[[], Any], emit_body: Callable[[], None]) -> None:
        test, body, after = map(self._builder.append_basic_block, ("test", "body", "after"))
        self._go(test, then=test)
        self._builder.cbranch(goes_on(), body, after)
        self._builder.position_at_end(body)
        self._loops.append((test, after))
        emit_body()
        self._loops.pop()
        self._go(test, then=after)

    def _range(self, target: ast.expr, bounds: list[Any], body: Sequence[ast.stmt]) -> None:
        builder, following = self._builder, variable(self._builder, INT64)
        start, stop, step = [INT64(0), *bounds, INT64(1)] if len(bounds) == 1 else [*bounds, INT64(1)][:3]

        def emit_body() -> None:
            self._assign(target, now := builder.load(following))
            builder.store(builder.add(now, step, flags=["nsw"]), following)
            self._statements(body)

        builder.store(start, following)
        comparison = "<" if step.constant > 0 else ">"
        self._loop(lambda: builder.icmp_signed(comparison, builder.load(following), stop), emit_body)

    def _assign(self, target: ast.expr, value: Any) -> None:
        builder = self._builder
        match target:
            case ast.Tuple(targets):
                for own_target, own_value in zip(targets, value, strict=True):
                    self._assign(own_target, own_value)
            case ast.Name(name) if name in self._memory:
                # Its address would have to depend on the way by which a later line was reached.
                raise self._refuse(target)
            case ast.Name(name) if isinstance(value, Record | Array):
                self._memory[name] = value
            case ast.Name(name):
                if name not in self._variables:
                    self._variables[name] = variable(builder, value.type)
                builder.store(value, self._variables[name])
            case _:
                pointer, item = self._place(target)
                is_real = item.kind == "f"
                builder.store(value if is_real else builder.trunc(value, ir.IntType(8 * item.itemsize)), pointer)

    def _place(self, node: ast.expr) -> tuple[Any, np.dtype]:
        """A pointer to an attribute of a record or to an item of an array, with the type of what is there."""
        builder = self._builder
        match node:
            case ast.Attribute(owner, name):
                record = self._value(owner)
                (item, offset), address, index = record.layout.fields[name], record.address, INT64(0)
            case ast.Subscript(owner, subscript):
                array = self._value(owner)
                item, offset, address, index = array.item, 0, array.address, self._value(subscript)
            case _:
                raise self._refuse(node)
        kind = ir.IntType(8 * item.itemsize) if item.kind == "i" else ir.ArrayType(ir.IntType(8), item.itemsize)
        kind = DOUBLE if item.kind == "f" else kind
        return builder.gep(builder.inttoptr(builder.add(address, INT64(offset)), kind.as_pointer()), [index]), item

    def _read(self, node: ast.expr) -> Any:
        builder, (pointer, item) = self._builder, self._place(node)
        if item.kind == "i":
            return builder.sext(builder.load(pointer), INT64)
        if item.kind == "f":
            return builder.load(pointer)
        address = builder.ptrtoint(pointer, INT64)
        return Array(address, item.base) if item.shape else Record(address, item)

    def _either(self, condition: Any, chosen: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        """Only the side that is taken is computed."""
        result = None
        with self._builder.if_else(self._is_true(condition)) as branches:
            for branch, value in zip(branches, (chosen, otherwise), strict=True):
                with branch:
                    found = value()
                    result = result or variable(self._builder, found.type)
                    self._builder.store(found, result)
        return self._builder.load(result)

    def _binary(self, operator: ast.operator, left: Any, right: Any) -> Any:
        builder = self._builder
        if DOUBLE in (left.type, right.type) or isinstance(operator, ast.Div):
            return getattr(builder, _REAL_INSTRUCTIONS[type(operator)])(self._real(left), self._real(right))
        if not isinstance(operator, ast.FloorDiv | ast.Mod):
            return getattr(builder, _INSTRUCTIONS[type(operator)])(left, right)
        # The processor rounds a quotient towards zero, and Python rounds it down.
        quotient, rest = builder.sdiv(left, right), builder.srem(left, right)
        is_too_high = builder.and_(self._is_true(rest), builder.icmp_signed("<", builder.xor(rest, right), INT64(0)))
        if isinstance(operator, ast.Mod):
            return builder.select(is_too_high, builder.add(rest, right), rest)
        return builder.sub(quotient, builder.zext(is_too_high, INT64))

    def _value(self, node: ast.expr) -> Any:
        builder = self._builder
        match node:
            case ast.Name(name) if name in self._variables:
                return builder.load(self._variables[name])
            case ast.Name(name):
                return self._memory.get(name) or _as_value(self._globals[name])
            case ast.Constant(value):
                return _as_value(value)
            case ast.Tuple(items):
                return [*map(self._value, items)]
            case ast.Attribute() | ast.Subscript():
                return self._read(node)
            case ast.BinOp(left, operator, right):
                return self._binary(operator, self._value(left), self._value(right))
            case ast.UnaryOp(ast.USub(), operand):
                found = self._value(operand)
                if found.type == DOUBLE:
                    return builder.fneg(found)
                return INT64(-found.constant) if isinstance(found, ir.Constant) else builder.neg(found)
            case ast.UnaryOp(ast.Not(), operand):
                return builder.zext(builder.not_(self._is_true(self._value(operand))), INT64)
            case ast.Compare(left, operators, others):
                values = [*map(self._value, (left, *others))]
                pairs = zip(operators, values, values[1:], strict=False)
                truths = (self._compared(_COMPARISONS[type(operator)], *pair) for operator, *pair in pairs)
                return builder.zext(functools.reduce(builder.and_, truths), INT64)
            case ast.BoolOp(operator, [first, *others]):
                found, rest = self._value(first), ast.BoolOp(operator, others) if others[1:] else others[0]
                sides = [lambda: self._value(rest), lambda: found]
                return self._either(found, *(sides if isinstance(operator, ast.And) else sides[::-1]))
            case ast.IfExp(test, chosen, otherwise):
                return self._either(self._value(test), lambda: self._value(chosen), lambda: self._value(otherwise))
            case ast.Call(function, arguments, []):
                return self._call(self._value(function), [*map(self._value, arguments)])
        raise self._refuse(node)

    def _call(self, function: Any, arguments: list[Any]) -> Any:
        builder = self._builder
        if isinstance(function, _Intrinsic):
            return function.emit(builder, *arguments)
        if function in (min, max):
            comparison = "<" if function is min else ">"
            return functools.reduce(lambda a, b: builder.select(self._compared(comparison, a, b), a, b), arguments)
        return _Call(builder, function, self._constants).emit(arguments)


def _as_value(constant: Any) -> Any:
    if isinstance(constant, float):
        return DOUBLE(constant)
    return INT64(int(constant)) if isinstance(constant, int) else constant


def argument_kinds(function: Callable[..., Any]) -> list[Any]:
    """The annotation of each argument. For an array, as in `Annotated[Any, np.dtype("f8")]`, the type of its items."""
    annotations = (one.annotation for one in inspect.signature(function).parameters.values())
    return [getattr(one, "__metadata__", [one])[0] for one in annotations]


def translate(function: Callable[..., Any], **constants: Any) -> ir.Function:
    """The function in a module of its own. `constants` take the place of global names.

    An argument is an integer, unless it is annotated as a `float`, or as an array, which is passed by its address.
    """
    kinds = argument_kinds(function)
    kind = ir.FunctionType(INT64, [DOUBLE if one is float else INT64 for one in kinds])
    result = ir.Function(ir.Module(), kind, f"mpird_{function.__name__}")
    builder = ir.IRBuilder(result.append_basic_block("entry"))
    pairs = zip(result.args, kinds, strict=True)
    arguments = [Array(value, one) if isinstance(one, np.dtype) else value for value, one in pairs]
    builder.ret(_Call(builder, function, constants).emit(arguments))
    return result
