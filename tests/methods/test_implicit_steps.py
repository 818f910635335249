"""`adaptive`'s implicit steps."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mpird.methods.implicit.sdirk import FIRST_SLOPE, GAMMA, ROWS
from mpird.stepping import footprint
from tests.support import fields, merged, mesh, one_species, simulate


def test_the_coefficients_meet_the_conditions_of_order_four():
    matrix = np.array([[*row.weights, GAMMA, *[0] * (4 - len(row.weights))] for row in ROWS])
    b, c = matrix[-1], np.array([row.time for row in ROWS])
    np.testing.assert_allclose(matrix.sum(axis=1), c)
    found = [b @ c, b @ c**2, b @ matrix @ c, b @ c**3, b * c @ matrix @ c, b @ matrix @ c**2, b @ matrix @ matrix @ c]
    np.testing.assert_allclose(found, [1 / 2, 1 / 3, 1 / 6, 1 / 4, 1 / 8, 1 / 12, 1 / 24])
    embedded = np.array([*ROWS[-1].guess, 0])
    np.testing.assert_allclose([embedded.sum(), embedded @ c, embedded @ c**2], [1, 1 / 2, 1 / 3])
    np.testing.assert_allclose([sum(FIRST_SLOPE), FIRST_SLOPE @ c, FIRST_SLOPE @ c**2], [1, 0, 0], atol=1e-14)


def is_implicit(simulation):
    return simulation._solver.clock.is_implicit


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_a_stiffly_forced_line_is_right_between_steps(tolerance):
    """u = sin(t) cos(πx/2) + cos(t), which follows its wall and its source at once."""
    exact = "(sin(t)*cos(pi*x/2) + cos(t))"
    source = "cos(t)*cos(pi*x/2) - sin(t) + 100*(pi/2)^2*sin(t)*cos(pi*x/2)"
    own = {"diffusion": 100, "reaction": f"{source} + {exact}^3 - u^3", "initial": 1}
    scheme = {"method": "adaptive", "tolerance": tolerance}
    simulation = simulate(one_species([3000], 1, 0, scheme, boundary={"x_high": {"value": "cos(t)"}}, **own))
    for time in np.linspace(0.3, 8, 23):
        x = mesh(simulation.advance(time))[0]
        assert np.abs(simulation["u"] - math.sin(time) * np.cos(math.pi * x / 2) - math.cos(time)).max() < 2 * tolerance
    assert is_implicit(simulation)


def binding(shape, **changes):
    """Diffusion is so fast that all soon reacts as one."""
    species = {
        "u": {"diffusion": 1e4, "reaction": "-u*v + 0.1*w", "initial": "2*x"},
        "v": {"diffusion": "1e4*(1 + x)", "reaction": "-u*v + 0.1*w", "initial": 2},
        "w": {"reaction": "u*v - 0.1*w"},
    }
    return merged(one_species(shape, 1, 2, {"method": "adaptive", "tolerance": 1e-3}), species=species, **changes)


@pytest.mark.parametrize("shape", [[1200], [60, 47]], ids=str)
def test_totals_are_kept_to_rounding_at_any_time(shape):
    done = simulate(binding(shape), 1.234)
    u, v, w = fields(done).reshape(3, -1).mean(axis=1)
    assert is_implicit(done)
    assert [u + w, v + w] == pytest.approx([1, 2], rel=1e-11)
    mixed = solve_ivp(lambda _, own: (1 - own) * (2 - own) - 0.1 * own, (0, 1.234), [0], rtol=1e-10, atol=1e-12)
    assert w == pytest.approx(mixed.y[0, -1], rel=1e-3)


def test_holds_stimuli_and_maps_act_as_with_explicit_steps(monkeypatch):
    config = one_species([1000], 1, 2, {"method": "adaptive"}, reaction="-u") | {
        "holds": [{"species": "u", "region": "x < 0.1 and t > 0.2", "value": "1 + t"}],
        "stimuli": [{"species": "u", "add": "0.2*x", "times": [1.1]}, {"species": "u", "when": "t > 1.5", "add": 0.1}],
        "maps": {"reached": {"species": "u", "rises_through": 0.9}},
    }
    implicit = simulate(config)
    monkeypatch.setattr("mpird.stepping.adaptive.has_room_to_solve", lambda *_: False)
    explicit = simulate(config)
    assert is_implicit(implicit) and not is_implicit(explicit)
    for name in ("u", "reached"):
        np.testing.assert_allclose(implicit[name], explicit[name], atol=1e-3)


def test_a_solve_that_would_not_fit_in_memory_is_not_tried(monkeypatch):
    monkeypatch.setattr(footprint, "memory_present", lambda: 5e5)
    assert not is_implicit(simulate(binding([1200]), 1e-4))
    monkeypatch.undo()
    assert is_implicit(simulate(binding([1200]), 1e-4))
