"""Which cell a ghost repeats, at a wall that mirrors or along an axis that wraps around.

Indices count from a block's first cell, so ghosts are below 0, or from `size` up.
"""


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
