"""A NumPy array stands wherever a file may, and a run keeps it."""

import json
import shutil

import h5py
import numpy as np
import pytest
import xarray

import mpird
from mpird.cli.main import main
from mpird.parallel.world import Alone
from tests.support import brusselator, fields, one_species, outputs, run_here, simulate

Y, X = np.mgrid[0:10, 0:14] + 0.5
SMOOTH, DISC = 1 + 0.3 * np.sin(X / 3) * np.cos(Y / 4), np.hypot(X - 7, Y - 5) < 4
PLACES = {
    "initial": lambda given: {"species": {"u": {"initial": given(SMOOTH.astype(np.float32))}}},
    "parameter": lambda given: {"parameters": {"A": given(SMOOTH)}},
    "diffusion": lambda given: {"species": {"u": {"diffusion": given(SMOOTH)}}},
    "tensor": lambda given: {"species": {"u": {"diffusion": {"xx": given(SMOOTH), "yy": 1, "xy": given(SMOOTH / 9)}}}},
    "fibres": lambda given: {
        "species": {"u": {"diffusion": {"along": given(SMOOTH), "across": 0.3, "direction": [given(X), given(Y)]}}}
    },
    "cross": lambda given: {"species": {"u": {"cross_diffusion": {"v": given(SMOOTH / 9)}}}},
    "velocity": lambda given: {"species": {"u": {"velocity": [given(SMOOTH), 0.5]}}},
    "mask": lambda given: {"lattice": {"mask": given(DISC)}},
    "domain": lambda given: {"lattice": {"domain": given(DISC)}, "species": {"v": {"domain": given(X < 9)}}},
    "label": lambda given: {"lattice": {"mask": {"file": given(3 * DISC + 1, bare=True), "label": 4}}},
    "hold": lambda given: {"holds": [{"species": "u", "region": given(DISC), "value": 2}]},
    "stimulus": lambda given: {"stimuli": [{"species": "u", "region": given(DISC), "add": 1, "times": [0.01]}]},
}


@pytest.mark.parametrize("place", PLACES)
def test_an_array_gives_the_bits_that_its_file_does(place, tmp_path):
    def saved(values, bare=False):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", values)
        return path if bare else {"file": path}

    results = [
        fields(mpird.Simulation(brusselator([14, 10], **PLACES[place](given)), Alone()).advance())
        for given in (saved, lambda values, bare=False: values)
    ]
    np.testing.assert_array_equal(*results)


def test_each_cell_gets_its_own_value_whatever_holds_the_array():
    values = np.random.default_rng(0).random((3, 4, 5))
    turned = xarray.DataArray(values.transpose(2, 0, 1), dims=("x", "z", "y"))
    for given in (values, np.asfortranarray(values), values.astype(">f8"), turned):
        assert np.array_equal(simulate(one_species([5, 4, 3], 5, 0, initial=given))["u"], values)


def test_a_vector_may_be_one_array():
    def result(shape, velocity):
        return simulate(one_species(shape, 14, 0.5, initial="x", velocity=velocity))["u"]

    assert np.array_equal(result([14, 10], np.array([SMOOTH, -SMOOTH])), result([14, 10], [SMOOTH, -SMOOTH]))
    assert np.array_equal(result([14, 10], np.array([1.0, 2.0])), result([14, 10], [1, 2]))
    assert np.array_equal(result([14], SMOOTH[0]), result([14], [SMOOTH[0]]))


