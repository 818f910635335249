"""Compiling once, and keeping the machine code between runs.

numba caches by source file, and its key ignores what a function calls. So each compiled function
gets a write-once source file named by a hash of all that its code depends on.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import Cache

from mpird.kernels.machine import target

_PACKAGE = Path(__file__).parent.parent
_loaded: dict[str, Any] = {}


@functools.cache
def _generator_digest() -> bytes:
    sources = [
        *sorted((_PACKAGE / "kernels").glob("*.py")),
        _PACKAGE / "expressions/random.py",
        _PACKAGE / "lattice/ghosts.py",
        _PACKAGE / "space/cells.py",
    ]
    versions = repr((numba.__version__, llvmlite.__version__, sys.version_info[:2], target()))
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


def is_loaded(identity: str) -> bool:
    return identity in _loaded


def compiled(identity: str, template: Callable[..., Any], decorate: Callable[..., Any], **names: Any) -> Any:
    """`template` compiled under `decorate(cache=…)`, with `names` among its globals.

    Equal `identity` must mean equal code.
    """
    if identity not in _loaded:
        name = f"mpird_{hashlib.sha256(_generator_digest() + identity.encode()).hexdigest()[:32]}"
        folder = cache_folder()
        path = (folder or Path()) / f"{name}.py"
        code = template.__code__.replace(co_filename=str(path), co_name=name, co_qualname=name)
        function = types.FunctionType(code, template.__globals__ | names)
        _loaded[identity] = (folder and _through_cache(path, function, decorate)) or decorate(cache=False)(function)
    return _loaded[identity]


@contextlib.contextmanager
def _without_registries() -> Iterator[None]:
    """Before numba reads its cache, it imports all that it could compile, with SciPy: a third of a short run's time.

    Our machine code calls none of that, and after a miss the compiler imports it anyway.
    """
    usual = Cache.load_overload

    def load(cache: Cache, signature: Any, context: Any) -> Any:
        context.refresh = lambda: None
        try:
            return usual(cache, signature, context)
        finally:
            del context.refresh

    Cache.load_overload = load
    try:
        yield
    finally:
        Cache.load_overload = usual


def _through_cache(path: Path, function: Callable[..., Any], decorate: Callable[..., Any]) -> Any:
    try:
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=path.parent, delete=False) as file:
                file.write("# Stands for a function that mpird generated. Its machine code is in __pycache__.\n")
            # numba compares the time stamp, so two writers of one file must leave the same.
            os.utime(file.name, (10**9, 10**9))
            os.replace(file.name, path)
        with _without_registries():
            return decorate(cache=True)(function)
    except Exception:
        # A full disk or a damaged entry costs a compilation, never a run. A real fault recurs without the cache.
        for entry in path.parent.glob(f"__pycache__/{path.stem}.*"):
            with contextlib.suppress(OSError):
                entry.unlink()
        return None
