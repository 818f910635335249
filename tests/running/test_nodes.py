"""Jobs on two nodes, made by tools/local_nodes.py."""

import os
import signal
import subprocess
import sys

import pytest

from tests.running.test_launched import ENDLESS, wait_for
from tests.support import ENVIRONMENT, finish, merged, outputs, run_here, summary, write_config
from tools import local_nodes

pytestmark = [pytest.mark.launches, pytest.mark.xdist_group("nodes")]


@pytest.fixture(scope="module")
def nodes():
    if not local_nodes.is_available() and not os.environ.get("MPIRD_TEST_ALL"):
        pytest.skip("needs root and network namespaces")
    with local_nodes.local_nodes(2) as pair:
        yield pair


def launch(prefix, *words):
    command = [*prefix, sys.executable, "-m", "mpird", *map(str, words)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT)


def test_a_node_sees_only_the_other(nodes):
    routes = subprocess.check_output([*nodes.on("node1"), "cat", "/proc/net/route"], text=True).splitlines()[1:]
    assert [route.split()[:2] for route in routes] == [["eth0", "00004D0A"]]


def test_cold_caches_give_the_same_bits(nodes, tmp_path):
    config = merged(ENDLESS, time={"steps": 40}, lattice={"boundary": "periodic", "process_grid": [2, 2]})
    result = finish(launch(nodes.mpirun(4), write_config(tmp_path, config)))
    assert result.returncode == 0, result.stderr
    alone = merged(config, lattice={"process_grid": None})
    assert outputs(tmp_path / "case.run") == outputs(run_here(alone, tmp_path / "whole").directory)
    assert all(list((nodes.folder / name).glob("*.code")) for name in nodes.holders)


def test_the_lock_a_signal_a_death_and_a_resume_on_fewer_nodes(nodes, tmp_path):
    config = merged(ENDLESS, checkpoint={"every_steps": 500, "keep": 1000})
    path, run = write_config(tmp_path, config), tmp_path / "case.run"
    job = launch(nodes.mpirun(2), path)
    wait_for(run / "checkpoints" / f"{500:015d}.h5", job)
    (rank,) = (process for process in nodes.processes("node1") if process.name().startswith("python"))
    second = finish(launch(nodes.on("node1"), path))
    assert second.returncode == 2 and "on node0" in second.stderr
    rank.send_signal(signal.SIGUSR1)
    assert finish(job, 60).returncode == 75
    following = (summary(run)["steps"] // 500 + 1) * 500

    job = launch(nodes.mpirun(2), path)
    wait_for(run / "checkpoints" / f"{following:015d}.h5", job)
    nodes.kill("node1")
    assert finish(job, 60).returncode not in (0, 75)

    # On the other node, so that it must outwait the dead job's mark.
    config = merged(config, time={"steps": max(int(one.stem) for one in run.glob("checkpoints/*.h5")) + 7})
    result = finish(launch(nodes.mpirun(2, ["node1"]), write_config(tmp_path, config)))
    assert result.returncode == 0 and "Resuming" in result.stdout, result.stderr
    assert outputs(run) == outputs(run_here(merged(config, checkpoint=None), tmp_path / "whole").directory)


def test_a_folder_that_the_nodes_do_not_share_is_named(nodes, tmp_path):
    result = finish(launch(nodes.mpirun(2), write_config(tmp_path, ENDLESS), "--set", "output.directory=/dev/shm/run"))
    assert result.returncode == 1 and result.stderr.count("not the same folder on node1") == 1
