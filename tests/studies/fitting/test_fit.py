import json

import numpy as np
import pytest
from scipy.special import ive

import mpird
from mpird.cli.main import main
from mpird.kernels.native import cache
from mpird.parallel.world import Alone
from mpird.studies.fitting import fit as fitting
from mpird.studies.fitting import report
from mpird.studies.fitting.experiments import Experiment, prepare_experiments
from tests.models import advice_in
from tests.support import ROOT, brusselator, merged, run_here

ASSAYS = ROOT.parent / "shared" / "data"
T, X = (grid.ravel() for grid in np.meshgrid([0.31, 0.77, 1.5], np.linspace(0.1, 7.9, 14), indexing="ij"))


def spreading(t, x, diffusion=0.7, rate=0.4):
    width = 2 + 4 * diffusion * t
    return np.sqrt(2 / width) * np.exp(-x * x / width - rate * t)


def write_table(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return str(path)


def decay(folder, values, data=None, **changes):
    base = {
        "parameters": {"D": 2.0, "k": 0.1},
        "species": {"u": {"diffusion": "D", "reaction": "-k*u", "initial": "exp(-x^2/2)"}},
        "lattice": {"shape": [64], "size": [16]},
        "scheme": {"method": "strang"},
        "output": {"directory": str(folder / "fit.run")},
        "fit": {"parameters": {"D": [0.05, 10], "k": [0, 2]}},
    }
    base["fit"]["data"] = [{"file": write_table(folder / "data.csv", t=T, x=X, u=values), **(data or {})}]
    return merged(base, **changes)


def fit(config, **options):
    return mpird.fit(config, Alone(), quiet=True, **options)


def column(result, word="value"):
    return [one[word] for one in result["parameters"].values()]


@pytest.fixture
def _no_picture(monkeypatch):
    def refuse(*_):
        raise mpird.InputError("left out to save time")

    monkeypatch.setattr(report, "draw_fit", refuse)


@pytest.mark.parametrize(
    ("name", "values", "errors"),
    [("12k", (252.7, 0.04375), (28.8, 0.00073)), ("20k", (1043.6, 0.06394), (77.6, 0.00198))],
)
def test_the_scratch_assays_of_jin_and_others(tmp_path, name, values, errors):
    if not ASSAYS.exists():
        pytest.skip("the scratch-assay measurements are not ours to ship, and are not beside this checkout")
    data = {
        "file": ASSAYS / f"scratch_assay_{name}.csv",
        "columns": {"t": "Time", "x": "Position", "u": "AvgDens"},
        "initial": True,
    }
    config = {
        "model": "fisher-kpp",
        "parameters": {"D": 500, "r": 0.05, "K": 1.7e-3},
        "lattice": {"shape": [380], "size": [1900]},
        "output": {"directory": tmp_path},
        "fit": {"parameters": {"D": [10, 5000], "r": [0.001, 1]}, "data": [data]},
    }
    result = fit(config)
    assert column(result) == pytest.approx(values, rel=0.005) and column(result, "stderr") == pytest.approx(
        errors, rel=0.02
    )
    assert result["points"] == 152 and result["warnings"] == []


def test_exact_data_give_the_parameters_back_with_one_compilation(tuned, tmp_path, monkeypatch):
    kernels, predict = [], Experiment.predict
    monkeypatch.setattr(Experiment, "predict", lambda *a: (kernels.append(len(cache._loaded)), predict(*a))[1])
    result = fit(decay(tmp_path, spreading(T, X)))
    assert column(result) == pytest.approx([0.7, 0.4], rel=1e-3) and len(set(kernels)) == 1
    folder = tmp_path / "fit.run"
    assert json.loads((folder / "fit.json").read_text()) == result and (folder / "fit.png").exists()
    again = mpird.run(folder / "fitted.toml", Alone(), quiet=True)
    assert again.times.tolist() == [0, 0.31, 0.77, 1.5]
    np.testing.assert_allclose(again["u"][-1], spreading(1.5, again.coordinates["x"]), atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("_no_picture")
def test_the_intervals_cover_the_truth(tmp_path):
    generator, covered = np.random.default_rng(0), np.zeros(2)
    for _ in range(100):
        result = fit(
            decay(tmp_path, generator.normal(spreading(T, X), 0.01), parameters={"D": 0.6, "k": 0.3}), overwrite=True
        )
        covered += [
            low < truth < high for truth, (low, high) in zip((0.7, 0.4), column(result, "interval"), strict=True)
        ]
    assert np.all(covered >= 90) and np.all(covered < 100)


def test_the_lattice_shift_is_the_true_bias(tmp_path):
    result = fit(decay(tmp_path, spreading(T, X), scheme={"method": "euler"}, lattice={"shape": [40]}))
    assert column(result, "lattice_shift") == pytest.approx(np.subtract([0.7, 0.4], column(result)), rel=0.15)
    assert "would move" in result["warnings"][0]


def test_sigma_and_weights_agree_with_scipy(tmp_path):
    from scipy.optimize import curve_fit

    sigma = 0.002 + 0.003 * X
    values = np.random.default_rng(1).normal(spreading(T, X), sigma)
    config = decay(tmp_path, values, lattice={"shape": [128]})
    file = write_table(tmp_path / "b.csv", t=T, x=X, u=values, sd=sigma, w=7 / sigma**2)
    for data in ({"sigma": "sd"}, {"weight": "w"}):
        result = fit(merged(config, fit={"data": [{"file": file, **data}]}), overwrite=True)
        best, covariance = curve_fit(lambda _, *p: spreading(T, X, *p), T, values, [1, 1], sigma, "sigma" in data)
        assert column(result) == pytest.approx(best, rel=1e-4)
        assert column(result, "stderr") == pytest.approx(np.sqrt(np.diag(covariance)), rel=5e-3)
        assert result["correlation"]["D"]["k"] == pytest.approx(
            covariance[0, 1] / np.sqrt(np.diag(covariance).prod()), rel=5e-3
        )


def test_a_product_an_idle_parameter_and_a_bound_are_flagged(tmp_path):
    changes = {"parameters": {"m": 1.0, "idle": 1.0, "D": 0.3}, "species": {"u": {"reaction": "-k*m*u"}}}
    bounds = {"parameters": {"m": [0.1, 10], "idle": [0, 2], "D": [0.05, 0.5]}}
    result = fit(decay(tmp_path, spreading(T, X), fit=bounds, **changes))
    assert column(result, "identifiable") == [True, False, False, False] and column(result, "on_bound")[0]
    text = " ".join(result["warnings"])
    assert "only a combination with m" in text and "no effect" in text and "D sits on a bound" in text


def test_data_sets_share_parameters_and_walls_and_starts_are_fitted(tmp_path):
    def wave(t, x, omega):
        depth = np.sqrt(omega / 2 / 0.7)
        return 1.3 * np.exp(-depth * x) * np.cos(omega * t - depth * x)

    exact = "size*exp(-sqrt(omega/2/D)*x)*cos(omega*t - sqrt(omega/2/D)*x)"
    data = [
        {
            "file": write_table(tmp_path / f"{omega}.csv", t=T, x=X, u=wave(T, X, omega)),
            "set": {"parameters": {"omega": omega}},
        }
        for omega in (1, 3)
    ]
    species = {"u": {"reaction": 0, "initial": exact, "boundary": {"x": {"value": exact}}}}
    config = decay(tmp_path, T, parameters={"size": 1, "omega": 2}, species=species, lattice={"shape": [320]})
    result = fit(merged(config, fit={"parameters": {"k": None, "size": [0, 3]}, "data": data}))
    assert column(result) == pytest.approx([0.7, 1.3], rel=1e-3) and result["points"] == 2 * len(T)


def test_points_in_3d_with_replicates_and_gaps(tmp_path):
    t, x, y, z = np.repeat(np.random.default_rng(2).uniform(0.1, 1, (4, 25)), 2, axis=1) * [[1], [3], [3], [3]]
    u = np.where(np.arange(50) % 7, np.exp(-2.5 * t) * np.cos(x) * np.cos(y) * np.cos(z), np.nan)
    changes = {"species": {"u": {"initial": "cos(x)*cos(y)*cos(z)"}}, "parameters": {"k": 0.4}}
    config = decay(tmp_path, T, lattice={"shape": [16] * 3, "size": ["pi"] * 3}, **changes)
    result = fit(
        merged(
            config,
            fit={
                "parameters": {"k": None},
                "data": [{"file": write_table(tmp_path / "p.csv", t=t, x=x, y=y, z=z, u=u)}],
            },
        )
    )
    assert column(result) == pytest.approx([0.7], rel=1e-3) and result["points"] == 42


@pytest.mark.parametrize("kind", ["frames", "stack"])
def test_frames_or_a_stack_as_data_and_as_the_start(tmp_path, kind):
    config = brusselator([20, 14], time={"steps": None, "end": 0.6}, output={"every": 0.2})
    run = run_here(config, tmp_path / "truth")
    data = [{"file": run.directory, "initial": True}]
    if kind == "stack":
        np.save(tmp_path / "u.npy", run["u"][:])
        data = [{"file": tmp_path / "u.npy", "times": [5, 5.2, 5.4, 5.6], "observe": "u", "initial": True}]
    changes = {"parameters": {"B": 2}, "species": {"u": {"initial": 0}}, "output": {"directory": tmp_path / "fit"}}
    assert column(fit(merged(config, fit={"parameters": {"B": [1, 4]}, "data": data}, **changes))) == pytest.approx(
        [2.3], rel=1e-6
    )


def test_trials_that_blow_up_are_rejected_steps(tmp_path):
    values = 1 / (1 - 0.6 * T)
    changes = {
        "species": {"u": {"reaction": "k*u^2", "initial": 1}},
        "fit": {"parameters": {"D": None, "k": [0, 20]}, "starts": 3},
    }
    result = fit(decay(tmp_path, values, **changes))
    assert column(result) == pytest.approx([0.6], rel=1e-3) and result["starts"][0]["rejected"] > 0
    with pytest.raises(mpird.RunError, match="fails at the starting values"):
        fit(decay(tmp_path, values, parameters={"k": 9}, **merged(changes, fit={"starts": 1})), overwrite=True)


def test_an_interrupted_fit_resumes_to_the_same_result(tmp_path, monkeypatch):
    import signal

    config, calls, trial = decay(tmp_path, spreading(T, X)), [], fitting._Trials.__call__
    expected = fit(merged(config, output={"directory": str(tmp_path / "whole")}))

    def counted(self, task):
        calls.append(task)
        if len(calls) == 14:
            signal.raise_signal(signal.SIGUSR1)
        return trial(self, task)

    monkeypatch.setattr(fitting._Trials, "__call__", counted)
    assert fit(config) == {"status": "stopped"}
    first = len(calls)
    assert fit(config) == expected and not np.array_equal(calls[first][0], calls[0][0])
    with pytest.raises(mpird.InputError, match="different fit"):
        fit(merged(config, lattice={"shape": [32]}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"), [("fit-frap", [2, 0.7, 0.1]), ("fit-recovery", [2]), ("fit-binding", [1.5, 0.8, 0.3])]
)
def test_the_shipped_examples(tmp_path, monkeypatch, name, truth):
    monkeypatch.chdir(tmp_path)
    assert main(["init", name]) == main(["fit", f"{name}.toml"]) == 0
    result = json.loads((tmp_path / f"{name}.run" / "fit.json").read_text())
    assert np.all(np.abs(np.subtract(column(result), truth)) < 3 * np.array(column(result, "stderr")))
    assert column(result) == pytest.approx(truth, rel=0.05) and result["warnings"] == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fit": {"parameters": {"d": [0, 1]}}}, "Did you mean 'D'"),
        ({"fit": {"parameters": {"D": [3, 4]}}}, "outside these bounds"),
        ({"fit": {"parameters": {"D": [4, 1]}}}, "low below high"),
        ({"lattice": {"size": [4]}}, "outside the lattice"),
        ({"lattice": {"size": ["8*D"]}}, "must stay put"),
        ({"lattice": {"size": None}, "time": {"step": 0.01}}, "lattice.spacing"),
        ({"data": {"columns": {"u": "density"}}}, "no column 'density'"),
        ({"data": {"observe": "2*u"}}, "no column for observed"),
        ({"data": {"set": {"parameters.D": 1}}}, "being fitted"),
    ],
)
def test_mistakes(tmp_path, changes, words):
    with pytest.raises(mpird.InputError, match=words):
        fit(decay(tmp_path, T, **changes))
    assert not (tmp_path / "fit.run").exists()


def test_renaming_one_column_keeps_the_other_species(tmp_path):
    rows = {"t": np.append(0 * X, T), "Position": np.append(X, X)}
    values = spreading(rows["t"], rows["Position"])
    file = write_table(tmp_path / "b.csv", **rows, GFP=values, Y=values, sd=0.01 * (rows["t"] > 0))
    data = {"file": file, "columns": {"x": "Position", "u": "GFP"}, "initial": True, "sigma": "sd"}
    result = fit(decay(tmp_path, T, species={"Y": {"diffusion": "D", "reaction": "-k*Y"}}, fit={"data": [data]}))
    assert result["points"] == 2 * len(T) and column(result) == pytest.approx([0.7, 0.4], rel=0.1)


@pytest.mark.parametrize(("start", "bounds"), [(0.002, [0, 1e6]), (0, [0, 2]), (2, [0, 2])])
def test_a_start_near_or_on_a_bound(tmp_path, start, bounds):
    result = fit(decay(tmp_path, spreading(T, X), parameters={"k": start}, fit={"parameters": {"k": bounds}}))
    assert column(result) == pytest.approx([0.7, 0.4], rel=1e-3) and column(result, "on_bound") == [False, False]


def test_a_mask_drops_pixels_and_refuses_a_tables_point(tmp_path):
    x = (np.arange(32) + 0.5) / 2
    np.save(tmp_path / "a.npy", [np.where(x < 12, spreading(t, x), 9) for t in (0.5, 1)])
    masked = {"lattice": {"mask": "x < 12", "shape": [128]}}
    result = fit(decay(tmp_path, T, fit={"data": [{"file": tmp_path / "a.npy", "times": [0.5, 1]}]}, **masked))
    assert result["points"] == 48 and column(result) == pytest.approx([0.7, 0.4], rel=0.01)
    with pytest.raises(mpird.InputError, match="line 15: the point lies outside"):
        fit(decay(tmp_path, T, lattice={"mask": "x < 7.5"}))


@pytest.mark.usefixtures("_no_picture")
def test_adaptive_gives_the_values_and_errors_of_a_fixed_step(tmp_path):
    values = np.random.default_rng(3).normal(spreading(T, X), 0.01)
    fixed, adaptive = (
        fit(decay(tmp_path, values, scheme=scheme), overwrite=True)
        for scheme in ({"method": "lawson"}, {"method": "adaptive", "N": 3})
    )
    assert column(adaptive) == pytest.approx(column(fixed), rel=1e-3) and adaptive["starts"][0]["trials"] < 15
    assert column(adaptive, "stderr") == pytest.approx(column(fixed, "stderr"), rel=2e-3)


def test_adaptives_objective_is_smooth_around_an_anchor(tmp_path):
    changes = {"species": {"u": {"reaction": "-u*(t > k) + sin(9*t)"}}, "parameters": {"k": 0.5}}
    config = mpird.load(decay(tmp_path, T, scheme={"method": "adaptive", "tolerance": 0.01}, **changes))
    (experiment,) = prepare_experiments(config)
    points = [{"D": 2 + 2 * move, "k": 0.5 + move / 2} for move in np.linspace(-5e-4, 5e-4, 21)]
    values = np.array([experiment.predict(point, points[10], Alone(), 1) for point in points])
    assert np.abs(np.diff(values, 2, axis=0)).max() < 1e-3 * np.abs(np.diff(values, axis=0)).max()


def test_a_step_that_is_too_long_shows_in_the_shift_and_its_advice_works(tmp_path):
    slow = {"species": {"u": {"diffusion": 1e-12, "initial": 1}}, "fit": {"parameters": {"D": None}}}
    config = decay(tmp_path, np.exp(-0.4 * T), **slow, scheme={"method": "euler"}, parameters={"D": None})
    result = fit(config)
    (k,) = result["parameters"].values()
    assert k["value"] < 0.36 and k["lattice_shift"] == pytest.approx(0.4 - k["value"], rel=0.35)
    assert k["limited_by"] == "time" and any("too long" in text for text in result["warnings"])
    for way in (way for text in result["warnings"] for way in advice_in(text)):
        assert column(fit(mpird.load(config, way), overwrite=True)) == pytest.approx([0.4], rel=0.02)


def test_an_edge_that_cuts_a_cell_is_named_and_the_advised_lattice_mends_it(tmp_path):
    """The data are Soumpasis's recovery of a bleached disc, for D = 0.2."""
    times = np.arange(1, 21) * 0.5
    rows = np.c_[times, ive(0, 2.5 / times) + ive(1, 2.5 / times)]
    np.savetxt(tmp_path / "curve.csv", rows, delimiter=",", header="t,u", comments="")
    config = {
        "parameters": {"D": 0.3},
        "species": {"u": {"diffusion": "D", "initial": "x > 1"}},
        "lattice": {"shape": [68], "size": [8], "symmetry": "cylindrical"},
        "output": {"directory": tmp_path / "run"},
        "fit": {"parameters": {"D": [0.01, 10]}, "data": [{"file": tmp_path / "curve.csv", "region": "x < 1"}]},
    }
    result = fit(config)
    (warning,) = result["warnings"]
    assert "species.u.initial cuts a cell. Use lattice.shape = [72]" in warning and "strang" not in warning
    assert column(result) != pytest.approx([0.2], rel=0.1)
    assert column(fit(mpird.load(config, {"lattice.shape": [72]}), overwrite=True)) == pytest.approx([0.2], rel=0.01)
