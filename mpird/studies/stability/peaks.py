"""Searching all wavenumbers and directions for the waves that grow fastest."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mpird.studies.stability.dispersion import Dispersion, significant, spectrum

_PER_DECADE = 16
_MARGIN = 1e3
_MOST_PEAKS = 6


@dataclass(frozen=True)
class Peak:
    wavenumber: float
    """Infinite where the rate still rises towards the shortest waves."""
    value: complex


def _natural_wavenumbers(dispersion: Dispersion, direction: np.ndarray) -> np.ndarray:
    """Those at which two of reaction, diffusion and flow are equally fast."""
    matrices = dispersion.reactions, dispersion.diffusion_along(direction), dispersion.flow_along(direction)
    rates, spreads, speeds = (
        np.append(significant(np.linalg.eigvals(matrix)), np.abs(matrix.diagonal()[matrix.diagonal() != 0]))
        for matrix in matrices
    )
    if len(rates):
        # Where one species moves another that makes it, the two act like a diffusion or a flow of their own.
        spreads = np.append(spreads, significant(matrices[1] * matrices[0].T) / rates.max())
        speeds = np.append(speeds, significant(matrices[2] * matrices[0].T) / rates.max())
    ratios = np.sqrt(np.divide.outer(rates, spreads)), np.divide.outer(rates, speeds), np.divide.outer(speeds, spreads)
    return np.concatenate([ratio.ravel() for ratio in ratios])


def _climb(height: Callable[[np.ndarray], np.ndarray], places: np.ndarray, best: int) -> float:
    """To the top between a crest's neighbours. The best place so far is always kept, as a peak may be very narrow."""
    for _ in range(9):
        places = np.interp(np.arange(-6, 7) / 6, (-1, 0, 1), places[best - 1 : best + 2])
        best = 1 + int(np.argmax(height(places[1:-1])))
    return float(places[best])


def _crests(heights: np.ndarray, errors: np.ndarray) -> list[int]:
    """The highest of the places that stand above their neighbours by more than rounding."""
    middle, before, after = heights[1:-1], heights[:-2], heights[2:]
    is_crest = (middle > before) & (middle >= after) & (middle - np.minimum(before, after) > errors[2:])
    return sorted((np.flatnonzero(is_crest) + 1).tolist(), key=lambda index: -heights[index])[:_MOST_PEAKS]


class Ray:
    """The waves in one direction."""

    def __init__(self, dispersion: Dispersion, direction: np.ndarray, shortest: float) -> None:
        """`shortest` is the lattice's largest wavenumber, for equations that have no length of their own."""
        self.dispersion, self.direction = dispersion, direction
        self._diffusion, self._flow = dispersion.diffusion_along(direction), dispersion.flow_along(direction)
        natural = _natural_wavenumbers(dispersion, direction)
        natural = natural if len(natural) else np.array([shortest])
        low, high = natural.min() / _MARGIN, natural.max() * _MARGIN
        self.typical = float(np.median(natural))
        self.wavenumbers = np.geomspace(low, high, round(_PER_DECADE * math.log10(high / low)))
        self.values, self._errors = spectrum(self.matrices(self.wavenumbers))
        self._drop_what_rounding_hides()
        self.peaks = sorted(self._peaks(), key=lambda peak: -peak.value.real)

    def matrices(self, wavenumbers: np.ndarray) -> np.ndarray:
        column = wavenumbers[:, None, None]
        real = self.dispersion.reactions - column * column * self._diffusion
        return real - 1j * column * self._flow if self.dispersion.has_flow else real

    def _drop_what_rounding_hides(self) -> None:
        """In very short waves, the rounding of fast diffusion can exceed the whole rate of a species that has none."""
        fastest = np.abs(np.linalg.eigvals(self.dispersion.reactions)).max()
        is_lost = self._errors[:, 0] > 1e-4 * np.maximum(np.abs(self.values[:, 0].real), fastest)
        if fastest and is_lost[-1]:
            kept = slice(max(np.flatnonzero(~is_lost).max(initial=0) + 1, 4 * _PER_DECADE))
            self.wavenumbers, self.values, self._errors = self.wavenumbers[kept], self.values[kept], self._errors[kept]

    def _top_of(self, branch: int, wavenumbers: np.ndarray, index: int) -> float:
        def height(places: np.ndarray) -> np.ndarray:
            return np.sort(np.linalg.eigvals(self.matrices(places)).real)[:, -1 - branch]

        return _climb(height, wavenumbers, index)

    def _peaks(self) -> list[Peak]:
        wavenumbers, rates, errors = self.wavenumbers, self.values.real, self._errors
        # A narrow band can rise between two samples, from beneath a flatter branch.
        hidden = [
            self._top_of(branch, wavenumbers, index)
            for branch in range(1, rates.shape[1])
            for index in _crests(rates[:, branch], errors[:, branch])
            if 2 * rates[index, branch] - rates[index - 1 : index + 2, branch].min()
            > rates[index, 0]
            > rates[index, branch]
        ]
        if hidden:
            wavenumbers = np.unique(np.append(wavenumbers, hidden))
            values, errors = spectrum(self.matrices(wavenumbers))
            rates = values.real
        tops = np.array([self._top_of(0, wavenumbers, index) for index in _crests(rates[:, 0], errors[:, 0])])
        peaks = [Peak(k, complex(value)) for k, value in zip(tops, spectrum(self.matrices(tops))[0][:, 0], strict=True)]
        last = self.values[-1, 0]
        if last.real > rates[-2 * _PER_DECADE, 0] + errors[-2 * _PER_DECADE, 0] or last.real > max(rates[0, 0], 0):
            # A crest that is no higher than the limit, but for rounding, is the limit.
            peaks = [peak for peak in peaks if abs(peak.value.real - last.real) > 1e-7 * abs(last.real)]
            peaks.append(Peak(math.inf, complex(last)))
        return peaks

    @property
    def height(self) -> float:
        return math.inf if self.ill_posed() else self.peaks[0].value.real if self.peaks else -math.inf

    def ill_posed(self) -> str | None:
        """Why ever shorter waves grow ever faster, if they do."""
        if (least := spectrum(self._diffusion[None])[0][0, -1].real) < 0:
            return f"the matrix of diffusion and cross diffusion has an eigenvalue of {least:.4g}, so it runs backwards"
        last, earlier = self.values[[-1, -1 - _PER_DECADE], 0].real
        if not last > 2 * earlier > 0:
            return None
        if spectrum(self._flow[None])[0].imag.any():
            return "the velocities' dependence on the species gives complex wave speeds, and no diffusion damps them"
        return "cross diffusion or flow couples species that have no diffusion of their own to damp it"

    def has_stationary_band(self, fastest: float) -> bool:
        """Whether a real eigenvalue passes through 0 at some wavenumber, which turns the sign of their product."""

        def height(places: np.ndarray) -> np.ndarray:
            values = spectrum(self.matrices(places))[0]
            return -np.where(values == 0, 1, -values / (np.abs(values) + fastest)).prod(axis=1).real

        heights, places = height(self.wavenumbers), self.wavenumbers
        tops = [_climb(height, places, n) for n in _crests(heights, 1e-9 * np.abs(heights))]
        return bool(heights.max() > 0 or (height(np.array(tops)) > 0).any())


