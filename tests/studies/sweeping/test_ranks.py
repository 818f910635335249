"""Sweeps under a launcher."""

import json

import pytest

from tests.support import brusselator, command, merged, outputs, run_here, summary, write_config

pytestmark = pytest.mark.launches
SMALL = brusselator([24, 16], series={})

# Each rank notes what it compiles with numba, and which cases it takes.
PROGRAM = """
import json, pathlib, signal, sys
from mpi4py import MPI
from mpird.kernels import kernel
from mpird.studies.sweeping import running
from mpird.studies.sweeping.sweep import sweep

sys.modules["matplotlib.figure"] = None
world, compiled, taken, seen = MPI.COMM_WORLD, [], [], {}
with_numba, launch = kernel.with_numba, running.launch
kernel.with_numba = lambda *given: (compiled.append(1), with_numba(*given))[1]

def noted(config, *others):
    taken.append(config.parameters["B"])
    # No rank can then take another's first case.
    if len(taken) == 1:
        world.Barrier()
    if config.parameters["B"] == 9:
        signal.raise_signal(signal.SIGUSR1)
    return launch(config, *others)

running.launch = noted
rows = sweep("case.toml", {"B": [2.0, 2.1, "unknown", 2.3, 2.4]})
seen |= {"rows": [[row["status"], repr(row["u.total"])] for row in rows], "taken": taken[:], "compiled": len(compiled)}
sweep("cut.toml", {"B": [2.0, 2.1]})
taken.clear()
seen["stopped"] = [row["status"] for row in sweep("long.toml", {"B": [2.0, 9, 2.1, 2.2]})]
pathlib.Path(f"{world.rank}.json").write_text(json.dumps(seen))
"""


def test_two_ranks_share_cases_compile_once_cut_a_lattice_and_stop_together(tmp_path, tuned):
    write_config(tmp_path, SMALL)
    write_config(tmp_path, merged(SMALL, lattice={"process_grid": [1, 2]}), "cut")
    write_config(tmp_path, merged(SMALL, time={"steps": 10**9}), "long")
    result = command(program=PROGRAM, ranks=2, cwd=tmp_path, environment={"MPIRD_CACHE": str(tmp_path / "cache")})
    assert result.returncode == 0 and result.stderr.count("1 of 5 cases failed") == 1, result.stderr
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in (0, 1))
    assert first["rows"] == second["rows"] and [status for status, _ in first["rows"]].count("finished") == 4
    assert first["taken"] and second["taken"] and len({*first["taken"], *second["taken"]}) == 5
    assert len(first["taken"] + second["taken"]) == 5
    # The whole step and the part step, as for one run.
    assert (first["compiled"], second["compiled"]) == (2, 0)
    expected = outputs(run_here(merged(SMALL, parameters={"B": 2.1}), tmp_path / "single").directory)
    for name, ranks in (("case", 1), ("cut", 2)):
        run = tmp_path / f"{name}.sweep" / "B=2.1.run"
        assert outputs(run) == expected and summary(run)["ranks"] == ranks
    assert first["stopped"] == second["stopped"] == ["stopped", "stopped", "pending", "pending"]


def test_bad_input_is_told_once(tmp_path):
    result = command("sweep", write_config(tmp_path, SMALL), "B=one,two", ranks=2)
    assert result.returncode == 2 and result.stderr.count("parameters.B") == 1 and "Traceback" not in result.stderr
