"""Walls where features meet, against known answers."""

import numpy as np
import pytest
import tifffile
from scipy import optimize, special

import mpird
from mpird.methods.plan import make_plan
from mpird.model.first_order import order_notes
from mpird.parallel.world import Alone
from mpird.studies.verifying.verification import verify
from tests.manufactured import Entry, Problem
from tests.support import brusselator, feature_cases, merged, mesh, one_species, run_here, series_of, simulate

DISC = {"shape": [48, 48], "size": [2.4, 2.4], "origin": [-1.187, -1.174], "domain": "hypot(x, y) < 1"}
SCHEMES = [{}, {"method": "strang"}, {"method": "adaptive"}]


def in_disc(end, **species):
    return {"species": {"u": {"diffusion": 1, **species}}, "lattice": DISC, "time": {"end": end}}


def warnings_of(config, folder):
    return told(run_here(config, folder, overwrite=True))


def told(run):
    return [text for text in run.summary["warnings"] if "MPI" not in text]


def test_the_steady_state_beside_fast_kinetics_does_not_depend_on_the_step_or_the_method():
    config = in_disc(0.04, reaction="-400*u", boundary={"wall": {"value": 1}})
    others = ({"time": {"step": 4e-5}}, {"scheme": {"method": "adaptive", "tolerance": 1e-6}})
    first, *rest = (simulate(merged(config, **changes)) for changes in ({}, *others))
    for run in rest:
        np.testing.assert_allclose(run["u"], first["u"], atol=1e-5)
    # A flat wall errs by k Δx²/8 of its value, which is 0.125 here.
    assert np.nanmax(np.abs(first["u"] - special.i0(20 * np.hypot(*mesh(first))) / special.i0(20))) < 0.05


@pytest.mark.parametrize("scheme", [*SCHEMES, {"kinetics": "implicit"}], ids=str)
def test_kinetics_need_not_be_finite_at_a_walls_value(scheme):
    """The centre's value is from a radial solution on 800 cells."""
    config = in_disc(0.5, reaction="-10*u*log(u)", initial=0.5, boundary={"wall": {"value": 0}})
    run = simulate(merged(config, scheme=scheme, lattice={"shape": [32, 32]}))
    assert np.nanmax(run["u"]) == pytest.approx(0.7356, abs=3e-3)


CYLINDER = {
    "parameters": {"r2": "x^2 + y^2", "g": "1 - 0.25/r2"},
    "species": {"u": {"initial": 1, "boundary": {"value": 1, "wall": "zero-flux", "x_high": "outflow"}}},
    "lattice": {"shape": [64, 64], "size": [3, 3], "origin": [-1.5, -1.5], "domain": "r2 > 0.25"},
    "time": {"end": 3},
}
FLOWS = {
    "no slip": {"species": {"u": {"velocity": ["g^2 + g*y^2/r2^2", "-g*x*y/r2^2"]}}},
    "slip": {"species": {"u": {"velocity": ["1 - 0.25*(x^2 - y^2)/r2^2", "-0.5*x*y/r2^2"]}}},
    "past a sphere": {
        "species": {
            "u": {
                "velocity": ["-0.1875*x*y/r2^2.5", "1 + 0.0625*(x^2 - 2*y^2)/r2^2.5"],
                "boundary": {"y_high": "outflow"},
            }
        },
        "lattice": {"origin": [0, -1.5], "symmetry": "cylindrical"},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0, 1e-3])
@pytest.mark.parametrize("flow", FLOWS)
def test_a_flow_along_a_curved_wall_keeps_a_uniform_state(flow, diffusion):
    run = simulate(merged(merged(CYLINDER, **FLOWS[flow]), species={"u": {"diffusion": diffusion}}))
    assert np.nanmax(np.abs(run["u"] - 1)) < 0.01


@pytest.mark.parametrize("diffusion", [0, 0.01])
def test_a_flow_through_a_curved_wall_with_a_value_keeps_a_uniform_state(diffusion):
    run = simulate(in_disc(0.5, diffusion=diffusion, initial=1, velocity=[1, 0.3], boundary={"wall": {"value": 1}}))
    assert np.nanmax(np.abs(run["u"] - 1)) < 1e-6


