"""`ecg` under `series.values`, against closed forms and Gauss quadrature."""

import math

import numpy as np
import pytest

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from mpird.stepping.values import Values
from mpird.stepping.weighted_sums import WeightedSums
from tests.support import merged, one_species, run_here, series_of

POINT = (1.7, 0.4, 0.9)
FIELD = "sin(1.3*x + 0.7*y + 0.2) + x*y"
FIBRE = {"along": 1, "across": 0.3, "direction": ["cos(0.5 + x)", "sin(0.5 + x)"]}
DISC = {"size": [2.4, 2.4], "origin": [-1.187, -1.174], "domain": "hypot(x, y) < 1"}


def lead(config, point=POINT, communicator=None):
    """At the end, without the cost of a run's audit and files."""
    config = merged(config, series={"values": {"lead": f"ecg(u, {', '.join(map(str, point))})"}})
    communicator = communicator or Alone()
    with make_solver(make_plan(mpird.load(config), communicator), communicator) as solver:
        solver.initialise()
        return Values(solver)(solver.solve(solver.plan.end), solver.plan.end)["lead"]


def gauss(*ranges):
    """Points along each axis, and their weights."""
    ticks, weights = np.polynomial.legendre.leggauss(40)
    points = np.meshgrid(*(low + (high - low) * (ticks + 1) / 2 for low, high in ranges))
    return points, np.prod(np.meshgrid(*((high - low) / 2 * weights for low, high in ranges)), axis=0)


def integral(currents, places, weights, point=POINT):
    offsets = [own - place for own, place in zip(point, [*places, 0, 0], strict=False)]
    along = sum(current * offset for current, offset in zip(currents, offsets, strict=False))
    return -np.sum(weights * along / sum(offset**2 for offset in offsets) ** 1.5)


def slopes(x, y):
    wave = np.cos(1.3 * x + 0.7 * y + 0.2)
    return np.array([1.3 * wave + y, 0.7 * wave + x])


def along_fibres(x, y):
    fibre = np.array([np.cos(0.5 + x), np.sin(0.5 + x)])
    return 0.3 * slopes(x, y) + 0.7 * fibre * (fibre * slopes(x, y)).sum(axis=0)


def growth(x, y):
    return 1 + (np.sin(1.3 * x + 0.7 * y + 0.2) + x * y) ** 2


MEDIA = {
    "scalar": (0.7, lambda x, y: 0.7 * slopes(x, y)),
    "varying": ("2 + x", lambda x, y: (2 + x) * slopes(x, y)),
    "diagonal": ({"xx": 1, "yy": 0.2}, lambda x, y: slopes(x, y) * np.array([1, 0.2])[:, None, None]),
    "strands": ({"xx": "2 + t", "yy": 0}, lambda x, y: slopes(x, y) * np.array([2, 0])[:, None, None]),
    "fibres": (FIBRE, along_fibres),
    "nonlinear": ("(2 + x)*(1 + u^2)", lambda x, y: (2 + x) * growth(x, y) * slopes(x, y)),
    "nonlinear fibres": (
        FIBRE | {"along": "1 + u^2", "across": "0.3*(1 + u^2)"},
        lambda x, y: growth(x, y) * along_fibres(x, y),
    ),
}


def assert_second_order(values, exact, finest):
    """For two lattices, of which one is four times finer. In a shape, the error's constant varies with the cut."""
    coarse, fine = np.abs(np.array(values) / exact - 1)
    assert fine < finest and coarse / fine > 4**1.75, (coarse, fine)


@pytest.mark.parametrize("medium", MEDIA)
def test_a_box_with_unequal_spacings(medium):
    diffusion, currents = MEDIA[medium]
    places, weights = gauss((0, 1), (0, 1.5))
    config = one_species([1, 1], 1, 0, diffusion=diffusion, initial=FIELD)
    values = [lead(config | {"lattice": {"shape": [n, n], "size": [1, 1.5]}}) for n in (12, 48)]
    assert_second_order(values, integral(currents(*places), places, weights), 1e-3)


