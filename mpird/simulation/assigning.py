"""From what a script gives for a species to the values of a rank's block."""

from typing import Any

import numpy as np

from mpird.config.arrays import real_array, shape_advice
from mpird.config.labelled import labelled_columns, placed
from mpird.errors import InputError
from mpird.inputs.arrays import open_array
from mpird.inputs.fit_to_lattice import check_fit
from mpird.inputs.resample import resample
from mpird.lattice.geometry import Block
from mpird.model.sampling import mended, place
from mpird.parallel.agreement import any_of, together
from mpird.simulation.hidden import along_surface
from mpird.stepping.solver import Solver
from mpird.stepping.state import Species

# How many cells beyond the shown ones a body can reach.
_HIDDEN_LAYERS = 2
# Apart from the halo's.
_TAG = 1000


def _by_coordinates(given: Any, values: np.ndarray, key: str, solver: Solver, wanted: Block) -> np.ndarray:
    """The values where their labels put them, if they have any."""
    try:
        is_table, record = labelled_columns(given), placed(given, values)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None
    if is_table:
        raise InputError(
            f"{key}: takes no table, and these values are labelled by '{next(iter(is_table))}'. Give a DataArray with "
            "axes x, y and z, or drop the labels with .to_numpy()."
        )
    if record is None:
        return values
    raster, lattice, block = open_array(record), solver.plan.lattice, solver.block
    is_own_block = (raster.shape, raster.axes) == (block.shape, lattice.axes) and all(
        points is None or np.allclose(points, lattice.centres(axis, block), rtol=0, atol=1e-3 * lattice.spacings[axis])
        for axis, points in enumerate(raster.positions.values())
    )
    if is_own_block:
        return record["values"]
    if raster.shape != lattice.shape and all(points is None for points in raster.positions.values()):
        # With no coordinates in space, a wrong shape is a mistake, as it is for a plain array.
        return values
    check_fit(raster, lattice, key)
    return resample(raster, lattice, wanted)


def _checked(given: Any, key: str, solver: Solver, wanted: Block) -> np.ndarray:
    whole, own = solver.plan.lattice.shape, solver.block.shape
    try:
        values = real_array(given)
    except ValueError as error:
        raise InputError(f"{key}: {str(error).rstrip('.')}. Give a number, or an array of shape {whole}.") from None
    values = _by_coordinates(given, values, key, solver, wanted)
    if values.shape not in ((), whole, own):
        block = f", or {own} for the block of rank {solver.communicator.rank}" * (own != whole)
        raise InputError(
            f"{key}: the array has shape {values.shape}, and the lattice's arrays have {whole}{block}. "
            f"{shape_advice(values.shape, whole)}"
        )
    return values


def _own_part(given: Any, key: str, solver: Solver) -> np.ndarray:
    """Rank 0 alone may have the whole lattice, as it does after `gather`."""
    communicator, whole = solver.communicator, solver.plan.lattice.shape
    is_from_root = communicator.size > 1 and any_of(communicator, given is None)
    wanted = solver.plan.lattice.whole if is_from_root else solver.block
    with together(communicator):
        values = None if is_from_root and communicator.rank and given is None else _checked(given, key, solver, wanted)
        if is_from_root and values is not None and (communicator.rank or values.shape != whole):
            raise InputError(f"{key}: some ranks gave None. Give values on all, or the whole lattice on rank 0 alone.")
    if is_from_root:
        blocks = map(solver.grid.block, range(communicator.size))
        return communicator.scatter(None if values is None else [values[block.slices] for block in blocks])
    assert values is not None
    return values[solver.block.slices] if values.shape == whole else np.broadcast_to(values, solver.block.shape)


