"""Making a coarser network, by merging nodes in pairs along each axis in turn.

In a uniform medium, that merges the cells 2 × 2 × 2. But a smoother cannot even out a difference across a link that is
much weaker than the others at its ends, so a coarser level must still see that difference. Such nodes stay apart. A box
then holds a node for each grain, pore or fibre in it, and neither thin walls nor jumps in D slow the multigrid down.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpird.kernels.native.translation import bits_of
from mpird.kernels.routines import Bytes, Doubles, Indices, Longs, routine
from mpird.multigrid.network import Network, Pair, empty_links
from mpird.multigrid.transfer import Transfer

# A link is weak below this share of the strongest link at each of its ends.
WEAK = 0.2
# Given when a routine is compiled.
AXES = SPECIES = PAIRS = 0


def _find_strengths(
    count: int, starts: Indices, weights: Doubles, returns: Doubles, leading: Indices, strengths: Doubles
) -> None:
    """For each node and species, the weight of its strongest link."""
    for node in range(count):
        for species in range(SPECIES):
            strongest = 0.0
            for link in range(starts[node], starts[node + 1]):
                place = link * PAIRS + leading[species]
                strongest = max(strongest, abs(weights[place]), abs(returns[place]))
            strengths[node * SPECIES + species] = strongest


def _quality(
    link: int, own: int, other: int, weights: Doubles, returns: Doubles, leading: Indices, strengths: Doubles,
    anchors: Doubles,
) -> int:  # fmt: skip
    """A link's weight over the lesser of its two groups' strongest ties, for the species where that is least.

    A group that is tied to a fixed value would pin the other down, unless that is pinned too.
    """
    quality = 1.0
    for species in range(SPECIES):
        place, one, two = link * PAIRS + leading[species], own * SPECIES + species, other * SPECIES + species
        weight, usual = max(abs(weights[place]), abs(returns[place])), min(strengths[one], strengths[two])
        if anchors[one] < strengths[one] or anchors[two] < strengths[two]:
            usual = min(max(strengths[one], anchors[one]), max(strengths[two], anchors[two]))
        if weight < quality * usual:
            quality = weight / usual
    # A routine returns an integer, and positive numbers order as their bits do.
    return bits_of(quality)


def _join(first: int, second: int, firsts: Indices, strengths: Doubles, anchors: Doubles) -> None:
    firsts[second] = first
    for species in range(SPECIES):
        one, two = first * SPECIES + species, second * SPECIES + species
        strengths[one], anchors[one] = max(strengths[one], strengths[two]), anchors[one] + anchors[two]


def _pair_up(
    count: int, keys: Longs, box_bits: int, starts: Indices, targets: Indices, ways: Bytes, weights: Doubles,
    returns: Doubles, leading: Indices, weak: float, strengths: Doubles, anchors: Doubles, firsts: Indices,
    paired: Bytes,
) -> None:  # fmt: skip
    """Find the first node of each node's group. Along each axis, a group joins the free one that it is best linked to.

    The two must lie in one box, and their link must be weak for no species. In a last turn, a node that is still alone
    joins any such group. Otherwise a large grain would take in the small ones around it only one at a time.
    """
    for turn in range(1, AXES + 2):
        for node in range(count):
            own, best, partner = firsts[node], -1, -1
            if paired[own] == turn or (turn > AXES and paired[own]):
                continue
            for link in range(starts[node], starts[node + 1]):
                target = targets[link]
                if target >= count or (keys[node] ^ keys[target]) & box_bits:
                    continue
                other = firsts[target]
                while firsts[other] != other:
                    other = firsts[other]
                if turn > AXES and not paired[other]:
                    continue
                if turn <= AXES and (ways[link] >> 1 != AXES - turn or other == own or paired[other] == turn):
                    continue
                quality = _quality(link, own, other, weights, returns, leading, strengths, anchors)
                if quality >= bits_of(weak) and quality > best:
                    best, partner = quality, other
            if partner >= 0:
                _join(min(own, partner), max(own, partner), firsts, strengths, anchors)
                paired[own] = paired[partner] = turn
        for node in range(count):
            firsts[node] = firsts[firsts[node]]


def _number_groups(
    count: int, starts: Indices, firsts: Indices, parents: Indices, child_starts: Indices, children: Indices
) -> int:
    """Give each node its parent, and list each parent's children in order. A node with no link needs no parent."""
    groups = 0
    for node in range(count):
        if starts[node] == starts[node + 1]:
            parents[node] = -1
        else:
            parents[node] = groups if firsts[node] == node else parents[firsts[node]]
            groups += firsts[node] == node
            child_starts[parents[node] + 2] += 1
    for group in range(groups):
        child_starts[group + 2] += child_starts[group + 1]
    for node in range(count):
        if parents[node] >= 0:
            children[child_starts[parents[node] + 1]] = node
            child_starts[parents[node] + 1] += 1
    return groups