@pytest.mark.parametrize(
    ("medium", "wall"),
    [("fibres", "zero-flux"), ("fibres", {"value": FIELD}), ("nonlinear fibres", {"value": FIELD})],
    ids=["closed", "fixed", "nonlinear"],
)
def test_a_disc(medium, wall):
    diffusion, currents = MEDIA[medium]
    (radii, angles), weights = gauss((0, 1), (0, 2 * np.pi))
    places = radii * np.cos(angles), radii * np.sin(angles)
    config = one_species([1, 1], 1, 0, diffusion=diffusion, initial=FIELD, boundary={"wall": wall})
    values = [lead(config | {"lattice": DISC | {"shape": [n, n]}}) for n in (16, 64)]
    assert_second_order(values, integral(currents(*places), places, weights * radii), 5e-4)


def test_a_ball_with_a_uniform_current_is_a_dipole():
    tensor = {"along": 1, "across": 0.25, "direction": [1, 1, 1]}
    current, point = 0.25 * np.array([1, 2, -1]) + 0.75 * 2 / 3, np.array(POINT)
    ball = {"size": [2.4] * 3, "origin": [-1.187, -1.174, -1.21], "domain": "x^2 + y^2 + z^2 < 1"}
    config = one_species([1] * 3, 1, 0, diffusion=tensor, initial="x + 2*y - z")
    values = [lead(config | {"lattice": ball | {"shape": [n] * 3}}) for n in (6, 24)]
    assert_second_order(values, -4 / 3 * np.pi * current @ point / np.linalg.norm(point) ** 3, 4e-3)


def test_a_plane_front_gives_its_solid_angle():
    """A square of side 1 at a distance d fills 4 asin(1/(1 + 4 d²))."""
    config = one_species([24] * 3, 1, 0, diffusion=0.3, initial="where(x < 0.5, 20, -80)")
    assert lead(config, (1.5, 0.5, 0.5)) == pytest.approx(0.3 * 100 * 4 * np.arcsin(1 / 5), rel=2e-3)


@pytest.mark.parametrize("diffusion", [1, "1 + t"])
def test_a_thin_front_two_cells_below_the_point(diffusion):
    (x, _), weights = gauss((0.3, 0.7), (0, 1))
    # Over a sheet, the integral across the front has a closed form.
    x, weights, squares = x[0], weights.sum(axis=0), (0.6 - x[0]) ** 2 + 0.05**2
    exact = np.sum(weights * 20 / np.cosh(20 * x - 10) ** 2 * (0.6 - x) / squares / np.sqrt(squares + 0.25))
    config = one_species([40, 40], 1, 0, diffusion=diffusion, initial="-tanh(20*x - 10)")
    assert lead(config, (0.6, 0.5, 0.05)) == pytest.approx(exact, rel=6e-3)


@pytest.mark.parametrize("diffusion", ["where(x < 0.5, 1, 0.1)", "where(x < 0.5, 1, 0.1)*(1 + t)"])
def test_layers_carry_one_current(diffusion):
    config = one_species([40], 1, 0, diffusion=diffusion, initial="where(x < 0.5, x, 10*x - 4.5)")
    ends = [np.linalg.norm(np.subtract(POINT, (x, 0, 0))) for x in (0, 1)]
    assert lead(config) == pytest.approx(1 / ends[0] - 1 / ends[1], rel=1e-4)


@pytest.mark.parametrize(
    "changes",
    [{"diffusion": "x < 0.5"}, {"lattice": {"mask": "x < 0.5"}}, {"lattice": {"domain": "abs(x - 0.5) > 0.001"}}],
    ids=["scar", "mask", "slit"],
)
def test_no_current_crosses_a_barrier(changes):
    config = one_species([10, 10], 1, 0, initial="where(x < 0.5, 20, -80)", **changes)
    assert lead(config) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("diffusion", [1, "1 + t"])
def test_a_periodic_axis_counts_once(diffusion):
    (x,), weights = gauss((0, 1))
    config = {"diffusion": diffusion, "initial": "sin(2*pi*x + 1)", "lattice": {"boundary": "periodic"}}
    values = [lead(one_species([n], 1, 0, **config)) for n in (16, 64)]
    assert_second_order(values, integral([2 * np.pi * np.cos(2 * np.pi * x + 1)], [x], weights), 3e-3)


def decaying(diffusion, time):
    """The lead for sin(πx) between walls at 0."""
    (x,), weights = gauss((0, 1))
    return diffusion * np.exp(-diffusion * np.pi**2 * time) * integral([np.pi * np.cos(np.pi * x)], [x], weights)


