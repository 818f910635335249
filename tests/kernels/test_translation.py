"""Functions of integers give the same results as machine code as they do in Python."""

import ctypes

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpird.kernels.native.compiling import load, with_llvm
from mpird.kernels.native.translation import array_at, record_at, translate

PAIR = np.dtype([("first", np.int64), ("rest", np.int64, 3)])
_SHORT = np.int32


def divisors_up_to(number, limit):
    count = 0
    for candidate in range(limit, 0, -1):
        if number % candidate:
            continue
        count += 1
        if count > 3:
            break
    return count


def arithmetic(a, b):
    result = min(a, b, 7) - max(a, -b) + (a >> 2 ^ b << 3 & 0xFF | 1)
    if b and not -5 < a <= b:
        result += 1000 * (a // b) + a % b
    elif a == 3 or b == 0:
        return -result
    while result > 50:
        result, a = result // 3, result
    return result + (a if a > b else divisors_up_to(a, 12))


def through_memory(address, cells):
    pair, values = record_at(address, PAIR), array_at(cells, _SHORT)
    for index in range(3):
        pair.rest[index] += values[index] * pair.first
        values[index] = -index
    return pair.rest[2]


def compiled(function):
    return ctypes.CFUNCTYPE(*[ctypes.c_int64] * 3)(load(with_llvm(translate(function))))


def test_arithmetic_and_control_flow():
    in_machine_code = compiled(arithmetic)

    @given(st.integers(-300, 300), st.integers(-20, 20))
    def compare(a, b):
        assert in_machine_code(a, b) == arithmetic(a, b)

    compare()


def test_records_and_arrays():
    pair, values = np.array([(-2, (1, 2, 3))], PAIR), np.array([5, -6, 7, 8], _SHORT)
    assert compiled(through_memory)(pair.ctypes.data, values.ctypes.data) == -11
    assert pair["rest"].tolist() == [[-9, 14, -11]] and values.tolist() == [0, -1, -2, 8]
