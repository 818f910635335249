"""Capacities, and species in balance, against published and exact values."""

import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq

import mpird
from tests.support import fields, merged, mesh, one_species, orders, outputs, run_here, series_of, simulate

METHODS = ["euler", "strang", "adaptive"]


def fibres(along, across):
    return {"along": along, "across": across, "direction": [1, 0]}


def bidomain(shape, size, end, inner, outer, initial, method="euler"):
    """With Nagumo's front for kinetics."""
    both = fibres(inner[0] + outer[0], inner[1] + outer[1])
    own = {"diffusion": fibres(*inner), "reaction": "8*V*(1 - V)*(V - 0.25)", "initial": initial}
    species = {
        "V": own | {"cross_diffusion": {"phi": fibres(*inner)}},
        "phi": {"capacity": 0, "diffusion": both, "cross_diffusion": {"V": fibres(*inner)}},
    }
    lattice = {"shape": shape, "size": size}
    return {"species": species, "lattice": lattice, "time": {"end": end}, "scheme": {"method": method}}


@pytest.mark.parametrize("method", METHODS)
def test_a_bidomain_of_equal_anisotropy_is_the_monodomain(method):
    config = bidomain([40, 32], [10, 8], 1.5, (1, 0.5), (3, 1.5), "exp(-(x^2 + y^2)/16)", method)
    # The same step, so that only the balance can differ.
    config["time"] |= {} if method == "adaptive" else {"step": 0.01}
    single = merged(config, species={"phi": None, "V": {"cross_diffusion": None, "diffusion": fibres(0.75, 0.375)}})
    both, expected = simulate(config), simulate(single)["V"]
    assert np.ptp(expected) > 0.9
    np.testing.assert_allclose(both["V"], expected, atol=6e-3)
    np.testing.assert_allclose(both["phi"], -(both["V"] - both["V"].mean()) / 4, atol=1e-7)


@pytest.mark.parametrize(("axis", "method"), [(0, "strang"), (1, "euler"), (1, "adaptive")])
def test_a_plane_wave_has_the_speed_of_the_harmonic_mean(axis, method):
    inner, outer = (1.7, 0.19), (6.2, 2.4)
    diffusion = inner[axis] * outer[axis] / (inner[axis] + outer[axis])
    width, speed = math.sqrt(diffusion / 4), math.sqrt(4 * diffusion) * 0.5
    shape, size = [2, 2], [2 * width, 2 * width]
    shape[axis], size[axis] = 160, 32 * width
    front = f"1/(1 + exp({'xy'[axis]}/{width} - 12))"
    done = simulate(bidomain(shape, size, 3, inner, outer, front, method))
    assert (done["V"].mean() * 32 - 12) * width / 3 == pytest.approx(speed, rel=0.01)


@pytest.mark.parametrize(("method", "amplitude"), [("euler", 1e-3), ("strang", 1e-6), ("adaptive", 1e-6)])
@pytest.mark.parametrize("k", [1, 3])
def test_keller_and_segel_s_modes_grow_at_their_rate(method, amplitude, k):
    cells = {"diffusion": 1, "cross_diffusion": {"v": "-3*u"}, "initial": f"2 + {amplitude}*cos({k}*x)"}
    signal = {"capacity": 0, "diffusion": 1, "reaction": "u - v"}
    config = merged(one_species([96], math.pi, 0.4, {"method": method}), species={"u": cells, "v": signal})
    done = simulate(config)
    size = 2 * np.mean((done["u"] - 2) * np.cos(k * mesh(done)[0]))
    assert math.log(size / amplitude) / 0.4 == pytest.approx(-k * k + 6 * k * k / (1 + k * k), rel=3e-3)
    assert done["u"].mean() == pytest.approx(2, rel=1e-13)


def double_layer(x, surface):
    return 4 * np.arctanh(np.tanh(surface / 4) * np.exp(-x))


@pytest.mark.parametrize("surface", [3, -12])
def test_gouy_and_chapman_s_double_layer(surface):
    errors = []
    for cells in (3200, 12800) if surface == 3 else (40_000, 160_000):
        walls = {"x_low": {"value": surface}}
        config = one_species([cells], 20, 0, {"method": "steady"}, capacity=0, reaction="-sinh(u)", boundary=walls)
        done = simulate(config)
        errors.append(np.abs(done["u"] - double_layer(mesh(done)[0], surface)).max())
    assert errors[1] < 1e-3 * abs(surface)
    assert orders(errors)[0] / 2 > 1.7


