"""The processor that kernels are built for."""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

import llvmlite.binding as llvm

from mpird.errors import InputError


@functools.cache
def target() -> tuple[str, str, str]:
    """The triple, the processor and the features that code is compiled for.

    They must be numba's own, which settings such as NUMBA_CPU_NAME can change. It is imported only if there are any.
    """
    triple, name = llvm.get_process_triple(), llvm.get_host_cpu_name()
    if any(variable.startswith("NUMBA_") for variable in os.environ) or os.path.exists(".numba_config.yaml"):
        from numba.core import codegen, config

        features = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
        return triple, config.CPU_NAME or name, features
    try:
        return triple, name, llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return triple, name, ""


@functools.cache
def has_feature(name: str) -> bool:
    return f"+{name}" in target()[2].split(",")


def vector_bits() -> int:
    forced = os.environ.get("MPIRD_VECTOR_BITS")
    if forced and forced not in ("128", "256", "512"):
        raise InputError(f"MPIRD_VECTOR_BITS: must be 128, 256 or 512, not '{forced}'.")
    return int(forced) if forced else 512 if has_feature("avx512f") else 256 if has_feature("avx") else 128


def vector_registers() -> int:
    return 32 if has_feature("avx512f") or has_feature("neon") else 16


@dataclass(frozen=True)
class Caches:
    """Sizes in bytes. The defaults serve where the system does not tell."""

    first: int = 32 << 10
    second: int = 512 << 10
    third: int = 2 << 20
    """One core's share of the last level."""


@functools.cache
def caches() -> Caches:
    """This processor's cache sizes, as Linux reports them."""
    sizes = {}
    for folder in sorted(Path("/sys/devices/system/cpu/cpu0/cache").glob("index*")):
        try:
            kind, level, size, sharing = ((folder / name).read_text().strip() for name in _CACHE_FILES)
            if kind != "Instruction":
                sharers = int(sharing.replace(",", ""), 16).bit_count()
                sizes[int(level)] = (int(size[:-1]) << {"K": 10, "M": 20}[size[-1]], max(1, sharers))
        except (OSError, ValueError, KeyError, IndexError):
            continue
    if not sizes.keys() >= {1, 2}:
        return Caches()
    # The threads of one core share the first level, so its count of sharers is the threads in a core.
    threads = sizes[1][1]
    second, third = (size * threads // max(threads, sharers) for size, sharers in (sizes[2], sizes.get(3, sizes[2])))
    return Caches(sizes[1][0], second, max(second, third))


_CACHE_FILES = ("type", "level", "size", "shared_cpu_map")
