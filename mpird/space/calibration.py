"""Δx, Δt and γ = D Δt/Δx², of which a config gives any two."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ZERO, Node, larger, substitute, total, where
from mpird.expressions.linear import Factors
from mpird.lattice.geometry import Lattice
from mpird.model.files import examine_files
from mpird.model.gates import roles_of
from mpird.model.sampling import place, sample
from mpird.model.sources import with_sources
from mpird.model.system import Species, System
from mpird.model.transport import Transport, negative_diffusion
from mpird.parallel.agreement import largest_of, on_root, together
from mpird.parallel.nodes import memory_present
from mpird.parallel.shares import even_share
from mpird.parallel.world import Communicator
from mpird.space import step_limit
from mpird.space.limits import gamma_limit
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
    """Along any axis, scaled to the least spacing. For a D that changes, at the start."""
    is_calibrated: bool
    """Whether the step is fixed, and tied to Δx and γ."""
    transport_rate: float
    """How fast transport can empty a cell at the start, where it needs more than links of fixed strength."""
    checks_transport: bool
    """Whether transport may outgrow a step, so that each step must measure it."""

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


def _largest_of(
    graphs: list[Node],
    least: Node,
    key: str,
    inside: Node | None,
    config: Config,
    system: System,
    lattice: Lattice,
    communicator: Communicator,
) -> list[float]:
    """Over the cells inside, at the start. `least` must be finite there, and not negative."""
    share = even_share(lattice, communicator, config.lattice.process_grid)
    graphs = substitute([least, *graphs], step_limit.at_start(system))
    graphs, largest = (
        [graph if inside is None else where(inside, graph, 0) for graph in graphs],
        np.zeros(len(graphs) - 1),
    )
    with together(communicator):
        # Said before the search, which would take hours.
        if 8 * share.cells > memory_present():
            raise InputError(
                f"lattice.shape: has more cells than this machine's memory holds, and Δt needs {key} in all of them. "
                "Use more nodes, or check a coarser lattice."
            )
        for slab, (values, *others) in sample(graphs, system, lattice, share):
            if len(wrong := np.argwhere(~(np.isfinite(values) & (values >= 0)))):
                raise InputError(
                    negative_diffusion(key, values[tuple(wrong[0])], f" at {place(lattice, slab, wrong[0])}")
                )
            largest = np.maximum(largest, [np.nan_to_num(one, nan=0, posinf=0).max() for one in others])
    return largest_of(communicator, largest).tolist()


def _least_direction(transport: Transport) -> Node:
    """Negative, beyond rounding, if D is so in any direction."""
    if not transport.tensor:
        return transport.along(0)
    size = len(transport.tensor)
    slack = 1e-9 * Node("abs", total(transport.along(axis) for axis in range(size))) + 1e-300
    rows = [
        [entry + slack if a == b else entry for b, entry in enumerate(row)] for a, row in enumerate(transport.tensor)
    ]
    return functools.reduce(functools.partial(Node, "minimum"), Factors(rows).pivots)


def _along_axes(species: Species, lattice: Lattice) -> Node:
    entries = (own * own * species.transport.along(axis) for axis, own in enumerate(lattice.fineness))
    return functools.reduce(larger, dict.fromkeys(entries))


def _largest_diffusion(config: Config, system: System, lattice: Lattice | None, communicator: Communicator) -> float:
    largest = 0.0
    for species in system.species:
        key, transport = f"species.{species.name}.diffusion", species.transport
        if not isinstance(species.diffusion, Node):
            fineness = lattice.fineness if lattice else [1.0] * len(transport.diagonal)
            largest = max(
                largest, species.diffusion * max(d * f * f for d, f in zip(transport.diagonal, fineness, strict=True))
            )
        elif lattice:
            found = [_along_axes(species, lattice)], _least_direction(transport), key, system.inside_of(species.name)
            largest = max(largest, *_largest_of(*found, config, system, lattice, communicator))
        else:
            raise InputError(f"lattice.spacing: is missing, and needed as the diffusion of {species.name} varies.")
    return largest


def _transport_step(
    config: Config, system: System, lattice: Lattice, communicator: Communicator
) -> tuple[float, float]:
    """A step for transport that needs more than links of fixed strength, and how fast that empties a cell at first."""
    # This and the expected rate come from rows all over the lattice, which one rank samples for all.
    on_root(communicator, lambda: step_limit.refuse_ill_posed(system, lattice))
    gamma = 1 / 6 if config.scheme.gamma is None else system.scope.positive(config.scheme.gamma, "scheme.gamma")
    emptying = step_limit.emptying_rate(system, lattice)
    rates = [
        emptying / step_limit.SAFE_SHARE,
        *(_along_axes(one, lattice) / (gamma * lattice.spacing**2) for one in system.species),
    ]
    if config.scheme.kinetics != "implicit" and _may_change(system):
        # D may be far smaller now than later, and then says nothing of the time scale.
        is_first_order = config.scheme.method == "euler" and not system.drifts
        explicit = roles_of(system).explicit if config.scheme.kinetics == "rush-larsen" else system.names
        slopes = (derivatives([one.reaction], one.name)[0] for one in system.species if one.name in explicit)
        rates += [Node("abs", slope) / (0.01 if is_first_order else 0.1) for slope in slopes if slope is not ZERO]
    rate, key = functools.reduce(larger, rates), system.transport_keys[0]
    first, at_first = _largest_of([rate, emptying], ZERO, key, system.inside, config, system, lattice, communicator)
    fastest = max(first, on_root(communicator, lambda: step_limit.expected_rate(rate, system, lattice)))
    return 1 / fastest if fastest else math.inf, at_first


def _may_change(system: System) -> bool:
    return any(species.transport.is_changing or species.transport.drifts for species in system.species)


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
    if lattice:
        examine_files(system, lattice, communicator, config.lattice.process_grid)
    elif system.transport_keys:
        raise InputError(f"lattice.spacing: is missing, and needed for {system.transport_keys[0]}. Give it, or size.")
    diffusion = _largest_diffusion(config, system, lattice, communicator)
    step = math.inf if config.time.step is None else system.scope.positive(config.time.step, "time.step")
    if lattice and system.transport_keys:
        suitable, rate = _transport_step(config, with_sources(system, lattice), lattice, communicator)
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
    checks_transport = bool(system.transport_keys) and (
        _may_change(system) or bool(system.domain_keys) or (is_calibrated and step * rate > 1)
    )
    return Calibration(
        config, with_sources(system, lattice), lattice, step, exact, diffusion, is_calibrated, rate, checks_transport
    )