@pytest.mark.parametrize("method", ["euler", "adaptive", "steady"])
def test_moving_ions_settle_into_that_layer(method):
    def ion(name, charge):
        walls = {"x_high": {"value": 1}}
        return {"diffusion": 1, "cross_diffusion": {"psi": f"{charge}*{name}"}, "initial": 1, "boundary": walls}

    walls = {"x_low": {"value": 1.5}, "x_high": {"value": 0}}
    potential = {"capacity": 0, "diffusion": 1, "reaction": "(p - n)/2", "boundary": walls}
    cells, end = (40, 25) if method == "euler" else (120, 200)
    config = merged(one_species([cells], 5 if method == "euler" else 8, end, {"method": method}), species={"u": None})
    done = simulate(config | {"species": {"p": ion("p", 1), "n": ion("n", -1), "psi": potential}})
    np.testing.assert_allclose(done["psi"], double_layer(mesh(done)[0], 1.5), atol=0.03 if method == "euler" else 3e-3)
    np.testing.assert_allclose(done["p"], np.exp(-done["psi"]), rtol=0.04 if method == "euler" else 5e-3)


def past_a_cylinder(cells, **more):
    pressure = {"capacity": 0, "diffusion": 1, "boundary": {axis: {"value": "-x*(1 + 1/(x^2 + y^2))"} for axis in "xy"}}
    lattice = {"shape": [cells, cells], "size": [6, 6], "origin": [-3.03, -2.98], "domain": "x^2 + y^2 > 1"}
    return merged({"species": {"p": pressure}, "lattice": lattice, "scheme": {"method": "steady"}}, **more)


def test_darcy_flow_past_a_cylinder():
    errors = []
    for cells in (40, 160):
        x, y = mesh(done := simulate(past_a_cylinder(cells)))
        errors.append(np.nanmax(np.abs(done["p"] + x * (1 + 1 / (x * x + y * y)))))
    assert errors[1] < 2e-3
    assert orders(errors)[0] / 2 > 1.7


@pytest.mark.parametrize("method", ["euler", "adaptive"])
@pytest.mark.parametrize("medium", ["jumps", "fibres"])
def test_darcy_flow_keeps_a_uniform_solute_uniform(method, medium, tmp_path):
    def times(factor):
        return (
            f"K*{factor}"
            if medium == "jumps"
            else {"along": f"K*{factor}", "across": f"0.3*K*{factor}", "direction": [1, 1]}
        )

    walls = {"x_low": {"flux": "1 + 0.3*sin(y)"}, "x_high": {"value": 0}, "y": "zero-flux"}
    solute = {"capacity": "0.3 + 0.05*x", "cross_diffusion": {"p": times("u")}, "initial": 2, "diffusion": 0.01}
    solute["boundary"] = {"x_low": {"value": 2}, "x_high": "outflow"}
    config = past_a_cylinder(
        30,
        parameters={"K": "where(sin(2*x + 3*y) > 0.3, 1000, 1)"},
        species={"p": {"diffusion": times(1), "boundary": None}, "u": solute},
        scheme={"method": method},
        time={"end": 0.2},
        series={"values": {"in": "inflow(p, x_low)", "out": "inflow(p, x_high)", "solute": "inflow(u, x_low)"}},
    )
    config["species"]["p"]["boundary"] = walls
    series = series_of(run_here(config, tmp_path))
    assert [series["u.min"][-1], series["u.max"][-1]] == pytest.approx([2, 2], abs=1e-5)
    entering = 6 + 0.3 * (math.cos(-2.98) - math.cos(3.02))
    assert [series[name][-1] for name in ("in", "out", "solute")] == pytest.approx(
        [entering, -entering, 2 * entering], 1e-4
    )


def cahn_hilliard(cells, end, method):
    ripples = "cos(0.105*x)*cos(0.11*y) + (cos(0.13*x)*cos(0.087*y))^2 + cos(0.025*x - 0.15*y)*cos(0.07*x - 0.02*y)"
    species = {
        "c": {"cross_diffusion": {"mu": 5}, "initial": f"0.5 + 0.01*({ripples})"},
        "mu": {"capacity": 0, "cross_diffusion": {"c": -2}, "reaction": "slope - mu"},
    }
    # By parts, ∫ |∇c|² = ∫ c (μ − f′)/2.
    energy = "total(5*(c - 0.3)^2*(0.7 - c)^2 + c*(mu - slope)/2)"
    return {
        "parameters": {"slope": "10*(c - 0.3)*(0.7 - c)*(1 - 2*c)"},
        "species": species,
        "lattice": {"shape": [cells, cells], "size": [200, 200]},
        "time": {"end": end},
        "scheme": {"method": method},
        "series": {"times": [10, 20, 50, 100], "values": {"energy": energy}},
    }