def test_probes_have_a_walls_value_from_the_start_even_with_strong_fibres(tmp_path):
    points = {f"p{n}": [np.cos(angle), np.sin(angle)] for n, angle in enumerate(np.linspace(0, 6, 25))}
    fibres = {"along": 1, "across": 0.02, "direction": [1, 0.6]}
    for diffusion, wall in ((fibres, {"value": 0}), (1, {"flux": "-1e8*u"})):
        config = in_disc(0.002, diffusion=diffusion, initial=1, boundary={"wall": wall})
        series = series_of(run_here(config | {"series": {"probes": points}}, tmp_path, overwrite=True))
        assert max(np.abs(series[f"u@{name}"]).max() for name in points) < 1e-3


def test_a_run_names_the_pair_that_is_of_first_order(tmp_path):
    fibres = {"along": 1, "across": 0.3, "direction": [1, 1]}
    config = in_disc(0, diffusion=fibres, boundary={"wall": {"flux": "v - u"}})
    (warning,) = warnings_of(merged(config, species={"v": {"diffusion": 1}}), tmp_path)
    assert warning.startswith("species.u.boundary.wall joins species whose diffusion differs with direction")
    assert not warnings_of(merged(config, species={"v": {"diffusion": fibres}}), tmp_path)


@pytest.mark.parametrize(("geometry", "count"), [("flat", 1), ("curved", 0)])
def test_a_run_names_the_corner_that_is_of_first_order(geometry, count, tmp_path):
    config = Problem(Entry("tensor", "membrane", geometry)).config(16) | {"time": {"steps": 0}}
    assert sum("cells in the corner" in text for text in warnings_of(config, tmp_path)) == count


def test_a_membrane_that_is_smaller_than_a_cell_is_named(tmp_path):
    config = brusselator([8, 8, 9], time={"steps": 0}, **feature_cases(3)["compartments"])
    assert any(text.startswith("membranes[1] carries nothing") for text in warnings_of(config, tmp_path))


def test_a_patch_on_a_wall_that_is_narrower_than_a_cell_is_named(tmp_path):
    (warning,) = warnings_of(one_species([24, 24], 1, 0, boundary={"x_low": {"flux": "abs(y - 0.5) < 0.01"}}), tmp_path)
    assert warning.startswith("species.u.boundary.x_low has a feature too narrow")


@pytest.mark.parametrize("diffusion", [0, 1e-4, 1e-2])
def test_a_floor_that_takes_all_that_settles_is_not_clogged(diffusion):
    config = one_species(
        [20], 1, 0.4, diffusion=diffusion, initial=1, velocity=[1], boundary={"x_high": {"flux": "-u"}}
    )
    run = simulate(config)
    assert run["u"].mean() == pytest.approx(0.6, abs=1e-4) and run["u"].max() < 1 + 1e-9


LAWS = {
    "quadratic": lambda w, k: k * w * w,
    "saturating": lambda w, k: k * w / (1e-3 + w),
    "Hill": lambda w, k: k * w**4 / (0.01 + w**4),
    "root": lambda w, k: k * w**0.5,
}
TEXTS = {"quadratic": "u^2", "saturating": "u/(1e-3 + u)", "Hill": "u^4/(0.01 + u^4)", "root": "sqrt(u)"}


@pytest.mark.parametrize("rate", [0.5, 30, 1e7])
@pytest.mark.parametrize("law", LAWS)
def test_a_straight_profile_is_exact_at_any_law_and_its_probe_has_the_walls_value(tmp_path, law, rate):
    wall = optimize.brentq(lambda w: LAWS[law](w, rate) - (1 - w), 0, 1, xtol=1e-30)
    boundary = {"x_low": {"value": 1}, "x_high": {"flux": f"-{rate}*{TEXTS[law]}"}}
    config = one_species([6], 1, 12, initial=1, boundary=boundary)
    config["series"] = {"probes": {"back": [1]}, "values": {"in": "inflow(u, x_low)", "out": "-inflow(u, x_high)"}}
    last = {name: column[-1] for name, column in series_of(run_here(config, tmp_path)).items()}
    assert last["u@back"] == pytest.approx(wall, rel=1e-6, abs=1e-11)
    assert [last["in"], last["out"]] == pytest.approx([1 - wall] * 2, rel=1e-8)


