"""`adaptive` against exact solutions and SciPy, with every feature."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import special

import mpird
from mpird.methods.chebyshev import coefficients, reach_of
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from tests import models
from tests.support import brusselator, fields, merged, mesh, one_species, orders, outputs, run_here, simulate

ADAPTIVE = {"method": "adaptive"}
TIGHT = ADAPTIVE | {"tolerance": 1e-6}


def alone(end, scheme=ADAPTIVE, **species):
    """One cell, and no diffusion."""
    return one_species([1], 1, end, scheme, **{"diffusion": 0} | species)


@pytest.mark.parametrize("stages", [2, 3, 10, 257, 20_000])
def test_the_stages_are_of_second_order_and_stable_as_far_as_claimed(stages):
    weights, z = coefficients(stages), np.append(-np.linspace(0, reach_of(stages), 300), -0.01)
    before, now = np.ones_like(z), 1 + weights.slope[0] * z
    for n in range(1, stages):
        change = weights.current[n] * (now - 1) + weights.previous[n] * (before - 1)
        before, now = now, 1 + change + z * (weights.slope[n] * now + weights.first_slope[n])
    assert np.abs(now).max() <= 1 + 1e-12 and abs(now[-1] - np.exp(-0.01)) < 0.01**3 / 5


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[pytest.mark.slow] * (n > 5)) for n in range(3, 40)])
def test_random_models_in_any_units_are_within_a_hundred_tolerances(seed):
    model, tolerance = models.draw(seed), 1e-5 if seed % 5 == 0 else 1e-4
    result = fields(simulate(model.config(**ADAPTIVE, tolerance=tolerance)))
    assert model.error(result, model.exact()) < 30 * tolerance


@pytest.mark.parametrize(("dimension", "n"), [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1), (3, 3)])
def test_the_order_in_space_is_2n(dimension, n):
    initial, errors = "*".join(f"cos({name})" for name in "xyz"[:dimension]), []
    for cells in (6, 12):
        scheme = ADAPTIVE | {"N": n, "tolerance": 1e-8 if n > 2 else 1e-6}
        simulation = simulate(one_species([cells] * dimension, np.pi, 0.1, scheme, initial=initial))
        errors.append(np.abs(simulation["u"] - np.exp(-0.1 * dimension) * np.cos(mesh(simulation)).prod(axis=0)).max())
    assert orders(errors)[0] == pytest.approx(2 * n, abs=0.25)


def test_the_error_does_not_depend_on_the_direction():
    def decay(wave):
        config = one_species([40, 40], 2 * np.pi, 0.05, TIGHT, {"boundary": "periodic"}, initial=f"sin({wave})")
        return np.log(simulate(config)["u"].std() * 2**0.5) / -0.05 / 25 - 1

    assert decay("5*x") < -0.04 and decay("3*x + 4*y") == pytest.approx(decay("5*x"), rel=0.02)


MEDIA = {
    "walls": {"lattice": {"boundary": {"x_low": {"value": "1 + sin(9*t + y)"}, "y_high": {"flux": "3*x*(t < 0.1)"}}}},
    "mask and varying D": {"lattice": {"mask": "hypot(x - 1, y) > 0.6"}, "species": {"u": {"diffusion": "1 + x*y"}}},
    "holds": {"holds": [{"species": "u", "region": "x < 0.5 and t < 0.13", "value": "2 + 5*t"}]},
    "a moving hold": {"holds": [{"species": "v", "region": "abs(x - 9*t) < 0.3", "value": 1}]},
    "stimuli": {"stimuli": [{"species": "u", "region": "y < 1", "add": "v/2", "every": 0.07, "start": 0.01}]},
}


@pytest.mark.parametrize("name", MEDIA)
@pytest.mark.parametrize("stiffness", [0, pytest.param(1e9, marks=pytest.mark.slow)])
def test_every_feature_agrees_with_very_short_fixed_steps(name, stiffness):
    # A third species that follows u at once makes the kinetics stiff, and changes nothing else.
    follower = {"reaction": f"{stiffness}*(u - w)", "initial": 1}
    plain = brusselator([9, 7], time={"steps": None, "end": 0.2}, **MEDIA[name])
    expected = fields(simulate(merged(plain, time={"step": 2e-6})))
    result = fields(simulate(merged(plain, scheme=ADAPTIVE, species={"w": follower})))
    np.testing.assert_allclose(result[:2], expected, atol=1e-3)
    np.testing.assert_allclose(result[2], result[0] if stiffness else 1 + 0 * result[0], atol=1e-3)


@pytest.mark.parametrize(
    ("reaction", "total"),
    [
        ("1e6*(500 < t < 500 + 1e-6)", 1),
        ("1e3*(mod(t, 300) < 1e-3)", 4),
        ("exp(-((t - 517)/1e-3)^2)/1e-3", np.sqrt(np.pi)),
        ("1e3/(1 + (1e3*(t - 517))^2)", np.pi - 1 / 517e3 - 1 / 483e3),
        ("1e3*max(0, 1 - 1e3*abs(t - 517))", 1),
        ("5e2*(tanh((t - 7)/1e-5) - tanh((t - 7.001)/1e-5))", 1),
        ("1e6*t*exp(-1e3*t)", 1),
        ("1e3*(5 + 90*x < t < 5.001 + 90*x)", 1),
        ("(t/1000)^4/200", 1),
    ],
)
def test_no_pulse_is_stepped_over(reaction, total):
    config = one_species([5], 1, 1000, ADAPTIVE, diffusion=0, reaction=reaction)
    np.testing.assert_allclose(simulate(config)["u"], total, rtol=2e-3)


def test_a_pulse_through_a_wall_and_a_brief_hold_are_landed_on():
    config = one_species([10], 1, 100, ADAPTIVE, boundary={"x_low": {"flux": "1e4*(50 < t <= 50.0001)"}})
    assert simulate(config)["u"] == pytest.approx(1, rel=1e-6)
    held = merged(alone(100), holds=[{"species": "u", "region": "50 < t < 50.0001", "value": "t"}])
    assert simulate(held)["u"] == pytest.approx(50.0001, rel=1e-9)


def test_times_between_steps_are_as_accurate_as_the_steps():
    simulation = simulate(alone(3, reaction="u*(1 - u)", initial=0.1), 0)
    for time in np.linspace(0, 3, 200):
        assert simulation.advance(time)["u"] == pytest.approx(1 / (1 + 9 * np.exp(-time)), abs=2e-4)


def test_a_faint_ripple_on_a_large_value_grows_at_its_true_rate():
    config = one_species([8], np.pi, 14, ADAPTIVE, diffusion=0, reaction="u - 300", initial="300 + 1e-6*cos(x)")
    simulation = simulate(config)
    np.testing.assert_allclose(simulation["u"] - 300, 1e-6 * np.exp(14) * np.cos(mesh(simulation)[0]), rtol=0.01)


def test_long_steps_conserve_the_total_and_leave_a_uniform_field_alone():
    config = one_species([24, 20], 1, 1e4, ADAPTIVE, initial="random()")
    before, after = simulate(config, 0)["u"], simulate(config)["u"]
    np.testing.assert_allclose(after, before.mean(), rtol=1e-6)
    assert after.sum() == pytest.approx(before.sum(), rel=1e-9)
    assert np.all(simulate(merged(config, species={"u": {"initial": 0.7}}))["u"] == 0.7)


def test_a_gradient_takes_a_thousandth_of_the_calibrated_steps(tmp_path):
    config = one_species([2000], 1, 3, ADAPTIVE, reaction="-20*u", boundary={"x_low": {"flux": 5}})
    run = run_here(config, tmp_path)
    root, x = np.sqrt(20), run.coordinates["x"]
    np.testing.assert_allclose(run["u"][-1], 5 * np.cosh(root * (1 - x)) / root / np.sinh(root), atol=1e-4)
    assert run.summary["steps"] < 600 < run.summary["stages"] < 72_000 and run.summary["rejections"] < 10


def test_an_erfc_profile_from_a_fixed_wall():
    simulation = simulate(one_species([400], 10, 0.5, ADAPTIVE, boundary={"x_low": {"value": 1}}))
    np.testing.assert_allclose(simulation["u"], special.erfc(mesh(simulation)[0] / 2**0.5), atol=3e-4)


RESUMED = brusselator(
    [13, 9],
    scheme=ADAPTIVE,
    time={"steps": None, "end": 0.5},
    output={"every": 0.1},
    series={"every": 0.04},
    **MEDIA["walls"] | MEDIA["holds"] | MEDIA["stimuli"],
)


@pytest.mark.parametrize("first_end", [0, 0.01, 0.1, 0.13, 0.2345])
def test_restarts_and_schedules_change_no_bit(tmp_path, first_end):
    run_here(merged(RESUMED, time={"end": first_end}), tmp_path / "legs")
    legs = run_here(merged(RESUMED, checkpoint={"every_steps": 150}), tmp_path / "legs")
    whole = run_here(RESUMED, tmp_path / "whole")
    assert outputs(legs.directory) == outputs(whole.directory)
    assert all(legs.summary[key] == whole.summary[key] for key in ("steps", "stages", "rejections"))
    assert simulate(RESUMED)["u"].tobytes() == whole["u"][-1].tobytes()


def test_a_stop_in_the_middle_of_a_step_loses_no_bit():
    config = one_species([300], 1, 2, ADAPTIVE, reaction="-u", initial="cos(pi*x)")
    first, second = (make_solver(make_plan(mpird.load(config)), Alone()) for _ in range(2))
    first.initialise()
    while first.work < 1500:
        assert not first.approach(2, 7)
    second.state["u"][...] = first.state["u"]
    second.resume(json.loads(json.dumps(dataclasses.asdict(first.clock))))
    assert first.solve(2)["u"].tobytes() == second.solve(2)["u"].tobytes() == simulate(config)["u"].tobytes()


def test_single_precision_is_only_how_it_is_stored(tmp_path):
    config = one_species([9], 1, 200, ADAPTIVE | {"precision": "single"}, initial=1, reaction="-1e-4*u")
    frame = run_here(config, tmp_path)["u"][-1]
    assert frame.dtype == simulate(config)["u"].dtype == np.float32 and frame == pytest.approx(np.exp(-0.02), rel=1e-5)


def test_time_step_is_the_longest_step(tmp_path):
    assert run_here(merged(alone(10, reaction=1), time={"step": 0.1}), tmp_path).summary["steps"] >= 100


@pytest.mark.parametrize(
    ("reaction", "words"), [("u^2*(ix == 3)", r"t = (0\.999|1).*cell \[3\]"), ("1/(ix - 2)", r"t = 0,.*cell \[2\]")]
)
def test_a_solution_that_blows_up_is_named_with_its_time_and_cell(reaction, words):
    with pytest.raises(mpird.RunError, match=f"u is not finite .*{words}"):
        simulate(one_species([5], 1, 2, ADAPTIVE, diffusion=0, reaction=reaction, initial=1))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species": {"u": {"noise": 1}}}, "species.u.noise"),
        ({"scheme": {"gamma": 0.1}}, "scheme.gamma"),
        ({"scheme": {"tolerance": 1e-12}}, "scheme.tolerance"),
        ({"scheme": {"N": 2}, "lattice": {"mask": "x < 0.5"}}, "lattice.mask"),
        ({"time": {"end": None, "steps": 5}}, "time.steps"),
        ({"lattice": {"size": None}, "time": {"step": 1}}, "lattice.spacing"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(changes, words):
    with pytest.raises(mpird.InputError, match=words):
        simulate(merged(one_species([5], 1, 1, ADAPTIVE), **changes))


def test_rounding_in_a_slow_species_does_not_hold_back_a_very_stiff_run():
    species = {"slow": {"initial": 1e4, "reaction": "1e4 - 1e4*fast"}, "fast": {"reaction": "1e16*(2 - fast)"}}
    config = {"species": species, "lattice": {"shape": [2], "spacing": 1}, "time": {"end": 0.5}}
    with make_solver(make_plan(mpird.load(config | {"scheme": {"method": "adaptive"}})), Alone()) as solver:
        solver.initialise()
        assert solver.approach(0.5, 50_000)
        assert solver.solve(0.5)["slow"] == pytest.approx([5e3, 5e3], rel=1e-6)
