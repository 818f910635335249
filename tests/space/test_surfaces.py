"""Species on surfaces, against exact solutions."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import jv, jvp

import mpird
from tests.support import merged, mesh, run_here, series_of, simulate

CENTRE = (0.031, -0.017, 0.023)
METHODS = [{"method": "euler"}, {"method": "strang", "kinetics": "implicit"}, {"method": "adaptive"}]


def ball(cells, dimension=2, end=0.1, **species):
    """Of radius 1, off the lattice's centre. X, Y and Z count from its own."""
    names = "XYZ"[:dimension]
    parameters = {name: f"{name.lower()} - {middle}" for name, middle in zip(names, CENTRE, strict=False)}
    return {
        "parameters": parameters | {"r": f"sqrt({' + '.join(f'{name}^2' for name in names)})"},
        "species": species,
        "lattice": {"shape": [cells] * dimension, "size": [2.4] * dimension, "origin": [-1.2] * dimension},
        "time": {"end": end},
    }


def directions(simulation):
    offsets = np.array([own - middle for own, middle in zip(mesh(simulation), CENTRE, strict=False)])
    return offsets / np.linalg.norm(offsets, axis=0)


def totals(config, directory):
    return series_of(run_here(merged(config, series={}), directory))


@pytest.mark.parametrize(("dimension", "cells", "rate"), [(2, (24, 96), 4), (3, (20, 56), 6)], ids=["circle", "sphere"])
def test_a_harmonic_decays_at_its_rate(dimension, cells, rate):
    def error(count):
        done = simulate(ball(count, dimension, s={"surface": "r < 1", "diffusion": 1, "initial": "X*Y"}))
        x, y, *_ = directions(done)
        return np.nanmax(np.abs(done["s"] - x * y * math.exp(-rate * 0.1)))

    coarse, fine = map(error, cells)
    assert math.log(coarse / fine, cells[1] / cells[0]) > 1.7
    assert fine < 1e-3


@pytest.mark.parametrize("spacing", [[0.05, 0.05], [0.03, 0.08]])
@pytest.mark.parametrize("diffusion", [0, 1e-6, 1e-2, 1])
def test_any_diffusion_is_right_beside_a_faster_volume(diffusion, spacing):
    own = {"surface": "r < 1", "diffusion": diffusion, "initial": "X^3 - 3*X*Y^2", "reaction": "-s"}
    lattice = {"shape": [round(2.4 / one) for one in spacing]}
    done = simulate(merged(ball(48, s=own, u={"diffusion": 1}), lattice=lattice))
    x, y = directions(done)
    assert np.nanmax(np.abs(done["s"] - (x**3 - 3 * x * y * y) * math.exp(-0.1 - 0.9 * diffusion))) < 0.012


def area_and_square(surface, lattice, end, directory, **keys):
    values = {"area": "total(s/s)", "square": "mean((s - 2)^2)"}
    config = {"species": {"s": {"surface": surface, "diffusion": 1} | keys}, "lattice": lattice, "time": {"end": end}}
    series = series_of(run_here(config | {"series": {"values": values}}, directory))
    return series["area"][-1], series["square"][-1]


