import numpy as np
import pytest

import mpird
from tests.support import merged, one_species, outputs, run_here, simulate

METHODS = ["euler", "strang", "lawson", "adaptive"]


def until_steady(method, end, **species):
    return merged(one_species([12], 1, end, {"method": method}, **species), time={"until": "steady"})


@pytest.mark.parametrize("method", METHODS)
def test_it_stops_long_before_the_end_at_the_steady_state(tmp_path, method):
    config = until_steady(method, 1e7, reaction="2*u*(1 - u)", initial="0.1 + 0.05*cos(pi*x)")
    run = run_here(config, tmp_path)
    assert run.summary["steady"] and run.summary["status"] == "finished" and run.summary["time"] == run.times[-1] < 1e4
    np.testing.assert_allclose(run["u"][-1], 1, atol=1e-6)
    assert simulate(config).time == run.times[-1] and run_here(config, tmp_path).times.tolist() == run.times.tolist()


@pytest.mark.parametrize("method", ["euler", "adaptive"])
@pytest.mark.parametrize(
    ("changes", "final"),
    [
        ({"species": {"u": {"reaction": 1e-5, "initial": "cos(pi*x)"}}}, 3e-3),
        ({"species": {"u": {"reaction": "-1e-9*u", "initial": 1}}}, 1 - 3e-7),
        ({"species": {"u": {"reaction": "0.1*u*(1 - u)", "initial": "1e-11"}}}, 0.9907),
        ({"species": {"u": {"reaction": "(t > 295) - u", "initial": 1}}}, 1 - np.exp(-5)),
        ({"species": {"u": {"reaction": "t/300 - u"}}}, 1 - 1 / 300),
        (
            {"species": {"u": {"reaction": "-u", "initial": 1}}, "stimuli": [{"species": "u", "add": 1, "times": 299}]},
            0.3679,
        ),
    ],
    ids=["drift", "slow decay", "slow start", "late switch", "ramp", "late stimulus"],
)
def test_what_is_still_to_change_is_not_steady(tmp_path, method, changes, final):
    run = run_here(merged(until_steady(method, 300), **changes), tmp_path)
    assert run.summary["steady"] is False and any("before a steady state" in text for text in run.summary["warnings"])
    assert run.times[-1] == 300 and run["u"][-1].mean() == pytest.approx(final, rel=2e-3)


@pytest.mark.parametrize("method", ["strang", "adaptive"])
def test_the_moment_does_not_depend_on_schedules_or_interruptions(tmp_path, method):
    config = until_steady(method, 1e4, boundary={"x_low": {"value": 1}, "x_high": {"value": 0}})
    run_here(config, tmp_path / "legs", wall_time=1e-9)
    legs = run_here(merged(config, checkpoint={"every_steps": 333}, output={"every": 0.37}), tmp_path / "legs")
    whole = run_here(config, tmp_path / "whole")
    assert [*outputs(legs.directory).values()][-1] == [*outputs(whole.directory).values()][-1]
    np.testing.assert_allclose(whole["u"][-1], 1 - whole.coordinates["x"], atol=1e-6)


def test_a_run_that_starts_steady_stops_at_once():
    assert all(simulate(until_steady(method, 1e9, reaction="1 - u", initial=1)).time < 100 for method in METHODS)


@pytest.mark.parametrize("changes", [{"species": {"u": {"noise": 1}}}, {"scheme": {"precision": "single"}}])
def test_what_cannot_be_found_steady_is_refused(changes):
    with pytest.raises(mpird.InputError, match=r"time\.until"):
        simulate(merged(until_steady("euler", 1), **changes))
