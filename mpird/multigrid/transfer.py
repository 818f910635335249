"""Moving values between a network and the next coarser one. An array has a row for each species or pair."""

import numpy as np

from mpird.kernels.routines import Doubles, Indices, routine, row_stride
from mpird.multigrid.network import Network


def _restrict(
    groups: int, starts: Indices, children: Indices, fine: Doubles, guests: Doubles, coarse: Doubles, rows: int,
    fine_stride: int, guest_stride: int, coarse_stride: int,
) -> None:  # fmt: skip
    for row in range(rows):
        for group in range(groups):
            whole = 0.0
            for child in range(starts[group], starts[group + 1]):
                place = children[child]
                whole += fine[row * fine_stride + place] if place >= 0 else guests[row * guest_stride - 1 - place]
            coarse[row * coarse_stride + group] = whole


def _prolong(
    groups: int, starts: Indices, children: Indices, fine: Doubles, guests: Doubles, coarse: Doubles, rows: int,
    fine_stride: int, guest_stride: int, coarse_stride: int,
) -> None:  # fmt: skip
    for row in range(rows):
        for group in range(groups):
            value = coarse[row * coarse_stride + group]
            for child in range(starts[group], starts[group + 1]):
                if children[child] >= 0:
                    fine[row * fine_stride + children[child]] += value
                else:
                    guests[row * guest_stride - 1 - children[child]] = value


class Transfer:
    """Every method is collective. A child that another rank owns is a *guest*, and is numbered from −1 downwards."""

    def __init__(
        self, fine: Network, keys: np.ndarray, starts: np.ndarray, children: np.ndarray, places: np.ndarray | None
    ) -> None:
        """`children` lists those of each parent, by their places among the `keys`."""
        guests, is_guest = np.zeros(0, np.int64), np.zeros(0, np.int64)
        if keys is not fine.keys:
            wanted = keys[children]
            children = np.searchsorted(fine.keys, wanted)
            is_guest = np.flatnonzero(np.append(fine.keys, -1)[children] != wanted)
            guests, children[is_guest] = wanted[is_guest], 0
        children = (children if places is None else places[children]).astype(np.int32)
        children[is_guest] = -1 - np.arange(len(guests))
        self._route = fine.atlas.route(guests, fine.level, fine.keys, places)
        self._family = len(starts) - 1, starts, children

    def _arguments(self, fine: np.ndarray, guests: np.ndarray, coarse: np.ndarray) -> tuple:
        return *self._family, fine, guests, coarse, len(fine), *map(row_stride, (fine, guests, coarse))

    def restrict(self, fine: np.ndarray, coarse: np.ndarray) -> None:
        """Give each parent the sum of its children's values."""
        guests = np.empty((len(fine), self._route.count))
        self._route.fetch(fine, guests)
        routine(_restrict)(*self._arguments(fine, guests, coarse))

    def prolong(self, coarse: np.ndarray, fine: np.ndarray) -> None:
        """Add each parent's value to its children's."""
        guests = np.empty((len(fine), self._route.count))
        routine(_prolong)(*self._arguments(fine, guests, coarse))
        self._route.add_back(guests, fine)
