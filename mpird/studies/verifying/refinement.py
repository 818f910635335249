"""The same problem on a finer lattice and with finer steps, and the finer solution brought back to the coarse cells."""

import math
from fractions import Fraction

import numpy as np

from mpird.auditing.pulses import shortest_pulse
from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.methods.plan import FINEST_TOLERANCE, Plan, make_method
from mpird.parallel.grid import ProcessGrid
from mpird.stepping.probes import lagrange
from mpird.stepping.solver import Solver

_STIMULI_TRIED = 100


def _longest_in_use(plan: Plan) -> float:
    """The longest fixed step that matters: one longer than the run, or than a pulse, could shrink to no effect."""
    pauses: list[float] = []
    time = 0.0
    while time < plan.end and len(pauses) < _STIMULI_TRIED:
        following = min(plan.system.next_stimulus(time), plan.end)
        pauses.append(following - time)
        time = following
    stride = getattr(make_method(plan), "stride", 1)
    return min(plan.step, max(pauses, default=plan.step) / stride, shortest_pulse(plan).length / 2)


def refined(
    plan: Plan, in_space: Fraction | int, in_time: Fraction | int | None = None, first_time: float = math.inf
) -> Config:
    """A lattice `in_space` times as fine. Time is refined as befits the factor `in_time`, by default the same.

    A fixed step shrinks as Δx², which keeps γ, and a tolerance as the error in space should. The result is in double
    precision, so that a comparison shows rounding too. `first_time` is the earliest at which the solution is compared.
    """
    config, factor = plan.config, float(in_space if in_time is None else in_time)
    changes: dict[str, object] = {
        "lattice.shape": [int(count * in_space) for count in config.lattice.shape],
        "lattice.spacing": plan.lattice.spacing_key(float(in_space)),
        "time.end": plan.end,
        "scheme.precision": "double",
        "scheme.tolerance": max(FINEST_TOLERANCE, plan.tolerance / max(1, factor) ** min(plan.order, 4)),
    }
    if not plan.is_calibrated:
        return load(config, changes)
    if plan.system.transport_keys:
        # A step that a flow or the kinetics set would otherwise shrink too slowly, or not at all.
        return load(
            config, changes | {"time.step": min(_longest_in_use(plan), plan.end) / factor**2, "scheme.gamma": None}
        )
    step = min(_longest_in_use(plan), max(first_time, plan.end / 64))
    is_spaced = config.lattice.spacing is not None or config.lattice.size is not None
    if step < plan.step or factor != in_space:
        changes |= {"time.step": step / factor**2, "scheme.gamma": None}
    elif config.time.step is not None:
        changes["time.step"] = step / factor**2 if is_spaced else None
    return load(config, changes)


def restrict(fine: Solver, name: str, field: np.ndarray, coarse: ProcessGrid) -> np.ndarray:
    """A fine field at the centres of this rank's coarse block, by Lagrange interpolation. Collective.

    Interpolation is linear in the values, so each rank works out what its own cells add, and sends that.
    Where a cell outside the mask would be needed, the result is NaN.
    """
    lattice, block, communicator = fine.plan.lattice, fine.block, fine.communicator
    inside = fine.domains.shown(name)
    share = field if inside is None else np.where(inside, field, np.nan)
    boundary = fine.plan.system.species[fine.plan.system.names.index(name)].boundary
    points, reached = 4 if inside is not None else max(6, fine.plan.order + 4), []
    for axis in range(lattice.dimension):
        is_mirrored = (
            all(boundary[lattice.axes[axis], side].kind == "zero-flux" for side in (0, 1))
            and not fine.plan.system.transport_keys
        )
        cells, weights = lagrange(lattice, axis, coarse.lattice.centres(axis), points, is_mirrored and points > 6)
        cells = cells - block.start[axis]
        owned = (cells >= 0) & (cells < block.shape[axis])
        targets = np.flatnonzero(owned.any(axis=1))
        source = np.moveaxis(share, axis, -1)
        summed = np.zeros((*source.shape[:-1], len(targets)))
        for own, cell, weight in zip(owned[targets].T, cells[targets].T, weights[targets].T, strict=True):
            summed[..., own] += weight[own] * source[..., cell[own]]
        share = np.moveaxis(summed, -1, axis)
        reached.append(targets)
    parcels = []
    for other in map(coarse.block, range(communicator.size)):
        picks = [(cells >= part.start) & (cells < part.stop) for cells, part in zip(reached, other.slices, strict=True)]
        places = [cells[pick] - first for cells, pick, first in zip(reached, picks, other.start, strict=True)]
        parcels.append((places, share[np.ix_(*picks)]) if all(map(len, places)) else None)
    result = np.zeros(coarse.block(communicator.rank).shape)
    for places, values in filter(None, communicator.alltoall(parcels)):
        result[np.ix_(*places)] += values
    return result
