"""Kill a run with KILL at random moments, resume it on varying rank counts, and compare every bit.

    python tools/kill_test.py --kills 100

Each trial kills a fresh two-rank run, every other one while a frame or checkpoint is being written.
The writer is the environment's own; MPIRD_WRITER chooses another.
"""

import argparse
import contextlib
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import psutil

CONFIG = """\
model = "brusselator"
species.u.initial = "1 + 0.2*random()"
lattice = { shape = [601, 403], boundary = { y = "periodic" } }
time = { step = 0.02, end = 12.01 }
scheme.method = "strang"
output.every = 0.97
series = { every = 0.31, probes = { spot = [3, 4] } }
checkpoint.every_steps = 37
stimuli = [{ species = "v", add = "0.1*random()", region = "x < 5", times = [5.003] }]
"""


def start(folder: Path, ranks: int) -> subprocess.Popen:
    command = ["mpirun", "-n", str(ranks), sys.executable, "-m", "mpird", str(folder / "case.toml"), "--quiet"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(folder: Path, ranks: int) -> dict[str, object]:
    """Run to the end, and return all that was written."""
    job = start(folder, ranks)
    output = job.communicate(timeout=300)[0]
    if job.returncode or "damaged" in output:
        sys.exit(f"resuming on {ranks} rank(s) gave exit code {job.returncode}:\n{output}")
    run = folder / "case.run"
    contents: dict[str, object] = {name: (run / name).read_bytes() for name in ("series.csv", "frames.xdmf")}
    for path in (run / "frames").iterdir():
        with h5py.File(path) as file:
            contents[path.name] = {name: file[name][()].tobytes() for name in file}
    return contents


def is_writing(run: Path) -> bool:
    return any(name.endswith(".partial") for part in ("frames", "checkpoints") for name in os.listdir(run / part))


def kill_once(folder: Path, delay: float, in_write: bool, whole_job: bool) -> tuple[bool, bool]:
    """Returns whether the job was still running, and whether it died inside a write."""
    run, job = folder / "case.run", start(folder, 2)
    while job.poll() is None and not (run / "summary.json").exists():
        time.sleep(0.002)
    own = psutil.Process(job.pid).children(recursive=True) if job.poll() is None else []
    time.sleep(delay)
    while in_write and job.poll() is None and not is_writing(run):
        time.sleep(0.0005)
    # With one rank killed, ending the other is the launcher's job.
    for process in own if whole_job else own[-1:]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    job.communicate(timeout=60)
    psutil.wait_procs(own, timeout=2)
    return json.loads((run / "summary.json").read_text())["status"] != "finished", is_writing(run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance = random.Random(arguments.seed)
    os.environ.update(MPIR_CVAR_ENABLE_HEAVY_YIELD="1", OMPI_MCA_rmaps_base_oversubscribe="1")
    os.environ.update(MPIR_CVAR_CH4_PROGRESS_THROTTLE="1", MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT="20")
    os.environ.update(PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe")
    with tempfile.TemporaryDirectory() as name:
        folder, run = Path(name), Path(name) / "case.run"
        (folder / "case.toml").write_text(CONFIG)
        unbroken = finish(folder, 2)
        summary = json.loads((run / "summary.json").read_text())
        length = sum(summary["seconds"][phase] for phase in ("compute", "halo", "io"))
        kills = in_writes = 0
        while kills < arguments.kills:
            shutil.rmtree(run)
            was_running, in_write = kill_once(folder, chance.uniform(0, length), kills % 2 == 0, chance.random() < 0.7)
            if not was_running:
                length *= 0.9
                continue
            kills, in_writes, ranks = kills + 1, in_writes + in_write, chance.choice((1, 2, 3, 4))
            print(f"kill {kills}{', inside a write' * in_write}: resuming on {ranks} rank(s)", flush=True)
            resumed = finish(folder, ranks)
            if wrong := [key for key in unbroken | resumed if unbroken.get(key) != resumed.get(key)]:
                sys.exit(f"kill {kills}, resumed on {ranks} rank(s): {sorted(wrong)} differ from the unbroken run's")
    print(f"{kills} kills, {in_writes} inside a write, writer {summary['writer']}: every resumed run is bit-identical")


if __name__ == "__main__":
    main()