@pytest.mark.parametrize("cells", [0.1, 0.5, 0.7, 1])
def test_a_line_just_beside_a_side(cells, tmp_path):
    lattice = {"shape": [20, 20], "size": [1, 1]}
    found = area_and_square(f"y < {cells / 20}", lattice, 0.05, tmp_path, initial="2 + cos(pi*x)")
    np.testing.assert_allclose(found, [1, math.exp(-0.1 * math.pi**2) / 2], rtol=2e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_ball_that_touches_the_sides(dimension, tmp_path):
    lattice = {"shape": [20] * dimension, "size": [2] * dimension, "origin": [-1] * dimension}
    surface = " + ".join(f"{axis}^2" for axis in "xyz"[:dimension]) + " < 1"
    found = area_and_square(surface, lattice, 0.2, tmp_path, initial="2 + x")
    expected = 2 * math.pi * (dimension - 1), math.exp(-0.4 * (dimension - 1)) / dimension
    np.testing.assert_allclose(found, expected, rtol=0.015)


def test_a_diffusion_is_taken_on_the_surface(tmp_path):
    lattice = {"shape": [20, 20], "size": [1, 1]}
    _, square = area_and_square("y_low", lattice, 0.05, tmp_path, initial="2 + cos(pi*x)", diffusion="1 - 8*y")
    assert square == pytest.approx(math.exp(-0.1 * math.pi**2) / 2, rel=1e-3)
    done = simulate(ball(32, s={"surface": "r < 1", "diffusion": "3 - 2*r^2", "initial": "X"}))
    assert np.nanmax(np.abs(done["s"] - directions(done)[0] * math.exp(-0.1))) < 3e-3


@pytest.mark.parametrize("slower", [0, 1e-5, "1e-5*(2 + X)"])
def test_kinetics_that_outrun_diffusion_are_right_and_conserve(slower, tmp_path):
    fast, slow = {"surface": "r < 1", "diffusion": 1e-4, "initial": 1}, {"surface": "r < 1", "diffusion": slower}
    config = ball(24, end=1, s=fast, q=slow) | {"reactions": [{"equation": "s -> q", "rate": 5}]}
    series = totals(config | {"scheme": {"method": "adaptive"}}, tmp_path)
    np.testing.assert_allclose([series["s.min"][-1], series["s.max"][-1]], math.exp(-5), rtol=5e-3)
    assert series["s.total"][-1] + series["q.total"][-1] == pytest.approx(series["s.total"][0], rel=1e-13)


def test_a_release_that_outruns_diffusion_warns():
    config = ball(24, end=1, s={"surface": "wall", "diffusion": 0.01, "initial": 1}, u={"diffusion": 0.01})
    config = merged(config, lattice={"domain": "r < 1"}, scheme={"method": "adaptive"})
    with pytest.warns(RuntimeWarning, match="change faster than anything diffuses across a cell"):
        mpird.Simulation(config | {"membranes": [{"from": "s", "to": "u", "flux": "5*s"}]})


@pytest.mark.parametrize(
    ("keys", "lattice", "words"),
    [
        ({"surface": "r < 0.2"}, {}, "bends too sharply"),
        ({}, {"shape": [96, 5]}, "bends too sharply"),
        ({}, {"mask": "r < 1"}, "runs along the edge of lattice.mask"),
        ({"surface": "abs(r - 0.7) < 0.01", "diffusion": 0}, {}, "has a layer or a pore"),
        ({"initial": "r < 1"}, {}, "species.s.initial jumps just where the surface lies"),
    ],
)
def test_a_surface_that_the_cells_do_not_hold_well_warns(keys, lattice, words):
    config = ball(24, s={"surface": "r < 1", "diffusion": 1} | keys, u={"diffusion": 1})
    with pytest.warns(RuntimeWarning) as caught:
        mpird.Simulation(merged(config, lattice=lattice))
    assert any(words in str(one.message) for one in caught)


def test_without_diffusion_a_sharp_edge_stays():
    done = simulate(merged(ball(24, 3, s={"surface": "r < 1", "initial": "Z > 0.3"}), time={"step": 0.01}))
    assert set(np.unique(done["s"][np.isfinite(done["s"])])) == {0, 1}


@pytest.mark.parametrize("dimension", [2, 3])
def test_diffusion_makes_no_new_extremes_and_evens_out(dimension):
    done = simulate(ball(14, dimension, 0.01, s={"surface": "r < 1", "diffusion": 1, "initial": "random() > 0.5"}))
    assert 0 <= np.nanmin(done["s"]) < np.nanmax(done["s"]) <= 1
    assert np.nanmax(done.advance(8)["s"]) - np.nanmin(done["s"]) < 1e-3


@pytest.mark.parametrize("scheme", METHODS, ids=lambda scheme: scheme["method"])
def test_a_mode_of_bulk_and_surface(scheme):
    on, off, along, n = 2, 3, 0.3, 2

    def amplitude(k):
        return on * jv(n, k) / (off + n * n * along - k * k)

    k = brentq(lambda k: k * jvp(n, k) + on * jv(n, k) - off * amplitude(k), 0.5, 2.04)
    # J₂(kr)/r², by its series.
    radial = " + ".join(
        f"({(-1) ** m * (k / 2) ** (2 * m + 2) / math.factorial(m) / math.factorial(m + 2)})*r^{2 * m}"
        for m in range(9)
    )
    u = {"diffusion": 1, "initial": f"({radial})*(X^2 - Y^2)"}
    s = {"surface": "wall", "diffusion": along, "initial": f"{amplitude(k)}*(X^2 - Y^2)"}

    def error(cells):
        config = merged(ball(cells, end=0.3, u=u, s=s), lattice={"domain": "r < 1"}, scheme=scheme)
        done = simulate(config | {"membranes": [{"from": "u", "to": "s", "flux": f"{on}*u - {off}*s"}]})
        (x, y), radii = directions(done), np.hypot(*(own - c for own, c in zip(mesh(done), CENTRE, strict=False)))
        mode = (x * x - y * y) * math.exp(-0.3 * k * k)
        gaps = done["u"] - jv(n, k * radii) * mode, done["s"] - amplitude(k) * mode
        return np.nanmax(np.abs(gaps)) / amplitude(k)

    coarse, fine = error(20), error(80)
    assert fine < min(2e-3, coarse / 4**1.7)


def cell(cells, dimension, rate, length=1.0):
    """A ligand binds a receptor, which then diffuses more slowly."""
    config = ball(
        cells,
        dimension,
        0.2,
        ligand={"diffusion": length**2, "initial": f"(1 + X/{length})/{length}"},
        free={"surface": "wall", "diffusion": 0.5 * length**2, "initial": 1},
        bound={"surface": "wall", "diffusion": 0.01 * length**2},
        inner={"surface": "wall"},
    )
    config["parameters"] |= {
        name: f"{name.lower()} - {length * c}" for name, c in zip("XYZ"[:dimension], CENTRE, strict=False)
    }
    lattice = {"domain": f"r < {length}", "size": [2.4 * length] * dimension, "origin": [-1.2 * length] * dimension}
    binding = {"equation": "ligand + free <-> bound", "rate": rate * length, "reverse_rate": rate / 2}
    return merged(config, lattice=lattice, reactions=[binding, {"equation": "bound -> inner", "rate": 1}])


@pytest.mark.parametrize("scheme", METHODS, ids=lambda scheme: scheme["method"])
@pytest.mark.parametrize(("dimension", "rate"), [(1, 3), pytest.param(2, 1e9, marks=pytest.mark.slow)])
def test_binding_conserves_at_any_rate(scheme, dimension, rate, tmp_path):
    series = totals(cell(15, dimension, rate) | {"scheme": scheme}, tmp_path)
    for first in ("ligand", "free"):
        sums = sum(series[f"{name}.total"] for name in (first, "bound", "inner"))
        assert sums[-1] == pytest.approx(sums[0], rel=1e-13)
    assert series["inner.total"][-1] > 0.02 * series["free.total"][0]
    assert min(series[f"{name}.min"][-1] for name in ("ligand", "free", "bound", "inner")) > 0


def test_units_do_not_matter():
    usual, small = (simulate(cell(20, 2, 10, length))["inner"] for length in (1, 1e-6))
    np.testing.assert_allclose(small, usual, rtol=1e-5)


@pytest.mark.slow
def test_steady_binding_keeps_both_totals(tmp_path):
    config = cell(40, 2, 1e6)
    config["reactions"].pop()
    series = totals(config | {"scheme": {"method": "steady"}}, tmp_path)
    # π L + 2π B = π, and L (1 − B) = B/2.
    bound = brentq(lambda b: (1 - 2 * b) * (1 - b) - b / 2, 0, 0.5)
    assert [series["bound.min"][-1], series["bound.max"][-1]] == pytest.approx([bound] * 2, rel=0.02)
    assert series["ligand.max"][-1] * series["free.min"][-1] == pytest.approx(series["bound.max"][-1] / 2, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "lattice", "surface", "area"),
    [
        ([24], {}, "x_high", 1),
        ([24], {"domain": "x < 0.73"}, "wall", 1),
        ([24], {"domain": "x < 0.73", "symmetry": "spherical"}, "wall", 4 * math.pi * 0.73**2),
        ([24], {"symmetry": "cylindrical"}, "x_high", 2 * math.pi),
        ([24, 24], {"symmetry": "cylindrical"}, "y_low", math.pi),
        ([24, 24], {"domain": "x < 0.5"}, "wall", 1),
        ([24, 24], {"boundary": "periodic"}, "abs(y - 0.5) < 0.25", 2),
        ([24, 24, 6], {"domain": "hypot(x - 0.5, y - 0.5) < 0.4"}, "z_low", math.pi * 0.16),
    ],
)
def test_a_surface_has_its_area_and_follows_its_kinetics(shape, lattice, surface, area, tmp_path):
    """The volume is so quick that it stays mixed."""
    config = {
        "species": {"u": {"diffusion": 3e3, "initial": 1}, "s": {"surface": surface, "diffusion": 1}},
        "membranes": [{"from": "u", "to": "s", "flux": "0.3*u*(1 - s) - 0.1*s"}],
        "lattice": {"shape": shape, "size": [1] * len(shape), **lattice},
        "time": {"end": 1},
        "scheme": {"method": "adaptive"},
        "series": {"values": {"gain": "inflow(s, u)", "loss": "inflow(u, s)", "mean": "mean(s)"}},
    }
    series = totals(config, tmp_path)
    volume = series["u.total"][0]

    def rate(_, s):
        return 0.3 * (1 - s * area / volume) * (1 - s) - 0.1 * s

    expected = solve_ivp(rate, (0, 1), [0], rtol=1e-9).y[0, -1]
    assert [series["s.total"][-1], series["mean"][-1]] == pytest.approx([expected * area, expected], rel=0.01)
    assert series["gain"][-1] == pytest.approx(area * rate(1, expected), rel=0.01)
    assert series["gain"][-1] == pytest.approx(-series["loss"][-1], rel=1e-9)


