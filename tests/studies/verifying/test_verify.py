import json

import numpy as np
import pytest
from scipy import special

import mpird
from mpird.cli.main import main
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.studies.verifying.verification import verify
from tests import models
from tests.support import brusselator, fields, merged, mesh, one_species, simulate, write_config

FRONT = {"reaction": "u*(1 - u)*(u - 0.2)", "initial": "1/(1 + exp((x - 40)/sqrt(2)))"}
KNOWN = {
    "nagumo": (lambda s: one_species([120], 90, 12, s, **FRONT), lambda x: 1 / (1 + np.exp((x - 40) / 2**0.5 - 3.6))),
    "growing mode": (
        lambda s: one_species(
            [15, 15], 2 * np.pi, 1.1, s, {"boundary": "periodic"}, initial="sin(x + y)", reaction="u*t"
        ),
        lambda x, y: np.exp(-2.2 + 1.1**2 / 2) * np.sin(x + y),
    ),
    "3D diffusion": (
        lambda s: one_species([8] * 3, np.pi, 0.7, s, initial="cos(x)*cos(y)*cos(2*z)"),
        lambda x, y, z: np.exp(-4.2) * np.cos(x) * np.cos(y) * np.cos(2 * z),
    ),
}


@pytest.fixture
def verified(tmp_path, capsys):
    def verify(config, *words):
        assert main(["verify", str(write_config(tmp_path, config)), "--json", *words]) == 0
        return json.loads(capsys.readouterr().out)

    return verify


def true_error(config, exact):
    simulation = simulate(config)
    return np.abs(simulation["u"] - exact(*mesh(simulation))).max()


@pytest.mark.parametrize("method", ["euler", "strang", "lawson"])
@pytest.mark.parametrize("problem", KNOWN)
@pytest.mark.slow
def test_the_estimate_is_close_to_the_true_error(verified, problem, method):
    make, exact = KNOWN[problem]
    result = verified(make({"method": method}))
    assert result["species"]["u"]["error"] == pytest.approx(true_error(make({"method": method}), exact), rel=0.1)


def test_the_advised_spacing_meets_the_tolerance(verified):
    make, exact = KNOWN["nagumo"]
    result = verified(make({"method": "strang"}), "--tolerance", "1e-7")
    assert result["species"]["u"]["order"] == pytest.approx(4, abs=0.2)
    finer = merged(make({"method": "strang"}), lattice={"shape": result["needed"]["shape"]})
    assert 0.4e-7 < true_error(finer, exact) < 1e-7


@pytest.mark.slow
def test_single_precision_counts_its_rounding(verified):
    make, exact = KNOWN["nagumo"]
    config = merged(make({"method": "lawson", "precision": "single"}), lattice={"shape": [400]})
    assert verified(config)["species"]["u"]["error"] == pytest.approx(true_error(config, exact), rel=0.1)


LORENZ = {
    "species": {
        "a": {"diffusion": 0.01, "reaction": "10*(b - a)", "initial": "1 + cos(pi*x)"},
        "b": {"reaction": "a*(28 - c) - b", "initial": 1},
        "c": {"reaction": "a*b - 8*c/3", "initial": 20},
    },
    "lattice": {"shape": [60], "size": [1]},
    "time": {"end": 40},
    "scheme": {"method": "strang"},
}
HOPELESS = {
    "chaos": LORENZ,
    "random start": brusselator([16]),
    "a switch in time": one_species([16], 16, 2, reaction="t < 0.99"),
    "a small jump on a slope": one_species([16], 16, 5, initial="cos(pi*x/16) + 0.05*(x < 7.1)"),
    "a jump in a stimulus": merged(
        one_species([16], 16, 5), stimuli=[{"species": "u", "add": "(x < 7.1)*t", "times": 1}]
    ),
    "noise": one_species([16], 4, 1, noise=0.1),
    "one cell": one_species([16], 4, 1, initial="ix == 8"),
    "an edge that every lattice misplaces alike": one_species([16], 16, 3, initial="x < 8.1"),
}


