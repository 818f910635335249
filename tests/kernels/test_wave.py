"""A wave's tables, played on a model that knows only which level each plane of each buffer holds."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mpird.kernels.records import COMPUTE, MIRROR, NEIGHBOUR, RECEIVE, SEND, WRAP
from mpird.kernels.tiling import WHOLE, Geometry, Pieces, Tiling
from mpird.kernels.wave import Wave
from mpird.lattice.ghosts import cell_behind


@settings(max_examples=300)
@given(
    size=st.integers(12, 90),
    radius=st.integers(1, 3),
    planes=st.integers(1, 20),
    depth=st.integers(1, 12),
    wall=st.sampled_from([MIRROR, WRAP]),
)
def test_each_turn_finds_its_inputs_and_each_plane_travels_once_a_level(size, radius, planes, depth, wall):
    geometry = Geometry((size, 8, 8), (radius,) * 3, 4, ((wall, wall), (NEIGHBOUR, NEIGHBOUR), (NEIGHBOUR, MIRROR)))
    wave = Wave(geometry, Tiling(1, (WHOLE,) * 3), Pieces(planes, depth), 1)
    origins = np.array([cell_behind(plane, size, wall == WRAP) for plane in range(-radius, size + radius)])
    own, theirs, done = np.full((2, size), -1), np.full((2, len(origins)), -1), np.zeros(size, int)
    own[0], travelling, sent = 0, None, 0
    for sweep in wave.round(wave.depth)[0]:
        level, low, high = sweep["level"], sweep["low"][0], sweep["high"][0]
        window = slice(low + radius, low + radius + sweep["levels"])
        if sweep["action"] == SEND:
            assert travelling is None and sweep["levels"] in wave.windows
            travelling, sent = own[level % 2][origins[window]], sent + sweep["levels"]
            assert np.all(travelling == level)
        elif sweep["action"] == RECEIVE:
            theirs[level % 2, window], travelling = travelling, None
        elif sweep["action"] == COMPUTE:
            read = slice(low, high + 2 * radius)
            assert np.all(own[level % 2][origins[read]] == level) and np.all(theirs[level % 2, read] == level)
            assert np.all(done[low:high] == level)
            own[1 - level % 2, low:high] = done[low:high] = level + 1
    assert np.all(done == wave.depth)
    # Only the planes beside the seam's own turns are sent twice.
    assert sent == wave.depth * (size + 2 * radius * (3 if wall == WRAP else 1))