def _find_inner_links(
    count: int,
    starts: Indices,
    targets: Indices,
    ways: Bytes,
    weights: Doubles,
    returns: Doubles,
    leading: Indices,
    parents: Indices,
    inner: Doubles,
) -> None:
    """For each axis, species and node: the weight of the link that joins it to a sibling along that axis, or 0."""
    for node in range(count):
        for link in range(starts[node], starts[node + 1]):
            if targets[link] < count and parents[targets[link]] == parents[node]:
                for species in range(SPECIES):
                    place, row = link * PAIRS + leading[species], (ways[link] >> 1) * SPECIES + species
                    shared = min(abs(weights[place]), abs(returns[place]))
                    inner[row * count + node] = max(inner[row * count + node], shared)


def _add_links(
    groups: int,
    child_starts: Indices,
    children: Indices,
    parents: Indices,
    starts: Indices,
    targets: Indices,
    ways: Bytes,
    weights: Doubles,
    returns: Doubles,
    rows: Indices,
    leading: Indices,
    inner: Doubles,
    stride: int,
    new_starts: Indices,
    new_targets: Indices,
    new_ways: Bytes,
    new_weights: Doubles,
    new_returns: Doubles,
) -> int:
    """Add up the links between groups, and return how many new links that makes.

    The way between two groups' middles leads through a link w, and through half of the inner link v at each end. In
    series, they conduct w / (1 + Σ w/2v): half of w in a uniform medium, and all of it between two good conductors. An
    inner link that is much weaker than w only holds a stray cell, and does not count.

    That is so for diffusion, which is the part that both directions have in common. A flow carries as much as before.
    """
    found = 0
    for group in range(groups):
        first = found
        for child in range(child_starts[group], child_starts[group + 1]):
            node = children[child]
            for link in range(starts[node], starts[node + 1]):
                target, way, new = targets[link], ways[link], first
                if parents[target] == group:
                    continue
                while new < found and (new_targets[new] != parents[target] or new_ways[new] != way):
                    new += 1
                if new == found:
                    new_targets[new], new_ways[new], found = parents[target], way, found + 1
                    for pair in range(PAIRS):
                        new_weights[new * PAIRS + pair] = new_returns[new * PAIRS + pair] = 0.0
                for pair in range(PAIRS):
                    place, row = link * PAIRS + leading[rows[pair]], (way >> 1) * SPECIES + rows[pair]
                    own, longer, lost = min(abs(weights[place]), abs(returns[place])), 0.0, 0.0
                    there, back = weights[link * PAIRS + pair], returns[link * PAIRS + pair]
                    if own > 0:
                        one, other = inner[row * stride + node], inner[row * stride + target]
                        longer = min(own, one) / max(own, one) + min(own, other) / max(own, other)
                        lost = max(min(there, back), min(max(there, back), 0.0)) * (longer / (2 + longer))
                    new_weights[new * PAIRS + pair] += there - lost
                    new_returns[new * PAIRS + pair] += back - lost
        new_starts[group + 1] = found
    return found


