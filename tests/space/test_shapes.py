"""Curved walls, against the modes of a disc and a ball, and on random shapes."""

import functools

import numpy as np
import pytest
import tifffile
from scipy import optimize, special

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.totals import amount
from tests.support import command, merged, mesh, orders, random_shape, run_here, simulate, write_config

CENTRE = (0.0313, -0.0171, 0.0227)


def radius(dimension):
    return "sqrt(" + " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz"[:dimension], CENTRE, strict=False)) + ")"


def box(cells, dimension, **more):
    lattice = {"shape": [cells] * dimension, "size": [2.4] * dimension, "origin": [-1.2] * dimension}
    return lattice | {"domain": f"{radius(dimension)} < 1"} | more


def solved(config, exact, only=None):
    """The largest error of any species, started from `exact(name, t, x, y, z)`, about the shape's centre."""
    with make_solver(make_plan(mpird.load(config)), Alone()) as solver:
        lattice = solver.plan.lattice
        places = np.meshgrid(*map(lattice.centres, range(lattice.dimension)), indexing="ij")[::-1]
        places = [place - at * (not lattice.symmetry) for place, at in zip(places, CENTRE, strict=False)]
        solver.initialise()
        for name, field in solver.state.items():
            live = solver.domains.live(name)
            field[...] = np.where(True if live is None else live, exact(name, 0, *places), 0)
        solver.resume()
        errors = []
        for name, field in solver.solve(solver.plan.end).items():
            shown = only(*places) if only else solver.domains.shown(name)
            errors.append(
                np.abs(field - exact(name, solver.plan.end, *places))[... if shown is None else shown != 0].max()
            )
        return max(errors)


@functools.cache
def mode(dimension, rate):
    """The slowest with one nodal diameter, for a wall with u_r = −rate·u."""
    bessel = functools.partial(special.jv, 1) if dimension == 2 else functools.partial(special.spherical_jn, 1)

    def mismatch(k):
        return (bessel(k * (1 + 1e-6)) - bessel(k * (1 - 1e-6))) / 2e-6 / (1 + rate) + rate / (1 + rate) * bessel(k)

    k = optimize.brentq(mismatch, 1, 4.6 if dimension == 3 else 4)

    def exact(_, t, x, *others):
        r = np.sqrt(x * x + sum(other * other for other in others))
        return bessel(k * r) * x / r * np.exp(-k * k * t)

    return k * k, exact


WALLS = {"zero flux": (0, "zero-flux"), "Robin": (2, {"flux": "-2*u"}), "fixed": (1e15, {"value": 0})}
WALLS |= {"steep Robin": (300, {"flux": "-300*u"})}


def wall_errors(dimension, wall, counts, **more):
    rate, condition = WALLS[wall]
    config = {"species": {"u": {"diffusion": 1}}, "time": {"end": 0.1}}
    lattices = (box(cells, dimension, boundary={"wall": condition}) for cells in counts)
    return [solved(merged(config | {"lattice": lattice}, **more), mode(dimension, rate)[1]) for lattice in lattices]


def test_the_modes_have_their_published_eigenvalues():
    found = [mode(dimension, rate)[0] for dimension in (2, 3) for rate in (1e15, 0)]
    assert found == pytest.approx([14.68197064, 3.38995772, 20.19072856, 4.33295855], rel=1e-7)


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("scheme", [{}, {"method": "strang"}, {"method": "adaptive", "tolerance": 1e-7}], ids=str)
@pytest.mark.slow
def test_a_disc_is_second_order(wall, scheme):
    errors = wall_errors(2, wall, (24, 48, 96), scheme=scheme)
    assert orders(errors).mean() > 1.7, errors


def test_a_closed_disc_errs_little_in_the_cells_whose_centres_are_inside():
    config = {"species": {"u": {"diffusion": 1}}, "time": {"end": 0.1}, "lattice": box(96, 2)}
    assert solved(config, mode(2, 0)[1], lambda x, y: np.hypot(x, y) < 1) < 4e-5


@pytest.mark.slow
@pytest.mark.parametrize("wall", ["zero flux", "Robin", "fixed"])
def test_a_ball_is_second_order(wall):
    errors = wall_errors(3, wall, (16, 32, 64))
    assert orders(errors).mean() > 1.7, errors


