"""Loops over NumPy arrays, written in plain Python and run as machine code. `native/translation.py` has the rules.

They are for work that has no place on the lattice, and so cannot be a stage. An array is passed as the address of its
first item, and is indexed as if it were flat.
"""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from mpird.kernels.native.cache import compiled
from mpird.kernels.native.compiling import with_llvm
from mpird.kernels.native.translation import argument_kinds, translate

Doubles = Annotated[Any, np.dtype(np.float64)]
Longs = Annotated[Any, np.dtype(np.int64)]
Indices = Annotated[Any, np.dtype(np.int32)]
Bytes = Annotated[Any, np.dtype(np.int8)]


class Routine:
    def __init__(self, function: Callable[..., Any], constants: dict[str, int]) -> None:
        self._kinds = argument_kinds(function)
        with open(inspect.getfile(function), encoding="utf-8") as source:
            identity = repr((function.__name__, constants, source.read()))
        address = compiled(identity, lambda: with_llvm(translate(function, **constants), vectorises=True))
        types = (ctypes.c_double if kind is float else ctypes.c_int64 for kind in self._kinds)
        self.unchecked = ctypes.CFUNCTYPE(ctypes.c_int64, *types)(address)
        """The routine as a function of numbers and addresses, for a call so short that checks would outlast it."""

    def bound(self, *arguments: Any) -> Callable[..., int]:
        """The routine with its first arguments given. Looking up their addresses once makes a short call much quicker.

        Any arguments that are left are numbers or addresses.
        """
        passed = []
        for value, kind in zip(arguments, self._kinds, strict=False):
            assert not isinstance(kind, np.dtype) or value.dtype == kind, "compiled code would misread this array"
            passed.append(value.ctypes.data if isinstance(kind, np.dtype) else value)
        call: Any = functools.partial(self.unchecked, *passed)
        # The arrays must live as long as their addresses are used.
        call.arrays = arguments
        return call

    def __call__(self, *arguments: Any) -> int:
        return self.bound(*arguments)()


@functools.cache
def routine(function: Callable[..., Any], **constants: int) -> Routine:
    """A function, compiled or loaded from the cache. `constants` take the place of its global names."""
    return Routine(function, constants)


def row_stride(array: np.ndarray) -> int:
    """How many items lie between the starts of two rows."""
    return array.strides[0] // array.itemsize
