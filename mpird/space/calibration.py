"""Δx, Δt and γ = D Δt/Δx², of which a config gives any two."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import Node, where
from mpird.inputs.fit_to_lattice import check_fit
from mpird.lattice.geometry import Block, Lattice
from mpird.model.sampling import place, sample
from mpird.model.sources import with_sources
from mpird.model.system import Species, System
from mpird.parallel.agreement import together
from mpird.parallel.nodes import memory_present
from mpird.parallel.world import Communicator
from mpird.space.limits import gamma_limit
from mpird.space.moments import calibrated_gamma

# A γ this near γ_N is γ_N, less the rounding in the numbers that it came from.
_SAME_GAMMA = 1e-12


@dataclass(frozen=True)
class Calibration:
    config: Config
    system: System
    lattice: Lattice
    step: float
    """Δt. For a method that chooses its own steps it is the longest allowed, and may be infinite."""
    gamma: Fraction
    """D_max Δt / Δx², or 0 for such a method."""
    largest_diffusion: float
    is_calibrated: bool
    """Whether the step is fixed, and tied to Δx and γ."""

    @property
    def N(self) -> int:
        return self.config.scheme.N or 1

    @property
    def excess(self) -> float:
        """γ/γ_N."""
        return float(self.gamma and self.gamma / calibrated_gamma(self.N))

    @property
    def dtype(self) -> np.dtype:
        """What is computed in. Long steps of many stages would multiply single precision's rounding."""
        return self.stored_dtype if self.is_calibrated else np.dtype(np.float64)

    @property
    def stored_dtype(self) -> np.dtype:
        return np.dtype(np.float64 if self.config.scheme.precision == "double" else np.float32)


def masked_diffusion(species: Species, system: System) -> Node:
    """A varying diffusion coefficient, zero outside the mask."""
    assert isinstance(species.diffusion, Node)
    return species.diffusion if system.mask is None else where(system.mask, species.diffusion, 0)


def _given_spacing(config: Config, system: System) -> float | None:
    section = config.lattice
    if section.size is None:
        return None if section.spacing is None else system.scope.positive(section.spacing, "lattice.spacing")
    sizes = [system.scope.positive(size, "lattice.size") for size in section.size]
    spacings = [size / count for size, count in zip(sizes, section.shape, strict=True)]
    if not all(math.isclose(spacing, spacings[0], rel_tol=1e-9) for spacing in spacings):
        fitting = ", ".join(f"{spacings[0] * count:.12g}" for count in section.shape)
        raise InputError(
            f"lattice.size: cells are square, but size/shape gives spacings of "
            f"{', '.join(f'{s:g}' for s in spacings)}. Change the shape, or use size = [{fitting}]."
        )
    return spacings[0]


def _lattice(config: Config, system: System, spacing: float) -> Lattice:
    shape = tuple(config.lattice.shape[::-1])
    origin = system.scope.numbers(config.lattice.origin or [0.0] * len(shape), "lattice.origin")
    periodic = [system.species[0].boundary[axis, 0].kind == "periodic" for axis in "xyz"[: len(shape)]]
    return Lattice(shape, spacing, tuple(origin[::-1]), tuple(periodic[::-1]))


