"""Hairer and Wanner's singly diagonally implicit Runge-Kutta method of order 4, with five stages.

With K_j = h F(Y_j), stage i solves Y_i = base_i + γ K_i, where base_i = u + Σ a_ij K_j over the earlier stages. The
last stage is the result, so it meets every balance, and the fastest modes are damped out in a step of any length.
"""

from typing import NamedTuple

GAMMA = 1 / 4


class Row(NamedTuple):
    time: float
    """As a share of the step."""
    weights: tuple[float, ...]
    """The a_ij."""
    guess: tuple[float, ...]
    """The weights of the earlier K_j in a first guess of Y_i − u."""


def _row(time: float, weights: tuple[float, ...], foreseen: tuple[float, ...]) -> Row:
    """`foreseen` interpolates the stage's own K from the earlier ones."""
    return Row(time, weights, tuple(weight + GAMMA * share for weight, share in zip(weights, foreseen, strict=True)))


# The last guess is the embedded solution of order 3, so its distance from the result estimates the error.
ROWS = (
    Row(1 / 4, (), ()),
    _row(3 / 4, (1 / 2,), (1,)),
    _row(11 / 20, (17 / 50, -1 / 25), (0.4, 0.6)),
    _row(1 / 2, (371 / 1360, -137 / 2720, 15 / 544), (0.1, -0.1, 1)),
    Row(1, (25 / 24, -49 / 48, 125 / 16, -85 / 12), (59 / 48, -17 / 96, 225 / 32, -85 / 12)),
)
# The K_j's weights in h du/dt at the step's start. F there would magnify any roughness in u by the stiffness.
FIRST_SLOPE = (11 / 3, 11 / 2, -125 / 18, 0.0, -11 / 9)
