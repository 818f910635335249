"""The kernels' own exp, log and the rest, against NumPy's and SciPy's."""

import numpy as np
import pytest
from scipy import special

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver

RANDOM = np.random.default_rng(0)
WIDE = np.concatenate([RANDOM.uniform(-1, 1, 999) * scale for scale in (1e-8, 1, 8, 80)] + [[0, 1, -1]])
POSITIVE = np.concatenate([np.exp(WIDE), 1 + WIDE[:1998] / 2])
UNIT = WIDE[:1998]
CASES = {
    "exp(a)": (np.exp, WIDE),
    "log(a)": (np.log, POSITIVE),
    "tanh(a)": (np.tanh, WIDE),
    "sinh(a)": (np.sinh, WIDE),
    "cosh(a)": (np.cosh, WIDE),
    "sin(a)": (np.sin, np.append(WIDE, 30 * WIDE)),
    "cos(a)": (np.cos, np.append(WIDE, 30 * WIDE)),
    "tan(a)": (np.tan, WIDE),
    "a^n": (lambda a: a**3, np.append(UNIT[999:] + 2, [0, -2, -1.5])),
    "a^1.25": (lambda a: a**1.25, np.append(UNIT + 2, 0)),
    "asin(a) + acos(a)/4 + 1": (lambda a: np.arcsin(a) + np.arccos(a) / 4 + 1, UNIT / 4),
    "atan2(a, 2) + atan(a)": (lambda a: np.arctan2(a, 2) + np.arctan(a), WIDE),
    "erf(a)*erfc(a)": (lambda a: special.erf(a) * special.erfc(a), UNIT),
    "floor(a) + ceil(a) + abs(a)^0.5*sign(a)": (lambda a: np.floor(a) + np.ceil(a) + abs(a) ** 0.5 * np.sign(a), WIDE),
    "where(a > 0 and a <= 1, min(a, 0.5), max(a, -2))": (
        lambda a: np.where((a > 0) & (a <= 1), np.minimum(a, 0.5), np.maximum(a, -2)),
        WIDE,
    ),
}


def in_kernel(text, arguments, precision="double"):
    config = {
        "parameters": {"n": 3},
        "species": {"a": {}, "b": {"reaction": text}},
        "lattice": {"shape": len(arguments), "spacing": 1},
        "time": {"step": 1, "steps": 1},
        "scheme": {"precision": precision},
    }
    with make_solver(make_plan(mpird.load(config)), Alone()) as solver:
        solver.state["a"][:] = arguments
        solver.resume()
        return solver.solve(1)["b"].copy()


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("text", CASES)
def test_within_a_few_last_places(text, precision):
    function, arguments = CASES[text]
    kind = np.float64 if precision == "double" else np.float32
    arguments = arguments.astype(kind)
    np.testing.assert_allclose(
        in_kernel(text, arguments, precision), function(arguments.astype(float)), 8 * np.finfo(kind).eps
    )


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_tuned_kernel_has_the_interpreters_bits_for_every_function(precision, monkeypatch):
    text, results = " + ".join(f"({text})" for text in CASES), []
    for kind in ("interpreted", "tuned"):
        monkeypatch.setenv("MPIRD_KERNELS", kind)
        results.append(in_kernel(text, np.abs(UNIT) / 2 + 1e-9, precision).tobytes())
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("text", "argument"),
    [("log(a)", 0), ("log(a)", -1), ("exp(a)", 710), ("a^1.25", -1), ("max(sqrt(a), 0)", -1), ("tanh(sqrt(a))", -1)],
)
def test_what_is_undefined_stops_the_run(text, argument):
    with pytest.raises(mpird.RunError, match="b is not finite"):
        in_kernel(text, [1, argument])


def test_the_ends_of_the_range():
    np.testing.assert_allclose(
        in_kernel("exp(a)", [709.7, -708, -800, -1e300]), [np.exp(709.7), np.exp(-708), 0, 0], 1e-15
    )
    assert in_kernel("tanh(a)", [1e300, -1e300]).tolist() == [1, -1]


def test_subnormals_are_flushed_in_the_kernel_and_not_in_the_caller():
    assert in_kernel("a*1e-10", [1e-300])[0] == 0
    assert np.float64(1e-300) * 1e-10 > 0
