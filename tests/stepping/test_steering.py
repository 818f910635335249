"""Setting species and parameters between two calls of `advance`."""

import contextlib
import re
import warnings

import numpy as np
import pytest

import mpird
from mpird.kernels.library import Library
from mpird.parallel.world import Alone
from tests.support import brusselator, feature_cases, fields, merged, mesh, one_species, simulate

SHAPE, PAUSE = [14, 10], 0.037
FEATURES = feature_cases(2) | {"turns": {"species": {"u": {"diffusion": "0.1 + 900*t*u"}}, "time": {"step": 0.004}}}
# A stimulus would bear on the step that is derived. And an event's draws follow the last bit of its time.
FEATURES["transport"] |= {"time": {"step": 0.001}}
FEATURES["adaptive"]["stimuli"].pop()
METHODS = ["euler", "strang", "lawson", "adaptive"]


def begun(config):
    return mpird.Simulation(config, Alone())


def decay(method="euler", **changes):
    config = one_species([24], 1, 0.2, {"method": method}, diffusion="D", reaction="-k*u", initial="1 + cos(pi*x)")
    return merged(config | {"parameters": {"D": 0.5, "k": 1}}, **changes)


@pytest.mark.parametrize("feature", [name for name in FEATURES if "N=" not in name and name != "sub-steps"])
def test_setting_a_species_does_what_a_stimulus_does(feature):
    config = merged(brusselator(SHAPE, **FEATURES[feature]), time={"steps": None, "end": 0.13})
    stimulus = {"species": "u", "set": "0.75 + ix/16", "times": [PAUSE]}
    expected = simulate(config | {"stimuli": [*config.get("stimuli", []), stimulus]})
    steered = simulate(config, PAUSE)
    steered["u"] = 0.75 + np.indices(SHAPE[::-1])[1] / 16
    steered.advance()
    # `adaptive` lands on a stimulus, but reaches any other time within a step.
    tolerance = 1e-2 if "adaptive" in str(config.get("scheme")) else 0
    for name in (*steered.species, *config.get("maps", ())):
        np.testing.assert_allclose(steered[name], expected[name], rtol=tolerance)


DISC = {"domain": "hypot(x - 1.7, y - 1.2) < 1.1"}
USES = {
    "reaction": {"species": {"u": {"reaction": "k - u*v"}}},
    "derived": {"parameters": {"A": "twice/2", "twice": "2*k"}, "scheme": {"method": "lawson"}},
    "diffusion": {"species": {"u": {"diffusion": "k"}}, "scheme": {"method": "strang"}},
    "fixed step": {"species": {"u": {"diffusion": "k"}}, "time": {"step": 0.005}},
    "adaptive": {"species": {"u": {"diffusion": "k"}}, "scheme": {"method": "adaptive", "tolerance": 1e-7}},
    "implicit": {"parameters": {"B": "k"}, "scheme": {"method": "strang", "kinetics": "implicit"}},
    "gates": {"species": {"v": {"reaction": "k*(u - v)"}}, "scheme": {"kinetics": "rush-larsen"}},
    "static field": {"parameters": {"A": "exp(sin(k*x*y))"}},
    "medium": {"species": {"u": {"diffusion": "1 + k*sin(x)^2"}}, "lattice": DISC},
    "walls": {"lattice": {"boundary": {"x_low": {"value": "k"}, "y_high": {"flux": "k*x"}}}},
    "curved wall": {"lattice": DISC | {"boundary": {"wall": {"flux": "k*(1 + sin(3*x))"}}}},
    "flow": {"species": {"u": {"velocity": ["k - 0.5", 0]}}},
    "source": {"sources": [{"species": "u", "at": ["k", 1], "rate": "k"}]},
    "hold": {"holds": [{"species": "v", "region": "x < k", "value": "k"}]},
}