def test_a_probe_on_an_electrode_obeys_nernst(tmp_path):
    config = {
        "parameters": {"J": "1e4*(O*exp(3) - R*exp(-3))"},
        "species": {
            "O": {"diffusion": 1, "initial": 1, "boundary": {"x_low": {"flux": "-J"}}},
            "R": {"diffusion": 1, "boundary": {"x_low": {"flux": "J"}}},
        },
        "lattice": {"shape": [40], "size": [2]},
        "time": {"end": 0.1},
        "series": {"probes": {"wall": [0]}},
    }
    series = series_of(run_here(config, tmp_path))
    assert [series["O@wall"][-1], series["R@wall"][-1]] == pytest.approx(1 / (1 + np.exp([6, -6])), rel=0.01)


@pytest.mark.parametrize("wall", [{"value": "1 + x"}, {"flux": "5*(1 + x - u) - 2 + x"}], ids=["value", "Robin"])
def test_probes_on_and_near_a_curved_wall(tmp_path, wall):
    radii, angles = (1, 0.985, 0.96), np.linspace(0, 6, 7)
    points = {f"{n}-{m}": [r * np.cos(a), r * np.sin(a)] for n, r in enumerate(radii) for m, a in enumerate(angles)}
    config = in_disc(0.1, reaction=4, initial="2 + x - x^2 - y^2", boundary={"wall": wall})
    series = series_of(run_here(config | {"series": {"probes": points}}, tmp_path))
    for name, (x, y) in points.items():
        assert series[f"u@{name}"][-1] == pytest.approx(2 + x - x * x - y * y, abs=3e-3), name


@pytest.mark.parametrize("place", [0.5, 0.513, 0.537])
@pytest.mark.parametrize("slow", ["a", "b"])
def test_a_permeable_membrane_between_very_different_layers_is_exact(tmp_path, place, slow):
    diffusions = {"a": 1, "b": 1} | {slow: 0.02}
    config = {
        "species": {
            "a": {"diffusion": diffusions["a"], "domain": f"x < {place}", "boundary": {"x_low": {"value": 1}}},
            "b": {"diffusion": diffusions["b"], "domain": f"x > {place}", "boundary": {"x_high": {"value": 0}}},
        },
        "membranes": [{"from": "a", "to": "b", "flux": "1e6*(a - b)"}],
        "lattice": {"shape": [10], "size": [1]},
        "time": {"end": 40},
        "series": {"values": {"across": "inflow(b, a)"}, "probes": {"on": [place]}},
    }
    series, flux = (
        series_of(run_here(config, tmp_path)),
        1 / (place / diffusions["a"] + 1e-6 + (1 - place) / diffusions["b"]),
    )
    assert series["across"][-1] == pytest.approx(flux, rel=1e-4)
    assert series["b@on"][-1] == pytest.approx(flux * (1 - place) / diffusions["b"], rel=1e-4)


@pytest.mark.parametrize("shape", [[20], [20, 6]], ids=str)
def test_a_membrane_on_a_periodic_seam_carries_what_any_other_does(tmp_path, shape):
    def total(first):
        species = {
            "a": {"diffusion": 1, "initial": 1, "domain": first},
            "b": {"diffusion": 1, "domain": f"not ({first})"},
        }
        config = {"species": species, "membranes": [{"from": "a", "to": "b", "flux": "0.5*(a - b)"}], "series": {}}
        config |= {"lattice": {"shape": shape, "spacing": 0.05, "boundary": "periodic"}, "time": {"end": 0.2}}
        return series_of(run_here(config, tmp_path, overwrite=True))["b.total"][-1]

    assert total("x < 0.5") == pytest.approx(total("0.25 < x < 0.75"), rel=1e-6)