def _with_surroundings(values: np.ndarray, solver: Solver) -> np.ndarray:
    """With one more layer of cells all round, which is NaN behind a wall. Collective."""
    communicator, grid = solver.communicator, solver.grid
    padded = np.pad(values, 1, constant_values=np.nan)
    for axis, count in enumerate(grid.counts):
        layers = np.moveaxis(padded, axis, 0)
        for way, sent, received in ((1, -2, 0), (-1, 1, -1)):
            if count > 1:
                from mpi4py import MPI

                steps = ([sign * (other == axis) for other in range(values.ndim)] for sign in (way, -way))
                ranks = (grid.neighbour(communicator.rank, step) for step in steps)
                to, source = (MPI.PROC_NULL if rank is None else rank for rank in ranks)
                layer = communicator.sendrecv(layers[sent], to, _TAG, source=source, recvtag=_TAG)
                layers[received] = np.nan if layer is None else layer
            elif grid.lattice.periodic[axis]:
                layers[received] = layers[sent]
    return padded


def _followed(new: np.ndarray, old: np.ndarray, is_open: np.ndarray, solver: Solver) -> np.ndarray:
    """Fill the cut cells that hold matter but are not shown, where they were given as NaN. Collective.

    Each rises by as much as its neighbours' mean does, and falls in proportion to it. So it keeps its very value if
    they keep theirs, and cannot be made negative.
    """
    inner = (slice(1, -1),) * new.ndim
    for _ in range(_HIDDEN_LAYERS):
        padded = [_with_surroundings(values, solver) for values in (new, np.where(np.isnan(new), np.nan, old))]
        after, before = (mended(one, np.pad(is_open, 1), ~np.isnan(one))[inner][is_open] for one in padded)
        share = np.clip(np.divide(after, before, out=np.ones(len(after)), where=before != 0), 0, 1)
        new[is_open] = old[is_open] + (after - before) + (share - 1) * (old[is_open] - before)
        is_open = is_open & np.isnan(new)
    return np.where(is_open, old, new)


def block_values(given: Any, name: str, present: np.ndarray, solver: Solver) -> np.ndarray:
    """As the solver holds them, with 0 where the species does not live. Collective."""
    key, live, shown = f'simulation["{name}"]', solver.domains.live(name), solver.domains.shown(name)
    with np.errstate(over="ignore"):
        values = _own_part(given, key, solver).astype(present.dtype, copy=False)
    is_finite = np.isfinite(values)
    with together(solver.communicator):
        if not (is_good := is_finite if shown is None else is_finite | (shown == 0)).all():
            cell = np.argwhere(~is_good)[0]
            spot = place(solver.plan.lattice, solver.block, cell)
            raise InputError(f"{key}: is {values[tuple(cell)]} at {spot}. Give a finite value wherever {name} lives.")
    if shown is None:
        return values
    is_live = np.ones(values.shape, bool) if live is None else live != 0
    if name in solver.plan.system.surfaces:
        values = along_surface(name, values, present, solver, lambda one: _with_surroundings(one, solver))
        is_finite = np.isfinite(values)
    if any_of(solver.communicator, bool((is_open := is_live & ~is_finite).any())):
        values = _followed(np.where(is_live & is_finite, values, np.nan), present, is_open, solver)
    return np.where(is_live, values, 0)


def pool_value(given: Any, name: str, solver: Solver) -> np.ndarray:
    """Rank 0's, as the others may give None. Collective."""
    key, communicator = f'simulation["{name}"]', solver.communicator
    with together(communicator):
        try:
            value = None if given is None and communicator.rank else real_array(given).astype(float)
        except ValueError:
            value = np.array(np.nan)
        if value is not None and (value.shape or not np.isfinite(value)):
            raise InputError(f"{key}: {name} is well mixed. Give one finite number.")
    first = communicator.bcast(value)
    if any_of(communicator, value is not None and bool(value != first)):
        raise InputError(f"{key}: the ranks gave different values, and {name} is well mixed. Give the same on all.")
    return first


def carried_over(fields: Species, old: Solver, new: Solver) -> Species:
    """For a solver with other parameters, in which a surface may have other hidden cells. Collective."""
    result = dict(fields)
    for name in old.plan.system.surfaces:
        was_live, is_live = (np.asarray(one.domains.live(name)) != 0 for one in (old, new))
        if any_of(new.communicator, bool((was_live != is_live).any())):
            filled = block_values(fields[name], name, np.zeros_like(fields[name]), new)
            result[name] = np.where(was_live & is_live, fields[name], filled)
    return result