@pytest.mark.parametrize("use", USES)
def test_a_new_parameter_gives_what_a_new_simulation_would(use):
    config = merged(brusselator(SHAPE, parameters={"k": 0.5}, time={"steps": None, "end": 0.1}), **USES[use])
    steered = simulate(config, PAUSE)
    # Cut cells that are not shown can only be copied from the solver.
    start = {f"species.{name}.initial": values.copy() for name, values in steered._fields.items()}
    steered.parameters["k"] = 1.25
    fresh = begun(mpird.load(config, start | {"parameters.k": 1.25}))
    assert dict(steered.parameters) == dict(fresh.parameters)
    assert np.array_equal(fields(steered), fields(fresh), equal_nan=True)
    found, expected = fields(steered.advance(0.1)), fields(fresh.advance(0.1 - PAUSE))
    np.testing.assert_allclose(found, expected, rtol=1e-6 if use == "adaptive" else 1e-12)
    assert not np.allclose(found, fields(simulate(config)), rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize(("method", "error"), [*zip(METHODS, (3e-3, 2e-5, 1e-7, 1e-3), strict=True)])
def test_a_steered_mode_decays_as_it_should(method, error):
    simulation = simulate(decay(method), 0.05)
    (x,) = mesh(simulation)
    simulation.parameters.update(D=0.25, k=3)
    simulation.advance(0.1)["u"] *= 2
    mean = 2 * np.exp(-0.05 - 3 * 0.15)
    exact = mean * (1 + np.exp(-(np.pi**2) * (0.5 * 0.05 + 0.25 * 0.15)) * np.cos(np.pi * x))
    np.testing.assert_allclose(simulation.advance()["u"], exact, atol=error)


@pytest.mark.parametrize("method", METHODS)
def test_a_dose_at_every_turn_is_all_kept(method):
    simulation = begun(decay(method, parameters={"k": 0}))
    for turn in range(1, 301):
        simulation["u"] += 0.01
        simulation.advance(turn * 7e-4)
    assert simulation["u"].mean() == pytest.approx(4, rel=1e-12)


def test_nothing_is_compiled(tuned, monkeypatch):
    simulation = simulate(decay(lattice={"boundary": {"x_low": {"value": "k"}}}), 0.01)
    load, were_loaded = Library.load, []

    def watched(library, kernel, is_tuned):
        were_loaded.append(library.is_loaded(kernel, is_tuned))
        load(library, kernel, is_tuned)

    monkeypatch.setattr(Library, "load", watched)
    simulation.parameters.update(k=2.5, D=0.7)
    simulation.advance(0.02)["u"] = 1
    simulation.advance(0.03)
    assert were_loaded and all(were_loaded)


def test_the_lattice_and_the_end_stay_where_they_came_from_the_step():
    simulation = begun(decay(lattice={"size": None}, time={"end": None, "steps": 10, "step": 1e-3}))
    spacing = simulation.dx
    simulation.parameters["D"] = 0.1
    assert (simulation.dx, simulation.dt, simulation.advance().time) == (spacing, 1e-3, 0.01)


def test_diffusion_can_be_switched_off_and_on():
    simulation = simulate(decay(parameters={"k": 0}), 0.01)
    before = simulation["u"]
    simulation.parameters["D"] = 0
    assert np.array_equal(simulation.advance(0.05)["u"], before)
    simulation.parameters["D"] = 0.5
    assert np.ptp(simulation.advance(0.06)["u"]) == pytest.approx(np.ptp(before) * np.exp(-0.005 * np.pi**2), rel=1e-3)


def test_noise_is_drawn_anew_after_each_change():
    simulation, draws = begun(one_species([400], 400, 9, noise=1)), []
    for _ in range(4):
        simulation["u"] = 0
        draws.append(simulation.advance(simulation.time + 0.6 * simulation.dt)["u"])
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 0.2


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_changes_set_off_events_once(method):
    events = [{"species": "n", "when": when, "add": add} for when, add in (("u > k", 1), ("t > 0.05", 10))]
    simulation = begun(decay(method, species={"u": {"reaction": 0, "initial": 0}, "n": {}}, stimuli=events))
    for value in (2, 3, 0.5):
        simulation.advance(0.05)["u"] = value
    assert simulation["n"][0] == 11
    simulation.parameters["k"] = 0.25
    assert set(simulation.advance()["n"]) == {12}


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_steady_state_is_sought_anew(method):
    changes = {"species": {"u": {"reaction": "9*(k - u)"}}, "lattice": {"shape": [6]}}
    simulation = simulate(decay(method, **changes, time={"end": 99, "until": "steady"}))
    simulation.parameters["k"] = 2
    np.testing.assert_allclose(simulation.advance()["u"], 2, rtol=1e-4)
    assert simulation.time < 99


def test_cut_cells_that_are_not_shown_follow_their_neighbours():
    lattice = DISC | {"spacing": 0.25, "size": None, "boundary": {"wall": {"flux": "k*sin(3*x)"}}}
    config = decay(lattice=lattice | {"shape": SHAPE}, species={"u": {"reaction": 0, "initial": "2 + x*y"}})

    def after(change, **parameters):
        simulation = simulate(config, PAUSE)
        simulation["u"] = change(simulation["u"])
        simulation.parameters.update(parameters)
        return simulation.advance()["u"]

    same = after(lambda u: u)
    expected = simulate(config | {"stimuli": [{"species": "u", "add": 0, "times": PAUSE}]})["u"]
    assert np.array_equal(same, expected, equal_nan=True)
    np.testing.assert_allclose(after(lambda u: u + 1), same + 1, rtol=1e-12)
    np.testing.assert_allclose(after(lambda u: u / 2, k=0.5), same / 2, rtol=1e-12)
    assert np.nanmax(np.abs(after(lambda u: 0 * u, k=0))) == 0


def test_a_stimulus_that_rounding_puts_just_ahead_is_met_exactly():
    config = decay(stimuli=[{"species": "u", "set": 5, "times": 0.1}])
    assert set(simulate(config, 0.1 * (1 - 5e-14))["u"]) == {5}


def _set(name, values):
    return lambda simulation: simulation.__setitem__(name, values)


def _change(**parameters):
    return lambda simulation: simulation.parameters.update(parameters)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (_set("u", np.ones((14, 10))), r'simulation\["u"\]: .*\(14, 10\).*\(10, 14\).*transpose'),
        (_set("u", np.ones(14)), r"\(14,\).*\(10, 14\)"),
        (_set("u", np.nan), "is nan at x = .*Give a finite value"),
        (_set("u", None), "must hold real numbers, but is None"),
        (_set("u", [[1], [2, 3]]), r'simulation\["u"\]: .*Give a number'),
        (_set("U", 1), "only a species can be set. Did you mean 'u'"),
        (_set("A", 1), r'is a parameter. Set simulation.parameters\["A"\]'),
        (_change(A=2, b=1), "parameters.b: .*Did you mean 'B'"),
        (_change(u=1), "parameters.u: is a species"),
        (_change(A="2"), "parameters.A: must be a finite number"),
        (_change(A=np.ones(3)), "parameters.A: takes a number, not an array"),
        (_change(field=1), "parameters.field: is not a constant"),
        (_change(R=1), "parameters.R: lattice.mask uses it.*Make a new Simulation"),
        (_change(h=1), "parameters.h: lattice.spacing uses it"),
        (_change(first=2), r'only species.v.initial uses it.*simulation\["v"\]'),
        (_change(D=-1), "parameters.D = -1 is refused.*cannot be negative"),
        (_change(D=9), "parameters.D = 9 is refused.*time.step: .* unstable.*Use at most"),
    ],
)
def test_what_cannot_change_is_refused_and_changes_nothing(change, message):
    parameters = {"D": 1, "R": 3, "h": 0.25, "first": 1, "field": "R - x"}
    species = {"u": {"diffusion": "D"}, "v": {"initial": "first"}}
    lattice = {"mask": "field > 0", "spacing": "h"}
    config = brusselator(SHAPE, parameters=parameters, species=species, lattice=lattice, time={"step": 0.01})
    simulation = simulate(config, PAUSE)
    with pytest.raises(mpird.InputError, match=message):
        change(simulation)
    assert np.array_equal(fields(simulation.advance()), fields(simulate(config)), equal_nan=True)


