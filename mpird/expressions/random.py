"""Random numbers as a hash of (seed, stream, step, global cell), so that no rank's share matters.

The hash is two rounds of the SplitMix64 finaliser (Steele, Lea and Flood). It is written once,
against operators that both NumPy's unsigned integers and the kernels' vectors have.
"""

from typing import Any

import numpy as np

_GOLDEN = 0x9E3779B97F4A7C15


def _mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


def random_bits(seed: Any, stream: Any, step: Any, first: Any, offsets: Any) -> Any:
    """64 random bits for each of the cells `first` + `offsets`. A kernel's offsets are constants, which saves work.

    The arguments are unsigned 64-bit arrays or vectors, and `stream` may be an int.
    """
    key = _mix(_mix(_mix(seed + _GOLDEN) + stream) + step * _GOLDEN)
    return _mix(_mix(first * _GOLDEN + key + offsets * _GOLDEN) ^ key)


def uniform(seed: int, stream: int, step: int, cells: np.ndarray) -> np.ndarray:
    """Uniform on [0, 1)."""
    seeds, steps, first = (np.array([number], dtype=np.uint64) for number in (seed, step, 0))
    return (random_bits(seeds, stream, steps, first, cells.astype(np.uint64)) >> 11) * 2.0**-53