@pytest.mark.slow
def test_pfhub_s_free_energy(tmp_path):
    series = series_of(run_here(cahn_hilliard(300, 100, "adaptive"), tmp_path))
    np.testing.assert_allclose(series["energy"], [319.04, 304.12, 209.43, 166.69, 129.88], rtol=0.01)
    np.testing.assert_allclose(series["c.total"], series["c.total"][0], rtol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_chemical_potential_costs_no_solve(method, monkeypatch):
    monkeypatch.delattr("mpird.stepping.solving.equations.Equations.correction")
    config = merged(cahn_hilliard(1, 2, method), lattice={"shape": [64], "size": [8 * math.pi]}, series=None)
    config["species"]["c"]["initial"] = "0.5 + 1e-5*cos(x/2)"
    done = simulate(config)
    size = 2 * np.mean((done["c"] - 0.5) * np.cos(mesh(done)[0] / 2))
    # The rate is −M k² (f″ + κ k²).
    assert math.log(size / 1e-5) / 2 == pytest.approx(-5 / 4 * (-0.8 + 2 / 4), rel=4e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_fast_buffer_is_found_in_each_cell(method):
    """The total T diffuses by its free part c, with c + 30 c/(0.01 + c) = T."""
    total = {"cross_diffusion": {"c": 1}, "initial": "20 + 15*cos(pi*x)"}
    free = {"capacity": 0, "reaction": "T - c - 30*c/(0.01 + c)", "initial": 50}
    done = simulate(merged(one_species([24], 1, 0.05, {"method": method}), species={"u": None, "T": total, "c": free}))
    expected = [brentq(lambda c, own=own: own - c - 30 * c / (0.01 + c), 0, 100, xtol=1e-16) for own in done["T"]]
    np.testing.assert_allclose(done["c"], expected, rtol=1e-9)
    assert done["T"].mean() == pytest.approx(20, rel=1e-13)
    assert done["T"].max() < 32


@pytest.mark.parametrize("method", METHODS)
def test_a_capacity_slows_diffusion_and_weighs_the_total(method, tmp_path):
    config = one_species([64], 1, 0.2, {"method": method}, capacity=4, initial="1 + cos(pi*x)", reaction="-2*u")
    x = mesh(done := simulate(config))[0]
    np.testing.assert_allclose(
        done["u"], math.exp(-0.1) * (1 + math.exp(-0.05 * math.pi**2) * np.cos(math.pi * x)), atol=2e-4
    )
    layered = one_species([20, 8], 1, 0.3, {"method": method}, {"domain": "y < 0.31 + 0.05*x"}, initial="x")
    layered["species"]["u"] |= {"capacity": "where(x < 0.5, 0.02, 5)", "boundary": {"x_low": {"flux": 2}}}
    values = {"values": {"in": "inflow(u)", "plain": "total(u)"}}
    series = series_of(run_here(layered | {"series": values}, tmp_path))
    assert series["in"][-1] == pytest.approx(0.62)
    assert series["u.total"][-1] - series["u.total"][0] == pytest.approx(0.62 * 0.3, rel=1e-6)
    assert series["u.total"][0] == pytest.approx(0.6498, rel=0.02) != series["plain"][0]


def test_each_pocket_has_a_mean_of_zero():
    lattice = {"mask": "abs(x - 0.5) > 0.05"}
    config = one_species([80, 48], 1, 0, {"method": "steady"}, lattice, capacity=0, reaction="cos(pi*y/0.6)")
    config["species"]["u"]["initial"] = "5*x"
    done = simulate(config)
    expected = np.where(np.isnan(done["u"]), np.nan, (0.6 / math.pi) ** 2 * np.cos(math.pi * mesh(done)[1] / 0.6))
    np.testing.assert_allclose(done["u"], expected, atol=3e-5)


def test_a_balance_that_no_step_feels_is_solved_for_output_alone():
    config = one_species([32], 1, 0.1, initial="cos(pi*x)")
    watched = merged(config, species={"phi": {"capacity": 0, "diffusion": 2, "reaction": "u*(1 + t)"}})
    done = simulate(watched)
    assert done["u"].tobytes() == simulate(config)["u"].tobytes()
    np.testing.assert_allclose(done["phi"], 1.1 * done["u"] / (2 * math.pi**2), rtol=1e-3)


def test_no_line_is_drawn_across_an_electrode_s_pulse():
    config = bidomain([24, 4], [6, 1], 1.1, (1, 0.5), (3, 0.7), 0)
    config["species"]["phi"]["reaction"] = "9*cos(pi*x/6)*(abs(t - 1) < 0.05)"
    config["time"]["step"] = 0.005
    expected = simulate(merged(config, scheme={"method": "adaptive"}, time={"step": None}))["V"]
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(simulate(config)["V"], expected, atol=0.06 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["strang", "adaptive"])
def test_a_restart_and_other_output_times_change_no_bit(method, tmp_path):
    config = bidomain([44, 40], [11, 10], 0.7, (1, 0.2), (3, 2), "exp(-(x^2 + y^2)/16)", method)
    config |= {"output": {"times": [0.3]}, "scheme": {"method": method, "tolerance": 1e-2}}
    run_here(config, tmp_path / "whole")
    run_here(merged(config, time={"end": 0.41}), tmp_path / "parts")
    last = run_here(config, tmp_path / "parts")
    assert outputs(tmp_path / "whole") == outputs(tmp_path / "parts")
    assert fields(simulate(config, 0.123).advance()).tobytes() == np.array([last["V"][-1], last["phi"][-1]]).tobytes()


def test_a_parameter_that_is_set_moves_the_balance():
    config = one_species([16], 1, 1, {"method": "adaptive"}, capacity=0, reaction="k - u") | {"parameters": {"k": 2}}
    simulation = simulate(config, 0.5)
    simulation.parameters["k"] = 3
    np.testing.assert_allclose(simulation["u"], 3)
    with pytest.raises(mpird.InputError, match="capacity of 0"):
        simulation["u"] = 1


BALANCED = {"capacity": 0, "diffusion": 1, "reaction": "u - v"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species": {"v": {"capacity": -1}}}, "species.v.capacity: is -1"),
        ({"species": {"v": {"capacity": "x > 0.5"}}}, "species.v.capacity: is not above 0 at"),
        ({"species": {"v": {"capacity": "u"}}}, "species.v.capacity: cannot depend on a species"),
        ({"species": {"v": {"diffusion": 0, "reaction": "u - 1"}}}, "does not hold v"),
        ({"species": {"v": {"noise": 1}}}, "species.v.noise"),
        ({"stimuli": [{"species": "v", "set": 1, "times": [0.01]}]}, "stimuli[1].species"),
        ({"stimuli": [{"species": "u", "set": 1, "when": "v > 2"}]}, "stimuli[1]: v has a capacity of 0"),
        ({"maps": {"m": {"species": "v", "rises_through": 1}}}, "maps.m.species"),
        ({"scheme": {"method": "lawson"}}, "species.v.capacity: cannot be combined with lawson"),
        ({"scheme": {"N": 3}}, "species.v.capacity: needs scheme.N = 1"),
        ({"species": {"u": {"cross_diffusion": {"v": 2}}, "v": {"cross_diffusion": {"u": 1}}}}, "ill-posed"),
        (
            {"species": {"u": {"cross_diffusion": {"v": 1}}, "v": {"diffusion": 0, "cross_diffusion": {"u": 1}}}},
            "ill-posed",
        ),
        ({"species": {"u": {"reaction": "-1e5*v"}}}, "time.step: 0.000651042 is unstable"),
    ],
)
def test_what_cannot_work_is_refused_by_name(changes, words):
    config = merged(one_species([16], 1, 0.1, initial="x"), species={"v": BALANCED})
    with pytest.raises(mpird.InputError, match=re.escape(words)):
        simulate(merged(config, **changes))


@pytest.mark.parametrize("method", ["euler", "adaptive", "steady"])
@pytest.mark.parametrize(
    ("balance", "words"),
    [
        ({"reaction": "1 + u^2"}, "has no solution"),
        ({"reaction": "20*exp(v) + u", "boundary": {"value": 0}}, "no balance was found|no steady state was found"),
        ({"reaction": "1 + u + v^2", "diffusion": 0}, "no balance was found|no steady state was found"),
    ],
)
def test_a_balance_with_no_solution_stops_the_run(method, balance, words):
    config = one_species([16], 1, 0.1, {"method": method}, initial="x", reaction="v - u")
    with pytest.raises(mpird.RunError, match=words):
        simulate(merged(config, species={"v": BALANCED | balance}))
