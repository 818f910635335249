import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mpird import InputError
from mpird.expressions.derivative import derivatives
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import constant, symbol
from mpird.expressions.linear import Factors, elimination_order
from mpird.expressions.parser import FUNCTIONS, parse
from tests.support import merged, one_species, simulate


def value(text, **names):
    return evaluate([parse(text, "key", symbol)], names)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^-1^2", 0.5),
        ("2^3^2", 512),
        ("2**-x*4", 0.5),
        ("1 - 2 - 3", -4),
        ("12/2/3", 2),
        ("1 < x <= 3", 1),
        ("5 > x > 4", 0),
        ("(5 > x) > 0.5", 1),
        ("not x > 4 and x or 0", 1),
        ("2*(x > 1) + (x == 3) + (x != 3)", 3),
        ("where(x > 5, 1/0, .5e1)", 5),
        ("min(4, x, 7) + max(1, 2)", 5),
        ("-7 % x", 2),
        ("lambda*gamma + N", 7),
        ("x² − 2 × x", 3),
        ("6×10²³ + x⁻¹", 6e23),
        ("x^2.5", 3**2.5),
        ("x^-3", 1 / 27),
    ],
)
def test_meaning(text, expected):
    assert value(text, **{"x": 3.0, "lambda": 2.0, "gamma": 3.0, "N": 1.0}) == pytest.approx(expected, rel=1e-15)


SUMS = st.recursive(
    st.sampled_from(["x", "2.0", "0.3", "1.0", "0.0"]),
    lambda part: st.one_of(
        st.tuples(part, st.sampled_from("+-*"), part).map(" ".join),
        part.map("({})".format),
        part.map("-{}".format),
        part.map("({})**2".format).map("({})".format),
    ),
    max_leaves=12,
)


@given(SUMS)
def test_arithmetic_is_pythons(text):
    assert value(text, x=1.7) == pytest.approx(eval(text, {"x": 1.7}), rel=1e-9, abs=1e-12)


@given(st.text("x1.e+-*/^()<=, ;'\"_[]٣", max_size=12))
def test_any_text_parses_or_gets_a_message(text):
    try:
        assert parse(text, "key", symbol).operation
    except InputError as error:
        assert str(error).startswith("key: ")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os')", "not a function"),
        ("2x", r"needs '\*'"),
        ("x = 1", "=="),
        ("expp(x)", "Did you mean 'exp'"),
        ("where(x, 1)", "takes 3"),
        ("(x", "expected '\\)'"),
        ("random()", "noise"),
        ("(" * 5000 + "1" + ")" * 5000, "limit of 200"),
        ("-" * 5000 + "1", "limit of 200"),
        ("1+" * 60000 + "1", "100000 characters"),
    ],
    ids=lambda text: text[:12],
)
def test_messages(text, words):
    with pytest.raises(InputError, match=words):
        parse(text, "key", symbol)


def test_a_long_sum_is_not_deep():
    assert value("+".join(["x"] * 20000), x=0.5) == 10000


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_match_differences(name):
    arguments = ["0.2 + x^2", "1.1 - x", "3*x"][: FUNCTIONS[name][0] or 2]
    graph = parse(f"x*{name}({', '.join(arguments)})", "key", symbol)
    above, below = evaluate([graph], {"x": np.array([0.4 + 1e-6, 0.4 - 1e-6])})[0]
    assert evaluate(derivatives([graph], "x"), {"x": 0.4})[0] == pytest.approx(
        (above - below) / 2e-6, rel=1e-7, abs=1e-9
    )


def test_a_hub_is_eliminated_last_and_the_solution_is_numpys():
    """An arrow: the first unknown acts on all, and all on it. In the given order, every zero would fill in."""
    dice, size = np.random.default_rng(0), 30
    matrix, right = 9 * np.eye(size), dice.random(size)
    matrix[0, 1:], matrix[1:, 0] = dice.random((2, size - 1))
    graphs = [[constant(entry) for entry in row] for row in matrix]
    order, products = elimination_order(graphs)
    assert 0 in order[-2:] and products == size - 1
    factors = Factors(graphs)
    np.testing.assert_allclose(evaluate(factors.solve([*map(constant, right)]), {}), np.linalg.solve(matrix, right))
    assert evaluate([factors.determinant], {})[0] == pytest.approx(np.linalg.det(matrix))


def test_random_fields_are_seeded_independent_and_well_distributed():
    config = one_species([300, 200], 1, 0, initial="random()")
    config["species"] |= {"v": {"initial": "random()"}, "w": {"initial": "normal()"}}
    first, again, other = (simulate(merged(config, seed=seed)) for seed in (1, 1, 2))
    u = first["u"]
    assert np.array_equal(u, again["u"]) and u.min() >= 0 and u.max() < 1
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-3 and stats.kstest(first["w"].ravel(), "norm").pvalue > 1e-3
    for field in (other["u"], first["v"], np.roll(u, 1, 0), np.roll(u, 1, 1)):
        assert abs(np.corrcoef(u.ravel(), field.ravel())[0, 1]) < 4 / math.sqrt(u.size)
