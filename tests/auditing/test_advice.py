"""A warning names the true cause. Its mend is followed here, and an advised step must not be needlessly short."""

import re

import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from mpird.examples import FOLDER
from tests.models import advice_in, run_to_end
from tests.support import merged, one_species, run_here, simulate, write_config


def cells(species, end, step, count=4, **scheme):
    lattice = {"shape": [count], "spacing": 0.2}
    return {"species": species, "lattice": lattice, "time": {"end": end, "step": step}, "scheme": scheme}


def outcome(config, directory, overrides=None):
    """The first species' mean at the end, and all that was said of the step."""
    try:
        fields, said = run_to_end(config, directory, overrides)
    except mpird.RunError as failure:
        return np.nan, [str(failure)]
    return fields[0].mean(), said


BUFFER = {
    "free": {"initial": 1, "reaction": "130*(bound - free) + 0.1*(0.5 - free)"},
    "bound": {"initial": 1, "reaction": "130*(free - bound) + 0.1*(0.5 - bound)"},
}
LATE_BUFFER = {
    "free": {"initial": 1, "reaction": "300*(t > 0.2)*(bound - free)"},
    "bound": {"initial": 0.9, "reaction": "300*(t > 0.2)*(free - bound)"},
}
PUMPED = LATE_BUFFER | {"pump": {"reaction": "free^1.6 - pump"}}
GROWTH = {"u": {"initial": 1, "reaction": "u"}}
# A config, words on the cause, and the first species' true value at the end.
TOO_LONG = {
    "stiff at the start": (cells(BUFFER, 1, 0.01), "are stiff", 0.5 + 0.5 * np.exp(-0.1)),
    "a root": (cells(PUMPED, 0.5, 0.01), "fractional power .* The cause is the step", 0.95),
    "a root, strang": (cells(PUMPED, 0.5, 0.01, method="strang"), "too long for this model", 0.95),
    "a blow-up": (cells(LATE_BUFFER, 6, 0.01), "not finite .* The cause is the step", 0.95),
    "growth": (cells(GROWTH, 3, 0.25), "too long for this model", np.exp(3)),
    "growth, strang": (cells(GROWTH, 6, 1, method="strang"), "too long for this model", np.exp(6)),
    "a monitored run": (cells(GROWTH, 6, 0.06, 140_000), "too long for this model", np.exp(6)),
}


@pytest.mark.parametrize("name", TOO_LONG)
def test_an_advised_step_works_and_four_times_it_does_not(tmp_path, name):
    config, cause, truth = TOO_LONG[name]
    said = outcome(config, tmp_path)[1][-1]
    assert re.search(cause, said) and "max(0" not in said
    (step,) = (way["time.step"] for way in advice_in(said) if "time.step" in way)
    for way in advice_in(said) if config["lattice"]["shape"] == [4] else [{"time.step": step}]:
        assert outcome(config, tmp_path, way) == (pytest.approx(truth, rel=0.03), []), way
    value, again = outcome(config, tmp_path, {"time.step": 4 * step})
    assert again or value != pytest.approx(truth, rel=0.05)


def test_a_pulse_in_a_large_run_is_given_tens_of_steps():
    config = cells({"u": {"reaction": "10*(0.33 < t < 0.43)"}}, 1, 0.07)
    with pytest.warns(RuntimeWarning, match="seen only once a step") as caught:
        simulate(config)
    step = advice_in(str(caught[0].message))[1]["time.step"]
    assert step > 0.1 / 40 and simulate(merged(config, time={"step": step}))["u"] == pytest.approx(1, rel=0.04)


@pytest.mark.parametrize(
    ("species", "words"),
    [
        ({"u": {"initial": 1, "reaction": -1}, "p": {"reaction": "sqrt(u)"}}, r"guard it with max\(0, …\)\.$"),
        ({"u": {"initial": 1, "reaction": "u^2"}}, "Shorter steps fail too"),
    ],
)
def test_a_model_that_fails_at_any_step_is_not_sent_to_another(tmp_path, species, words):
    (said,) = outcome(cells(species, 2, 0.01), tmp_path)[1]
    assert re.search(words, said) and "Use " not in said


@pytest.mark.parametrize("kinetics", ["explicit", "rush-larsen"])
@pytest.mark.parametrize(
    ("rate", "initial", "warns"),
    [
        ("(1/(1 + exp(-(V + u - 150))) - u)/8", 0, False),
        ("(1/(1 + exp(-(V + u - 40))) - u)/8", 0, False),
        ("exp(V + u - 40)*(1 - u) - u", 0, False),
        ("exp(V)^2/(1e20 + exp(V)^2) - u*(1 + 0*V)", 0, False),
        # The same growth in small units, and from a small seed.
        ("1e-25*exp(V) - u*abs(u)", 0, True),
        ("8*u*(1 - u)", 1e-30, True),
    ],
)
def test_a_shut_gate_draws_no_warning_and_a_small_species_does(tmp_path, kinetics, rate, initial, warns):
    species = {"V": {"initial": -80, "reaction": "50*(1 - u)"}, "u": {"initial": initial, "reaction": rate}}
    value, said = outcome(cells(species, 1.5, 0.01, kinetics=kinetics), tmp_path)
    assert value == pytest.approx(-5) and len(said) == warns


def test_a_monitor_passes_over_a_shut_gate(recwarn):
    species = {"V": {"initial": -80, "reaction": 50}, "u": {"reaction": "(1/(1 + exp(40 - V)) - u)/8"}}
    simulate(cells(species, 1.5, 0.01))
    assert not recwarn.list


@pytest.mark.parametrize(("target", "warns"), [(-3e-10, False), (-1e-3, True)])
def test_a_gate_may_end_a_hair_below_zero(tmp_path, target, warns):
    run = run_here(cells({"j": {"initial": 1, "reaction": f"{target} - j"}}, 30, 0.01), tmp_path)
    assert any("gone negative" in text for text in run.summary["warnings"]) == warns


def test_a_point_source_by_a_wall_is_no_narrow_feature(tmp_path):
    config = one_species([25, 50], 1, 5, lattice={"domain": "not (x < 0.1 and y > 0.9 and y < 1)"}, diffusion=1e-3)
    config["sources"] = [{"species": "u", "at": [0.1, 0.95], "rate": 2}]
    assert not [text for text in run_here(config, tmp_path).summary["warnings"] if "narrow" in text]


@pytest.mark.slow
def test_spots_that_have_only_moved_on_a_coarse_copy_draw_no_warning(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("mpird.studies.checking.check.CHECK_BUDGET", 6e7)
    config = mpird.load(FOLDER / "brusselator.toml").to_dict()
    assert main(["check", str(write_config(tmp_path, config))]) == 0 and "warning" not in capsys.readouterr().out
