"""Several nodes on one machine, for trying what crosses a network. Needs root, iproute2 and util-linux.

    python tools/local_nodes.py [--nodes 2] [--delay SECONDS] -n RANKS COMMAND…

Each node is a set of namespaces with its own host name, shared memory and kernel cache. Its only link is a tap device
that this process joins to the other nodes', so no traffic can leave them. Ranks are dealt to the nodes in turn.
"""

import argparse
import collections
import contextlib
import fcntl
import os
import select
import shutil
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

SEARCH_PATH = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
_SET_INTERFACE, _TAP_WITHOUT_HEADER = 0x400454CA, 0x1002
_NODE = """
hostname {name} && mount -t tmpfs none /dev/shm && mount -t sysfs none /sys && mount --bind {folder}/hosts /etc/hosts &&
mount --bind {folder}/{name} {folder}/cache && ip link set lo up && echo ready && exec cat
"""
# Stands in for ssh.
_REMOTE_SHELL = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
node=$(cat "{folder}/$1.pid")
shift
exec nsenter --target "$node" --net --uts --ipc --mount --wd="$PWD" sh -c "$*"
"""


def is_available() -> bool:
    tools = all(shutil.which(name, path=SEARCH_PATH) for name in ("ip", "unshare", "nsenter"))
    can_make = tools and not subprocess.run(["unshare", "--net", "--mount", "true"], capture_output=True).returncode
    return bool(can_make) and os.access("/dev/net/tun", os.W_OK)


@dataclass(frozen=True)
class Nodes:
    folder: Path
    """Holds each node's kernel cache, under its name."""
    holders: dict[str, int]
    """By host name, the process that keeps a node's namespaces."""

    def on(self, name: str) -> list[str]:
        """What to put before a command to run it on a node."""
        entering = ["nsenter", f"--target={self.holders[name]}", "--net", "--uts", "--ipc", "--mount", "--wd=."]
        return [*entering, "env", f"MPIRD_CACHE={self.folder}/cache", "UCX_TLS=tcp,self", "UCX_NET_DEVICES=eth0"]

    def mpirun(self, ranks: int, names: Sequence[str] = ()) -> list[str]:
        names, shell = list(names or self.holders), str(self.folder / "remote-shell")
        own = Path(sys.prefix) / "bin" / "mpirun"
        launcher = str(own) if own.exists() else "mpirun"
        if "HYDRA" in subprocess.run([launcher, "--version"], capture_output=True, text=True).stdout:
            options = ["-launcher", "ssh", "-launcher-exec", shell, "-iface", "eth0", "-hosts", ",".join(names)]
        else:
            options = ["--mca", "plm_rsh_agent", shell, "--host", ",".join(f"{name}:{ranks}" for name in names)]
            options += ["--map-by", "node", "--bind-to", "none", "--mca", "pml", "ob1", "--mca", "osc", "^ucx"]
        return [*self.on(names[0]), launcher, *options, "-n", str(ranks)]

    def processes(self, name: str) -> list[psutil.Process]:
        """All that has been started on a node."""
        own, found = os.readlink(f"/proc/{self.holders[name]}/ns/net"), []
        for process in psutil.process_iter():
            with contextlib.suppress(OSError):
                if process.pid != self.holders[name] and os.readlink(f"/proc/{process.pid}/ns/net") == own:
                    found.append(process)
        return found

    def kill(self, name: str) -> None:
        for process in self.processes(name):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()


def _relay(taps: list[int], ending: int, delay: float) -> None:
    """Pass each frame to all the other nodes, `delay` later. Not every kernel has netem."""
    # Ranks spin while they wait, and must not hold up the wire.
    with contextlib.suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    on_the_way: collections.deque[tuple[float, int, bytes]] = collections.deque()
    while True:
        patience = max(0.0, on_the_way[0][0] - time.monotonic()) if on_the_way else None
        ready = select.select([*taps, ending], [], [], patience)[0]
        if ending in ready:
            return
        on_the_way.extend((time.monotonic() + delay, tap, os.read(tap, 1 << 16)) for tap in ready)
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            _, source, frame = on_the_way.popleft()
            for tap in set(taps) - {source}:
                os.write(tap, frame)


def _plug_in(nodes: Nodes, name: str, address: str, stack: contextlib.ExitStack) -> int:
    device, tap = f"mpird{nodes.holders[name]}", os.open("/dev/net/tun", os.O_RDWR)
    stack.callback(os.close, tap)
    fcntl.ioctl(tap, _SET_INTERFACE, struct.pack("16sH22x", device.encode(), _TAP_WITHOUT_HEADER))
    steps = f"ip link set {device} name eth0 mtu 60000 && ip address add {address}/24 dev eth0 && ip link set eth0 up"
    for command in (
        ["ip", "link", "set", device, "netns", str(nodes.holders[name])],
        [*nodes.on(name), "sh", "-c", steps],
    ):
        subprocess.run(command, env={"PATH": SEARCH_PATH}, check=True)
    return tap


@contextlib.contextmanager
def local_nodes(count: int = 2, delay: float = 0.0) -> Iterator[Nodes]:
    addresses = {f"node{number}": f"10.77.0.{number + 1}" for number in range(count)}
    with tempfile.TemporaryDirectory(prefix="nodes-") as place, contextlib.ExitStack() as stack:
        folder, nodes = Path(place), Nodes(Path(place), {})
        hosts = {"localhost": "127.0.0.1"} | addresses
        (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in hosts.items()))
        (folder / "remote-shell").write_text(_REMOTE_SHELL.format(folder=folder))
        (folder / "remote-shell").chmod(0o755)
        (folder / "cache").mkdir()
        for name in addresses:
            (folder / name).mkdir()
            command = [
                "unshare",
                "--net",
                "--uts",
                "--ipc",
                "--mount",
                "sh",
                "-c",
                _NODE.format(name=name, folder=folder),
            ]
            holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env={"PATH": SEARCH_PATH})
            if not stack.enter_context(holder).stdout.readline():
                raise RuntimeError(f"{name} did not start")
            nodes.holders[name] = holder.pid
            (folder / f"{name}.pid").write_text(str(holder.pid))
            stack.callback(nodes.kill, name)
        taps, (ending, end) = [_plug_in(nodes, *node, stack) for node in addresses.items()], os.pipe()
        wire = threading.Thread(target=_relay, args=(taps, ending, delay))
        wire.start()
        try:
            yield nodes
        finally:
            os.close(end)
            wire.join()
            os.close(ending)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--nodes", type=int, choices=range(1, 255), default=2, metavar="COUNT")
    parser.add_argument("--delay", type=float, default=0.0, metavar="SECONDS", help="added each way")
    parser.add_argument("-n", type=int, required=True, metavar="RANKS")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    if not is_available():
        parser.error("this needs root, /dev/net/tun, and the programs ip, unshare and nsenter")
    with local_nodes(arguments.nodes, arguments.delay) as nodes:
        return subprocess.run([*nodes.mpirun(arguments.n), *arguments.command]).returncode


if __name__ == "__main__":
    sys.exit(main())
