"""What rows at one time or place are: replicates to average, or the two sides of a jump."""

import numpy as np

from mpird.errors import InputError

# The two rows at one place differ by more than noise does, if by over this share of all values' range.
_LARGE = 0.5


class _Pairs:
    """Rising places, each with the first and the last value there. A row that is written twice counts once."""

    def __init__(self, places: np.ndarray, values: np.ndarray) -> None:
        ticks, firsts, self.groups, counts = np.unique(places, True, True, True)
        self.before, self.after = values[firsts], values[firsts + counts - 1]
        changes = np.bincount(self.groups[1:], (np.diff(places) == 0) & (values[1:] != values[:-1]), len(ticks))
        rises = np.abs(self.after - self.before)
        self.differ, self.is_single = rises > 0, counts == 1
        self.has_three = bool(changes.max() > 1)
        self.are_pairs = not self.has_three and bool(self.differ.any())
        self.are_most = bool(np.median(counts) > 1)
        is_flat = self.after[:-1] == self.before[1:]
        self.is_staircase = bool(len(ticks) > 1 and is_flat.all())
        self.has_level_sides = bool((np.append(is_flat, False) | np.append(False, is_flat))[self.differ].all())
        self.are_large = self.are_pairs and bool(
            np.median(rises[self.differ]) > _LARGE * np.nanmax(values - np.nanmin(values))
        )

    @property
    def are_plainly_jumps(self) -> bool:
        """Replicates seldom repeat a value to the last digit, and come at every place."""
        is_drawn = self.is_single.any() and (self.has_level_sides or (self.are_large and self.is_single[[0, -1]].all()))
        return self.are_pairs and (self.is_staircase or bool(is_drawn))

    def sides(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.differ[self.groups], [self.before[self.groups], self.after[self.groups]], values)


def parted_at_jumps(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A profile's places, with the first side of each jump moved down by next to nothing.

    Profiles are mostly measured, so a repeat is a replicate unless the rows plainly draw a step.
    """
    if len(places) > 1 and (np.diff(places) <= 0).all() and places[0] > places[-1]:
        return -parted_at_jumps(-places, values)
    if len(places) < 3 or (np.diff(places) < 0).any() or not (pairs := _Pairs(places, values)).are_plainly_jumps:
        return places
    is_first = pairs.differ[pairs.groups] & (values == pairs.before[pairs.groups])
    return places - is_first * 1e-12 * np.abs(places).max()


def _sides_in_order(times: np.ndarray, values: np.ndarray, label: str, warnings: list[str]) -> np.ndarray:
    pairs = _Pairs(times, values)
    if not pairs.are_most and pairs.has_three:
        crowded = times[np.bincount(pairs.groups)[pairs.groups].argmax()]
        raise InputError(
            f"{label}: has several rows at t = {crowded:g}, and a jump takes two. If they are replicates, average them."
        )
    ends = pairs.is_single[[0, -1]]
    is_plain = pairs.are_plainly_jumps or not pairs.are_most
    is_jump = pairs.are_pairs and (is_plain or ends.all() or (ends.any() and pairs.are_large))
    # With no more than one of these, either reading gives much the same curve, or only one is likely.
    signs = [pairs.is_single.any(), pairs.are_large, pairs.differ.sum() > 2]
    if pairs.are_pairs and not is_plain and sum(signs) > 1:
        warnings.append(
            f"{label}: the two rows at t = {times[pairs.differ[pairs.groups].argmax()]:g}, and others like them, are "
            f"taken as {'a jump' if is_jump else 'replicates'}. For jumps, put each second row a little later. For "
            "replicates, number them in a column `replicate`."
        )
    return pairs.sides(values) if is_jump else np.array([values, values])


def sides_of(
    times: np.ndarray, values: np.ndarray, replicates: np.ndarray | None, label: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """For each row of a curve, the value just before its time and the value from then on; and any warning.

    `replicates` tells them apart, if the table does. A row with a gap still shows that there are replicates.
    """
    sides, warnings, steps = np.array([values, values]), list[str](), np.diff(times)
    # Replicates may follow one another, each from the first time to the last.
    are_blocks = (times[1:][steps < 0] == times[0]).all() and (times[:-1][steps < 0] == times[-1]).all()
    if replicates is None:
        replicates = np.append(0, np.cumsum(steps < 0)) * are_blocks
    for replicate in np.unique(replicates):
        rows = np.flatnonzero(replicates == replicate)
        is_sorted, rows = (np.diff(times[rows]) >= 0).all(), rows[np.argsort(times[rows], kind="stable")]
        own = _sides_in_order(times[rows], values[rows], label, warnings)
        if not is_sorted and (is_jump := np.abs(own[1] - own[0]) > 0).any():
            raise InputError(
                f"{label}: has several rows at t = {times[rows][is_jump][0]:g}, and its times do not rise throughout. "
                "For a jump, sort the rows, with the earlier value first. For replicates, average them."
            )
        sides[:, rows] = own
    return sides, tuple(warnings[:1])
