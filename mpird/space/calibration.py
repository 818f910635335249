"""Δx, Δt and γ = D Δt/Δx², of which a config gives any two."""

import functools
import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, larger
from mpird.lattice.geometry import Lattice
from mpird.model.files import examine_files
from mpird.model.gates import roles_of
from mpird.model.sources import with_sources
from mpird.model.species import Species
from mpird.model.system import System
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator
from mpird.space import step_limit
from mpird.space.limits import gamma_limit
from mpird.space.scan import Scan
from mpird.stencils.moments import calibrated_gamma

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
    """Of D/c along any axis, scaled to the least spacing. For a D that changes, at the start."""
    is_calibrated: bool
    """Whether the step is fixed, and tied to Δx and γ."""
    transport_rate: float
    """How fast transport can empty a cell at the start, where it needs more than links of fixed strength."""
    checks_transport: bool
    """Whether transport may outgrow a step, so that each step must measure it."""
    balance_diffusions: dict[str, float]
    """The largest D of each species in balance."""
    largest_capacities: dict[str, float]
    """Of the species whose capacity varies."""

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


def _given_spacings(config: Config, system: System) -> tuple[float, ...] | None:
    """In array order."""
    section, scope = config.lattice, system.scope
    if section.size is not None:
        spacings = [
            scope.positive(size, "lattice.size") / count
            for size, count in zip(section.size, section.shape, strict=True)
        ]
    elif section.spacing is not None:
        given = section.spacing if isinstance(section.spacing, list) else [section.spacing] * len(section.shape)
        spacings = [scope.positive(one, "lattice.spacing") for one in given]
    else:
        return None
    # Those that differ by rounding alone are one.
    return tuple(next(first for first in spacings if math.isclose(first, own, rel_tol=1e-9)) for own in spacings[::-1])


def _lattice(config: Config, system: System, spacings: tuple[float, ...]) -> Lattice:
    shape, symmetry = tuple(config.lattice.shape[::-1]), config.lattice.symmetry
    origin = system.scope.numbers(config.lattice.origin or [0.0] * len(shape), "lattice.origin")
    periodic = [system.species[0].boundary[axis, 0].kind == "periodic" for axis in "xyz"[: len(shape)]]
    if symmetry and len(shape) > (most := 1 + (symmetry == "cylindrical")):
        raise InputError(
            f"lattice.symmetry: a {symmetry} lattice has at most {most} axis(es), with x as the radius. Remove one."
        )
    if symmetry and (origin[0] < 0 or periodic[0]):
        raise InputError(
            "lattice.symmetry: x is a radius, so lattice.origin cannot be negative in x, nor x be periodic."
        )
    unequal = spacings if len(set(spacings)) > 1 else ()
    return Lattice(shape, min(spacings), tuple(origin[::-1]), tuple(periodic[::-1]), unequal, symmetry)


def _margin(species: Species) -> float:
    """In 3D a curved surface's links have no diagonals. So at γ = 1/6 they would never damp the finest ripple."""
    return 1.5 if species.surface and not species.surface.side and len(species.transport.diagonal) == 3 else 1.0


def _along_axes(species: Species, lattice: Lattice) -> Node:
    """The largest D/c, or D for a species in balance."""
    entries = (own * own * species.transport.along(axis) for axis, own in enumerate(lattice.fineness))
    largest = functools.reduce(larger, dict.fromkeys(entries))
    return largest if species.is_balanced else _margin(species) * largest / species.transport.capacity


def _largest_diffusions(system: System, scan: Scan | None) -> dict[str, float]:
    found = {}
    for species in system.species:
        name, transport = species.name, species.transport
        if not isinstance(species.diffusion, Node):
            fineness = scan.lattice.fineness if scan else [1.0] * len(transport.diagonal)
            found[name] = species.diffusion * max(d * f * f for d, f in zip(transport.diagonal, fineness, strict=True))
            found[name] *= _margin(species)
        elif scan:
            found[name] = scan.diffusion(species, _along_axes(species, scan.lattice))
        else:
            why = f"the diffusion of {name} varies" if transport.capacity is ONE else f"{name} has a capacity"
            raise InputError(f"lattice.spacing: is missing, and needed as {why}.")
    return found


def _transport_step(config: Config, system: System, scan: Scan) -> tuple[float, float]:
    """A step for transport that needs more than links of fixed strength, and how fast that empties a cell at first."""
    lattice, communicator = scan.lattice, scan.communicator
    gamma = 1 / 6 if config.scheme.gamma is None else system.scope.positive(config.scheme.gamma, "scheme.gamma")
    emptying = step_limit.emptying_rate(system, lattice)
    rates = [
        emptying / step_limit.SAFE_SHARE,
        *(_along_axes(one, lattice) / (gamma * lattice.spacing**2) for one in system.stepped),
    ]
    if (separation := step_limit.separation_rate(system, lattice)) is not ZERO:
        rates.append(separation / 0.01)
    if (feedback := step_limit.feedback_rate(system, lattice)) is not ZERO:
        rates.append(feedback / step_limit.FEEDBACK_SHARE)
    if config.scheme.kinetics != "implicit" and _may_change(system):
        # D may be far smaller now than later, and then says nothing of the time scale.
        is_first_order = config.scheme.method == "euler" and not system.drifts
        explicit = roles_of(system).explicit if config.scheme.kinetics == "rush-larsen" else system.names
        slopes = (derivatives([one.reaction], one.name)[0] for one in system.species if one.name in explicit)
        rates += [Node("abs", slope) / (0.01 if is_first_order else 0.1) for slope in slopes if slope is not ZERO]
    rate = functools.reduce(larger, rates)
    first, at_first = replace(scan, system=system).largest([rate, emptying], system.transport_keys[0], system.inside)
    # The expected rate comes from rows all over the lattice, which one rank samples for all.
    fastest = max(first, on_root(communicator, lambda: step_limit.expected_rate(rate, system, lattice)))
    return 1 / fastest if fastest else math.inf, at_first


