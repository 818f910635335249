"""Compiling once, and keeping the machine code between runs.

Each function has one file, which is named by a hash of all that its code depends on, and is never changed. The file
starts with a checksum, as LLVM would end the process if it were given a damaged one.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite

from mpird.kernels.machine import target
from mpird.kernels.native.compiling import MachineCode, load
from mpird.parallel.world import Communicator

_PACKAGE = Path(__file__).parent.parent.parent
_CHECKSUM_BYTES = 32
_loaded: dict[str, int] = {}
_sources_digest: bytes | None = None


def _digest_of_sources() -> bytes:
    """A hash of the sources that generate code."""
    global _sources_digest
    if _sources_digest is None:
        others = ("expressions/graph.py", "expressions/random.py", "lattice/ghosts.py", "space/cells.py")
        sources = [*sorted((_PACKAGE / "kernels").rglob("*.py")), *(_PACKAGE / name for name in others)]
        _sources_digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).digest()
    return _sources_digest


def share_digest(communicator: Communicator) -> None:
    """Spare all ranks but the first the reading of some forty sources. Collective."""
    global _sources_digest
    _sources_digest = communicator.bcast(_digest_of_sources() if communicator.rank == 0 else None)


def _places() -> Iterator[tuple[Path, bool]]:
    """The folders to try, and whether each lies where other users can write."""
    if chosen := os.environ.get("MPIRD_CACHE"):
        yield Path(chosen), False
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "mpird", False
    # Python finds the temporary folder by making a file in it, so it is asked only if need be.
    with contextlib.suppress(OSError):
        yield Path(tempfile.gettempdir()) / f"mpird-cache-{os.getuid()}", True


def cache_folder() -> Path | None:
    """The first place that can be written, or None."""
    for place, is_public in _places():
        with contextlib.suppress(OSError):
            folder = place.absolute()
            # A client can answer this from memory, whereas an attempt to make the folder may go to the server.
            if not folder.is_dir():
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so a folder that another user made in /tmp will not do.
            if os.access(folder, os.W_OK) and (not is_public or folder.lstat().st_uid == os.getuid()):
                return folder
    return None


def _path_of(identity: str) -> Path | None:
    """The name also depends on the compiler, and on the processor, which may differ from node to node."""
    folder, details = cache_folder(), repr((llvmlite.__version__, target(), identity))
    return folder and folder / f"{hashlib.sha256(_digest_of_sources() + details.encode()).hexdigest()[:32]}.code"


def _read(path: Path) -> MachineCode | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    symbol, _, object_file = payload.partition(b"\n")
    return MachineCode(symbol.decode(), object_file) if hashlib.sha256(payload).digest() == checksum else None


def _write(path: Path, code: MachineCode) -> None:
    """Readers see all of the file or none. A full disk costs the next run a compilation, and this one nothing."""
    payload, partial = code.symbol.encode() + b"\n" + code.object_file, path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        partial.write_bytes(hashlib.sha256(payload).digest() + payload)
        partial.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()


def is_loaded(identity: str) -> bool:
    return identity in _loaded


def is_stored(identity: str) -> bool:
    """Whether an earlier run has left this function's code in the cache."""
    path = _path_of(identity)
    return path is not None and os.path.exists(path)


def compiled(identity: str, compile_it: Callable[[], MachineCode]) -> int:
    """A function's address. It is compiled only if the cache lacks it. Equal `identity` must mean equal code."""
    if identity not in _loaded:
        path = _path_of(identity)
        if not (code := path and _read(path)):
            code = compile_it()
            if path and code.stands_alone:
                _write(path, code)
        _loaded[identity] = load(code)
    return _loaded[identity]
