import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from mpird import InputError, derive_stencil
from mpird.stencils.moments import calibrated_gamma, matched_weights
from mpird.stencils.simplex import Polytope

ALL = [*((1, n) for n in range(1, 24, 2)), (2, 1), (2, 3), (2, 5), (2, 7), (3, 1), (3, 3), (3, 5)]


@pytest.mark.parametrize(
    ("n", "gamma"),
    [(1, 1 / 6), (3, 0.34897666100984154), (5, 0.53139678874284397), (7, 0.71384133273327398), (11, 1.078753593101495)],
)
def test_gamma_against_80_digit_values(n, gamma):
    assert derive_stencil(1, n).gamma == pytest.approx(gamma, rel=1e-15)


@pytest.mark.parametrize(
    ("dimension", "n", "limit", "alphas"),
    [
        (1, 1, 1 / 2, [1]),
        # The paper prints 0.666869.
        (1, 3, 0.666838, [0.670287, 0.308768, 0.020945]),
        (1, 5, 0.866792, [0.454996, 0.443529, 0.095103, 0.006218, 0.000154]),
        (2, 1, 3 / 10, [2 / 3, 1 / 3]),
        (2, 3, 0.455079, [0.307488, 0.330497, 0.162856, 0.153393, 0.023198, 0.006326, 0.016243]),
        (3, 1, 1 / 4, [1 / 3, 2 / 3]),
    ],
)
def test_tables_1_3_and_4(dimension, n, limit, alphas):
    stencil = derive_stencil(dimension, n)
    assert stencil.gamma_limit == pytest.approx(limit, abs=1e-6)
    assert [shell.alpha for shell in stencil.shells] == pytest.approx(alphas, abs=1e-6)


def test_table_2():
    stencil = derive_stencil(1, 5)
    jumps = [stencil.centre, *(shell.probability for shell in stencil.shells)]
    assert jumps == pytest.approx([0.386938, 0.241783, 0.058923, 0.005615, 0.000206, 0.000003], abs=1e-6)


def test_free_weights_take_the_middle_of_their_ranges():
    shells = derive_stencil(3, 3).shells
    printed = [0.098725, 0.401411, 0.107430, 0.115899, 0.078248, 0.125812, 0.031315, 0.021208, 0.004633, 0.015319]
    assert [shell.alpha for shell in shells] == pytest.approx(printed, abs=4e-4)
    assert [shell.points for shell in shells] == [6, 12, 8, 6, 24, 24, 12, 30, 24, 24]
    assert shells[-1].alpha == pytest.approx((0.012787 + 0.017867) / 2, abs=1e-6)
    assert derive_stencil(2, 5).shells[-1].alpha == pytest.approx((3.7404e-6 + 4.748e-5) / 2, abs=1e-9)
    assert [len(derive_stencil(*case).shells) for case in ((2, 5), (2, 7), (3, 5))] == [15, 26, 25]


@pytest.mark.parametrize(("dimension", "n"), ALL)
def test_weights_are_positive_and_their_moments_a_gaussians(dimension, n):
    stencil = derive_stencil(dimension, n)
    weight = {0: stencil.centre} | {shell.squared_distance: shell.probability for shell in stencil.shells}
    assert min(weight.values()) > 0 and stencil.gamma < stencil.gamma_limit
    points = np.array(list(itertools.product(range(-n, n + 1), repeat=dimension)), float)
    weights = np.array([weight.get(square, 0) for square in (points**2).sum(axis=1)])
    for halves in itertools.product(range(n + 2), repeat=dimension):
        if sum(halves) <= n + 1:
            gaussian = math.prod(stencil.gamma**k * math.factorial(2 * k) / math.factorial(k) for k in halves)
            assert weights @ (points ** (2 * np.array(halves))).prod(axis=1) == pytest.approx(gaussian, rel=1e-13)


@given(n=st.sampled_from(range(1, 24, 2)), share=st.floats(1e-3, 1))
def test_the_wider_stencil_damps_every_wave_below_gamma_n(n, share):
    weights = np.array(matched_weights(n + 1, Fraction(share * float(calibrated_gamma(n)))), float)
    factors = 2 * np.cos(np.outer(np.linspace(0, np.pi, 50), np.arange(n + 2))) @ weights - weights[0]
    assert factors.min() > 0 and factors.max() < 1 + 1e-14


@pytest.mark.parametrize(
    ("dimension", "n", "words"),
    [(1, 2, "even"), (2, 9, "up to N = 7"), (3, 7, "product"), (1, 25, "to 23"), (4, 1, "1, 2 or 3")],
)
def test_refusals(dimension, n, words):
    with pytest.raises(InputError, match=words):
        derive_stencil(dimension, n)


@given(seed=st.integers(0, 10**6))
def test_the_exact_simplex_agrees_with_scipy(seed):
    matrix = np.vstack([np.ones(6, int), np.random.default_rng(seed).integers(-4, 5, (3, 6))])
    right = [3, *np.random.default_rng(seed + 1).integers(-3, 4, 3)]
    polytope = Polytope(
        [[*map(Fraction, row.tolist()), Fraction(int(b))] for row, b in zip(matrix, right, strict=True)]
    )
    expected = linprog(-np.eye(6)[2], A_eq=matrix, b_eq=right)
    assert (not polytope.mismatch and polytope.find_vertex()) == expected.success
    if expected.success:
        assert float(polytope.extreme(2, 1)) == pytest.approx(-expected.fun, abs=1e-9)
