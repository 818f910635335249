"""Tensors, a D that changes, cross diffusion and flows, against exact solutions."""

import numpy as np
import pytest

import mpird
from mpird.expressions.derivative import derivatives
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import symbol
from mpird.expressions.parser import parse
from mpird.parallel.world import Alone
from tests.space.test_shapes import box, mode, solved, totals
from tests.support import ROOT, merged, mesh, one_species, orders, random_shape, simulate

METHODS = [{"method": "euler"}, {"method": "strang"}, {"method": "adaptive", "tolerance": 1e-6}]
each_method = pytest.mark.parametrize("scheme", METHODS, ids=lambda scheme: scheme["method"])


def error_from(exact, config, norm=np.max):
    """Of a run that starts from an expression in position and t."""
    run = simulate(merged(config, species={"u": {"initial": exact}}))
    known = dict(zip("xyz", mesh(run), strict=False)) | {"t": run.time, "pi": np.pi}
    differences = np.abs(run["u"] - evaluate([parse(exact, "", symbol)], known)[0])
    return norm(differences[np.isfinite(differences)])


@each_method
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_tensor_on_a_strip(scheme, dimension):
    tensor, across = {"xx": 0.6, "xy": 0.4, "yy": 0.5}, "y"
    if dimension == 3:
        tensor, across = {"xx": 0.6, "xz": 0.4, "zz": 0.5, "yy": 0.7, "xy": 0.1, "yz": -0.2}, "z"
    rate = 0.5 * np.pi**2 + 4 * np.pi**2 * (0.6 - 0.32)
    exact = f"cos(2*pi*(x - 0.8*{across}))*cos(pi*{across})*exp(-{rate}*t)"
    walls = {"boundary": {"x": "periodic"} | ({"y": "periodic"} if dimension == 3 else {})}
    shapes = [[n, n] if dimension == 2 else [n, 3, n] for n in (32, 64)]
    errors = [error_from(exact, one_species(shape, 1, 0.02, scheme, walls, diffusion=tensor)) for shape in shapes]
    assert orders(errors).min() > 1.8, errors


def forcing(exact, tensor, axes):
    """The values of u_t − ∇·(D∇u) are worked out from the graphs, and written as a file."""
    u, entries = parse(exact, "", symbol), [[parse(entry, "", symbol) for entry in row] for row in tensor]
    slopes = [derivatives([u], axis)[0] for axis in axes]
    return -sum(
        derivatives([sum(d * s for d, s in zip(row, slopes, strict=True))], axis)[0]
        for row, axis in zip(entries, axes, strict=True)
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_rotating_fibres_by_a_manufactured_solution(tmp_path, dimension):
    """Its slopes all vanish at the walls, and so does n·D∇u."""
    axes = "xyz"[:dimension]
    exact, fibre = (
        "*".join(f"(1 - cos(2*pi*{axis}))" for axis in axes),
        [f"{f}(2*{axes[-1]} + x)" for f in ("cos", "sin")] + ["0"],
    )
    tensor = [[f"0.9*{fibre[a]}*{fibre[b]} + {0.1 * (a == b)}" for b in range(dimension)] for a in range(dimension)]
    errors = []
    for cells in (20, 40):
        places = np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * dimension, indexing="ij")[::-1]
        np.save(
            tmp_path / "f.npy",
            evaluate([forcing(exact, tensor, axes)], dict(zip(axes, places, strict=True)) | {"pi": np.pi})[0],
        )
        diffusion = {"along": 1, "across": 0.1, "direction": fibre[:dimension]}
        config = one_species([cells] * dimension, 1, 0.05, diffusion=diffusion, reaction="f")
        errors.append(error_from(exact, config | {"parameters": {"f": {"file": tmp_path / "f.npy"}}}))
    assert orders(errors)[0] > 1.8, errors


