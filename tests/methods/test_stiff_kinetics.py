"""Classic stiff problems against Radau, and the kinds that one implicit step gets wrong."""

import functools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpird
from tests.support import fields, merged, one_species, simulate

# From Hairer and Wanner's test set: the rates of a, b, c, …, their start, and the end time.
PROBLEMS = {
    "Robertson": (["1e4*b*c - 0.04*a", "0.04*a - 1e4*b*c - 3e7*b*b", "3e7*b*b"], [1, 0, 0], 1e5),
    "Oregonator": (["77.27*(b + a*(1 - 8.375e-6*a - b))", "(c - (1 + a)*b)/77.27", "0.161*(a - c)"], [1, 2, 3], 60),
    "HIRES": (
        [
            "0.43*b + 8.32*c + 0.0007 - 1.71*a",
            "1.71*a - 8.75*b",
            "0.43*d + 0.035*e - 10.03*c",
            "8.32*b + 1.71*c - 1.12*d",
            "0.43*f + 0.43*g - 1.745*e",
            "0.69*d + 1.71*e - 0.43*f + 0.69*g - 280*f*h",
            "280*f*h - 1.81*g",
            "1.81*g - 280*f*h",
        ],
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
        321.8122,
    ),
}
IMPLICIT = {"kinetics": "implicit"}
CELLS = 6


@functools.cache
def radau(name, cells):
    rates, start, end = PROBLEMS[name]
    codes, ripple = [compile(rate, "", "eval") for rate in rates], np.cos(np.pi * (np.arange(cells) + 0.5) / cells)

    def slopes(_, flat):
        state = flat.reshape(len(rates), cells, -1)
        spread = np.diff(np.concatenate([state[:, :1], state, state[:, -1:]], axis=1), 2, axis=1) * cells**2
        known = dict(zip("abcdefgh", state, strict=False))
        return (np.array([eval(code, known) for code in codes]) + 0.1 / end * spread).reshape(flat.shape)

    first = np.outer(start, 1 + 0.2 * ripple).ravel()
    solved = solve_ivp(slopes, (0, end), first, "Radau", vectorized=True, rtol=1e-7, atol=1e-13)
    return solved.y[:, -1].reshape(len(rates), cells)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [1, CELLS], ids=["alone", "with diffusion"])
