"""Walls, media, events and noise, each against theory."""

import numpy as np
import pytest
from scipy import special

from tests.support import brusselator, fields, merged, mesh, one_species, orders, simulate

SCHEMES = [
    {},
    {"N": 3},
    {"method": "strang"},
    {"method": "strang", "N": 3, "gamma": 0.2},
    {"stencil": "classic", "gamma": 0.15},
]


def test_the_papers_four_reactions_give_equation_1_3():
    equations = ["A -> u", "B + u -> v + D", "2 u + v -> 3 u", "u -> E"]
    rates = {"k1": 1.1, "k2": 0.9, "k3": 1.2, "k4": 0.8}
    network = brusselator([16, 9], parameters=rates, species={"u": {"reaction": 0}, "v": {"reaction": 0}})
    written = {"u": {"reaction": "k1*A - (k2*B + k4)*u + k3*u^2*v"}, "v": {"reaction": "k2*B*u - k3*u^2*v"}}
    reactions = [{"equation": equation, "rate": rate} for equation, rate in zip(equations, rates, strict=True)]
    expected = fields(simulate(merged(network, species=written)))
    np.testing.assert_allclose(fields(simulate(merged(network, reactions=reactions))), expected, rtol=1e-14)


def test_a_reversible_reaction_reaches_its_equilibrium():
    config = {
        "species": {"a": {"initial": 1}, "b": {}},
        "reactions": [{"equation": "2a <-> b", "rate": 3, "reverse_rate": 0.5}],
        "lattice": {"shape": 1, "spacing": 1},
        "time": {"step": 0.01, "end": 30},
    }
    a, b = fields(simulate(config))[:, 0]
    assert (b / a**2, a + 2 * b) == pytest.approx((6, 1), rel=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize("shape", [[12], [12, 5], [6, 4, 3]], ids=len)
def test_a_linear_profile_between_fixed_values_is_exact(shape, scheme):
    walls = {"boundary": {"x_low": {"value": 1}, "x_high": {"value": 4}}}
    simulation = simulate(one_species(shape, 1, 5, scheme, walls))
    np.testing.assert_allclose(simulation["u"], 1 + 3 * mesh(simulation)[0], rtol=0, atol=2e-13)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_sloping_plane_is_exact_in_the_corners_too(scheme):
    plane = "1 + x - 2*y + 3*z"
    simulation = simulate(one_species([7, 6, 5], 1, 3, scheme, {"boundary": {"value": plane}}))
    x, y, z = mesh(simulation)
    np.testing.assert_allclose(simulation["u"], 1 + x - 2 * y + 3 * z, rtol=0, atol=2e-13)


@pytest.mark.parametrize(
    ("scheme", "diffusion"),
    [*((scheme, 0.3) for scheme in SCHEMES), ({}, "0.3 + x*y"), ({"method": "strang"}, "1 + x")],
    ids=str,
)
def test_the_total_changes_by_exactly_the_flux(scheme, diffusion):
    walls = {"x_low": {"flux": "0.7*y*(1 + t)"}, "y_high": {"flux": -0.2}}
    config = one_species([16, 8], 2, 0.777, scheme, diffusion=diffusion, initial=1, boundary=walls)
    config["species"]["other"] = {"diffusion": 1, "initial": 1}
    simulation = simulate(config)
    gained = 0.7 * 0.5 * (0.777 + 0.777**2 / 2) - 0.2 * 2 * 0.777
    assert simulation["u"].sum() * simulation.dx**2 == pytest.approx(2 + gained, abs=1e-13)
    np.testing.assert_allclose(simulation["other"], 1, rtol=1e-13)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize("kind", ["value", "flux"])
def test_walls_that_vary_in_time_are_of_second_order(scheme, kind):
    exact = "exp(x + y/2 + 0.75*t)"
    inward = {"x_low": "-1", "x_high": "1", "y_low": "-0.5", "y_high": "0.5"}
    walls = {face: {kind: exact if kind == "value" else f"{factor}*{exact}"} for face, factor in inward.items()}
    errors = []
    for cells in (16, 32):
        simulation = simulate(
            one_species([cells] * 2, 1, 0.3, scheme, {"boundary": walls}, initial=exact, reaction="-u/2")
        )
        x, y = mesh(simulation)
        errors.append(np.abs(simulation["u"] - np.exp(x + y / 2 + 0.75 * 0.3)).max())
    # A corner between two fluxes that vary along their walls errs as Δx² log Δx.
    assert orders(errors)[0] > (1.85 if kind == "value" else 1.5)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_flux_that_varies_in_time_is_of_second_order(scheme):
    walls = {"x_low": {"flux": "-2*exp(2*x + 3*t)*cos(y)"}, "x_high": {"flux": "2*exp(2*x + 3*t)*cos(y)"}}
    errors = []
    for cells in (16, 32):
        config = one_species([cells, 4 * cells], np.pi / 4, 0.2, scheme, {"boundary": walls}, initial="exp(2*x)*cos(y)")
        simulation = simulate(config)
        x, y = mesh(simulation)
        errors.append(np.abs(simulation["u"] - np.exp(2 * x + 0.6) * np.cos(y)).max())
    assert orders(errors)[0] > 1.9


@pytest.mark.parametrize("shape", [[10], [10, 4], [10, 3, 4]], ids=len)
def test_two_layers_with_a_jump_in_d(shape):
    walls = {"boundary": {"x_low": {"value": 0}, "x_high": {"value": 1}}}
    simulation = simulate(one_species(shape, 1, 8, lattice=walls, diffusion="where(x < 0.4, 0.5, 4)"))
    x = mesh(simulation)[0]
    resistance = np.where(x < 0.4, x / 0.5, 0.8 + (x - 0.4) / 4)
    np.testing.assert_allclose(simulation["u"], resistance / 0.95, rtol=0, atol=1e-12)


def test_a_smoothly_varying_d_is_of_second_order():
    # Made so that u = exp(-t) sin(x + y) solves it.
    source = "exp(-t)*((3 + 2*cos(x))*sin(x + y) + sin(x)*cos(x + y))"
    errors = []
    for cells in (24, 48):
        config = one_species([cells] * 2, 2 * np.pi, 0.5, lattice={"boundary": "periodic"}, diffusion="2 + cos(x)")
        simulation = simulate(merged(config, species={"u": {"reaction": source, "initial": "sin(x + y)"}}))
        errors.append(np.abs(simulation["u"] - np.exp(-0.5) * np.sin(sum(mesh(simulation)))).max())
    assert orders(errors)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("method", ["euler", "strang"])
@pytest.mark.parametrize("shape", [[40, 40], [16, 16, 16]], ids=len)
def test_a_dish_conserves_its_total(shape, method):
    dish = {"mask": "hypot(x - 1, y - 1) < 0.9 and random() > 0.1"}
    simulation = simulate(
        one_species(shape, 2, 0.2, {"method": method}, dish, initial="random()", diffusion="1 + x"), 0
    )
    before = simulation["u"]
    after = simulation.advance()["u"]
    assert np.nanstd(after) < 0.5 * np.nanstd(before) and np.array_equal(np.isnan(before), np.isnan(after))
    assert np.nansum(after) == pytest.approx(np.nansum(before), rel=1e-14) and np.nanmin(after) >= 0


@pytest.mark.parametrize(
    ("shape", "side"), [([20, 20], "ix - iy"), ([9, 9, 9], "ix + iy + iz - 12"), ([9, 9, 9], "ix - iz")]
)
def test_nothing_crosses_a_diagonal_wall_one_cell_thick(shape, side):
    simulation = simulate(
        one_species(shape, 1, 0.5, lattice={"mask": f"{side} != 0"}, initial=f"({side} > 0)*(1 + x)"), 0
    )
    empty = simulation["u"] == 0
    assert empty.sum() > 100 and np.all(simulation.advance()["u"][empty] == 0)


def test_a_rectangular_mask_is_a_zero_flux_box():
    box = simulate(one_species([12, 9, 6], 12, 3, initial="sin(x*y + z)"))
    masked = one_species([15, 11, 8], 15, 3, lattice={"mask": "x < 12 and y < 9 and z < 6"}, initial="sin(x*y + z)")
    np.testing.assert_allclose(simulate(masked)["u"][:6, :9, :12], box["u"], rtol=0, atol=1e-14)


@pytest.mark.slow
def test_a_discs_slowest_mode_converges_to_the_bessel_value():
    errors = []
    for cells in (50, 100, 200):
        disc = {"origin": [-1.05] * 2, "mask": "x^2 + y^2 < 1"}
        simulation = simulate(one_species([cells] * 2, 2.1, 1, lattice=disc, initial="x"), 0.5)
        early, late = np.nanstd(simulation["u"]), np.nanstd(simulation.advance(0.7)["u"])
        errors.append(abs(np.log(early / late) / 0.2 / special.jnp_zeros(1, 1)[0] ** 2 - 1))
    assert errors[-1] < 0.005 and orders(errors).mean() > 0.8


@pytest.mark.parametrize("method", ["euler", "strang"])
def test_a_hold_keeps_its_value_and_feeds_its_surroundings(method):
    holds = [{"species": "u", "region": "ix == 0 or ix == 10", "value": "1 + ix*min(t, 1)"}]
    simulation = simulate(merged(one_species([11], 1, 6, {"method": method}), holds=holds), 0.4321)
    assert simulation["u"][[0, 10]] == pytest.approx([1, 5.321], rel=1e-14)
    np.testing.assert_allclose(simulation.advance()["u"], 1 + np.arange(11), rtol=1e-12)


@pytest.mark.parametrize(("method", "tolerance"), [("euler", 1e-2), ("strang", 1e-5), ("lawson", 1e-8)])
def test_stimuli_act_at_their_exact_times(method, tolerance):
    stimuli = [
        {"species": "u", "add": "cos(x)", "start": 0.123, "every": 0.3, "stop": 0.8},
        {"species": "u", "set": "u/2", "times": [0, 0.5]},
    ]
    config = merged(
        one_species([32], np.pi, 1.3, {"method": method}, reaction="-u/2", initial="2*cos(x)"), stimuli=stimuli
    )
    simulation = simulate(config, 0)
    for time in (0, 0.123, 0.45, 1.3):
        doses = [(0, 1), (0.123, 1), (0.423, 1), (0.723, 1)]
        size = sum(np.exp(-1.5 * (time - t)) / (2 if t < 0.5 <= time else 1) for t, _ in doses if t <= time)
        np.testing.assert_allclose(simulation.advance(time)["u"], size * np.cos(mesh(simulation)[0]), atol=tolerance)


def test_a_stimulus_keeps_to_its_region_and_draws_anew():
    stimuli = [{"species": "u", "region": "x > 2", "set": "random()", "every": 1}]
    simulation = simulate(merged(one_species([4], 4, 2, diffusion=0), stimuli=stimuli, time={"step": 0.3}), 1)
    first, second = simulation["u"], simulation.advance()["u"]
    assert (first > 0).tolist() == (first != second).tolist() == [False, False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [0.5, 0.25])
@pytest.mark.parametrize(("noise", "level"), [(0.3, 0), ("0.003*u", 100)], ids=["additive", "multiplicative"])
def test_the_stationary_variance_of_a_noisy_linear_model(spacing, noise, level):
    lattice = {"boundary": "periodic"}
    config = one_species(
        [400_000], 400_000 * spacing, 8, lattice=lattice, reaction=f"{level} - u", noise=noise, initial=level
    )
    simulation = simulate(config)
    # Each Fourier mode is an autoregression, and in the limit their sum is σ²/(4 sqrt(D k)).
    factors = 1 - simulation.dt + (np.cos(np.linspace(0, 2 * np.pi, 999, endpoint=False)) - 1) / 3
    assert simulation["u"].var() == pytest.approx(np.mean(0.09 * simulation.dt / spacing / (1 - factors**2)), rel=0.012)
    assert simulation["u"].var() == pytest.approx(0.09 / 4, rel=0.3 * spacing)


@pytest.mark.parametrize("precision", ["double", "single"])
def test_noise_scales_with_the_cells_volume_and_part_steps(precision):
    config = merged(
        one_species([60, 50, 40], 30, 0.25, {"precision": precision}, diffusion=0, noise=2), time={"step": 0.1}
    )
    u = simulate(config)["u"]
    assert u.var() == pytest.approx(4 * 0.25 / 0.5**3, rel=0.015) and abs(np.mean(u**4) / u.var() ** 2 - 3) < 0.06
