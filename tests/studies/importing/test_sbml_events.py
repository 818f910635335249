"""SBML's events, against values worked out from its specification. S starts at 1, and grows at the rate 1."""

import pytest

import mpird
from tests.studies.importing.sources import config_of, growing, listed, math, parameter


def event(trigger, delay=None, at_start=False, persists=True, is_early=True, priority=None, **values):
    def flag(truth):
        return str(truth).lower()

    parts = [
        f'<trigger initialValue="{flag(not at_start)}" persistent="{flag(persists)}">{math(trigger)}</trigger>',
        f"<priority>{math(priority)}</priority>" if priority else "",
        f"<delay>{math(delay)}</delay>" if delay else "",
        listed(
            "EventAssignments",
            *(f'<eventAssignment variable="{name}">{math(value)}</eventAssignment>' for name, value in values.items()),
        ),
    ]
    return f'<event useValuesFromTriggerTime="{flag(is_early)}">{"".join(parts)}</event>'


def with_events(*events):
    return growing("k", listed("Parameters", parameter("k", 1), parameter("p", 0)), listed("Events", *events))


# The events, and S and p at t = 4.
CASES = {
    "on time, to a rate": (lambda: [event("time >= 1", k="3", p="S")], 11, 2),
    "at an exact time": (lambda: [event("time == 1.5", p="S")], 5, 2.5),
    "on the state": (lambda: [event("S > 2.5", S="1", p="p + 1")], 2, 2),
    "on a rate": (lambda: [event("time > 1", k="2"), event("rateOf(S) > 1.5", p="time")], 8, 1),
    "true from before the start": (lambda: [event("S > 0", p="1")], 5, 0),
    "true at the start": (lambda: [event("S > 0", at_start=True, p="1")], 5, 1),
    "on time, with a delay": (lambda: [event("time > 1", "2", p="time")], 5, 1),
    "delayed, with the values of its trigger": (lambda: [event("S > 2", "2", p="S")], 5, 2),
    "delayed, with its own values": (lambda: [event("S > 2", "2", is_early=False, p="S")], 5, 4),
    "delayed by the state": (lambda: [event("time > 0.5", "S", is_early=False, p="time")], 5, 2),
    "delayed past its trigger's end": (lambda: [event("S > 2 && S < 2.5", "2", p="1")], 5, 1),
    "cancelled": (lambda: [event("S > 2 && S < 2.5", "2", persists=False, p="1")], 5, 0),
    "two doses at once": (lambda: [event("time > 1", is_early=False, p=f"p + {n}") for n in (1, 2)], 5, 3),
}


@pytest.mark.parametrize("name", CASES)
def test_an_event(name, imported):
    events, *expected = CASES[name]
    # A config's own stimuli do not replace the model's.
    config = config_of(imported(with_events(*events())), 4, stimuli=[{"species": "S", "add": 0, "times": [0.7]}])
    with mpird.Simulation(config) as simulation:
        assert [simulation.advance(4)[species][0] for species in ("S", "p")] == pytest.approx(expected, abs=1e-7)


def test_a_delayed_event_that_is_set_off_while_it_waits_stops_the_run(imported):
    config = config_of(imported(with_events(event("sin(9*S) > 0", "2", p="S"))), 4)
    with pytest.raises(mpird.RunError, match="event_1_due"):
        mpird.Simulation(config).advance(4)


def test_what_events_cannot_do_is_refused_by_name(refusal):
    assert "priorities" in refusal(with_events(*(event("time > 1", priority=n, p=n) for n in "12")))
    assert "changing volume" in refusal(with_events(event("time > 1", cell="3")))
    scalings = [event("time > 1", is_early=False, S=f"{factor}*S") for factor in (2, 3)]
    assert "Join them" in refusal(with_events(*scalings))