@pytest.mark.parametrize("case", HOPELESS)
def test_no_estimate_is_given_where_runs_do_not_converge(verified, tmp_path, capsys, case):
    result = verified(HOPELESS[case], "--tolerance", "1e-3")
    assert all(verdict["error"] is None for verdict in result["species"].values()) and result["needed"] is None
    main(["verify", str(tmp_path / "case.toml")])
    assert "do not converge" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("config", "exact"),
    [
        (one_species([16], 16, 3, reaction="u*(1 - u)", initial=0.1), lambda x: 1 / (1 + 9 * np.exp(-3))),
        *(
            (
                one_species([16], 16, 3, {"N": n}, initial="cos(pi*x/2)"),
                lambda x: np.exp(-0.75 * np.pi**2) * np.cos(np.pi * x / 2),
            )
            for n in (3, 7)
        ),
        (one_species([32], 32, 4, initial="x < 16"), lambda x: special.erfc((x - 16) / 4) / 2),
    ],
    ids=["flat", "walls at N = 3", "walls at N = 7", "a step on a cell face"],
)
def test_sound_problems_get_their_estimate(verified, config, exact):
    result = verified(config, "--tolerance", "1e-30")
    assert result["species"]["u"]["error"] == pytest.approx(true_error(config, exact), rel=0.2)
    assert result["needed"] is None


SLOW_DIFFUSER = one_species([50], 0.1, 900, diffusion=1e-12, initial="1 + cos(pi*x/0.1)", reaction="1e-3*sin(pi*t/900)")


@pytest.mark.parametrize("scheme", [{}, {"method": "strang"}, {"method": "lawson"}, {"method": "adaptive"}], ids=str)
def test_a_step_longer_than_the_run_is_refined_too(verified, scheme):
    def exact(x):
        return 1 + np.exp(-9e-10 * (np.pi / 0.1) ** 2) * np.cos(np.pi * x / 0.1) + 1.8 / np.pi

    config = merged(SLOW_DIFFUSER, scheme=scheme)
    result = verified(config, "--tolerance", "1e-4")
    assert result["species"]["u"]["error"] == pytest.approx(true_error(config, exact), rel=0.2)
    assert result["species"]["u"]["limited_by"] == "time"
    advised = mpird.load(config, {"lattice.shape": result["needed"]["shape"], **result["needed"]["keys"]})
    assert true_error(advised, exact) < 1e-4


@pytest.mark.parametrize("problem", KNOWN)
@pytest.mark.slow
def test_with_adaptive_the_lattice_limits_the_answer(verified, problem):
    make, exact = KNOWN[problem]
    verdict = verified(make({"method": "adaptive"}))["species"]["u"]
    assert verdict["error"] == pytest.approx(true_error(make({"method": "adaptive"}), exact), rel=0.1)
    assert verdict["limited_by"] == "space"


def test_adaptive_verifies_a_switch_in_time(verified):
    config = one_species([16], np.pi, 1, {"method": "adaptive"}, reaction="cos(x)*(t < 0.3)")
    error = true_error(config, lambda x: np.cos(x) * (np.exp(-0.7) - np.exp(-1)))
    assert verified(config)["species"]["u"]["error"] == pytest.approx(error, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8, 40))
def test_no_estimate_for_a_random_model_is_three_times_too_small(seed):
    model = models.draw(seed)
    scheme = [{}, {"method": "strang", "kinetics": "implicit"}, {"method": "adaptive", "tolerance": 3e-3}][seed % 3]
    config = mpird.load(model.config(**scheme, stencil="classic"))
    try:
        verdicts = verify(make_plan(config), Alone(), 1, lambda _: None).species
    except mpird.RunError:
        assert not scheme
        return
    if not verdicts:
        assert model.kind == "pulse" and scheme.get("method") != "adaptive"
        return
    # SciPy on three times the cells has centres at the config's, and is extrapolated to no error in space.
    (coarse, scales), (fine, _) = model.exact(), model.exact(3 * model.cells)
    exact = fine[:, 1::3] + (fine[:, 1::3] - coarse) / 8
    errors = np.abs(fields(simulate(config)) - exact).max(axis=1)
    for verdict, error, scale in zip(verdicts.values(), errors, scales, strict=True):
        assert verdict.error is None or error < 3 * verdict.error + 1e-6 * scale
