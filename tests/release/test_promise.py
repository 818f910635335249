"""What was written against a release keeps working. Each JSON file here was recorded from one, by surface.py."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest

import mpird
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.running.resuming import restore
from mpird.stepping.factory import make_solver
from mpird.stepping.totals import amount
from mpird.storage.directory import RunDirectory
from tests.release import stored, surface
from tests.support import run_here

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}

# Results that have been corrected since, at membranes, at curved walls with a law, and where a tensor varies. They must
# stay within the errors of their coarse lattices. The cells centred beyond such a wall are no longer shown.
CORRECTED_RUNS = {
    f"edd3515: {name}" for name in ("compartments, 1D", "compartments, 2D", "transport, 2D", "transport, 3D")
}
CORRECTED_STORED = {"fixed-disc", "robin-disc", "membrane", "membrane-adaptive", "transport"}


def assert_corrected(present, recorded):
    is_shown = ~np.isnan(present)
    assert is_shown.sum() > 0.5 * (~np.isnan(recorded)).sum()
    np.testing.assert_allclose(present[is_shown], recorded[is_shown], rtol=0.03)


def entries(kind):
    cases = {
        f"{release}: {name}": (name, item) for release in RELEASES for name, item in RELEASES[release][kind].items()
    }
    return pytest.mark.parametrize(("name", "recorded"), cases.values(), ids=cases)


def test_there_is_a_record():
    assert {"ed209bc", "edd3515"} <= RELEASES.keys()


@pytest.mark.parametrize("release", RELEASES)
def test_no_name_flag_or_key_is_gone(release):
    present = surface.names()
    for kind, words in RELEASES[release]["names"].items():
        assert not set(words) - set(present[kind]), kind


@entries("signatures")
def test_arguments_keep_their_places_and_defaults_and_new_ones_are_optional(name, recorded):
    present = surface.signatures()[name]
    positional = [argument for argument in recorded if argument[1] != "KEYWORD_ONLY"]
    assert present[: len(positional)] == positional and all(argument in present for argument in recorded)
    assert all(argument[2] is not None for argument in present if argument not in recorded)


@entries("choices")
def test_every_choice_still_runs(name, recorded):
    for choice in recorded:
        assert mpird.Simulation(mpird.load(surface.FRONT, {name: choice})).species == ("u",)


@entries("models")
def test_built_in_models_keep_their_equations_and_parameters(name, recorded):
    assert_within(recorded, surface.model(name), 0)


@entries("runs")
def test_short_runs_give_the_recorded_values(name, recorded, request):
    # Not bit for bit, as processors without fused multiply-add round differently.
    tolerance = 1e-5 if "single" in name else 1e-12
    present = np.array(surface.sampled_values(recorded["config"]), float)
    if request.node.callspec.id in CORRECTED_RUNS:
        assert_corrected(present, np.array(recorded["values"], float))
    else:
        np.testing.assert_allclose(present, np.array(recorded["values"], float), rtol=tolerance)


def assert_within(recorded, present, tolerance, path=""):
    """A later release may add keys. Timings and the search's path are no promise."""
    if isinstance(recorded, dict):
        for key in recorded.keys() - {"seconds", "trials"}:
            assert_within(recorded[key], present[key], tolerance, f"{path}.{key}")
    elif isinstance(recorded, list):
        for old, new in zip(recorded, present, strict=True):
            assert_within(old, new, tolerance, path)
    elif isinstance(recorded, float):
        assert present == pytest.approx(recorded, rel=tolerance, abs=tolerance / 100), path
    else:
        assert present == recorded or path.endswith(".warnings"), path


@pytest.mark.parametrize("release", RELEASES)
def test_commands_report_the_same(release, tmp_path):
    assert_within(RELEASES[release]["reports"], surface.reports(tmp_path), 1e-4)


@pytest.mark.parametrize("name", stored.CONFIGS)
def test_runs_that_edd3515_stored_open_whole_and_resume(name, tmp_path):
    with tarfile.open(Path(__file__).with_name("edd3515.tar.gz")) as archive:
        archive.extractall(tmp_path, [one for one in archive if one.name.startswith(f"{name}.")], filter="data")
    old, recorded = mpird.open_run(tmp_path / f"{name}.run"), np.load(tmp_path / f"{name}.npz")
    assert old.times.tolist() == [0, 0.1, 0.2, 0.25] and old.species == ("u", "v")
    for species in old.species:
        np.testing.assert_array_equal(old[species][:3], recorded[species][:3])
    resumed = run_here(mpird.load(old.directory / "config.toml", {"time.end": stored.LATER_END}), old.directory)
    assert "Resuming from step" in (old.directory / "run.log").read_text()
    for species in old.species:
        if name in CORRECTED_STORED:
            assert_corrected(resumed[species][-1], recorded[species][-1])
        else:
            np.testing.assert_allclose(resumed[species][:], recorded[species], rtol=1e-9)


@pytest.mark.parametrize("name", ["closed-disc", "membrane", "membrane-adaptive"])
def test_a_sum_that_edd3515_conserved_in_a_shape_is_kept_after_resuming(name, tmp_path):
    """The sum that it started with is the one that this release starts with, and the one in its checkpoint."""
    with tarfile.open(Path(__file__).with_name("edd3515.tar.gz")) as archive:
        archive.extractall(tmp_path, [one for one in archive if one.name.startswith(f"{name}.run")], filter="data")
    plan = make_plan(mpird.load(tmp_path / f"{name}.run" / "config.toml", {"time.end": stored.LATER_END}))
    with make_solver(plan, Alone()) as solver:

        def total(fields):
            return sum(amount(field, solver.domains.volumes(own), Alone()) for own, field in fields.items())

        solver.initialise()
        first = total(solver.state)
        assert restore(RunDirectory(tmp_path / f"{name}.run"), solver, pytest.fail).time > 0.2
        assert total(solver.solve(stored.LATER_END)) == pytest.approx(first, rel=1e-13)
