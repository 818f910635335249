import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import mpird
from mpird.cli.main import COMMANDS, main
from mpird.config.loading import MODELS
from mpird.examples import FOLDER
from tests.support import ENVIRONMENT, ROOT, brusselator, command, tool, write_config

EXAMPLES = [path.stem for path in sorted(FOLDER.glob("*.toml")) if not path.stem.startswith("fit-")]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_runs_and_makes_a_pattern(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0 and name in capsys.readouterr().out
    smaller = ["--set", "lattice.shape=[95,95,95]", "--set", "parameters.middle=47"] * (name == "paper-fig7")
    if name in ("lengyel-epstein", "gierer-meinhardt", "keller-segel", "schnakenberg"):
        # These patterns grow from noise, and are the same in a quarter of the square.
        lattice = mpird.load(FOLDER / f"{name}.toml").lattice
        halves = {"shape": [count // 2 for count in lattice.shape], "size": [side / 2 for side in lattice.size]}
        smaller = [word for key, value in halves.items() for word in ("--set", f"lattice.{key}={value}")]
    assert main(["init", name]) == main([f"{name}.toml", *smaller]) == 0 and main(["init", name]) == 2
    run = mpird.open_run(f"{name}.run")
    first, last = run[run.species[0]][[0, -1]]
    # A steady state has one frame.
    first = first * (len(run.times) > 1)
    assert np.nanmax(last) - np.nanmin(last) > 0.05 * np.nanmax(np.abs(last)) and not np.allclose(
        first, last, equal_nan=True
    )
    # What is left of a wave that has died out has a shape too.
    assert np.nanmax(np.abs(last)) > 1e-6 * np.nanmax(np.abs(first))
    header = " ".join(line for line in (FOLDER / f"{name}.toml").read_text().splitlines() if line.startswith("#"))
    assert bool(run.summary["warnings"]) == ("warn" in header), run.summary["warnings"]


@pytest.mark.parametrize("name", [path.stem for path in sorted(MODELS.glob("*.toml"))])
def test_every_model_starts_at_a_steady_state(name):
    config = {"model": name, "lattice": {"shape": 4, "spacing": 10}, "time": {"step": 1e-3, "steps": 10}}
    simulation = mpird.Simulation(config)
    before = [simulation[species] for species in simulation.species]
    np.testing.assert_allclose([simulation.advance()[species] for species in simulation.species], before, atol=1e-7)


@pytest.mark.parametrize("name", COMMANDS)
def test_help(name, capsys):
    with pytest.raises(SystemExit) as stop:
        main([name, "--help"])
    assert stop.value.code == 0 and f"usage: mpird {name}" in capsys.readouterr().out


def test_a_mistyped_command(capsys):
    assert main(["chek"]) == 2 and "Did you mean 'check'" in capsys.readouterr().err


def test_check_plans_for_a_machine_that_is_not_here(tmp_path, capsys):
    assert main(["check", str(write_config(tmp_path, brusselator([8000] * 3))), "--ranks", "100000"]) == 0
    report = capsys.readouterr().out
    assert all(
        words in report for words in ("0.0104166667", "2 in Δx", '"strang"', "process grid", "MiB per rank", "TiB")
    )
    assert len(list(tmp_path.iterdir())) == 1


def test_stencil_as_json(capsys):
    assert main(["stencil", "--dim", "2", "-N", "1", "--json"]) == 0
    assert [shell["probability"] for shell in json.loads(capsys.readouterr().out)["shells"]] == [1 / 9, 1 / 36]
    assert main(["stencil", "-N", "4"]) == 2


@pytest.mark.slow
def test_doctor_names_a_foreign_launcher(tmp_path):
    healthy = command("doctor").stdout
    assert "to mend       nothing" in healthy and "vector width" in healthy
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho {'HYDRA' if 'Open MPI' in healthy else 'Open MPI'}\n")
    (tmp_path / "mpirun").chmod(0o755)
    assert "another MPI" in command("doctor", environment={"PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}"}).stdout


@pytest.mark.slow
def test_a_log_gets_plain_lines_with_an_eta(tmp_path):
    output = command(
        write_config(tmp_path, brusselator([64, 64], time={"steps": 5000})), environment={"LC_ALL": "C"}
    ).stdout
    assert "ETA" in output and "\x1b" not in output and "\r" not in output


@pytest.mark.slow
def test_the_wheel_runs_an_example_outside_the_checkout(tmp_path):
    built = tool("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    assert built.returncode == 0, built.stderr
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    program = (
        "import mpird.cli.main as m; assert 'site/mpird' in m.__file__; m.main(['init', 'nagumo']); "
        "m.main(['nagumo.toml']); assert m.main(['plot', 'nagumo.run', '-o', 'nagumo.html']) == 0"
    )
    subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=ENVIRONMENT | {"PYTHONPATH": str(tmp_path / "site")},
        check=True,
    )
    assert mpird.open_run(tmp_path / "nagumo.run").times[-1] == 100