def _may_change(system: System) -> bool:
    return any(species.transport.is_changing or species.transport.drifts for species in system.stepped)


def _check_feedback(system: System, scan: Scan, step: float) -> None:
    key = f"species.{system.balances.coupled[0]}.capacity"
    (rate,) = replace(scan, system=system).largest([step_limit.feedback_rate(system, scan.lattice)], key, system.inside)
    if step * rate > 1:
        raise InputError(
            f"time.step: {step:.6g} is unstable, as the balance of {system.balances.coupled[0]} pulls on the other "
            f"species at a rate of {rate:.6g}. Use at most {step_limit.FEEDBACK_SHARE / rate:.3g}, or scheme.method = "
            '"adaptive".'
        )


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
            f"{missing}: is missing, and cannot be derived, as nothing diffuses between cells. Give it{other}."
        )
    if spacing:
        return spacing, gamma * (spacing * spacing) / diffusion, gamma
    if step:
        return math.sqrt(diffusion * step / gamma), step, gamma
    raise InputError("lattice.spacing: is missing. Give it, or lattice.size, or time.step.")


def _check_stable(config: Config, system: System, lattice: Lattice, gamma: float, step: float) -> None:
    limit = gamma_limit(config, system, lattice)
    if gamma > limit * (1 + _SAME_GAMMA):
        key, mend = "scheme.gamma", "Lower it, or remove it to get γ_N"
        if config.scheme.gamma is None:
            key, mend = ("time.step", f"Use at most {step * limit / gamma * (1 - 1e-6):.7g}, or remove it to get γ_N")
        raise InputError(
            f"{key}: γ = D Δt/Δx² = {gamma:.6g} is unstable: the limit of the {config.scheme.stencil} stencil at "
            f"N = {config.scheme.N} in {lattice.dimension}D{' in a domain' * bool(system.domain_keys)} is "
            f"γ* = {limit:.6g}. {mend}."
        )


def calibrate(config: Config, system: System, communicator: Communicator, is_calibrated: bool) -> Calibration:
    """Collective, as ranks share the search for the largest value of a varying diffusion coefficient."""
    spacings, rate = _given_spacings(config, system), 0.0
    lattice = _lattice(config, system, spacings) if spacings else None
    scan, capacities = Scan(system, lattice, communicator, config.lattice.process_grid) if lattice else None, {}
    if scan:
        examine_files(system, scan.lattice, communicator, config.lattice.process_grid)
        capacities = scan.capacities()
    elif system.transport_keys:
        raise InputError(f"lattice.spacing: is missing, and needed for {system.transport_keys[0]}. Give it, or size.")
    diffusions = _largest_diffusions(system, scan)
    diffusion = max((diffusions[one.name] for one in system.stepped), default=0.0)
    if scan:
        scan.refuse_ill_posed()
    step = math.inf if config.time.step is None else system.scope.positive(config.time.step, "time.step")
    if scan and lattice and system.transport_keys:
        suitable, rate = _transport_step(config, with_sources(system, lattice), scan)
        step = suitable if is_calibrated and config.time.step is None else step
        if is_calibrated and step == math.inf:
            raise InputError(
                "time.step: is missing, and nothing moves yet to derive it from. Give it, or use "
                'scheme.method = "adaptive".'
            )
        spacing, gamma = lattice.spacing, diffusion * step / lattice.spacing**2 if is_calibrated else 0
    elif is_calibrated or not lattice:
        spacing, step, gamma = _complete(config, system, lattice.spacing if lattice else None, diffusion)
    else:
        spacing, gamma = lattice.spacing, 0
    if not (1e-100 < spacing < 1e100 and step > 1e-200 and (step < 1e200 or not is_calibrated)):
        raise InputError(f"lattice.spacing: Δx = {spacing:g} and Δt = {step:g} are out of range. Use other units.")
    lattice = lattice or _lattice(config, system, (spacing,) * len(config.lattice.shape))
    examine_files(system, lattice, communicator, config.lattice.process_grid)
    exact, calibrated = Fraction(gamma), calibrated_gamma(config.scheme.N or 1) if is_calibrated else Fraction(0)
    if is_calibrated and not system.transport_keys:
        _check_stable(config, system, lattice, gamma, step)
    exact = calibrated if math.isclose(gamma, calibrated, rel_tol=_SAME_GAMMA) else exact
    is_uneven = bool(system.domain_keys or capacities)
    system = with_sources(system, lattice)
    if scan and is_calibrated and system.balances.coupled:
        _check_feedback(system, scan, step)
    checks_transport = bool(system.transport_keys) and (
        _may_change(system) or is_uneven or bool(system.balances.local) or (is_calibrated and step * rate > 1)
    )
    balanced = {one.name: diffusions[one.name] for one in system.species if one.is_balanced}
    return Calibration(
        config, system, lattice, step, exact, diffusion, is_calibrated, rate, checks_transport, balanced, capacities
    )
