"""A real one-node SLURM that listens on loopback alone, for trying the scripts in jobs/.

    python tools/local_slurm.py COMMAND…     runs the command with SLURM_CONF set, then stops the daemons

Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
"""

import contextlib
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

SEARCH_PATH = f"{os.environ.get('PATH', '')}:/usr/sbin"
_CONFIG = """\
ClusterName=local
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/munge
# A requeued job waits until its credentials have expired.
AuthInfo=socket={folder}/munge.socket,cred_expire=10
# MPICH names its shared memory by the job's id, and fails in memory that a job of the same id holds or has left.
FirstJobId={first_job}
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def is_available() -> bool:
    programs = ("munged", "slurmctld", "slurmd", "sbatch")
    return os.geteuid() == 0 and all(shutil.which(name, path=SEARCH_PATH) for name in programs)


def _free_ports() -> list[int]:
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return [first.getsockname()[1], second.getsockname()[1]]


def _stop(daemon: subprocess.Popen) -> None:
    daemon.terminate()
    try:
        daemon.wait(10)
    except subprocess.TimeoutExpired:
        daemon.kill()


@contextlib.contextmanager
def local_slurm(environment: dict[str, str]) -> Iterator[tuple[dict[str, str], list[int]]]:
    """Yields the environment for SLURM's commands, and the daemons' process ids."""
    with (
        tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as name,
        contextlib.ExitStack() as stack,
    ):
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        host = socket.gethostname().split(".")[0]
        config = _CONFIG.format(host=host, folder=folder, ports=_free_ports(), first_job=random.randrange(1, 10**7))
        (folder / "slurm.conf").write_text(config)
        # slurmd 23.11 and later would otherwise ask systemd for a cgroup.
        version = subprocess.run(
            ["sbatch", "-V"],
            env={"SLURM_CONF": f"{folder}/slurm.conf", "PATH": SEARCH_PATH},
            capture_output=True,
            text=True,
        )
        if version.stdout.split()[-1] >= "24":
            (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")
        variables = environment | {"SLURM_CONF": str(folder / "slurm.conf")}
        log = stack.enter_context((folder / "daemons.log").open("w"))
        daemons = []

        def start(program: str, *options: str) -> None:
            path = shutil.which(program, path=SEARCH_PATH) or program
            daemons.append(subprocess.Popen([path, *options], env=variables, stdout=log, stderr=log, cwd=folder))
            stack.callback(_stop, daemons[-1])

        def wait_for(condition) -> None:
            deadline = time.monotonic() + 60
            while not condition():
                if time.monotonic() > deadline or any(daemon.poll() is not None for daemon in daemons):
                    raise RuntimeError(f"SLURM did not start:\n{(folder / 'daemons.log').read_text()}")
                time.sleep(0.2)

        def ask(*words: str) -> str:
            return subprocess.run(words, env=variables, capture_output=True, text=True).stdout.strip()

        files = {"socket": "munge.socket", "key-file": "munge.key", "pid-file": "munged.pid", "seed-file": "munge.seed"}
        start("munged", "--foreground", "--force", *(f"--{option}={folder / file}" for option, file in files.items()))
        wait_for((folder / "munge.socket").exists)
        start("slurmctld", "-D", "-c")
        start("slurmd", "-D", "-N", host)
        wait_for(lambda: ask("sinfo", "-h", "-o", "%t") == "idle")
        try:
            yield variables, [daemon.pid for daemon in daemons]
        finally:
            ask("scancel", "--partition=main")
            wait_for(lambda: not ask("squeue", "-h"))


if __name__ == "__main__":
    if len(sys.argv) < 2 or not is_available():
        sys.exit(__doc__)
    with local_slurm(dict(os.environ)) as (slurm, _):
        status = subprocess.run(sys.argv[1:], env=slurm).returncode
    sys.exit(status)