def _warnings_in_a_loop(config, change, turns=24, steps=1):
    simulation = begun(config)
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        for turn in range(turns):
            simulation["u"] = simulation["u"]
            if turn == 19:
                change(simulation)
            with contextlib.suppress(mpird.RunError):
                simulation.advance(simulation.time + steps * simulation.dt)
            if found:
                break
    return [str(one.message) for one in found]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (_change(k=3), None),
        (_set("u", 3), None),
        (_change(k=1500), "the kinetics are stiff"),
        (_set("u", 3000), "the kinetics are stiff"),
        (_change(k=250), "too long"),
        (_set("u", 800), "too long"),
        (_change(D=1e-3), "too long"),
    ],
)
def test_the_step_is_checked_again(change, words):
    found = _warnings_in_a_loop(decay(species={"u": {"reaction": "-k*u^2"}}, time={"end": 5}), change)
    assert len(found) == bool(words)
    assert all(re.search(f"after the change at t = 0.01.*{words}.*time.step", text) for text in found)


@pytest.mark.parametrize("steps", [1, 40])
def test_an_error_that_adds_up_over_many_turns_is_noticed(steps):
    """Euler makes this oscillator grow by (k Δt)²/2 a step: by 0.04%, which is gross only after hundreds."""
    config = decay(species={"u": {"reaction": "-k*v", "initial": 1}, "v": {"reaction": "k*u"}}, time={"end": 5})
    (warning,) = _warnings_in_a_loop(config, _change(k=50), 2000, steps)
    assert "is too long for this model: by t" in warning


