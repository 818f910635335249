"""The few patterns of LLVM instructions that all generated code uses."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

BIT, INT32, INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)


def variable(builder: ir.IRBuilder, kind: Any) -> Any:
    """A pointer to a variable that starts at zero. LLVM keeps it in a register if it is made at a function's entry."""
    with builder.goto_entry_block():
        pointer = builder.alloca(kind)
        builder.store(kind(None), pointer)
    return pointer


def call(builder: ir.IRBuilder, name: str, result: Any, *arguments: Any) -> Any:
    """Call a function by name, and declare it first if the module does not have it."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


@contextmanager
def counting(builder: ir.IRBuilder, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
    """What is emitted inside runs for each value of `range(start, stop, step)`, with a positive step."""
    before, (test, body, after) = builder.block, map(builder.append_basic_block, ("test", "body", "after"))
    builder.branch(test)
    builder.position_at_end(test)
    index = builder.phi(INT64)
    index.add_incoming(start, before)
    builder.cbranch(builder.icmp_signed("<", index, stop), body, after)
    builder.position_at_end(body)
    yield index
    index.add_incoming(builder.add(index, INT64(step)), builder.block)
    builder.branch(test)
    builder.position_at_end(after)
