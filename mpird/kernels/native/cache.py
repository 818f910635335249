"""Compiling once, and keeping the machine code between runs.

Each function has one file, which is named by a hash of all that its code depends on, and is never changed. The file
starts with a checksum, as LLVM would end the process if it were given a damaged one.
"""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import llvmlite

from mpird.kernels.machine import target
from mpird.kernels.native.compiling import MachineCode, load

_PACKAGE = Path(__file__).parent.parent.parent
_CHECKSUM_BYTES = 32
_loaded: dict[str, int] = {}


@functools.cache
def _generator_digest() -> bytes:
    """A hash of the sources that generate code, and of the compiler and the processor that it is for."""
    others = ("expressions/graph.py", "expressions/random.py", "lattice/ghosts.py", "space/cells.py")
    sources = [*sorted((_PACKAGE / "kernels").rglob("*.py")), *(_PACKAGE / name for name in others)]
    versions = repr((llvmlite.__version__, target()))
    return hashlib.sha256(b"".join([versions.encode(), *(path.read_bytes() for path in sources)])).digest()


def cache_folder() -> Path | None:
    """The first place that can be written, or None."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    fallback = Path(tempfile.gettempdir()) / f"mpird-cache-{os.getuid()}"
    chosen = [Path(name) for name in [os.environ.get("MPIRD_CACHE")] if name]
    for place in (*chosen, Path(home) / "mpird", fallback):
        folder = place.absolute()
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Code is loaded from here, so a folder that another user made in /tmp will not do.
            if os.access(folder, os.W_OK) and (place != fallback or folder.lstat().st_uid == os.getuid()):
                return folder
    return None


def _path_of(identity: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / f"{hashlib.sha256(_generator_digest() + identity.encode()).hexdigest()[:32]}.code"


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