def _largest_on(species: Species, system: System, lattice: Lattice, communicator: Communicator) -> float:
    first, stop = (lattice.shape[0] * n // communicator.size for n in (communicator.rank, communicator.rank + 1))
    share = Block((first, *lattice.whole.start[1:]), (stop - first, *lattice.shape[1:]))
    largest = 0.0
    with together(communicator):
        # Said before the search, which would take hours.
        if 8 * share.cells > memory_present():
            raise InputError(
                f"lattice.shape: has more cells than this machine's memory holds, and Δt needs the diffusion of "
                f"{species.name} in all of them. Use more nodes, or check a coarser lattice."
            )
        for slab, (values,) in sample([masked_diffusion(species, system)], system, lattice, share):
            wrong = np.argwhere(~(np.isfinite(values) & (values >= 0)))
            if len(wrong):
                raise InputError(
                    f"species.{species.name}.diffusion: is {values[tuple(wrong[0])]:g} at "
                    f"{place(lattice, slab, wrong[0])}. It must be finite and not negative; try max(0, …)."
                )
            largest = max(largest, float(values.max()))
    return communicator.allreduce(largest, op=max)


def _largest_diffusion(config: Config, system: System, spacing: float | None, communicator: Communicator) -> float:
    largest = 0.0
    for species in system.species:
        if not isinstance(species.diffusion, Node):
            largest = max(largest, species.diffusion)
        elif spacing is None:
            raise InputError(f"lattice.spacing: is missing, and needed as the diffusion of {species.name} varies.")
        else:
            lattice = _lattice(config, system, spacing)
            _check_files(system, lattice)
            largest = max(largest, _largest_on(species, system, lattice, communicator))
    return largest


def _check_files(system: System, lattice: Lattice) -> None:
    for key, grid in system.scope.grids.items():
        check_fit(grid, lattice, key)


def _complete(config: Config, system: System, spacing: float | None, diffusion: float) -> tuple[float, float, float]:
    """Δx, Δt and γ, of which any two fix the third: (2.7)."""
    scope = system.scope
    step = None if config.time.step is None else scope.positive(config.time.step, "time.step")
    given = None if config.scheme.gamma is None else scope.positive(config.scheme.gamma, "scheme.gamma")
    gamma = given or float(calibrated_gamma(config.scheme.N or 1))
    if spacing and step:
        gamma = diffusion * step / spacing / spacing
        if given and not math.isclose(gamma, given, rel_tol=1e-9):
            raise InputError(
                f"scheme.gamma: the spacing and time.step already make γ = {gamma:.9g}. Remove one of them."
            )
        return spacing, step, gamma
    if not diffusion:
        missing = "time.step" if spacing else "lattice.spacing"
        other = ', or use scheme.method = "adaptive"' if spacing else ""
        raise InputError(
            f"{missing}: is missing, and no species has a `diffusion` to derive it from. Give either{other}."
        )
    if spacing:
        return spacing, gamma * (spacing * spacing) / diffusion, gamma
    if step:
        return math.sqrt(diffusion * step / gamma), step, gamma
    raise InputError("lattice.spacing: is missing. Give it, or lattice.size, or time.step.")


def _check_stable(config: Config, system: System, gamma: float, step: float) -> None:
    dimension = len(config.lattice.shape)
    limit = gamma_limit(config.scheme, system, dimension)
    if gamma > limit * (1 + _SAME_GAMMA):
        key, mend = "scheme.gamma", "Lower it, or remove it to get γ_N"
        if config.scheme.gamma is None:
            key, mend = ("time.step", f"Use at most {step * limit / gamma * (1 - 1e-6):.7g}, or remove it to get γ_N")
        raise InputError(
            f"{key}: γ = D Δt/Δx² = {gamma:.6g} is unstable: the limit of the {config.scheme.stencil} stencil at "
            f"N = {config.scheme.N} in {dimension}D is γ* = {limit:.6g}. {mend}."
        )


def calibrate(config: Config, system: System, communicator: Communicator, is_calibrated: bool) -> Calibration:
    """Collective, as ranks share the search for the largest value of a varying diffusion coefficient."""
    spacing = _given_spacing(config, system)
    diffusion = _largest_diffusion(config, system, spacing, communicator)
    if is_calibrated or spacing is None:
        spacing, step, gamma = _complete(config, system, spacing, diffusion)
    else:
        step, gamma = math.inf if config.time.step is None else system.scope.positive(config.time.step, "time.step"), 0
    if not (1e-100 < spacing < 1e100 and step > 1e-200 and (step < 1e200 or not is_calibrated)):
        raise InputError(f"lattice.spacing: Δx = {spacing:g} and Δt = {step:g} are out of range. Use other units.")
    exact = Fraction(gamma)
    if is_calibrated:
        _check_stable(config, system, gamma, step)
        calibrated = calibrated_gamma(config.scheme.N or 1)
        exact = calibrated if math.isclose(gamma, calibrated, rel_tol=_SAME_GAMMA) else exact
    lattice = _lattice(config, system, spacing)
    _check_files(system, lattice)
    return Calibration(config, with_sources(system, lattice), lattice, step, exact, diffusion, is_calibrated)
