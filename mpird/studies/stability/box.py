"""The waves that fit between a lattice's walls. Axes are in the config's order."""

import math
from dataclasses import dataclass

import numpy as np

from mpird.lattice.geometry import AXES, Lattice
from mpird.model.system import System
from mpird.studies.stability.dispersion import Dispersion
from mpird.studies.stability.peaks import Ray
from mpird.studies.stability.setting import open_walls


@dataclass(frozen=True)
class Box:
    mode: list[int]
    """The fastest that is not uniform: whole waves along a periodic axis, and half waves between walls."""
    wavelength: float
    growth_rate: float
    frequency: float


def obstacle(system: System, lattice: Lattice, dispersion: Dispersion) -> str | None:
    """Why the modes of this box are not plain waves, if they are not."""
    far = "The results hold far from the walls, and no box modes are given."
    if walls := [wall for species in system.species for wall in open_walls(species, system)]:
        return f"{walls[0].key} is '{walls[0].text}', which need not keep a state uniform. {far}"
    for axis in (axis for axis, wraps in enumerate(lattice.periodic[::-1]) if not wraps):
        if dispersion.flow[axis].any() or dispersion.drift[axis]:
            return f"The flow meets the walls in {AXES[axis]}, which need not keep a state uniform. {far}"
        if np.delete(dispersion.diffusion[axis], axis, axis=0).any():
            return f"A diffusion tensor is oblique to the walls in {AXES[axis]}, which bends the waves there. {far}"
    if shaped := ["lattice.mask"] * (system.mask is not None) + system.domain_keys:
        return f"{shaped[0]} gives the walls a shape. {far}"
    return f"With lattice.symmetry, the modes are not plane waves. {far}" if lattice.symmetry else None


def _grid(ranges: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))


def _beside_sphere(radius: float, units: np.ndarray) -> np.ndarray:
    """The modes whose wavenumbers are nearest to `radius`, from below and from above."""
    axis = int(np.argmin(units))
    others = np.delete(units, axis)
    # Past a million rows, modes lie so close that leaving some out changes no printed digit.
    most = round(1e6 ** (1 / max(len(others), 1)))
    counts = [np.arange(min(int(radius / unit) + 2, most)) for unit in others]
    rows = _grid(counts) if counts else np.zeros((1, 0), int)
    along = (np.sqrt(np.maximum(radius**2 - ((rows * others) ** 2).sum(axis=1), 0)) / units[axis]).astype(int)
    modes = np.vstack([np.insert(rows, axis, along + extra, axis=1) for extra in (0, 1)])
    gaps = np.linalg.norm(modes * units, axis=1) - radius
    return modes[[np.argmin(np.where(side * gaps >= 0, side * gaps, np.inf)) for side in (1, -1)]]


def _around(centre: np.ndarray, most: int) -> np.ndarray:
    reach = max(2, int(most ** (1 / len(centre))) // 2)
    return np.rint(centre).astype(int) + _grid([np.arange(-reach, reach + 1)] * len(centre))


def fastest_mode(ray: Ray, lattice: Lattice) -> Box | None:
    """None if the lattice is a single cell. An axis of one cell has no waves."""
    dispersion, shape, wraps = ray.dispersion, np.array(lattice.shape[::-1]), np.array(lattice.periodic[::-1])
    units = np.where(wraps, math.tau, math.pi) / (shape * lattice.spacings[::-1])
    if not (is_open := shape > 1).any():
        return None
    finest = np.where(wraps, shape // 2, shape - 1)
    tops = [peak.wavenumber for peak in ray.peaks if peak.wavenumber < 1e15 * units.min()]
    groups = [np.eye(len(shape), dtype=int)[is_open][:, is_open]]
    if len(tops) < len(ray.peaks):
        groups.append(_grid([np.array([0, count, -count]) for count in finest[is_open]]))
    if dispersion.is_isotropic:
        # Between two peaks the rate only falls and rises, so the best mode is next to one.
        groups += [_beside_sphere(top, units[is_open]) for top in tops]
    else:
        most = 80_000 // len(dispersion.reactions) ** 2
        centres = [(top * ray.direction / units)[is_open] for top in (*tops[:2], 0)]
        groups += [_around(centre, most) for centre in centres]
    modes = np.zeros((sum(map(len, groups)), len(shape)), int)
    modes[:, is_open] = np.vstack(groups)
    modes = np.where(wraps, modes, np.abs(modes))
    if len(tops) < len(ray.peaks):
        modes = modes.clip(-finest, finest)
    modes = modes[modes.any(axis=1)]
    mode = modes[np.argmax(np.linalg.eigvals(dispersion.matrices(modes * units)).real.max(axis=1))]
    mode = np.abs(mode) if dispersion.is_isotropic else mode
    mode = np.where(wraps & (mode[np.argmax(wraps & (mode != 0))] < 0), -mode, mode)
    wave = (mode * units)[None]
    value = dispersion.leading(wave)
    frequency = float(dispersion.frequencies(wave, value)[0])
    return Box(mode.tolist(), math.tau / float(np.linalg.norm(wave)), float(value[0].real), frequency)
