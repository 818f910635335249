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


@pytest.mark.parametrize("count", [4, pytest.param(4100, marks=pytest.mark.slow)])
def test_adaptive_finds_windows_that_are_far_shorter_than_its_steps(count):
    windows = {"40 < age < 40.001": 1, "abs(age - 70) < 1e-6": 1, "sin(age/5) > 0.999": 3, "mod(age, 30) > 29.9": 3}
    species = {"age": {"reaction": 1, "initial": "0.5*(x > 0.8)"}} | {name: {"reaction": 0} for name in "abcd"}
    stimuli = [{"species": name, "when": when, "add": 1} for name, when in zip("abcd", windows, strict=True)]
    found = fields(simulate(cells(ADAPTIVE, species, *stimuli, end=100, count=count)))[1:]
    np.testing.assert_array_equal(found, np.repeat([[*windows.values()]], count, axis=0).T)


def test_a_fixed_step_that_misses_a_window_is_named(tmp_path):
    config = cells(SCHEMES[0], {"u": {"reaction": 0}}, {"species": "u", "when": "0.2001 < t < 0.2005", "add": 1})
    assert any("too long for stimuli[1].when" in text for text in run_here(config, tmp_path).summary["warnings"])


def test_a_fit_of_the_level_needs_adaptive(tmp_path):
    times = np.linspace(0.05, 1, 20)
    # It grows at the rate 1, until it has reached the level 0.43.
    np.savetxt(tmp_path / "u.txt", np.c_[times, 0 * times + 0.5, np.minimum(times, 0.43)], header="t x u")
    species = {"u": {"reaction": "on"}, "on": {"reaction": 0, "initial": 1}}
    more = {
        "parameters": {"level": 0.6},
        "fit": {"parameters": {"level": [0.1, 1]}, "data": [{"file": tmp_path / "u.txt"}]},
    }
    more["output"] = {"directory": tmp_path / "fit"}
    stop = {"species": "on", "when": "u > level", "set": 0}
    with pytest.raises(mpird.InputError, match="whole steps"):
        mpird.fit(cells(SCHEMES[0], species, stop) | more)
    found = mpird.fit(cells(ADAPTIVE, species, stop) | more)
    assert found["parameters"]["level"]["value"] == pytest.approx(0.43, abs=1e-4)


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
