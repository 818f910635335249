"""Maps of crossing times, against exact solutions, and what is measured and drawn from them."""

import json

import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from mpird.parallel.world import Alone
from tests.support import merged, orders, outputs, run_here, simulate, write_config

MAPS = {
    "up": {"species": "u", "rises_through": 0.5},
    "down": {"species": "u", "falls_through": 0.5},
    "last": {"species": "u", "rises_through": 0.5, "last": True},
}
SCHEMES = [{}, {"method": "strang"}, {"method": "lawson"}, {"method": "adaptive", "tolerance": 1e-5}]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=str)


def wave(scheme, cells=32, end=9.0, **more):
    """u = sin(t − x) around a ring, kept going against diffusion."""
    species = {"u": {"diffusion": 1, "reaction": "cos(t - x) + sin(t - x)", "initial": "sin(-x)"}}
    lattice = {"shape": [cells], "size": [2 * np.pi], "boundary": "periodic"}
    return merged(
        {"species": species, "lattice": lattice, "time": {"end": end}, "scheme": scheme, "maps": MAPS}, **more
    )


def exact(x, end):
    up = (x + np.pi / 6) % (2 * np.pi)
    times = {
        "up": up,
        "down": (x + 5 * np.pi / 6) % (2 * np.pi),
        "last": np.where(up + 2 * np.pi < end, up + 2 * np.pi, up),
    }
    return {name: np.where(own < end, own, np.nan) for name, own in times.items()}


@each_scheme
@pytest.mark.parametrize("end", [2.0, 9.0])
def test_times_are_interpolated_within_the_step(scheme, end):
    run = simulate(wave(scheme, end=end))
    for name, times in exact(run.coordinates["x"], end).items():
        np.testing.assert_allclose(run[name], times, atol=6e-3 if scheme.get("method") in (None, "adaptive") else 1e-4)


def test_strangs_lag_does_not_show_in_the_times():
    runs = [simulate(wave({"method": "strang"}, cells)) for cells in (16, 32)]
    errors = [np.abs(run["up"] - exact(run.coordinates["x"], 9)["up"]).max() for run in runs]
    assert orders(errors)[0] > 3.5, errors


@pytest.mark.parametrize("scheme", [*SCHEMES, "flow"], ids=str)
def test_no_look_and_no_restart_changes_a_bit(tmp_path, scheme):
    flow = {"species": {"u": {"velocity": ["0.1*t^2"]}}}
    config = wave({}, **flow, time={"step": 0.01}) if scheme == "flow" else wave(scheme)
    run = mpird.Simulation(config, Alone())
    for time in np.arange(0.013, 9, 0.371):
        assert not np.any(run.advance(time)["up"] > time + 1e-3)
    whole = run_here(config, tmp_path / "whole")
    run_here(merged(config, time={"end": 3.21}), tmp_path / "parts")
    run_here(config, tmp_path / "parts")
    assert outputs(tmp_path / "whole")["maps.h5"] == outputs(tmp_path / "parts")["maps.h5"]
    assert all(run.advance()[name].tobytes() == whole.maps[name].tobytes() == whole[name].tobytes() for name in MAPS)


@each_scheme
def test_the_last_part_of_a_step_counts(scheme):
    config = {"species": {"u": {"reaction": 1, "initial": "-x"}}, "lattice": {"shape": [4], "spacing": 0.1}}
    run = simulate(config | {"time": {"step": 0.5, "end": 0.7}, "scheme": scheme, "maps": MAPS})
    np.testing.assert_allclose(run["up"], [0.55, 0.65, np.nan, np.nan], rtol=1e-9)


@each_scheme
def test_a_stimulus_crosses_at_its_own_time(scheme):
    stimuli = [
        {"species": "u", "region": f"ix == {cell}", "set": 1, "times": [time]} for cell, time in enumerate((0, 0.37))
    ]
    config = {"species": {"u": {"reaction": "-u"}}, "lattice": {"shape": [3], "spacing": 1}, "stimuli": stimuli}
    run = simulate(config | {"time": {"step": 0.001, "end": 2}, "scheme": scheme, "maps": MAPS})
    np.testing.assert_array_equal(run["up"], [0, 0.37, np.nan])
    np.testing.assert_allclose(run["down"] - run["up"], [np.log(2), np.log(2), np.nan], rtol=1e-3)


@pytest.fixture(scope="module")
def slanted(tmp_path_factory):
    """A pulse of length 2 that crosses a disc at a speed of 5, along (3, 4). Its frames hold only one line."""
    phase = "(t - 1 - (0.6*x + 0.8*y)/5)"
    config = {
        "species": {"u": {"reaction": f"pi/4*sin(pi*{phase}/2)*(0 < {phase} < 4)"}},
        "lattice": {"shape": [40, 30], "spacing": 0.25, "domain": "hypot(x - 5, y - 3.75) < 3.6"},
        "time": {"step": 0.01, "end": 8},
        "scheme": {"method": "strang"},
        "output": {"slice": {"y": 3}},
        "series": {"every": 0.05, "probes": {"middle": [5.125, 3.625]}},
        "maps": MAPS,
    }
    path = write_config(tmp_path_factory.mktemp("maps"), config)
    assert main([str(path)]) == 0
    return path.with_suffix(".run")


@pytest.mark.parametrize(
    ("words", "value"),
    [
        ("velocity", 5),
        ("velocity --at 5 4", 5),
        ("velocity --direction 3 4", 5),
        ("velocity --direction 1 0 --at 5 3", 5 / 0.6),
        ("apd", 2),
        ("apd --map up down --at 4 4", 2),
        ("apd --probe middle", 4 - 4 / np.pi * np.arccos(0.8)),
    ],
)
def test_measures(slanted, capsys, words, value):
    assert main(["measure", str(slanted), *words.split(), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)[words.split()[0]] == pytest.approx(value, rel=2e-3)


def test_maps_cover_the_lattice_and_open_in_paraview_and_plot(slanted):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    from mpird.storage.reader import StoredMaps
    from mpird.studies.plotting.pictures import Scene, draw

    run, reader = mpird.open_run(slanted), vtkXdmfReader()
    assert run.maps["up"].shape == (30, 40) and np.isnan(run.maps["up"][0, 0])
    reader.SetFileName(str(slanted / "maps.xdmf"))
    reader.Update()
    np.testing.assert_array_equal(
        vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("up")), run["up"].ravel()
    )
    assert main(["plot", str(slanted)]) == 0 and (slanted / "maps.png").exists()
    labels = draw(Scene(StoredMaps(run), ["up"]), 0).axes[0].texts
    assert len(labels) > 4 and all(2.5 < float(label.get_text()) < 4 for label in labels)


@pytest.mark.parametrize(
    ("maps", "words"),
    [
        ({"u": {"species": "u", "rises_through": 0}}, "maps.u: a map needs a name"),
        ({"a": {"species": "U", "rises_through": 0}}, "maps.a.species"),
        ({"a": {"species": "u"}}, "maps.a"),
        ({"a": {"species": "u", "rises_through": "x"}}, "maps.a.rises_through"),
    ],
)
def test_refusals(maps, words):
    with pytest.raises(mpird.InputError, match=words):
        simulate(wave({}) | {"maps": maps})