@pytest.mark.parametrize("wall", ["zero flux", "fixed"])
def test_a_tensor_in_an_ellipse_is_a_disc_in_other_coordinates(wall):
    stretch = np.array([[0.9, 0.25], [0.25, 0.55]])
    (xx, xy), (_, yy) = stretch @ stretch
    (a, b), (_, c) = np.linalg.inv(stretch)
    inner, condition = (mode(2, 0)[1], "zero-flux") if wall == "zero flux" else (mode(2, 1e15)[1], {"value": 0})
    domain = f"hypot({a}*(x - 0.0313) + {b}*(y + 0.0171), {b}*(x - 0.0313) + {c}*(y + 0.0171)) < 1"
    config = {"species": {"u": {"diffusion": {"xx": xx, "xy": xy, "yy": yy}}}, "time": {"end": 0.1}}
    lattices = [box(cells, 2, domain=domain, boundary={"wall": condition}) for cells in (32, 128)]
    errors = [
        solved(config | {"lattice": one}, lambda _, t, x, y: inner(_, t, a * x + b * y, b * x + c * y))
        for one in lattices
    ]
    assert orders(errors)[0] / 2 > 1.6, errors


@pytest.mark.parametrize("seed", [1, 2, 4, 7, 17, 20, 26])
@pytest.mark.slow
def test_strong_fibres_in_random_shapes_conserve_and_stay_bounded(tmp_path, seed):
    direction = ["cos(3*x + y)", "sin(3*x + y)", "x"][: 1 + seed % 3]
    config = merged(random_shape(seed), time={"steps": 3000})
    config["species"]["u"]["diffusion"] = {"along": 1, "across": 0.02, "direction": direction}
    run, amounts = totals(config, tmp_path)
    assert amounts["u"][1] == pytest.approx(amounts["u"][0], rel=1e-11) and np.nanmax(np.abs(run["u"][-1])) < 1.1