def _fan(dimension: int) -> np.ndarray:
    """Directions spread over half of all, since a wave and its opposite grow alike."""
    if dimension == 2:
        angles = np.arange(24) * math.pi / 24
        return np.column_stack([np.cos(angles), np.sin(angles)])
    heights, angles = (np.arange(60) + 0.5) / 60, np.arange(60) * math.pi * (3 - math.sqrt(5))
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _tidy(direction: np.ndarray) -> np.ndarray:
    unit = direction / np.linalg.norm(direction)
    return np.where(np.abs(unit) < 1e-14, 0, unit * np.sign(unit[np.argmax(np.abs(unit) > 1e-6)]))


def shared_tensor(dispersion: Dispersion) -> np.ndarray | None:
    """The tensor of which all are multiples, if there is no flow. A direction then only stretches the waves."""
    tensors = dispersion.diffusion.reshape(dispersion.dimension**2, -1).T
    shapes = [tensor / tensor[np.argmax(np.abs(tensor))] for tensor in tensors if tensor.any()]
    if dispersion.has_flow or not shapes or np.abs(np.array(shapes) - shapes[0]).max() > 1e-12:
        return None
    return shapes[0].reshape(dispersion.dimension, -1)


def _turned(ray: Ray, shortest: float) -> Ray:
    """Towards the top of its peak."""
    from scipy.optimize import minimize

    if not math.isfinite(ray.height):
        return ray
    is_limit = math.isinf(ray.peaks[0].wavenumber)
    wavenumber = min(ray.peaks[0].wavenumber, ray.wavenumbers[-1])

    def depth(wave: np.ndarray) -> float:
        wave = wave / np.linalg.norm(wave) if is_limit else wave
        return -np.linalg.eigvals(ray.dispersion.matrices(wavenumber * wave[None])).real.max()

    corners = ray.direction + 0.05 * np.eye(len(ray.direction) + 1, len(ray.direction), -1)
    options = {"initial_simplex": corners, "xatol": 1e-8, "fatol": math.inf}
    wave = minimize(depth, ray.direction, method="Nelder-Mead", options=options).x
    turned = Ray(ray.dispersion, _tidy(wave), shortest) if wave.any() else ray
    return turned if turned.height > ray.height + (1e-5 if is_limit else 1e-10) * abs(ray.height) else ray


def fastest_ray(dispersion: Dispersion, shortest: float) -> Ray:
    axes = np.eye(dispersion.dimension)
    if dispersion.is_isotropic:
        return Ray(dispersion, axes[0], shortest)
    if (tensor := shared_tensor(dispersion)) is not None:
        # The shortest waves are the ones that the lattice must resolve.
        spreads, directions = np.linalg.eigh(tensor)
        return Ray(dispersion, _tidy(directions[:, np.argmax(np.abs(spreads) > 1e-12)]), shortest)
    species = range(len(dispersion.reactions))
    velocities = np.unique(dispersion.flow.diagonal(axis1=1, axis2=2).T, axis=0)
    differences = [one - other for one, other in itertools.combinations(velocities[:6], 2)]
    # Along a difference in flow it acts most, and across it not at all. Either may be the only unstable direction.
    flows = [axis for difference in differences for axis in np.linalg.svd(difference[None])[2]]
    principal = [axis for a in species for axis in np.linalg.eigh(dispersion.diffusion[:, :, a, a])[1].T]
    tried = dict.fromkeys(tuple(_tidy(one)) for one in (*axes, *flows, *principal, *_fan(len(axes))) if one.any())
    rays = [Ray(dispersion, np.array(direction), shortest) for direction in tried]
    highest = max(ray.height for ray in rays)
    # Of equals, the plainest direction comes first.
    return _turned(next(ray for ray in rays if math.isclose(ray.height, highest, rel_tol=1e-10)), shortest)