def two_sided(**more):
    species = {
        "inner": {"diffusion": 1, "domain": "r < 0.7"},
        "outer": {"diffusion": 1, "domain": "r > 0.7", "initial": 1},
        "carrier": {"surface": "r < 0.7", "diffusion": 0.1, "initial": 1},
    }
    return merged(ball(30, end=0.2, **species), **merged({"lattice": {"domain": "r < 1.1"}}, **more))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_carrier_acts_as_the_membrane_that_it_makes(tmp_path):
    plain = totals(two_sided(membranes=[{"from": "outer", "to": "inner", "flux": "2*outer"}]), tmp_path / "plain")
    ways = {
        "gate": {"membranes": [{"from": "outer", "to": "inner", "flux": "2*carrier*outer"}]},
        "reaction": {"reactions": [{"equation": "outer + carrier -> inner + carrier", "rate": 2}]},
    }
    for name, way in ways.items():
        series = totals(two_sided(**way), tmp_path / name)
        assert series["inner.total"][-1] == pytest.approx(plain["inner.total"][-1], rel=1e-3)
        assert series["inner.total"][-1] + series["outer.total"][-1] == pytest.approx(
            plain["outer.total"][0], rel=1e-13
        )


def test_a_surface_is_cut_off_by_its_domain(tmp_path):
    config = two_sided(species={"carrier": {"domain": "Y > 0", "initial": 0}}, lattice={"shape": [90, 90]})
    series = totals(config | {"membranes": [{"from": "outer", "to": "carrier", "flux": 1}]}, tmp_path)
    assert series["carrier.total"][-1] == pytest.approx(0.2 * 0.7 * math.pi, rel=0.02)
    assert series["carrier.total"][-1] + series["outer.total"][-1] == pytest.approx(series["outer.total"][0], rel=1e-13)