@pytest.mark.parametrize("diffusion", ["H > 1", "(1 + tanh(300*(H - 1)))/2"])
@pytest.mark.parametrize("scheme", SCHEMES[::2], ids=str)
def test_a_melting_front_has_neumanns_speed(diffusion, scheme):
    root = optimize.brentq(lambda own: own * np.exp(own**2) * special.erf(own) - np.pi**-0.5, 0.1, 2)
    config = {"species": {"H": {"diffusion": diffusion, "boundary": {"x_low": {"value": 2}}}}, "scheme": scheme}
    run = simulate(config | {"lattice": {"shape": [40], "size": [1]}, "time": {"end": 0.1}})
    assert run["H"].mean() == pytest.approx(2 * (0.1 / np.pi) ** 0.5 / special.erf(root), rel=2e-3)


@pytest.mark.parametrize("changing", ["", "*(1 + 0*t)"])
def test_layers_of_a_tensor_conduct_exactly_and_one_of_zero_blocks(changing):
    """Along the layers the slope is 1, so across them it is (1 − D_xy)/D_xx in each."""
    layer = "(abs(x - 0.5) < 0.2)"
    tensor = {"xx": f"where({layer}, 0.1, 1){changing}", "xy": f"where({layer}, -0.15, 0.5)", "yy": 1}
    exact = "y + 0.5*x + 11*min(max(x - 0.3, 0), 0.4)"
    run = simulate(one_species([10, 10], 1, 0.05, diffusion=tensor, initial=exact, boundary={"value": exact}))
    x, y = mesh(run)
    np.testing.assert_allclose(run["u"], y + 0.5 * x + 11 * np.clip(x - 0.3, 0, 0.4), atol=1e-9)
    open_ = f"(abs(x - 0.55) > 0.01){changing}"
    scar = {"along": open_, "across": f"0.2*{open_}", "direction": [1, 1]}
    run = simulate(one_species([10, 10], 1, 0.3, diffusion=scar, initial="(x < 0.3)*(1 + y)"))
    assert not run["u"][:, 5:].any() and run["u"][:, 4].min() > 0.1


@pytest.mark.parametrize("cells", [40, 80])
def test_a_pictures_pore_of_one_pixel_conducts_and_keeps_its_area(tmp_path, cells):
    picture = np.zeros((40, 40), "u1")
    picture[:, :6] = picture[:, -6:] = 255
    for column in range(40):
        picture[5 + column // 2, column : column + 2] = 255
    tifffile.imwrite(tmp_path / "pore.tif", picture)
    config = one_species([cells] * 2, 40, 300, initial="x < 20", lattice={"domain": {"file": tmp_path / "pore.tif"}})
    run = run_here(config | {"series": {"values": {"area": "total(1)"}}}, tmp_path / "run")
    assert series_of(run)["area"][0] == pytest.approx(np.count_nonzero(picture), abs=1)
    assert run["u"][-1][:, -1].min() > 1e-3 and not told(run)


def advised_spacing(warning):
    return float(warning.split("Use a spacing of ")[1].split()[0])


def test_a_layer_that_the_cells_lose_is_named_with_a_spacing_that_keeps_it(tmp_path):
    config = merged(in_disc(0, initial=1), species={"u": {"domain": "0.5 < hypot(x, y) < 0.52"}}, series={})
    (warning,) = warnings_of(config, tmp_path)
    assert warning.startswith("species.u.domain has a layer or a pore about 0.02")
    cells = int(np.ceil(2.4 / advised_spacing(warning)))
    run = run_here(merged(config, lattice={"shape": [cells] * 2}), tmp_path, overwrite=True)
    assert not told(run) and series_of(run)["u.total"][0] == pytest.approx(np.pi * 0.0204, rel=0.01)


def test_a_small_face_is_named_with_a_spacing_that_gets_its_flux_right(tmp_path):
    lattice = {"domain": "not (x < 0.1 and y > 0.1 and y < 0.2)"}
    config = one_species([10, 10], 0.4, 1e-3, lattice=lattice, boundary={"wall": {"flux": "20*(x > 0.0999)"}})
    (warning,) = warnings_of(config, tmp_path)
    cells = int(np.ceil(0.4 / advised_spacing(warning)))
    run = run_here(merged(config, lattice={"shape": [cells] * 2}, series={}), tmp_path, overwrite=True)
    assert not told(run) and series_of(run)["u.total"][-1] == pytest.approx(2e-3, rel=0.03)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    "domain", ["r < 1", "r > 0.3", "max(abs(x + 0.4*y), abs(y - 0.4*x)) < 0.8", "hypot(x, y) < 0.71"]
)
def test_shapes_that_are_resolved_draw_no_warning(tmp_path, domain, dimension):
    lattice = {"shape": [40] * dimension, "size": [2.4] * dimension, "origin": [-1.187] * dimension, "domain": domain}
    config = merged(in_disc(0, boundary={"wall": {"flux": "1 - u"}}), lattice=lattice)
    config["parameters"] = {"r": "hypot(hypot(x, y), z)" if dimension == 3 else "hypot(x, y)"} if "r " in domain else {}
    assert not warnings_of(config, tmp_path)


