"""Stimuli with `when`, against exact solutions and a plain NumPy loop."""

import math

import numpy as np
import pytest

import mpird
from tests.support import fields, merged, outputs, run_here, simulate

SCHEMES = [
    {"method": "euler"},
    {"method": "euler", "kinetics": "rush-larsen"},
    {"method": "strang", "kinetics": "implicit"},
    {"method": "strang", "precision": "single"},
    {"method": "lawson"},
    {"method": "adaptive", "tolerance": 1e-5},
]
ADAPTIVE = SCHEMES[-1]


def cells(scheme, species, *stimuli, end=1.0, count=4):
    time = {"end": end} | ({} if scheme["method"] == "adaptive" else {"step": 1e-3})
    lattice = {"shape": [count], "size": [1]}
    return {"species": species, "stimuli": list(stimuli), "lattice": lattice, "time": time, "scheme": scheme}


def division(scheme):
    """Each cell grows as e^t from its own size, halves at 1, and counts its divisions."""
    species = {"u": {"reaction": "u", "initial": "0.5 + x/2"}, "n": {"reaction": 0}}
    stimuli = {"species": "u", "when": "u > 1", "set": "u/2"}, {"species": "n", "when": "u > 1", "add": 1}
    return cells(scheme, species, *stimuli, end=2.0)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_each_cell_divides_at_its_own_times(scheme):
    simulation = simulate(division(scheme))
    grown = (0.5 + simulation.coordinates["x"] / 2) * math.exp(2)
    divisions = np.ceil(np.log2(grown))
    np.testing.assert_array_equal(simulation["n"], divisions)
    np.testing.assert_allclose(simulation["u"], grown / 2**divisions, rtol=2e-3)


@pytest.mark.parametrize(("second", "metre"), [(1, 1), (1e-7, 3e9)])
def test_adaptive_lands_on_each_bounce(second, metre):
    species = {"h": {"reaction": "w", "initial": 0.5 * metre}, "w": {"reaction": -metre / second**2}}
    bounce = {"species": "w", "when": "h < 0", "set": "-0.5*w"}
    # It lands at t = 1 and 2, and leaves the second time at a quarter of its first speed.
    simulation = simulate(cells(ADAPTIVE, species, bounce, end=2.25 * second))
    np.testing.assert_allclose(simulation["h"] / metre, 0.25**2 / 2, rtol=1e-6)


def test_a_step_of_euler_with_diffusion_is_the_plain_loop():
    species = {"u": {"diffusion": 1, "reaction": "30", "initial": "x*x"}}
    config = cells({"method": "euler"}, species, {"species": "u", "when": "u > 1", "set": "0.3*x"}, count=20)
    simulation = simulate(config | {"time": {"steps": 200}})
    x = simulation.coordinates["x"]
    u = x * x
    for _ in range(200):
        after = u + np.diff(np.r_[u[0], u, u[-1]], 2) / 6 + 30 / 6 / 20**2
        u = np.where((after > 1) & ~(u > 1), 0.3 * x, after)
    np.testing.assert_allclose(simulation["u"], u, atol=1e-12)


@pytest.mark.parametrize("scheme", [SCHEMES[0], SCHEMES[4], ADAPTIVE], ids=str)
def test_stimuli_of_one_moment_read_the_same_values_and_set_off_others(scheme):
    species = {
        name: {"reaction": 0, "initial": start} for name, start in zip("abcdef", (1, 2, 0, 0, 0, 0), strict=True)
    }
    stimuli = [
        {"species": "a", "when": "t > 0.3", "set": "b"},
        {"species": "b", "when": "t > 0.3", "set": "a"},
        {"species": "c", "when": "a > b", "add": 7, "region": "x < 0.5"},
        {"species": "d", "times": [0.5], "set": 1},
        {"species": "e", "when": "d > 0", "add": 1},
        # The first holds from the start, so it never becomes true. The second does so twice, but once too early.
        {"species": "f", "when": "b > 0", "add": 100},
        {"species": "f", "when": "sin(14*t) < 0", "add": 1, "start": 0.4},
        {"species": "f", "when": "t >= 0", "add": 10},
    ]
    expected = [[2] * 4, [1] * 4, [7, 7, 0, 0], [1] * 4, [1] * 4, [11] * 4]
    np.testing.assert_array_equal(fields(simulate(cells(scheme, species, *stimuli))), expected)


@pytest.mark.parametrize("scheme", [SCHEMES[0], SCHEMES[4], ADAPTIVE], ids=str)
def test_a_map_sees_the_level_at_which_a_species_is_reset(scheme, tmp_path):
    run = run_here(division(scheme) | {"maps": {"first": {"species": "u", "rises_through": 1}}}, tmp_path)
    np.testing.assert_allclose(run.maps["first"], -np.log(0.5 + run.coordinates["x"] / 2), atol=1e-3)


@pytest.mark.parametrize("scheme", [SCHEMES[0], SCHEMES[4], ADAPTIVE | {"tolerance": 1e-3}], ids=str)
def test_a_run_that_goes_on_has_the_same_bits(scheme, tmp_path):
    config = merged(division(scheme), species={"u": {"diffusion": 0.01}}, output={"every": 0.25})
    config["stimuli"][1]["add"] = "random()"
    run_here(config, tmp_path / "whole")
    run_here(merged(config, time={"end": 0.75}), tmp_path / "parts")
    run_here(config, tmp_path / "parts")
    assert outputs(tmp_path / "parts") == outputs(tmp_path / "whole")


def test_a_run_is_not_steady_while_a_stimulus_waits_for_its_time(tmp_path):
    species = {"u": {"reaction": "9*(1 - u)"}, "n": {"reaction": 0}}
    config = cells(ADAPTIVE, species, {"species": "n", "when": "t > 50 and u > 0.5", "add": 1}, end=1000)
    assert run_here(merged(config, time={"until": "steady"}), tmp_path)["n"][-1].tolist() == [1] * 4


@pytest.mark.parametrize("scheme", [SCHEMES[0], ADAPTIVE], ids=str)
def test_stimuli_that_set_each_other_off_for_ever_stop_the_run(scheme, tmp_path):
    stimuli = {"species": "u", "when": "u > 0.5", "set": -1}, {"species": "u", "when": "u < -0.5", "set": 1}
    with pytest.raises(mpird.RunError, match="set each other off"):
        run_here(cells(scheme, {"u": {"reaction": 1}}, *stimuli), tmp_path)


@pytest.mark.parametrize(("gap", "is_stopped"), [(0, True), (0.1, False)])
def test_a_thermostat_needs_a_gap(gap, is_stopped):
    species = {"u": {"reaction": "2*on - 1"}, "on": {"reaction": 0, "initial": 1}}
    stimuli = {"species": "on", "when": "u > 0.5", "set": 0}, {"species": "on", "when": f"u < 0.5 - {gap}", "set": 1}
    if is_stopped:
        with pytest.raises(mpird.RunError, match="Leave a gap"):
            simulate(cells(ADAPTIVE, species, *stimuli))
    else:
        np.testing.assert_allclose(simulate(cells(ADAPTIVE, species, *stimuli), 0.95)["u"], 0.45, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"when": "x > 1"}, "never becomes true"), ({"when": "t == 1"}, "t >="), ({"when": "u", "times": 1}, "when")],
)
def test_a_condition_that_cannot_work_is_refused(keys, message):
    with pytest.raises(mpird.InputError, match=message):
        simulate(cells(ADAPTIVE, {"u": {"reaction": 1}}, {"species": "u", "set": 0} | keys))
