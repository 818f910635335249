"""Doubts about which beat a measurement is of: maps that hold several, and a stimulus that started none."""

import contextlib
import itertools
import math

import numpy as np
from scipy import ndimage

from mpird.config.loading import load
from mpird.errors import InputError
from mpird.methods.plan import Plan, make_plan
from mpird.model import switches
from mpird.storage.reader import Run

# Between two beats, neighbours' times differ by so many times the usual difference, and that of the links nearby.
_BESIDE_USUAL, _BESIDE_NEARBY, _NEARBY_LINKS = 20, 5, 5
# It is also this share of the map's range, which rounding is not.
_LEAST_JUMP = 0.02
# A smaller share of the cells is a splinter along a line of block, and moves no quartile.
_LEAST_SHARE = 0.02
_MOST_SWITCHES = 24


def _before_jumps(times: np.ndarray) -> np.ndarray:
    """The cells that have a neighbour with a far later time. Slow tissue has no jumps, as all its links are slow."""
    changes = [np.nan_to_num(np.diff(times, axis=axis)) for axis in range(times.ndim)]
    usual = max((float(np.median(np.abs(own[own != 0]))) for own in changes if own.any()), default=0.0)
    least = max(_BESIDE_USUAL * usual, _LEAST_JUMP * (np.nanmax(times) - np.nanmin(times)), 1e-6 * np.nanmax(times))
    marked = np.zeros(times.shape, bool)
    for axis, own in enumerate(changes):
        nearby = ndimage.median_filter(np.abs(own), _NEARBY_LINKS, mode="mirror", axes=axis)
        is_jump, before = np.abs(own) > np.maximum(least, _BESIDE_NEARBY * nearby), [slice(None)] * axis
        marked[*before, :-1] |= is_jump & (own > 0)
        marked[*before, 1:] |= is_jump & (own < 0)
    return marked


def mixed_beats(times: np.ndarray, name: str) -> str | None:
    """A warning if jumps in time part a map's cells from the latest wave in their piece of tissue.

    One wave's times are continuous along its way. That holds for a wave that goes round an obstacle, or re-enters, as
    its jump can be walked around. It fails where a beat has stopped, and the cells beyond keep another's times.
    """
    is_known = np.isfinite(times)
    if not times.ndim or not is_known.any() or not (cut := _before_jumps(times)).any():
        return None
    pieces, count = ndimage.label(is_known)
    waves = ndimage.label(is_known & ~cut)[0]
    latest = ndimage.maximum_position(np.where(is_known, times, -math.inf), pieces, range(1, count + 1))
    is_earlier = (waves > 0) & ~np.isin(waves, [waves[cell] for cell in latest])
    if (share := is_earlier.sum() / is_known.sum()) < _LEAST_SHARE:
        return None
    earlier, later = (np.median(times[cells]) for cells in (is_earlier, (waves > 0) & ~is_earlier))
    return (
        f"{name} mixes beats: {share:.0%} of its cells have times near {earlier:.6g}, and the rest, past a jump, near "
        f"{later:.6g}. A beat was blocked, or is still on its way, so this result may be that of another. "
        "`apd --probe` lists each beat that reached a probe."
    )


def _last_pulse(plan: Plan, species: str, after: float, end: float) -> float | None:
    """When the last forcing of a species' rate began that came on and went off again between two times."""
    system, found = plan.system, []
    for part in switches.forcing([system.named(species).reaction], system):
        if deciders := switches.jumps([part]):
            jumps, edges = switches.Timeline(deciders, system, plan.lattice), [after]
            while len(edges) <= _MOST_SWITCHES and edges[-1] < end:
                edges.append(min(end, jumps.first_switch(switches.just_past(edges[-1]), end)))
            middles = np.array([(one + other) / 2 for one, other in itertools.pairwise(edges)])
            is_on = switches.Timeline([part], system, plan.lattice).values(middles)[0].any(axis=1)
            found += [edges[n] for n in range(1, len(is_on)) if is_on[n] > is_on[n - 1] and not is_on[n:].all()]
    return max(found, default=None)


def idle_stimulus(run: Run, species: str, latest: float, where: str) -> str | None:
    """A warning if the species was stimulated after the `latest` rise that was seen, which leaves no trace in a map."""
    end, time = float(run.times[-1]), None
    # The files that the config names may be gone.
    with contextlib.suppress(InputError):
        plan = make_plan(load(run.config))
        own = (one.times.after(latest) for one in plan.system.stimuli if one.species == species)
        time = min((one for one in own if one < end), default=None) or _last_pulse(plan, species, latest, end)
    if time is None:
        return None
    return (
        f"the stimulus at t = {time:.6g} gave no beat {where}, so this result is that of an earlier one, which "
        f"had come by t = {latest:.6g}."
    )
