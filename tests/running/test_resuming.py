import shutil

import h5py
import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from mpird.config.values import seconds
from mpird.storage.checkpoints import checkpoint_paths
from tests.support import brusselator, merged, one_species, outputs, run_here, summary, write_config

CONFIG = brusselator(
    [24, 16],
    time={"steps": None, "end": 0.5},
    output={"every": 0.1},
    series={"every": 0.04},
    checkpoint={"every_steps": 10},
)


def until(end, **changes):
    return merged(CONFIG, time={"end": end}, **changes)


def snapshot(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize("method", ["euler", "strang", "lawson"])
@pytest.mark.parametrize("first_end", [0, 0.003, 0.2, 0.24, 0.3, 0.333])
@pytest.mark.slow
def test_raising_the_end_gives_an_unbroken_runs_outputs(tmp_path, method, first_end):
    for end in (first_end, 0.5):
        run = run_here(until(end, scheme={"method": method}), tmp_path / "legs")
    assert run.times.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5]
    assert outputs(run.directory) == outputs(
        run_here(until(0.5, scheme={"method": method}), tmp_path / "whole").directory
    )


def test_the_schedule_changes_no_frame(tmp_path):
    often, rarely = (
        run_here(CONFIG, tmp_path / "a"),
        run_here(merged(CONFIG, output={"every": None, "times": [0.3]}), tmp_path / "b"),
    )
    assert rarely.times.tolist() == [0, 0.3, 0.5] and rarely["u"][:].tobytes() == often["u"][[0, 3, 5]].tobytes()


def test_a_finished_run_is_left_alone_and_says_so(tmp_path, capsys):
    path = write_config(tmp_path, CONFIG)
    assert main([str(path)]) == 0
    before = snapshot(tmp_path)
    assert main([str(path)]) == main([str(tmp_path / "case.run" / "config.toml")]) == 0
    assert capsys.readouterr().out.count("already finished") == 2 and snapshot(tmp_path) == before
    assert summary(tmp_path / "case.run").keys() >= {
        "status",
        "steps",
        "time",
        "dx",
        "dt",
        "gamma",
        "ranks",
        "writer",
        "seconds",
    }