@pytest.mark.parametrize("wall", ["zero flux", "Robin", "fixed"])
def test_unequal_spacings(wall):
    errors = [wall_errors(2, wall, [n], lattice={"shape": [n, n // 2]})[0] for n in (48, 192)]
    assert orders(errors)[0] / 2 > 1.7, errors


@pytest.mark.parametrize("method", ["euler", "adaptive"])
def test_a_curved_membrane_is_second_order(method):
    """A nucleus of radius 0.5 with D = 0.4, in a closed cell with D = 1."""
    inner, leak = 0.4**-0.5, 3.0

    def outer(k, r, order=0):
        return (
            special.jvp(1, k * r, order) * special.yvp(1, k) - special.yvp(1, k * r, order) * special.jvp(1, k)
        ) * k**order

    def size(k):
        return outer(k, 0.5, 1) / (0.4 * k * inner * special.jvp(1, k * inner * 0.5))

    k = optimize.brentq(
        lambda k: outer(k, 0.5, 1) + leak * (size(k) * special.jv(1, k * inner * 0.5) - outer(k, 0.5)), 1, 2
    )

    def exact(name, t, x, y):
        r = np.hypot(x, y)
        return (size(k) * special.jv(1, k * inner * r) if name == "a" else outer(k, r)) * x / r * np.exp(-k * k * t)

    config = {
        "species": {
            "a": {"diffusion": 0.4, "domain": f"{radius(2)} < 0.5"},
            "b": {"diffusion": 1, "domain": f"{radius(2)} > 0.5"},
        },
        "membranes": [{"from": "a", "to": "b", "flux": f"{leak}*(a - b)"}],
        "time": {"end": 0.1},
        "scheme": {"method": method, "tolerance": 1e-7},
    }
    errors = [solved(config | {"lattice": box(cells, 2)}, exact) for cells in (24, 48, 96)]
    assert orders(errors).mean() > 1.7, errors


@pytest.mark.parametrize("place", [1.0, 1.013])
def test_two_slabs_decay_at_their_exact_rate(place):
    k = optimize.brentq(lambda k: k * np.tan(k) - 2 * 1.5, 0.1, 1.5)
    species = {
        "a": {"diffusion": 1, "domain": f"{place - 1} < x < {place}", "initial": f"cos({k}*(x - {place - 1}))"},
        "b": {"diffusion": 1, "domain": f"{place} < x < {place + 1}", "initial": f"-cos({k}*({place + 1} - x))"},
    }
    config = {"species": species, "membranes": [{"from": "a", "to": "b", "flux": "1.5*(a - b)"}], "time": {"end": 0.5}}
    run = simulate(config | {"lattice": {"shape": [100], "size": [2.5]}})
    x = run.coordinates["x"]
    assert np.isnan(run["a"][x > place + 0.0125]).all() and np.isnan(run["b"][x < place - 0.0125]).all()
    assert np.nanmax(np.abs(run["a"] - np.cos(k * (x - place + 1)) * np.exp(-k * k * 0.5))) < 1e-4


@pytest.mark.parametrize("method", ["euler", "strang", "adaptive"])
@pytest.mark.parametrize(
    ("symmetry", "shape", "wall", "square", "profile"),
    [
        ("spherical", [1], {"value": 0}, np.pi**2, lambda kr: np.sinc(kr / np.pi)),
        ("spherical", [1], "zero-flux", 20.19072856, lambda kr: np.sinc(kr / np.pi)),
        ("cylindrical", [1], {"flux": "-u"}, 1.2557837118**2, special.j0),
        ("cylindrical", [1, 1], {"value": 0}, 5.78318596, special.j0),
    ],
)
@pytest.mark.slow
def test_spheres_and_cylinders_are_second_order(method, symmetry, shape, wall, square, profile):
    def exact(_, t, r, *y):
        return (
            profile(square**0.5 * r)
            * np.exp(-square * t)
            * (np.cos(np.pi * y[0]) * np.exp(-(np.pi**2) * t) if y else 1)
        )

    def error(cells):
        lattice = {"shape": [cells] * len(shape), "size": shape, "symmetry": symmetry, "boundary": {"x_high": wall}}
        scheme = {"method": method, "tolerance": 1e-8}
        return solved(
            {"species": {"u": {"diffusion": 1}}, "lattice": lattice, "time": {"end": 0.05}, "scheme": scheme}, exact
        )

    errors = [error(cells) for cells in (20, 40, 80)]
    assert orders(errors).mean() > 1.7, errors


@pytest.mark.parametrize("seed", range(18))
def test_random_shapes_conserve_and_make_no_new_extremes(seed):
    with make_solver(make_plan(mpird.load(random_shape(seed))), Alone()) as solver:
        solver.initialise()
        volumes, shown = solver.domains.volumes("u"), solver.domains.live("u") != 0
        first = amount(solver.state["u"], volumes, Alone())
        for steps in (1, 2, 60):
            values = solver.solve(steps * solver.plan.step)["u"]
            assert values[shown].min() >= -1e-15 and values.max() <= 1 + 1e-15
            assert amount(values, volumes, Alone()) == pytest.approx(first, rel=1e-13)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("thickness", [1e-5, 0.01, 0.06])
def test_nothing_leaks_through_a_thin_wall(dimension, thickness):
    side = " + ".join(["x - 0.52", "0.71*(y - 0.5)", "0.4*(z - 0.5)"][:dimension])
    lattice = {"shape": [14] * dimension, "size": [1] * dimension, "domain": f"abs({side}) > {thickness}"}
    run = simulate(
        {"species": {"u": {"diffusion": 1, "initial": f"{side} < -0.25"}}, "lattice": lattice, "time": {"end": 0.5}}
    )
    beyond = eval(side, dict(zip("xyz", mesh(run), strict=False)))
    assert np.nanmax(run["u"][beyond > 0.1]) == 0 and np.nanmin(run["u"][beyond < -0.1]) > 0.1


def totals(config, directory):
    run = run_here(config | {"series": {}}, directory, overwrite=True)
    table = np.genfromtxt(run.directory / "series.csv", delimiter=",", names=True, deletechars="")
    return run, {name: table[f"{name}.total"] for name in run.species}


@pytest.mark.parametrize(
    ("lattice", "volume", "error"),
    [
        (box(48, 2), np.pi, 1e-3),
        (box(48, 2, boundary={"value": 1}), np.pi, 1e-3),
        (box(32, 3), 4 / 3 * np.pi, 5e-3),
        (box(24, 3, domain="max(abs(x), abs(y), abs(z)) < 0.5 and not (x > 0 and y > 0)"), 0.75, 1e-12),
        ({"shape": [9], "size": [1], "symmetry": "spherical"}, 4 / 3 * np.pi, 1e-12),
        (
            {
                "shape": [30, 50],
                "size": [1.2, 2.4],
                "origin": [0, -1.2],
                "symmetry": "cylindrical",
                "domain": "hypot(x, y) < 1",
            },
            4 / 3 * np.pi,
            2e-3,
        ),
    ],
)
def test_a_total_weighs_cells_by_their_volume(tmp_path, lattice, volume, error):
    config = {"species": {"u": {"diffusion": 1, "initial": 1}}, "lattice": lattice, "time": {"steps": 3}}
    assert totals(config, tmp_path)[1]["u"] == pytest.approx(volume, rel=error)


@pytest.mark.parametrize("rate", [1, 1e3, 1e12])
@pytest.mark.parametrize("lattice", [box(24, 2), {"shape": [12, 9], "size": [1, 1]}], ids=["curved", "flat"])
@pytest.mark.parametrize("law", ["u", "u/(0.001 + u)", "u^2"])
@pytest.mark.slow
def test_a_surface_reaction_conserves_and_stays_positive_at_any_rate(tmp_path, rate, lattice, law):
    species = {
        "u": {"diffusion": 1, "initial": 1, "boundary": {"flux": f"-k*{law}"}},
        "v": {"diffusion": 0.5, "boundary": {"flux": f"k*{law}"}},
    }
    config = {"parameters": {"k": rate}, "species": species, "lattice": lattice, "time": {"end": 0.5}}
    run, amounts = totals(config | {"output": {"every": 0.01}}, tmp_path)
    assert amounts["u"] + amounts["v"] == pytest.approx(amounts["u"][0], rel=1e-12)
    assert (
        not run.summary["negative"] and np.all(np.diff(amounts["u"]) <= 0) and amounts["u"][-1] < 0.8 * amounts["u"][0]
    )


def test_a_flat_robin_wall_is_second_order_with_a_wide_stencil_too():
    k = optimize.brentq(lambda k: k * np.tan(k) - 3, 0.1, 1.5)
    for scheme in ({}, {"N": 3, "method": "strang"}):
        config = {
            "species": {"u": {"diffusion": 1, "initial": f"cos({k}*x)", "boundary": {"x_high": {"flux": "-3*u"}}}},
            "scheme": scheme,
        }
        runs = [simulate(config | {"lattice": {"shape": [n], "size": [1]}, "time": {"end": 0.2}}) for n in (20, 80)]
        errors = [np.abs(run["u"] - np.cos(k * run.coordinates["x"]) * np.exp(-k * k * 0.2)).max() for run in runs]
        assert orders(errors)[0] / 2 > 1.8, errors


@pytest.mark.parametrize("scheme", [{}, {"method": "strang", "kinetics": "implicit"}, {"method": "adaptive"}], ids=str)
@pytest.mark.parametrize("leak", [1, 1e9])
def test_compartments_conserve_through_membranes_reactions_and_sources(tmp_path, scheme, leak):
    nucleus = f"{radius(2)} < 0.45"
    config = {
        "species": {
            "inner": {"diffusion": 0.3, "domain": nucleus},
            "outer": {"diffusion": 1, "domain": f"not {nucleus}", "initial": "1 + x"},
            "free": {"diffusion": 0.5},
            "bound": {"domain": nucleus},
        },
        "membranes": [{"from": "outer", "to": "inner", "flux": f"{leak}*(2*outer - inner)"}],
        "reactions": [
            {"equation": f"{a} <-> {b}", "rate": 3, "reverse_rate": 1}
            for a, b in (("outer", "free"), ("free", "bound"))
        ],
        "sources": [{"species": "outer", "at": [0.99, 0], "rate": 2}],
        "lattice": box(30, 2),
        "time": {"end": 0.3},
        "scheme": scheme,
    }
    run, amounts = totals(config, tmp_path)
    assert np.diff(sum(amounts.values())) == pytest.approx(0.6, rel=1e-9)
    assert min(own[-1] for own in amounts.values()) > 0.01 and np.isnan(run["inner"][-1][15, 3])


def test_a_fixed_wall_beside_a_membrane_reaches_the_steady_state():
    nucleus = f"{radius(2)} < 0.5"
    species = {
        "a": {"diffusion": 1, "domain": nucleus, "reaction": -4},
        "b": {"diffusion": 1, "domain": f"not {nucleus}", "boundary": {"value": 3}},
    }
    config = {"species": species, "membranes": [{"from": "a", "to": "b", "flux": "2*(a - b)"}], "time": {"end": 8}}

    def exact(name, _, x, y):
        r = np.hypot(x, y)
        return 3 + 0.5 * np.log(r) if name == "b" else 3 + 0.5 * np.log(0.5) - 0.5 + r * r - 0.25

    errors = [solved(config | {"lattice": box(cells, 2)}, exact) for cells in (24, 72)]
    assert errors[1] < min(errors[0] / 6, 2e-3), errors


def test_noise_has_the_variance_of_a_cells_volume():
    lattice = {"shape": [3, 20_000], "spacing": [1, 2], "symmetry": "cylindrical"}
    values = simulate({"species": {"u": {"noise": 1}}, "lattice": lattice, "time": {"step": 1, "end": 1}})["u"]
    assert values.var(axis=0) == pytest.approx(1 / (2 * np.pi * np.array([1, 3, 5])), rel=0.05)


def test_shapes_from_pictures_arrays_and_surfaces_match_their_condition(tmp_path):
    import trimesh

    x = (np.arange(200) + 0.5) * 0.012 - 1.2
    r = np.hypot(x - CENTRE[0], x[:, None] - CENTRE[1])
    tifffile.imwrite(tmp_path / "labels.tif", ((r < 1) * 7 + (r > 1.1) * 3).astype("u1")[::-1])
    np.save(tmp_path / "level.npy", 1.5 - r)
    trimesh.creation.icosphere(5).apply_translation(CENTRE).export(tmp_path / "ball.stl")
    for dimension, domain in (
        (2, {"file": "labels.tif", "label": 7}),
        (2, {"file": "level.npy"}),
        (3, {"file": "ball.stl"}),
    ):
        lattice = {"domain": domain | {"file": tmp_path / domain["file"]}}
        assert wall_errors(dimension, "Robin", [32], lattice=lattice)[0] < 2e-3


def test_a_diagonal_wall_of_single_pixels_is_tight(tmp_path):
    tifffile.imwrite(tmp_path / "wall.tif", 255 * (1 - np.eye(90, dtype="u1")))
    for cells in (20, 90, 130):
        lattice = {"shape": [cells] * 2, "size": [1, 1], "domain": {"file": tmp_path / "wall.tif"}}
        run = simulate(
            {"species": {"u": {"diffusion": 1, "initial": "x + y < 0.8"}}, "lattice": lattice, "time": {"end": 0.1}}
        )
        assert np.nanmax(run["u"][sum(mesh(run)) > 1.1]) == 0


def test_an_expression_need_not_be_defined_outside():
    species = {
        "diffusion": f"sqrt(1 - {radius(2)})",
        "initial": f"sqrt(1 - {radius(2)})",
        "reaction": f"-u*sqrt(1 - {radius(2)})",
    }
    run = simulate({"species": {"u": species}, "lattice": box(24, 2), "time": {"end": 0.1}})
    assert 0 < np.nanmin(run["u"]) < np.nanmax(run["u"]) < 1


def test_verify_and_fit_work_in_a_domain(tmp_path):
    from mpird.studies.verifying.verification import verify

    config = {"parameters": {"k": 1.0}, "species": {"u": {"diffusion": 1, "initial": 1}}, "time": {"end": 0.3}}
    config["lattice"] = box(24, 2, boundary={"wall": {"flux": "-k*u"}})
    verdict = verify(
        make_plan(mpird.load(merged(config, species={"u": {"initial": f"2 - {radius(2)}^2*2/3"}}))), Alone(), 1, print
    )
    assert verdict.species["u"].order > 1.5 and verdict.species["u"].error < 2e-3
    # The mean over a disc with u_r = −u, once only the slowest mode is left.
    k, times = 1.2557837118, np.linspace(0.5, 1.5, 6)
    means = 4 / (k * k * (k * k + 1)) * np.exp(-k * k * times)
    np.savetxt(tmp_path / "mean.csv", np.column_stack([times, means]), delimiter=",", header="t,u", comments="")
    fit = {"parameters": {"k": [0.1, 10]}, "data": [{"file": tmp_path / "mean.csv", "region": "x < 9"}]}
    config = merged(config, parameters={"k": 3}, fit=fit, output={"directory": tmp_path / "fit"})
    assert mpird.fit(config, Alone(), quiet=True)["parameters"]["k"]["value"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lattice": {"domain": "x > 9"}}, "lattice.domain: is false in every cell"),
        ({"lattice": {"domain": "random() < 0.5"}}, "lattice.domain: is a smooth shape"),
        (
            {"lattice": {"domain": None, "boundary": {"wall": {"value": 1}}}},
            "boundary.wall: there is no lattice.domain",
        ),
        ({"scheme": {"N": 3}}, "lattice.domain: needs scheme.N = 1"),
        ({"scheme": {"method": "lawson"}}, "lattice.domain: cannot be combined with lawson"),
        ({"scheme": {"gamma": 0.2}}, "in a domain is γ"),
        ({"lattice": {"symmetry": "spherical"}}, "lattice.symmetry: a spherical lattice has at most 1"),
        ({"membranes": [{"from": "u", "to": "v", "flux": 1}]}, "live in the same place"),
        (
            {
                "membranes": [{"from": "u", "to": "v", "flux": 1}],
                "species": {"u": {"domain": "x < -0.3"}, "v": {"domain": "x > 0.3"}},
            },
            "do not meet",
        ),
    ],
)
def test_refusals(changes, words):
    config = {"species": {"u": {"diffusion": 1}, "v": {"diffusion": 1}}, "lattice": box(16, 2), "time": {"end": 0.01}}
    with pytest.raises(mpird.InputError, match=words):
        simulate(merged(config, **changes))


@pytest.mark.slow
@pytest.mark.launches
def test_empty_space_takes_no_memory(tmp_path):
    program = (
        "import sys, psutil, mpird; from mpi4py import MPI; held = psutil.Process().memory_info;"
        "mpird.Simulation(mpird.load(sys.argv[1], {'lattice.shape': [64, 64]})).advance().close(); before = held().rss;"
        "run = mpird.Simulation(sys.argv[1]).advance(); MPI.COMM_WORLD.rank == 1 and print(held().rss - before)"
    )
    lattice = {"shape": [4096] * 2, "size": [1, 1], "domain": "hypot(x, y) < 1e-1", "process_grid": [1, 2]}
    config = {"species": {"u": {"diffusion": 1, "initial": 1}}, "lattice": lattice, "time": {"steps": 3}}
    result = command(write_config(tmp_path, config), ranks=2, program=program)
    # A rank's share of the lattice, in its two buffers and four static fields, would be 400 MB.
    assert int(result.stdout) < 120e6, result