def _leading_pairs(pairs: Sequence[Pair], species: int) -> np.ndarray:
    """For each species, the pair that says how strongly it is linked: the first in its row, or else in its column."""
    places = [[n for part in (0, 1) for n, pair in enumerate(pairs) if pair[part] == own] for own in range(species)]
    return np.array([own[0] for own in places], np.int32)


def _easings(
    anchors: np.ndarray, inner: np.ndarray, parents: np.ndarray, groups: int, fixed: Sequence[int]
) -> np.ndarray:
    """For each species and group, how much weaker its anchors are than their sum.

    The way from a group's middle to a fixed value leads through half of an inner link v, so an anchor a becomes
    a / (1 + a/2v). At a side of a uniform medium that is half of it, and no more than half is ever taken.
    """
    found = np.zeros((anchors.shape[1], groups))
    for species in fixed:
        nodes = np.flatnonzero(anchors[:, species])
        nodes = nodes[parents[nodes] >= 0]
        own, link = anchors[nodes, species], inner[species :: anchors.shape[1], nodes].max(axis=0)
        found[species] = np.bincount(parents[nodes], own * np.minimum(own / (own + 2 * link), 0.5) * (link > 0), groups)
    return found


class Merger(NamedTuple):
    network: Network
    transfer: Transfer
    easings: np.ndarray
    """What to take from each species' own summed blocks."""


def merged(fine: Network, weak: float, places: np.ndarray | None = None, fixed: Sequence[int] = ()) -> Merger:
    """The next coarser network, and the way there. Collective.

    `places` is as for a `Route` from the fine one. `fixed` are the species whose anchors all lead to fixed values.
    """
    network, species = fine.in_larger_boxes(), 1 + max(map(max, fine.pairs))
    count, axes, keys, starts = len(network.keys), len(fine.atlas.shape), network.keys, network.starts
    sizes = {"AXES": axes, "SPECIES": species, "PAIRS": len(fine.pairs)}
    links = starts, network.targets, network.ways, network.weights, network.returns
    leading, strengths = _leading_pairs(fine.pairs, species), np.empty((count, species))
    routine(_find_strengths, **sizes)(count, starts, network.weights, network.returns, leading, strengths)

    firsts, box_bits = np.arange(count, dtype=np.int32), fine.atlas.box_bits(network.level)
    anchors, paired = network.anchors.copy(), np.zeros(count, np.int8)
    routine(_pair_up, **sizes)(count, keys, box_bits, *links, leading, weak, strengths, anchors, firsts, paired)
    parents, child_starts, children = (np.zeros(count + extra, np.int32) for extra in (0, 2, 0))
    groups = routine(_number_groups)(count, starts, firsts, parents, child_starts, children)
    child_starts, children = child_starts[: groups + 1].copy(), children[: child_starts[groups]]
    inner = np.zeros((axes * species, count))
    routine(_find_inner_links, **sizes)(count, *links, leading, parents, inner)

    route, far_parents = network.far_route(), np.empty((1, len(network.far)), np.int64)
    if fine.atlas.communicator.size > 1:
        route.fetch(keys[firsts][None], far_parents)
    far, among_far = np.unique(far_parents[0], return_inverse=True)
    parents, inner = np.concatenate([parents, groups + among_far], dtype=np.int32), route.fetched(inner)
    rows = np.array([row for row, _ in fine.pairs], np.int32)
    new_starts, *new = empty_links(groups, len(network.targets), len(rows))
    family = groups, child_starts, children, parents
    found = routine(_add_links, **sizes)(*family, *links, rows, leading, inner, inner.shape[1], new_starts, *new)
    leaders = children[child_starts[:-1]]
    easings = _easings(network.anchors, inner, parents, groups, fixed)
    new = [*(own[:found] for own in new), anchors[leaders] - easings.T]
    coarse = Network(fine.atlas, network.level, fine.pairs, keys[leaders], far, new_starts, *new)
    return Merger(coarse, Transfer(fine, keys, child_starts, children, places), easings)