def test_a_flow_from_a_coarse_file_that_piles_matter_up_is_named(tmp_path):
    x = (np.arange(12) + 0.5) / 4 - 1.5
    x, y = np.meshgrid(x, x)
    is_fluid = x * x + y * y > 0.25
    np.save(tmp_path / "x.npy", is_fluid * (1 - 0.25 * (x * x - y * y) / (x * x + y * y) ** 2))
    np.save(tmp_path / "y.npy", is_fluid * -0.5 * x * y / (x * x + y * y) ** 2)
    velocity = [{"file": tmp_path / f"{axis}.npy"} for axis in "xy"]
    config = merged(CYLINDER, species={"u": {"velocity": velocity}}, time={"end": 0}, parameters={"g": None})
    assert any("does not run along the domain's wall" in text for text in warnings_of(config, tmp_path / "run"))


def test_verify_counts_the_cells_beside_a_wall():
    config = merged(in_disc(0.03, reaction="-400*u", boundary={"wall": {"value": 1}}), lattice={"shape": [32, 32]})
    config["species"]["u"]["initial"] = "exp(20*(hypot(x, y) - 1))"
    run = simulate(config)
    error = np.nanmax(np.abs(run["u"] - special.i0(20 * np.hypot(*mesh(run))) / special.i0(20)))
    assert verify(make_plan(mpird.load(config)), Alone(), 1, id).species["u"].error == pytest.approx(error, rel=0.3)


def test_verify_judges_a_species_that_lives_almost_wholly_beside_a_membrane():
    species = {"a": {"diffusion": 1, "initial": 1, "domain": "x < 0.5"}, "b": {"diffusion": 0.01, "domain": "x > 0.5"}}
    config = {"species": species, "membranes": [{"from": "a", "to": "b", "flux": "5*(a - b)"}], "time": {"end": 0.05}}
    coarse, fine = (config | {"lattice": {"shape": [cells], "size": [1]}} for cells in (20, 180))
    error = np.nanmax(np.abs(simulate(coarse)["b"] - simulate(fine)["b"][4::9]))
    assert error / 3 < verify(make_plan(mpird.load(coarse)), Alone(), 1, id).species["b"].error < 3 * error


@pytest.mark.slow
def test_verify_does_not_mind_a_pole_within_an_obstacle():
    species = {"diffusion": 0.1, "initial": "exp(-4*((x + 1)^2 + y^2))", "boundary": {"value": None}}
    config = merged(
        merged(CYLINDER, **FLOWS["slip"]), species={"u": species}, lattice={"shape": [24, 24]}, time={"end": 0.2}
    )
    result = verify(make_plan(mpird.load(config)), Alone(), 1, id)
    assert result.obstacle is None and result.species["u"].error < 0.1


@pytest.mark.parametrize(
    ("entry", "is_noted"),
    [
        (Entry("flow", "membrane", "periodic"), True),
        (Entry("varying", "value", "ball"), True),
        (Entry("nonlinear", "membrane", "ball"), True),
        (Entry("scalar", "membrane", "ball"), False),
    ],
    ids=str,
)
def test_an_order_that_settles_slowly_is_noted(entry, is_noted):
    system = make_plan(mpird.load(Problem(entry).config(8))).system
    assert any("about 1.6" in note for note in order_notes(system)) == is_noted