@pytest.mark.parametrize(("n", "order"), [(1, 4), (3, 8)])
def test_a_constant_diagonal_tensor_keeps_the_full_order(n, order):
    errors = []
    for cells in (12, 24):
        config = one_species([cells] * 2, 1, 0, {"N": n}, diffusion={"along": 1, "across": 0.3, "direction": [0, 2]})
        config["time"] = {"steps": cells * cells // 48}
        errors.append(error_from("cos(2*pi*x)*cos(3*pi*y)*exp(-pi^2*(1.2 + 9)*t)", config))
    assert orders(errors)[0] > order - 0.3, errors


@each_method
@pytest.mark.parametrize(("dimension", "a", "k"), [(1, 1 / 3, 1 / 12), (2, 1 / 2, 1 / 16), (3, 3 / 5, 1 / 20)])
@pytest.mark.slow
def test_barenblatt(scheme, dimension, a, k):
    square = " + ".join(f"{axis}^2" for axis in "xyz"[:dimension])
    exact = f"(1 + t)^-{a}*max(0, 0.2 - {k}*({square})*(1 + t)^-{2 * a / dimension})"
    scheme = scheme | {"tolerance": 1e-4}
    errors = [error_from(exact, one_species([n] * dimension, 3, 2, scheme, diffusion="2*u"), np.mean) for n in (12, 48)]
    assert errors[1] < min(errors[0] / 6, 1e-4), errors


@each_method
def test_a_porous_fisher_front_has_its_speed(scheme):
    species = {"diffusion": "2*u", "reaction": "3*u*(1 - u)", "initial": "max(0, 1 - exp(sqrt(0.75)*(x - 8)))"}
    run = mpird.Simulation(one_species([600], 30, 9, scheme | {"tolerance": 1e-4}, **species), Alone())
    areas = [run.advance(time)["u"].sum() * run.dx for time in (5, 9)]
    assert np.diff(areas)[0] / 4 == pytest.approx(3**0.5, rel=0.01)


def growth_rate(config, wave, times):
    run, sizes = mpird.Simulation(config, Alone()), []
    for time in times:
        sizes.append(run.advance(time)["u"] @ np.cos(wave * run.coordinates["x"]))
    return np.log(sizes[1] / sizes[0]) / (times[1] - times[0])


def keller_segel(cells=64, **more):
    species = {
        "u": {"diffusion": 1, "cross_diffusion": {"v": "-4*u"}, "initial": "1 + 1e-6*cos(x)"},
        "v": {"diffusion": 1, "reaction": "u - v", "initial": 1},
    }
    return merged({"species": species, "lattice": {"shape": [cells], "size": [np.pi]}, "time": {"end": 6}}, **more)


@each_method
def test_keller_segel_grows_at_its_rate(scheme):
    assert growth_rate(keller_segel(scheme=scheme), 1, (3, 6)) == pytest.approx(-1.5 + 4.25**0.5, rel=0.005)


@pytest.mark.parametrize(("number", "rate"), [(1, 0.1262166228), (2, 0.0195244988), (3, -0.7653760486)])
@pytest.mark.slow
def test_cross_diffusion_of_competitors(number, rate):
    species = {
        "u": {
            "diffusion": "0.02 + 3*v",
            "cross_diffusion": {"v": "3*u"},
            "reaction": "u*(5 - 3*u - v)",
            "initial": f"13/8 + 1e-6*cos({number}*pi*x)",
        },
        "v": {"diffusion": 0.02, "reaction": "v*(2 - u - 3*v)", "initial": "1/8"},
    }
    config = {"species": species, "lattice": {"shape": [256], "size": [1]}, "time": {"end": 3}}
    assert growth_rate(config, number * np.pi, (2, 3)) == pytest.approx(rate, rel=0.005)


@each_method
@pytest.mark.parametrize("speed", [8, -8])
def test_steady_advection(scheme, speed):
    walls = {"boundary": {"x_low": {"value": 0}, "x_high": {"value": 1}}}
    exact = f"(exp({speed}*x) - 1)/(exp({speed}) - 1)"
    errors = [error_from(exact, one_species([n], 1, 1, scheme, walls, velocity=[speed])) for n in (40, 80, 160)]
    assert orders(errors).min() > 1.8, errors


@each_method
@pytest.mark.slow
def test_a_gaussian_in_solid_rotation(scheme):
    exact = "0.02/(0.02 + 0.004*t)*exp(-((x - 0.4*cos(t))^2 + (y - 0.4*sin(t))^2)/(0.04 + 0.008*t))"
    configs = (
        one_species([n, n], 2.6, 2, scheme, {"origin": [-1.3, -1.3]}, diffusion=0.002, velocity=["-y", "x"])
        for n in (64, 128)
    )
    errors = [error_from(exact, config) for config in configs]
    assert orders(errors)[0] > 1.8, errors


@each_method
def test_a_flow_that_varies_in_time_with_kinetics_is_second_order(scheme):
    species = {"diffusion": 0, "velocity": ["1 + sin(3*t)"], "reaction": "-u"}
    walls = {"boundary": {"x_low": {"value": "exp(-t + (cos(3*t) - 1)/3 - t)"}, "x_high": "outflow"}}
    errors = [
        error_from("exp(-t + x - t + (cos(3*t) - 1)/3)", one_species([n], 1, 0.6, scheme, walls, **species))
        for n in (40, 160)
    ]
    assert orders(errors)[0] / 2 > 1.7, errors


@each_method
@pytest.mark.parametrize("velocity", [[1, 0.3], ["u/2", "u/3"], ["0.5 - y", "x - 0.5"]], ids=str)
def test_a_steep_front_has_no_new_extremes(tmp_path, scheme, velocity):
    species = {"diffusion": 0, "velocity": velocity, "initial": "max(abs(x - 0.4), abs(y - 0.5)) < 0.15"}
    run, amounts = totals(
        one_species([40, 40], 1, 1, scheme | {"tolerance": 1e-4}, {"boundary": "periodic"}, **species), tmp_path
    )
    slack = 1e-4 if scheme["method"] == "adaptive" else 1e-14
    assert -slack <= run["u"][-1].min() and 0.3 < run["u"][-1].max() <= 1 + slack
    assert amounts["u"][1] == pytest.approx(amounts["u"][0], rel=1e-13)


@pytest.mark.parametrize(
    "lattice", [{"shape": [32, 32], "size": [2.4, 2.4], "origin": [-1.2, -1.2]}, box(32, 2)], ids=["box", "disc"]
)
@pytest.mark.parametrize("method", ["euler", "strang"])
@pytest.mark.slow
def test_a_chemotactic_collapse_stays_positive_and_conserved(tmp_path, lattice, method):
    start = {"u": {"initial": "60*exp(-4*(x^2 + y^2))"}}
    config = keller_segel(species=start, time={"end": 0.3}, scheme={"method": method}) | {"lattice": lattice}
    run, amounts = totals(config, tmp_path)
    assert run.summary["turns"] > 1 and "u" not in run.summary["negative"] and np.nanmax(run["u"][-1]) > 600
    assert amounts["u"][1] == pytest.approx(amounts["u"][0], rel=1e-12)


@pytest.mark.parametrize("method", ["euler", "strang"])
def test_a_d_that_outgrows_its_step_is_still_right_whatever_the_outputs(method):
    config = merged(one_species([32], 1, 0.2, {"method": method}, diffusion="0.1 + 20*(t > 0.19)"), time={"step": 1e-3})
    assert error_from("cos(pi*x)*exp(-pi^2*(0.1*t + 20*max(t - 0.19, 0)))", config) < 0.025
    config = merged(config, species={"u": {"initial": "1 + cos(pi*x)", "diffusion": "0.1*u", "reaction": "30*u"}})
    run = mpird.Simulation(config, Alone())
    for time in np.arange(0.0013, 0.2, 0.0171):
        run.advance(time)
    assert run.advance()["u"].tobytes() == simulate(config)["u"].tobytes()


@each_method
@pytest.mark.parametrize("wall", [{"value": 1}, {"flux": "5*(1 - u)"}, {"flux": 0.5}], ids=str)
@pytest.mark.parametrize("domain", [None, "x > 0.013"])
@pytest.mark.slow
def test_a_wall_fills_an_empty_porous_medium(scheme, wall, domain):
    lattice = {"domain": domain, "boundary": {"wall": wall}} if domain else {"boundary": {"x_low": wall}}
    values = simulate(one_species([40], 1, 3, scheme | {"tolerance": 1e-4}, lattice, diffusion="u"))["u"]
    assert np.nanmean(values) == pytest.approx(1.5 if wall == {"flux": 0.5} else 1, rel=0.03)


@each_method
@pytest.mark.parametrize(
    ("species", "error"),
    [
        ({"u": {"diffusion": "1 - u", "reaction": 2}}, mpird.RunError),
        ({"u": {"cross_diffusion": {"v": 2}}, "v": {"cross_diffusion": {"u": 2}}}, mpird.InputError),
        ({"u": {"cross_diffusion": {"v": "3*t"}}, "v": {"cross_diffusion": {"u": 1}}}, mpird.RunError),
        ({"u": {"diffusion": {"xx": 1, "yy": 1, "xy": 2}}}, mpird.InputError),
        ({"u": {"diffusion": {"xx": 1, "yy": 1, "xy": "3*x"}}}, mpird.InputError),
    ],
)
def test_an_ill_posed_system_is_refused_or_stopped(scheme, species, error):
    config = one_species([12, 12], 1, 1, scheme | {"tolerance": 1e-4}, initial="0.1*cos(pi*x)")
    with pytest.raises(error, match="ill-posed"):
        simulate(merged(merged(config, species={"v": {"diffusion": 1}}), species=species))


@pytest.mark.slow
def test_the_porous_fisher_fit_of_a_scratch_assay(tmp_path):
    path = ROOT.parent / "shared/data/scratch_assay_12k.csv"
    if not path.exists():
        pytest.skip("the scratch assay's measurements are not here")
    data = {"file": path, "columns": {"t": "Time", "x": "Position", "u": "AvgDens"}, "initial": True}
    config = one_species([380], 1900, 1, diffusion="D*u/K", reaction="r*u*(1 - u/K)")
    config |= {"parameters": {"D": 500, "r": 0.05, "K": 1.7e-3}, "output": {"directory": tmp_path}}
    result = mpird.fit(
        config | {"fit": {"parameters": {"D": [10, 1e4], "r": [1e-3, 1]}, "data": [data]}}, Alone(), quiet=True
    )
    assert [result["parameters"][name]["value"] for name in "Dr"] == pytest.approx([1347.7, 0.04337], rel=0.01)