def test_a_failure_is_not_blamed_on_the_start_and_ends_the_steering():
    simulation = simulate(decay(species={"u": {"reaction": "-k*u^3"}}), 0.01)
    simulation["u"] = 1e3
    with pytest.raises(mpird.RunError, match=r"not finite.*too stiff"):
        simulation.advance()
    with pytest.raises(mpird.InputError, match="has failed"):
        simulation["u"] = 1


def test_an_interrupted_simulation_gives_no_values_of_an_unknown_time(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    simulation = begun(decay())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(simulation._solver, "_count", interrupt)
        simulation.advance()
    for use in (simulation.advance, lambda: simulation["u"]):
        with pytest.raises(mpird.InputError, match="was interrupted"):
            use()


def _slow_decay():
    species = {"u": {"diffusion": 0.01, "reaction": "-k*u", "initial": 1}}
    config = {"parameters": {"k": 0.1, "T": 1}, "species": species, "lattice": {"shape": [20], "size": [2]}}
    return simulate(config | {"time": {"end": "T"}}, 0.5)


@pytest.mark.parametrize("rate", [1, 2, 3])
def test_the_warning_gives_the_error_of_what_is_left_of_a_species(rate):
    simulation = _slow_decay()
    simulation.parameters["k"] = rate
    with pytest.warns(RuntimeWarning, match="too long") as found:
        error = 1 - simulation.advance(1.5)["u"][0] / np.exp(-0.05 - rate)
    said = re.search(r"about (\d+)% off|far off", str(found[0].message))
    assert error <= int(said[1]) / 100 < 1.5 * error if said[1] else error > 0.5


def test_an_end_follows_its_expression_and_a_time_is_a_number():
    simulation = _slow_decay()
    simulation.parameters["T"] = 2
    with pytest.raises(mpird.InputError, match="advance: the time must be a number"):
        simulation.advance("x")
    assert simulation.advance().time == 2
