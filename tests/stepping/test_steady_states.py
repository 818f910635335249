"""`method = "steady"`."""

import math
import re

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from scipy.integrate import solve_bvp
from scipy.special import lambertw

import mpird
from mpird.parallel.world import Alone
from tests.support import fields, merged, mesh, outputs, run_here, series_of, simulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def steady(shape, size=1.0, lattice=None, **species):
    sides = [size * count / shape[0] for count in shape]
    return {
        "species": species,
        "lattice": {"shape": shape, "size": sides, **(lattice or {})},
        "scheme": {"method": "steady"},
    }


def cycles_of(simulation):
    return simulation._solver.clock.cycles


@pytest.mark.parametrize("shape", [[400], [200, 30], [100, 9, 11]], ids=str)
@pytest.mark.parametrize(("half", "start"), [(1, 0), (1e-3, 0), (1e-3, 50)])
def test_saturating_uptake_is_right_and_positive(shape, half, start):
    uptake = {"diffusion": 1, "reaction": f"-20*u/({half} + u)", "initial": start, "boundary": {"x_low": {"value": 1}}}
    done = simulate(steady(shape, u=uptake))
    x = np.linspace(0, 1, 2001)
    exact = solve_bvp(
        lambda _, y: [y[1], 20 * y[0] / (half + np.abs(y[0]))],
        lambda low, high: [low[0] - 1, high[1]],
        x,
        [np.maximum(1 - x * math.sqrt(10), 0) ** 2, 0 * x],
        tol=1e-6,
        max_nodes=10**5,
    )
    np.testing.assert_allclose(
        done["u"], exact.sol(mesh(done)[0].ravel())[0].reshape(shape[::-1]), atol=4 / shape[0] ** 2
    )
    assert done["u"].min() >= 0


def direct_solution(diffusion):
    """Of ∇·(D∇u) = −1 on cells of side 1, with u = 0 on x_low, by a sparse LU."""
    numbers, matrix = np.arange(diffusion.size).reshape(diffusion.shape), 0
    for axis in range(diffusion.ndim):
        low, high = (np.delete(numbers, end, axis).ravel() for end in (-1, 0))
        weights = 2 / (1 / diffusion.flat[low] + 1 / diffusion.flat[high])
        entries = np.concatenate([weights, weights, -weights, -weights])
        matrix += scipy.sparse.coo_matrix((entries, (np.r_[low, high, low, high], np.r_[low, high, high, low])))
    matrix += scipy.sparse.diags((2 * diffusion * (numbers % diffusion.shape[-1] == 0)).ravel())
    return scipy.sparse.linalg.spsolve(matrix.tocsc(), np.ones(diffusion.size)).reshape(diffusion.shape)