@pytest.mark.parametrize("method", ["euler", "strang", "adaptive"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_classic_problems_match_radau(name, method, cells):
    rates, start, end = PROBLEMS[name]
    config = {
        "species": {
            species: {"reaction": rate, "initial": f"{first}*(1 + 0.2*cos(pi*x))", "diffusion": 0.1 / end}
            for species, rate, first in zip("abcdefgh", rates, start, strict=False)
        },
        "lattice": {"shape": [cells], "size": [1]},
        # Alone, the whole run is a step or two. With diffusion, taking it in turn with the kinetics needs short ones.
        "time": {"end": end} | ({"step": end / 2e5} if cells > 1 and method != "adaptive" else {}),
        "scheme": IMPLICIT | {"method": method, "stencil": "classic"},
    }
    exact = radau(name, cells)
    assert np.all(np.abs(fields(simulate(config)) - exact).max(axis=1) < 3e-3 * exact.max(axis=1))


def cell(end, scheme, **species):
    return merged(one_species([1], 1, end, scheme, diffusion=0, **species), time={"step": end})


def test_robertsons_problem_to_the_end_of_its_range():
    rates, start, _ = PROBLEMS["Robertson"]
    species = {
        name: {"reaction": rate, "initial": first} for name, rate, first in zip("abc", rates, start, strict=True)
    }
    for method in ("strang", "adaptive"):
        config = merged(cell(1e11, IMPLICIT | {"method": method}), species={"u": None, **species})
        # The test set's reference solution.
        assert fields(simulate(config)).ravel() == pytest.approx([2.083340e-8, 8.333361e-14, 1], rel=5e-3)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize(
    ("reaction", "initial", "exact"),
    [
        ("5000*u*(1 - u)", 1e-9, 1),
        ("12*u", 1e-9, 1e-9 * np.exp(12)),
        ("-1e7*u*(u + 0.9)", 0.1, 0),
        ("-20*u/(1e-7 + u)", 1, 0),
        ("-3*sqrt(u)", 1, 0),
        ("1e9*(sin(3*t) - u)", 0, np.sin(3)),
        ("2*(t > 0.37)", 0, 1.26),
        ("-3*(u > 0.2)", 1, 0.2),
    ],
)
def test_one_long_step_is_right(reaction, initial, exact, precision):
    result = simulate(cell(1, IMPLICIT | {"precision": precision}, reaction=reaction, initial=initial))["u"]
    assert result == pytest.approx(exact, rel=0.02 if ">" in reaction else 2e-3, abs=1e-4 * initial)


def test_an_oscillation_far_faster_than_the_step_is_not_damped_away():
    config = merged(
        cell(1, IMPLICIT | {"tolerance": 1e-6}, reaction="300*v", initial=1), species={"v": {"reaction": "-300*u"}}
    )
    assert fields(simulate(config)).ravel() == pytest.approx([np.cos(300), -np.sin(300)], abs=2e-3)


def test_a_cells_bits_do_not_depend_on_how_long_its_neighbours_take():
    config = one_species([8], 8, 1, IMPLICIT, diffusion=0, reaction="-k*u*u", initial=1)
    gentle, mixed = (
        simulate(merged(config, parameters={"k": f"where(mod(ix, 2), 0.3, {rate})"}, time={"step": 0.1}))["u"]
        for rate in (0.001, 1e6)
    )
    assert gentle[1::2].tobytes() == mixed[1::2].tobytes() and mixed[0] == pytest.approx(1e-6, rel=2e-3)


def test_a_cell_that_cannot_meet_the_tolerance_stops_the_run_and_is_named():
    config = merged(
        one_species([9], 9, 2, IMPLICIT, diffusion=0, reaction="u^2*(ix == 6)", initial=1), time={"step": 2}
    )
    with pytest.raises(mpird.RunError, match=r"cell \[6\].*no sub-step there meets scheme.tolerance"):
        simulate(config)


@pytest.mark.parametrize("reaction", ["u^2.5", "u^n", "sqrt(u*(1 - u))", "sqrt(1 - u)"])
def test_an_overshoot_under_a_root_counts_as_zero(reaction):
    config = one_species([30], 10, 1, {"method": "strang", "gamma": 0.05}, initial="x < 5")
    config = merged(config, parameters={"n": 1.5}, species={"p": {"reaction": reaction}})
    assert simulate(config, 0.01)["u"].min() < 0 and np.all(simulate(config)["p"] >= 0)


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_root_of_a_species_that_was_negative_between_two_outputs_stops_the_run(method):
    config = one_species([4], 1, 2, {"method": method}, initial=1, reaction="-pi*sin(pi*t)")
    with pytest.raises(mpird.RunError, match="as u has been"):
        simulate(merged(config, species={"p": {"reaction": "sqrt(u)"}}))


def test_an_output_time_builds_no_graph_and_looks_at_no_cell_while_roots_are_safe(monkeypatch):
    config = one_species([4], 1, 1, initial=1, reaction="1/(1 + (0.5/u)^1.6) - 0.7*u")
    simulation = simulate(config, 0.1)
    for name in ("sample", "substitute", "enclose"):
        monkeypatch.setattr(f"mpird.stepping.roots.{name}", lambda *_, name=name: pytest.fail(f"{name} was called"))
    assert 0.9 < simulation.advance(0.2)["u"].min() < 1.1


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_root_of_a_value_that_is_truly_negative_still_stops_the_run(method):
    config = merged(
        one_species([4], 1, 2, {"method": method}, initial=1, reaction=-1), species={"p": {"reaction": "u^0.5"}}
    )
    with pytest.raises(mpird.RunError, match=r"p is not finite .* a root or a fractional power of -"):
        simulate(config)
