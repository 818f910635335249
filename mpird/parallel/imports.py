"""Importing on rank 0 and sending the others the code, so that thousands of ranks do not ask for the same files."""

import importlib
import marshal
import sys
from collections.abc import Sequence
from importlib.machinery import ExtensionFileLoader, ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from mpird.parallel.nodes import patient_barrier
from mpird.parallel.world import Communicator

# Fewer ranks trouble no file server, and start sooner if they all import at once.
FEWEST_RANKS = 16


class _Module(NamedTuple):
    file: str
    folders: list[str] | None
    """Of a package."""
    code: bytes | None
    """None for an extension, which the system must load from its file."""


class _Loader(SourceFileLoader):
    """Tracebacks and a package's data still come from the files."""

    def __init__(self, name: str, file: str, code: bytes) -> None:
        super().__init__(name, file)
        self._code: bytes | None = code

    def get_code(self, fullname: str) -> CodeType | None:
        # A module keeps its loader, which need not keep a second copy of the code.
        code, self._code = self._code, None
        return marshal.loads(code) if code else super().get_code(fullname)


class _Finder:
    """Serves the modules that it knows. If it `searches`, it first adds those that it finds on the disk."""

    def __init__(self, modules: dict[str, _Module], searches: bool) -> None:
        self._modules, self._searches = modules, searches

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if self._searches and (found := PathFinder.find_spec(name, path, target)) and found.origin:
            if type(found.loader) is SourceFileLoader:
                code = marshal.dumps(found.loader.get_code(name))
                self._modules[name] = _Module(found.origin, found.submodule_search_locations, code)
            elif type(found.loader) is ExtensionFileLoader:
                self._modules[name] = _Module(found.origin, found.submodule_search_locations, None)
        if not (module := self._modules.get(name)):
            return None
        loader = _Loader(name, module.file, module.code) if module.code else ExtensionFileLoader(name, module.file)
        folders = module.folders and list(module.folders)
        return spec_from_file_location(name, module.file, loader=loader, submodule_search_locations=folders)


def _import_through(finder: Any, names: Sequence[str]) -> None:
    # Built-in modules and other import hooks keep their precedence over files.
    place = next((number for number, one in enumerate(sys.meta_path) if one is PathFinder), len(sys.meta_path))
    sys.meta_path.insert(place, finder)
    try:
        for name in names:
            importlib.import_module(name)
    finally:
        sys.meta_path.remove(finder)


def share_imports(communicator: Communicator, *names: str) -> None:
    """In a large job, import modules and all that they import, with only rank 0 searching for them. Collective."""
    if communicator.size < FEWEST_RANKS:
        return
    modules: dict[str, _Module] = {}
    installation = sys.version, list(sys.path)
    if communicator.rank == 0:
        _import_through(_Finder(modules, searches=True), names)
    patient_barrier(communicator)
    first_installation, modules = communicator.bcast((installation, modules))
    # A node of another kind may have a Python of its own, and then imports as usual.
    if installation == first_installation:
        _import_through(_Finder(modules, searches=False), names)