@pytest.mark.parametrize("scheme", [{"method": "lawson"}, {"precision": "single"}], ids=str)
def test_a_run_between_closed_walls(scheme):
    (x,), weights = gauss((0, 1))
    values = [lead(one_species([n], 1, 0.05, scheme, initial="cos(pi*x)")) for n in (8, 32)]
    exact = np.exp(-0.05 * np.pi**2) * integral([-np.pi * np.sin(np.pi * x)], [x], weights)
    assert_second_order(values, exact, 5e-3)


@pytest.mark.parametrize("method", ["euler", "strang", "adaptive"])
def test_a_run_between_fixed_walls(method):
    config = {"initial": "sin(pi*x)", "boundary": {"value": 0}, "scheme": {"method": method}}
    values = [lead(one_species([n], 1, 0.05, **config)) for n in (8, 32)]
    assert_second_order(values, decaying(1, 0.05), 5e-3)


def test_a_run_in_a_disc_with_a_fixed_wall():
    """The steady state of a source of 4 is 1 − r²."""
    (radii, angles), weights = gauss((0, 1), (0, 2 * np.pi))
    places = np.array([radii * np.cos(angles), radii * np.sin(angles)])
    config = one_species([1, 1], 1, 0.2, initial="1 - x^2 - y^2", reaction=4, boundary={"wall": {"value": 0}})
    values = [lead(config | {"lattice": DISC | {"shape": [n, n]}}) for n in (16, 64)]
    assert_second_order(values, integral(-2 * places, places, weights * radii), 5e-3)


def test_a_run_behind_a_membrane():
    """u = x is steady in the disc, with this v around it."""
    outer = "1.5*x + 0.5*x/(x^2 + y^2)"
    sides = {axis: {"value": outer} for axis in "xy"}
    config = one_species([1, 1], 1, 0.2, initial="x", domain=DISC["domain"])
    config["species"]["v"] = {"diffusion": 1, "domain": "hypot(x, y) > 1", "initial": outer, "boundary": sides}
    config["membranes"] = [{"from": "u", "to": "v", "flux": "u - v"}]
    values = [lead(config | {"lattice": merged(DISC, shape=[n, n], domain=None)}) for n in (12, 48)]
    (radii, angles), weights = gauss((0, 1), (0, 2 * np.pi))
    assert_second_order(values, integral([1], [radii * np.cos(angles), radii * np.sin(angles)], weights * radii), 1e-4)


def test_a_run_between_an_inflow_and_an_outflow():
    """With this flow and source, u = (1 − cos(πx))/π² is steady."""
    (x,), weights = gauss((0, 1))
    config = {"initial": "(1 - cos(pi*x))/pi^2", "velocity": ["pi"], "reaction": "sin(pi*x) - cos(pi*x)"}
    config["boundary"] = {"x_low": {"flux": 0}, "x_high": "outflow"}
    values = [lead(one_species([n], 1, 0.05, **config)) for n in (12, 48)]
    assert_second_order(values, integral([np.sin(np.pi * x) / np.pi], [x], weights), 5e-3)


@pytest.mark.parametrize("diffusion", [FIBRE, "(2 + x)*(1 + u^2)"], ids=["fibres", "nonlinear"])
def test_no_bit_depends_on_the_cutouts(monkeypatch, diffusion):
    config = one_species([1, 1], 1, 0, diffusion=diffusion, initial=FIELD, boundary={"wall": {"value": 1}})
    config |= {"lattice": DISC | {"shape": [15, 15], "origin": [-0.9, -0.9], "boundary": {"x": "periodic"}}}
    whole = lead(config)
    monkeypatch.setattr("mpird.stepping.tissue._SIDES", {2: 8})
    assert lead(config) == whole


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_weighted_sums_do_not_depend_on_order(scale):
    weights, values = np.random.default_rng(1).uniform(0.99, 1, (2, 50_000))
    weights, values = np.array([weights, -weights, weights - 0.995]), scale * values
    found = WeightedSums(weights, Alone())(values)
    assert found == WeightedSums(weights[:, ::-1], Alone())(values[::-1])
    assert found == pytest.approx([math.fsum(own * values) for own in weights], rel=1e-12, abs=0)
    values[7] = np.nan
    assert np.isnan(WeightedSums(weights, Alone())(values)).all()


