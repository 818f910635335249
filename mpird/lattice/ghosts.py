"""Which cell a ghost repeats, at a wall that mirrors or along an axis that wraps around.

Indices count from a block's first cell, so ghosts are below 0, or from `size` up.
"""

import numpy as np


def ghost_origin(ghost: int, size: int, wraps: bool) -> int:
    """The index that a ghost copies. On an axis thinner than the halo, that can be a nearer ghost.

    The kernels' driver compiles this function, so it must stay plain arithmetic.
    """
    if ghost < 0:
        return ghost + size if wraps else -1 - ghost
    return ghost - size if wraps else 2 * size - 1 - ghost


def cell_behind(index: int, size: int, wraps: bool) -> int:
    """The real cell whose value is found at an index, however many reflections away."""
    while not 0 <= index < size:
        index = ghost_origin(index, size, wraps)
    return index


def cells_behind(indices: np.ndarray, size: int, wraps: bool, are_faces: bool = False) -> np.ndarray:
    """The same for an array. The face above a cell has that cell's index, so a low wall is face −1."""
    if wraps:
        return indices % size
    folded = (indices + are_faces) % (2 * size)
    return np.minimum(folded, 2 * size - 1 + are_faces - folded) - are_faces