def test_other_physics_is_refused_with_the_keys_unless_overwriting(tmp_path):
    run_here(CONFIG, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before, other = snapshot(tmp_path), until(0.15, parameters={"B": 3}, seed=9)
    with pytest.raises(mpird.InputError, match=r"(?s)seed: was 3.*parameters.B: was 2.3, is now 3.*--overwrite"):
        run_here(other, tmp_path)
    with pytest.raises(mpird.InputError, match=r"has reached 0\.5"):
        run_here(until(0.2), tmp_path)
    with pytest.raises(mpird.InputError, match="initial"):
        run_here(merged(other, species={"u": {"initial": "log(-x)"}}), tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before
    assert (
        run_here(other, tmp_path, overwrite=True).times.tolist() == [0, 0.1, 0.15] and (tmp_path / "notes.txt").exists()
    )


def test_an_input_file_may_move_but_not_change(tmp_path):
    np.save(tmp_path / "a.npy", np.ones(8))
    run_here(one_species([8], 8, 1, initial={"file": tmp_path / "a.npy"}), tmp_path / "run")
    (tmp_path / "a.npy").rename(tmp_path / "b.npy")
    assert run_here(one_species([8], 8, 2, initial={"file": tmp_path / "b.npy"}), tmp_path / "run").times[-1] == 2
    np.save(tmp_path / "b.npy", np.zeros(8))
    with pytest.raises(mpird.InputError, match="contents"):
        run_here(one_species([8], 8, 3, initial={"file": tmp_path / "b.npy"}), tmp_path / "run")


def test_a_users_own_config_toml_is_never_replaced(tmp_path):
    text = write_config(tmp_path, CONFIG, "config").read_text()
    (tmp_path / "frames").mkdir()
    with pytest.raises(mpird.InputError, match="not a run's"):
        run_here(CONFIG, tmp_path, overwrite=True)
    assert (tmp_path / "config.toml").read_text() == text


def truncate(path):
    path.write_bytes(path.read_bytes()[:-999])


def flip(path, position=None):
    if position is None:
        with h5py.File(path) as file:
            position = file["v"].id.get_offset() + 1000
    raw = bytearray(path.read_bytes())
    raw[position] ^= 0x10
    path.write_bytes(raw)


@pytest.mark.parametrize("damage", [truncate, flip, lambda path: path.write_bytes(b"")])
def test_a_damaged_checkpoint_is_named_and_passed_over(tmp_path, capsys, damage):
    run_here(until(0.35), tmp_path / "legs")
    newest, _ = checkpoint_paths(tmp_path / "legs")
    damage(newest)
    run_here(CONFIG, tmp_path / "legs")
    assert f"{newest} is damaged" in capsys.readouterr().err and newest.with_suffix(".h5.damaged").exists()
    assert outputs(tmp_path / "legs") == outputs(run_here(CONFIG, tmp_path / "whole").directory)


def test_no_flipped_byte_anywhere_changes_the_result(tmp_path):
    expected = outputs(run_here(CONFIG, tmp_path / "whole").directory)
    newest = checkpoint_paths(run_here(until(0.45), tmp_path / "first").directory)[0]
    for position in range(3, newest.stat().st_size, 293):
        copy = shutil.copytree(tmp_path / "first", tmp_path / str(position))
        flip(copy / "checkpoints" / newest.name, position)
        assert outputs(run_here(CONFIG, copy).directory) == expected


def test_with_no_sound_checkpoint_nothing_is_deleted(tmp_path):
    run_here(until(0.35), tmp_path)
    for path in checkpoint_paths(tmp_path):
        flip(path)
    before = snapshot(tmp_path)
    with pytest.raises(mpird.RunError, match="no checkpoint is sound"):
        run_here(CONFIG, tmp_path)
    assert snapshot(tmp_path) == before


def test_a_blow_up_names_species_time_and_place_and_spares_the_checkpoints(tmp_path):
    config = until(2, species={"v": {"reaction": "B*u - u^2*v + where(ix == 17 and iy == 5 and t > 0.72, log(-v), 0)"}})
    with pytest.raises(mpird.RunError, match=r"v is not finite .* t = 0.739583, .*\(cell \[17, 5\]\).*the log of"):
        run_here(config, tmp_path)
    assert summary(tmp_path)["status"] == "failed" and checkpoint_paths(tmp_path)[0].stem.endswith("070")
    for path in tmp_path.rglob("*.h5"):
        with h5py.File(path) as file:
            assert np.isfinite(file["v"]).all()


def test_negative_values_are_reported_and_kept(tmp_path):
    run = run_here(one_species([8], 8, 2, reaction=-1, initial=0.5), tmp_path / "a")
    assert run["u"][-1] == pytest.approx(-1.5) and run.summary["negative"] == {"u": pytest.approx(-1.5)}
    assert "u has gone negative" in (tmp_path / "a" / "run.log").read_text()
    assert run_here(CONFIG, tmp_path / "b").summary["negative"] == {}


@pytest.mark.parametrize(
    ("rate", "kinetics", "warns"), [(13, "explicit", True), (5, "explicit", False), (13, "implicit", False)]
)
def test_stiff_kinetics_get_a_warning_before_the_run(tmp_path, rate, kinetics, warns):
    config = one_species(
        [8], 8, 0.5, {"method": "strang", "kinetics": kinetics}, reaction=f"-{rate}*u*(ix == 5)", initial=1
    )
    warnings = run_here(config, tmp_path).summary["warnings"]
    assert any("is 2.17, past the stability limit of 2" in text and '"implicit"' in text for text in warnings) == warns


@pytest.mark.parametrize(
    ("text", "expected"), [("15min", 900), ("1h30m", 5400), ("2 days", 172800), ("1-0:00:05", 86405), (0.5, 0.5)]
)
def test_durations(text, expected):
    assert seconds(text, "key") == expected


def test_an_empty_region_and_a_switched_flux_are_pointed_out(tmp_path):
    config = one_species([8], 8, 1, boundary={"x_low": {"flux": "t < 0.4"}})
    run_here(merged(config, holds=[{"species": "u", "region": "x == 0", "value": 1}]), tmp_path)
    log = (tmp_path / "run.log").read_text()
    assert "holds[1].region holds no cell" in log and "x_low switches in time" in log


def test_the_old_end_stays_if_the_new_schedule_has_it(tmp_path):
    run_here(merged(CONFIG, output={"every": None}, series={"every": None}), tmp_path / "legs")
    longer = until(1.2, output={"every": 0.5}, series={"every": None})
    assert outputs(run_here(longer, tmp_path / "legs").directory) == outputs(
        run_here(longer, tmp_path / "whole").directory
    )


def test_missing_frames_and_unused_parameters_are_pointed_out(tmp_path):
    run_here(until(0.3, parameters={"b": 1}), tmp_path)
    (tmp_path / "frames" / "000001.h5").unlink()
    warnings = " ".join(run_here(until(0.5, parameters={"b": 1}), tmp_path).summary["warnings"])
    assert "1 earlier frame(s) are missing" in warnings and "b is used nowhere. Did you mean 'B'" in warnings


def test_a_run_does_not_overwrite_its_own_input(tmp_path):
    before = outputs(run_here(CONFIG, tmp_path).directory)
    with pytest.raises(mpird.InputError, match="own output"):
        run_here(merged(CONFIG, species={"u": {"initial": {"file": tmp_path}}}), tmp_path, overwrite=True)
    assert outputs(tmp_path) == before