def test_a_loaded_config_has_its_own_copy():
    values = SMOOTH.copy()
    config = mpird.load(one_species([14, 10], 14, 0, initial=values))
    values[:] = 0
    assert np.array_equal(simulate(config.to_dict())["u"], SMOOTH)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species.u.initial": SMOOTH.T}, r"species.u.initial: .*\(14, 10\).*\(10, 14\).*transpose"),
        ({"parameters.A": SMOOTH[0]}, r"parameters.A: .*\(14,\).*\(10, 14\)"),
        ({"species.u.velocity": [1, SMOOTH[::2]]}, r"velocity\[2\]: .*\(5, 14\).*\(10, 14\)"),
        ({"species.u.initial": SMOOTH * 1j}, "species.u.initial: must hold real numbers"),
        ({"species.u.reaction": SMOOTH}, "species.u.reaction: .*not an array. Name it under `parameters`"),
        ({"species.u.initial": np.ma.masked_where(DISC, SMOOTH)}, "species.u.initial: gives u = nan"),
        ({"lattice.mask": {"file": DISC, "label": 7}}, "the array has no label 7"),
        ({"output.directory": SMOOTH}, "output.directory: must be a path"),
    ],
)
def test_a_bad_array_is_refused_by_its_key(changes, message):
    with pytest.raises(mpird.InputError, match=message):
        simulate(mpird.load(brusselator([14, 10]), changes))


def test_an_array_of_another_size_is_interpolated_if_it_is_given_as_a_file():
    found = simulate(one_species([28, 20], 14, 0, initial={"file": X + 2 * Y}))["u"]
    y, x = (np.mgrid[0:20, 0:28] + 0.5) / 2
    np.testing.assert_allclose(found[1:-1, 1:-1], (x + 2 * y)[1:-1, 1:-1])


def stored(end=0.1, initial=SMOOTH):
    changes = {"species": {"u": {"initial": initial}}, "parameters": {"A": SMOOTH / 2}, "output": {"every": 0.1}}
    return brusselator([14, 10], **changes, time={"steps": None, "end": end}, series={"regions": {"disc": DISC}})


def test_a_run_resumes_from_its_own_config_wherever_it_is_moved(tmp_path):
    whole, place = run_here(stored(0.4), tmp_path / "whole"), run_here(stored(), tmp_path / "0").directory
    for end in (0.2, 0.3):
        place = place.rename(tmp_path / str(end))
        assert main([str(place / "config.toml"), "--set", f"time.end={end}", "--quiet"]) == 0
    run_here(stored(0.4), place)
    assert outputs(place) == outputs(whole.directory)
    assert (place / "run.log").read_text().count("Resuming") == 3
    with h5py.File(place / "frames" / "000004.h5") as frame:
        assert len(frame.attrs["config"]) < 1500


def test_a_repeated_run_keeps_arrays_of_its_own(tmp_path):
    first = run_here(stored(), tmp_path / "first")
    expected, second = outputs(first.directory), run_here(first.config, tmp_path / "second")
    shutil.rmtree(first.directory)
    assert main([str(second.directory / "config.toml"), "--overwrite", "--quiet"]) == 0
    assert outputs(second.directory) == expected
    assert np.array_equal(np.load(second.config["species"]["u"]["initial"]["file"]), SMOOTH)


