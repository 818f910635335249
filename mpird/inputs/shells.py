"""From loose triangles to shells: the closed surfaces that they make, each with its triangles facing one way."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mpird.errors import InputError

# Corners on the rim of a hole are one, if they are within this share of the surface's size. Text has about six digits.
_CRACK = 1e-5
# A shell faces no clear way if more than this share of its triangles are turned against the rest.
_MOST_TURNED = 0.25


@dataclass(frozen=True)
class Shells:
    triangles: np.ndarray
    """With axes (triangle, corner, axis)."""
    numbers: np.ndarray
    """Of each triangle's shell, from 0."""
    ways: np.ndarray
    """−1 for a triangle that is turned against its shell, and otherwise 1. All 0 in a shell that has no two sides."""
    has_facing: np.ndarray
    """For each shell, whether the file is clear about which side is out."""


class _Edges:
    """Side n of triangle m is entry 3m + n."""

    def __init__(self, faces: np.ndarray) -> None:
        starts, ends = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
        keys = np.minimum(starts, ends) * (faces.max(initial=0) + 1) + np.maximum(starts, ends)
        self.order = np.argsort(keys, kind="stable")
        self.numbers = np.empty(len(keys), int)
        self.numbers[self.order] = np.cumsum(np.diff(keys[self.order], prepend=-1) != 0) - 1
        self.counts, self.rises = np.bincount(self.numbers), starts < ends
        self.is_loose = (self.counts % 2 == 1)[self.numbers].reshape(-1, 3)

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Sides that lie on one edge."""
        is_same = np.diff(self.numbers[self.order]) == 0
        return self.order[:-1][is_same], self.order[1:][is_same]

    def is_unbalanced(self, ways: np.ndarray) -> np.ndarray:
        """For each triangle, whether one of its edges is run more often in one direction than in the other."""
        sums = np.bincount(self.numbers, np.repeat(ways, 3) * np.where(self.rises, 1, -1))
        return (sums != 0)[self.numbers].reshape(-1, 3).any(axis=1)


def _groups(count: int, ones: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each of so many things, the number of its group, given the pairs that are joined."""
    # Imported late, as SciPy would delay every run's start.
    from scipy.sparse import coo_matrix, csgraph

    links = coo_matrix((np.ones(len(ones), bool), (ones, others)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row is first, and which of those each row is. numpy.unique takes several times as long."""
    order, is_new = np.lexsort(rows.T), np.zeros(len(rows), bool)
    is_new[:1] = True
    for column in rows.T:
        is_new[1:] |= np.diff(column[order]) != 0
    which = np.empty(len(rows), int)
    which[order] = np.cumsum(is_new) - 1
    return order[is_new], which


def _tidied(faces: np.ndarray) -> Iterator[np.ndarray]:
    """The triangles without those that repeat another exactly; all of them; and without any repeat.

    Not every repeat is a mistake: bodies that touch each have their own copy of the face between them.
    """
    rotated = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3, 1)
    yield faces[np.sort(_distinct(rotated)[0])]
    yield faces
    yield faces[np.sort(_distinct(np.sort(faces, axis=1))[0])]


def _mended(corners: np.ndarray, faces: np.ndarray, edges: _Edges) -> np.ndarray:
    """Without stray triangles that have no area, and with cracks closed."""
    from scipy.spatial import KDTree

    width = _CRACK * np.ptp(corners, axis=0).max()
    rim = np.unique(faces[edges.is_loose | np.roll(edges.is_loose, 1, axis=1)])
    groups = _groups(len(rim), *KDTree(corners[rim]).query_pairs(width, output_type="ndarray").T)
    merged = np.arange(len(corners))
    merged[rim] = rim[np.unique(groups, return_index=True)[1][groups]]
    is_stray = edges.is_loose.all(axis=1)
    one, other = np.diff(corners[faces[is_stray]], axis=1).transpose(1, 0, 2)
    lengths = np.linalg.norm(one, axis=1) + np.linalg.norm(other, axis=1)
    is_stray[is_stray] = np.linalg.norm(np.cross(one, other), axis=1) <= 0.01 * width * lengths
    return merged[faces[~is_stray]]


def _closed(corners: np.ndarray, faces: np.ndarray, label: str) -> tuple[np.ndarray, _Edges]:
    holes = []
    for may_mend in (True, False):
        faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
        for tidy in _tidied(faces):
            if not (edges := _Edges(tidy)).is_loose.any():
                return tidy, edges
            holes.append(np.count_nonzero(edges.counts % 2))
        if may_mend:
            faces = _mended(corners, faces, _Edges(faces))
    raise InputError(
        f"{label} is not closed, so it has no inside: {min(holes)} edges border a hole. Fill the holes in a "
        "mesh editor."
    )


def _ways(edges: _Edges, count: int) -> np.ndarray:
    """Each triangle is turned to agree with most of those that it is joined to."""
    ones, others = edges.pairs()
    is_plain = edges.counts[edges.numbers[ones]] == 2
    ones, others = ones[is_plain], others[is_plain]
    # A triangle has two sides, and each is joined to one side of its neighbour.
    shift = count * (edges.rises[ones] == edges.rises[others])
    ones, others = np.append(ones // 3, ones // 3 + count), np.append(others // 3 + shift, others // 3 + count - shift)
    fronts, backs = _groups(2 * count, ones, others).reshape(2, count)
    votes = np.bincount(fronts, minlength=2 * count)
    return np.where((votes[fronts] > votes[backs]) | ((votes[fronts] == votes[backs]) & (fronts <= backs)), 1, -1)


def shells_of(triangles: np.ndarray, label: str) -> Shells:
    firsts, which = _distinct(triangles.reshape(-1, 3))
    corners = triangles.reshape(-1, 3)[firsts]
    faces, edges = _closed(corners, which.reshape(-1, 3), label)
    if not len(faces) or not np.ptp(corners, axis=0).all():
        raise InputError(f"{label} is flat, so it has no inside. Export a solid.")
    numbers, ways = _groups(len(faces), *(sides // 3 for sides in edges.pairs())), np.ones(len(faces), np.int8)
    if edges.is_unbalanced(ways).any():
        ways = _ways(edges, len(faces)).astype(np.int8)
        ways[np.isin(numbers, numbers[edges.is_unbalanced(ways)])] = 0
    has_facing = np.bincount(numbers, ways != 1) <= _MOST_TURNED * np.bincount(numbers)
    return Shells(corners[faces], numbers, ways, has_facing)