def test_a_constant_species_gives_without_changing():
    """So the membrane is a Robin wall."""
    held = {"holds": [{"species": "outer", "region": 1, "value": 1}], "species": {"outer": {"diffusion": 0}}}
    done = simulate(two_sided(membranes=[{"from": "outer", "to": "inner", "flux": "2*(outer - inner)"}], **held))
    wall = {"inner": {"boundary": {"wall": {"flux": "2*(1 - inner)"}}}}
    np.testing.assert_allclose(done["inner"], simulate(two_sided(species=wall))["inner"], atol=4e-3)


def test_an_immobile_species_takes_what_crosses(tmp_path):
    config = two_sided(species={"inner": {"diffusion": 0}}, membranes=[{"from": "outer", "to": "inner", "flux": 1}])
    series = totals(config, tmp_path)
    assert series["inner.total"][-1] == pytest.approx(0.2 * 1.4 * math.pi, rel=2e-3)
    assert series["inner.total"][-1] + series["outer.total"][-1] == pytest.approx(series["outer.total"][0], rel=1e-13)


def test_a_fixed_wall_and_a_species_in_balance_feed_a_surface():
    binding = {"membranes": [{"from": "u", "to": "s", "flux": "u - s"}], "lattice": {"domain": "r < 1"}}
    fixed = ball(30, end=0.5, u={"diffusion": 1, "boundary": {"value": 2}}, s={"surface": "wall"})
    np.testing.assert_allclose(np.nanmax(simulate(merged(fixed, **binding))["s"]), 2 - 2 * math.exp(-0.5), rtol=2e-3)
    # All that is made, π, reaches the wall of length 2π at once.
    quick = ball(30, end=0.5, u={"diffusion": 1, "capacity": 0, "reaction": 1}, s={"surface": "wall", "diffusion": 1})
    done = simulate(merged(quick, scheme={"method": "adaptive"}, **binding))
    np.testing.assert_allclose([np.nanmin(done["s"]), np.nanmax(done["s"])], 0.25, rtol=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species": {"carrier": {"surface": "abs(r - 0.5) < 0.05"}}}, "comes within about two cells of itself"),
        (
            {
                "species": {"carrier": {"surface": "r < 0.4"}},
                "membranes": [{"from": "inner", "to": "carrier", "flux": 1}],
            },
            "membranes[1].flux is first order",
        ),
    ],
)
def test_what_is_less_exact_warns(changes, words):
    with pytest.warns(RuntimeWarning, match=re.escape(words)):
        mpird.Simulation(two_sided(**changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"species": {"carrier": {"velocity": [1, 0]}}}, "species.carrier.velocity: cannot be combined with `surface`"),
        ({"species": {"carrier": {"diffusion": "carrier"}}}, "species.carrier.diffusion: cannot depend on a species"),
        ({"species": {"carrier": {"surface": "Walls"}}}, "'Walls' is no surface. Write \"wall\""),
        ({"species": {"carrier": {"diffusion": "x"}}}, "species.carrier.diffusion: is -"),
        ({"species": {"carrier": {"surface": "z_low"}}}, "the lattice has no z axis"),
        ({"species": {"carrier": {"surface": "r < 9"}}}, "species.carrier.surface: has no edge"),
        ({"species": {"inner": {"reaction": "carrier"}}}, "species.inner.reaction: carrier lives on a surface"),
        ({"species": {"s": {"surface": "wall", "reaction": "carrier"}}}, "carrier lives on another surface"),
        ({"species": {"s": {"surface": "wall", "reaction": "inner"}}}, "its surface is nowhere reached by inner"),
        ({"series": {"values": {"sum": "total(inner + carrier)"}}}, "is taken over a surface or over a volume"),
        ({"sources": [{"species": "carrier", "at": [0.7, 0], "rate": 1}]}, "a point source cannot feed"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, words):
    with pytest.raises(mpird.InputError, match=re.escape(words)):
        mpird.Simulation(two_sided(**changes))