@pytest.mark.parametrize("shape", [(150, 131), (24, 27, 21)], ids=str)
@pytest.mark.parametrize("grain", [1, 3, 10])
def test_a_d_that_jumps_by_a_million(shape, grain):
    coarse = np.random.default_rng(grain).random([count // grain + 1 for count in shape]) < 0.45
    diffusion = np.where(coarse[np.ix_(*(np.arange(count) // grain for count in shape))], 1e6, 1.0)
    own = {"capacity": 0, "diffusion": diffusion, "reaction": 1, "boundary": {"x_low": {"value": 0}}}
    expected = direct_solution(diffusion)
    found = simulate(steady(list(shape[::-1]), shape[-1], u=own))["u"]
    np.testing.assert_allclose(found, expected, atol=1e-6 * expected.max())


def test_the_cycles_do_not_grow_with_the_lattice():
    own = {"diffusion": 1, "reaction": "-20*u/(1 + u)", "boundary": {"value": 1}}
    ball = {"domain": "hypot(x - 0.51, y - 0.49) < 0.45"}
    coarse, fine = (cycles_of(simulate(steady([cells, cells], 1, ball, u=own))) for cells in (64, 400))
    assert fine <= coarse + 8 < 45


@pytest.mark.parametrize("shape", [[50], [70, 61]], ids=str)
@pytest.mark.parametrize("rate", [1e-6, 1, 1e7])
def test_binding_keeps_both_totals(shape, rate, tmp_path):
    flux = f"{rate}*(a*b - 0.1*c)"
    config = steady(
        shape,
        lattice={"domain": "x > 0.1 + 0.1*sin(9*x)"},
        a={"diffusion": 1, "reaction": f"-{flux}", "initial": "3*(x < 0.4)", "capacity": "1 + x"},
        b={"diffusion": "0.01*(1 + x)", "reaction": f"-{flux}", "initial": "2*x"},
        c={"diffusion": 0.1, "reaction": flux},
    )
    start = series_of(
        run_here(merged(config, scheme={"method": "adaptive"}, time={"end": 0}, series={}), tmp_path / "0")
    )
    run = run_here(config | {"series": {}}, tmp_path / "steady")
    end = series_of(run)
    for name in "ab":
        assert end[f"{name}.total"] + end["c.total"] == pytest.approx(
            start[f"{name}.total"], rel=1e-7 if rate < 1 else 1e-9
        )
    assert end["a.min"] * end["b.min"] == pytest.approx(0.1 * end["c.max"], rel=1e-7)
    assert (run.summary["steady"], run.summary["stable"], len(run.times)) == (True, True, 1)


def test_closed_pockets_and_membranes_each_keep_their_own():
    lattice = {"mask": "abs(x - 0.5) > 0.02"}
    config = steady([100, 60], 1, lattice, u={"diffusion": 1, "initial": "1 + 2*(x > 0.5)", "domain": "y < 0.2"})
    config["species"]["v"] = {"diffusion": 0.01, "domain": "y > 0.2"}
    done = simulate(config | {"membranes": [{"from": "u", "to": "v", "flux": "1e-3*(u - 2*v)"}]})
    # The membrane is 200 times slower than diffusion, and the long steps that it needs magnify rounding.
    np.testing.assert_allclose([done["u"][3, 10], done["u"][3, 90], done["v"][50, 90]], [0.5, 1.5, 0.75], rtol=1e-7)


@pytest.mark.parametrize(("start", "expected"), [(0.29, 0), (0.31, 1), (1e3, 1), (-5, 0)])
def test_it_goes_where_the_start_is_heading(start, expected):
    done = simulate(steady([8], u={"diffusion": 1, "reaction": "u*(1 - u)*(u - 0.3)", "initial": start}))
    np.testing.assert_allclose(done["u"], expected, atol=1e-9)


def kinetics(**species):
    return steady(
        [8], **{name: {"diffusion": 1, "reaction": own[0], "initial": own[1]} for name, own in species.items()}
    )


@pytest.mark.parametrize(
    ("species", "expected"),
    [
        ({"u": ("a", 0), "a": ("-a - a^2", 1)}, math.log(2)),
        ({"u": ("-3*u*i", 0.99), "i": ("3*u*i - i", 0.01)}, -lambertw(-3 * 0.99 * math.exp(-3)).real / 3),
        ({"u": ("u*(1 - u)*(u - 0.3) + s", 0), "s": ("-s", 0.36)}, 1),
        ({"u": ("a^2", 0), "a": ("-2*a^2", 1)}, 0.5),
        ({"u": ("1e-10*(2 - u)", 1)}, 2),
        ({"u": ("1e-6 - u", 1e6)}, 1e-6),
    ],
    ids=["yield", "epidemic", "pushed over", "pairing", "slow", "far smaller"],
)
def test_it_ends_where_time_would_take_it(species, expected):
    np.testing.assert_allclose(simulate(kinetics(**species))["u"], expected, rtol=1e-3)


def test_a_species_is_filled_from_nothing_through_a_membrane():
    outer = {"diffusion": 1, "domain": "hypot(x - 0.5, y - 0.5) > 0.2", "boundary": {"value": 1}}
    config = steady([62, 48], u=outer, v={"diffusion": 0.3, "domain": "hypot(x - 0.5, y - 0.5) < 0.2"})
    done = simulate(config | {"membranes": [{"from": "u", "to": "v", "flux": "2*(u - 3*v)"}]})
    np.testing.assert_allclose([np.nanmin(done["v"]), np.nanmax(done["v"])], 1 / 3, rtol=1e-6)


def test_a_trace_invades_everything():
    done = simulate(steady([300], 100, u={"diffusion": 1, "reaction": "u*(1 - u)", "initial": "1e-6*(x < 1)"}))
    np.testing.assert_allclose(done["u"], 1, atol=1e-9)


def brusselator(shape, b, inhibitor, ripple=0.0):
    return steady(
        shape,
        4 * math.pi,
        u={"diffusion": 1, "reaction": f"2 - {b + 1}*u + u^2*v", "initial": f"2 + {ripple}*cos(x)"},
        v={"diffusion": inhibitor, "reaction": f"{b}*u - u^2*v", "initial": b / 2},
    )


def fastest_mode(b, inhibitor):
    waves = np.arange(20) / 4
    modes = np.concatenate([np.linalg.eigvals([[b - 1 - k * k, 4], [-b, -4 - inhibitor * k * k]]) for k in waves])
    return modes[modes.real.argmax()]


@pytest.mark.parametrize("shape", [[128], [96, 20]], ids=str)
@pytest.mark.parametrize(("b", "inhibitor"), [(4.0, 8), (3.1, 8), (5.4, 1)], ids=["Turing", "barely", "Hopf"])
def test_an_unstable_state_is_said_to_be_so(shape, b, inhibitor):
    with pytest.warns(RuntimeWarning, match="the steady state is unstable") as caught:
        done = simulate(brusselator(shape, b, inhibitor))
    np.testing.assert_allclose(done["u"], 2, atol=1e-8)
    text, expected = str(caught[0].message), fastest_mode(b, inhibitor)
    assert float(re.search(r"rate of about ([\d.e-]+\d)", text)[1]) == pytest.approx(expected.real, rel=0.3)
    assert ("period" in text) == bool(expected.imag)


def test_a_linear_state_can_be_unstable_too():
    with pytest.warns(RuntimeWarning, match="grows at a rate of about 10"):
        simulate(steady([100], u={"diffusion": 1, "reaction": "20*u", "boundary": {"value": 1}}))


@pytest.mark.parametrize(("b", "inhibitor"), [(2.8, 8), (4.8, 1)])
def test_a_stable_one_is_not(b, inhibitor, tmp_path):
    assert fastest_mode(b, inhibitor).real < 0
    assert run_here(brusselator([128], b, inhibitor, 0.1), tmp_path).summary["stable"] is True


def test_a_ripple_grows_into_the_pattern_that_time_steps_find():
    config = brusselator([128], 4.0, 8, 1e-3)
    expected = fields(simulate(merged(config, scheme={"method": "adaptive", "tolerance": 1e-6}, time={"end": 300})))
    assert np.ptp(expected[0]) > 2
    np.testing.assert_allclose(fields(simulate(config)), expected, atol=1e-5)


def test_the_centre_of_an_oscillation_is_found():
    with pytest.warns(RuntimeWarning, match="swings with a period"):
        done = simulate(merged(brusselator([6], 6.5, 1), species={"u": {"initial": 1}}))
    np.testing.assert_allclose(done["v"], 3.25, atol=1e-8)


@pytest.mark.parametrize("speed", [20, 2000])
def test_a_flow_and_a_hold(speed):
    own = {"diffusion": 1, "velocity": [speed, 0], "reaction": f"-{speed}*u", "boundary": {"x_high": "outflow"}}
    done = simulate(steady([200, 50], u=own) | {"holds": [{"species": "u", "region": "x < 0.1", "value": 1}]})
    x, rate = mesh(done)[0], speed / 2 - math.sqrt(speed**2 / 4 + speed)
    np.testing.assert_allclose(done["u"][x < 0.7], np.exp(rate * np.maximum(x - 0.0975, 0))[x < 0.7], atol=3e-3)


def test_a_value_that_must_be_negative_is_not_kept_from_it():
    own = {"diffusion": 1, "reaction": "-8 - 1e-3*u^3", "boundary": {"value": 0}}
    x = mesh(done := simulate(steady([200], u=own)))[0]
    np.testing.assert_allclose(done["u"], -4 * x * (1 - x), atol=2e-4)


def test_a_stopped_search_resumes_to_the_same_bits(tmp_path):
    config = brusselator([64], 4.0, 8, 1e-3) | {"checkpoint": {"every_steps": 5, "keep": 100}}
    run_here(config, tmp_path)
    whole = outputs(tmp_path)
    for path in [*sorted((tmp_path / "checkpoints").iterdir())[2:], tmp_path / "summary.json"]:
        path.unlink()
    run_here(config, tmp_path)
    assert "Resuming from step 10" in (tmp_path / "run.log").read_text()
    assert outputs(tmp_path) == whole


def gradient(**more):
    own = {"diffusion": "D", "reaction": "-4*u", "boundary": {"x_low": {"flux": "J"}}}
    return merged(steady([40, 20], u=own), parameters={"D": 1, "J": 1}, **more)


def exact_gradient(x, diffusion, flux):
    length = math.sqrt(diffusion / 4)
    return flux * length / diffusion * np.cosh((1 - x) / length) / math.sinh(1 / length)


def test_verify_knows_the_error():
    done, report = simulate(gradient()), mpird.verify(gradient())
    error = np.abs(done["u"] - exact_gradient(mesh(done)[0], 1, 1)).max()
    assert report["species"]["u"]["error"] == pytest.approx(error, rel=0.1)


def test_a_gradient_is_fitted_to_one_picture(tmp_path):
    x = np.broadcast_to((np.arange(40) + 0.5) / 40, (20, 40))
    np.save(tmp_path / "picture.npy", exact_gradient(x, 0.3, 2) + 1e-3 * np.random.default_rng(0).normal(size=x.shape))
    section = {"parameters": {"D": [0.01, 10], "J": [0.1, 10]}, "data": [{"file": str(tmp_path / "picture.npy")}]}
    found = mpird.fit(gradient(fit=section, output={"directory": str(tmp_path / "fit")}), Alone(), quiet=True)
    assert [found["parameters"][name]["value"] for name in "DJ"] == pytest.approx([0.3, 2], rel=3e-3)


def test_a_parameter_that_is_set_leads_to_the_next_state():
    simulation = simulate(gradient())
    simulation.parameters["D"] = 0.5
    np.testing.assert_allclose(simulation.advance()["u"], exact_gradient(mesh(simulation)[0], 0.5, 1), atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "kind", "words"),
    [
        ({"species": {"u": {"reaction": "sin(t) - u"}}}, mpird.InputError, "species.u.reaction: depends on t"),
        ({"stimuli": [{"species": "u", "add": 1, "every": 1}]}, mpird.InputError, "stimuli[1]: a steady state"),
        ({"maps": {"m": {"species": "u", "rises_through": 1}}}, mpird.InputError, "maps.m: a steady state"),
        ({"species": {"u": {"noise": 1}}}, mpird.InputError, "noise cannot be combined with steady"),
        ({"species": {"u": {"reaction": 0}}}, mpird.RunError, "there is no steady state, as u"),
        ({"species": {"u": {"reaction": "-2*u/(1e-13 + u)"}}}, mpird.RunError, "too sharply where u runs out"),
        ({"species": {"u": {"reaction": "u^2"}}}, mpird.RunError, "no steady state"),
    ],
)
def test_what_has_no_steady_state_says_so(changes, kind, words):
    with pytest.raises(kind, match=re.escape(words)):
        simulate(merged(gradient(lattice={"shape": [8, 4]}), **changes))