@pytest.mark.parametrize("section", ["parameters", "species"])
def test_ecg_is_still_a_free_name(tmp_path, section):
    config = one_species([8], 1, 0, initial="x") | {"series": {"values": {"a": "mean(ecg*ecg(u, 0, 0, 1))"}}}
    config = merged(config, **{section: {"ecg": 3 if section == "parameters" else {"initial": 3}}})
    assert series_of(run_here(config, tmp_path))["a"][0] == pytest.approx(3 * (1 - 0.5**0.5), rel=1e-2)


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        ("ecg(u, 0, 2)", {}, "takes a species and three coordinates"),
        ("ecg(u + 1, 0, 0, 2)", {}, "takes a species and three coordinates"),
        ("ecg(w, 0, 0, 2)", {}, "'w' is not a species"),
        ("ecg(u, x, 0, 2)", {}, "the x of ecg.. must be a constant"),
        ("ecg(u, 0, t, 2)", {}, "the y of ecg.. must be a constant"),
        ("ecg(u, 0, 0, inflow(u))", {}, "the z of ecg.. must be a constant"),
        ("ecg(u, 0, 0, 1/0)", {}, "comes to inf"),
        ("ecg(u, 0.375, 0, 0)", {}, "within one spacing"),
        ("ecg(u, 0.5, 0, 0.2)", {}, "within one spacing"),
        ("ecg(u, 0, 0, 2)", {"lattice": {"symmetry": "spherical"}}, "cannot be used with lattice.symmetry"),
        ("ecg(u, 0, 0, 2)", {"lattice": {"shape": [1], "boundary": {"value": 1}}}, "needs two cells"),
        ("ecg(w, 0, 0, 2)", {"species": {"w": {"initial": 1}}}, "w does not diffuse"),
    ],
)
def test_refusals(tmp_path, text, changes, words):
    with pytest.raises(mpird.InputError, match=f"series.values.a: .*{words}"):
        run_here(merged(one_species([4], 1, 0), series={"values": {"a": text}}, **changes), tmp_path)


def test_a_point_may_lie_in_a_cavity():
    """On a cell's centre, too. A uniform current in a ring has no lead at its middle."""
    lattice = {"shape": [15, 15], "size": [3, 3], "origin": [-1.5, -1.5], "domain": "0.8 < hypot(x, y) < 1.3"}
    assert lead(one_species([1, 1], 1, 0, initial="x") | {"lattice": lattice}, (0, 0, 0)) == pytest.approx(0, abs=1e-5)


def test_a_resumed_run_writes_the_same_rows(tmp_path):
    config = one_species([8], 1, 0.05, initial="sin(pi*x)", boundary={"value": 0})
    config["series"] = {"every": 0.0125, "values": {"lead": "ecg(u, 1.7, 0.4, 0.9)"}}
    run_here(merged(config, time={"end": 0.02}), tmp_path / "legs")
    legs, whole = (series_of(run_here(config, tmp_path / name)) for name in ("legs", "whole"))
    assert legs["lead"].tolist() == whole["lead"].tolist()
    assert whole["lead"] == pytest.approx([decaying(1, time) for time in whole["time"]], rel=0.1)


@pytest.mark.parametrize("observe", [None, f"ecg(u, {', '.join(map(str, POINT))})"])
def test_a_fit_to_a_lead(tmp_path, observe):
    times = np.linspace(0.05, 0.3, 4)
    table = np.column_stack([times, [decaying(0.7, time) for time in times]])
    np.savetxt(tmp_path / "lead.csv", table, delimiter=",", header="t,lead", comments="")
    config = one_species([24], 1, 1, diffusion="D", initial="sin(pi*x)", boundary={"value": 0})
    config |= {"parameters": {"D": 1.0}, "series": {"values": {} if observe else {"lead": "ecg(u, 1.7, 0.4, 0.9)"}}}
    data = merged({"file": tmp_path / "lead.csv"}, observe=observe)
    config |= {"fit": {"parameters": {"D": [0.3, 3]}, "data": [data]}, "output": {"directory": tmp_path / "fit"}}
    assert mpird.fit(config, Alone(), quiet=True)["parameters"]["D"]["value"] == pytest.approx(0.7, rel=1e-2)