def test_a_changed_array_is_noticed(tmp_path):
    run, changed = run_here(stored(), tmp_path), SMOOTH + 1e-12 * DISC
    with pytest.raises(mpird.InputError, match=r"species.u.initial: the array has changed"):
        run_here(stored(0.2, changed), tmp_path)
    np.save(run.config["species"]["u"]["initial"]["file"], changed)
    with pytest.raises(mpird.InputError, match="has changed since a run stored it"):
        run_here(mpird.load(tmp_path / "config.toml", {"time.end": 0.2}), tmp_path)
    mended = run_here(stored(0.2), tmp_path)
    assert np.array_equal(np.load(mended.config["species"]["u"]["initial"]["file"]), SMOOTH)
    run_here(stored(0.1, changed), tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("arrays/*"))) == 3


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes longer than these fits, which do without it as they would without matplotlib."""

    def refuse(*_):
        raise mpird.InputError("no picture")

    monkeypatch.setattr("mpird.studies.fitting.report.draw_fit", refuse)


def test_a_fit_takes_arrays_and_leaves_a_config_that_runs(tmp_path, undrawn):
    x, times = (np.arange(24) + 0.5) / 24, np.array([0, 0.05, 0.1])
    stack = 1 + np.exp(-(0.3 * np.pi**2) * times)[:, None] * np.cos(np.pi * x)
    config = one_species([24], 1, 0.1, diffusion="D", reaction="k") | {"parameters": {"D": 0.2, "k": 1}}
    data = {"file": stack, "times": times, "initial": True, "set": {"parameters.k": np.zeros(24)}}
    config |= {"fit": {"parameters": {"D": [0.1, 1]}, "data": [data]}, "output": {"directory": tmp_path / "fit"}}
    result = mpird.fit(config, Alone(), quiet=True)
    assert result["parameters"]["D"]["value"] == pytest.approx(0.3, rel=1e-4)
    assert result == json.loads((tmp_path / "fit" / "fit.json").read_text())
    moved = (tmp_path / "fit").rename(tmp_path / "moved")
    np.testing.assert_allclose(simulate(moved / "fitted.toml")["u"], stack[-1], atol=1e-4)
    run_here(config, tmp_path / "run")
    data["set"] = {"parameters.k": np.zeros(23)}
    with pytest.raises(mpird.InputError, match=r"parameters.k: .*\(23,\).*\(24,\)"):
        mpird.fit(config, Alone(), quiet=True)


RAMP = {"t": np.array([0, 1.125, 9]), "value": np.array([0, 2.25, 18])}


@pytest.mark.parametrize("form", [dict, lambda table: np.rec.fromarrays(table.values(), names=[*table]), "DataFrame"])
def test_named_columns_are_a_table_which_a_run_keeps(form, tmp_path):
    table = pytest.importorskip("pandas").DataFrame(RAMP) if form == "DataFrame" else form(RAMP)
    config = one_species([2, 3], 1, 1, {"method": "strang"}, reaction="feed") | {
        "parameters": {"feed": {"file": table}}
    }
    first = run_here(config, tmp_path / "first")
    np.testing.assert_allclose(first["u"][-1], 1)
    assert outputs(run_here(first.config, tmp_path / "second").directory) == outputs(first.directory)
    with pytest.raises(mpird.InputError, match=r"parameters.feed.file: .*t has \(3,\), value has \(2,\)"):
        mpird.load(config, {"parameters.feed.file": RAMP | {"value": [1, 2]}})


def test_a_fit_takes_a_table_of_arrays_with_gaps(tmp_path, undrawn):
    t, x = (one.ravel() for one in np.meshgrid([0, 0.05, 0.1], (np.arange(24) + 0.5) / 24))
    u = np.where(np.arange(72) == 40, np.nan, 1 + np.exp(-0.3 * np.pi**2 * t) * np.cos(np.pi * x))
    fit = {"parameters": {"D": [0.1, 1]}, "data": [{"file": {"t": t, "x": x, "u": u}, "initial": True}]}
    config = one_species([24], 1, 0.1, diffusion="D") | {"parameters": {"D": 0.2}, "fit": fit}
    result = mpird.fit(config | {"output": {"directory": tmp_path}}, Alone(), quiet=True)
    assert (result["parameters"]["D"]["value"], result["points"]) == pytest.approx((0.3, 47), rel=1e-3)
    np.testing.assert_allclose(simulate(tmp_path / "fitted.toml")["u"], u[2::3], atol=1e-3)


def test_verify_refines_an_array_as_it_does_a_file(tmp_path):
    np.save(tmp_path / "start.npy", SMOOTH[0])
    configs = (one_species([14], 14, 1, initial=given) for given in (SMOOTH[0], {"file": tmp_path / "start.npy"}))
    from_array, from_file = (mpird.verify(config, Alone(), quiet=True)["species"] for config in configs)
    assert from_array == from_file
