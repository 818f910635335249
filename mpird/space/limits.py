"""What the stencils can do: the combinations that are refused, the largest γ, and the order."""

from mpird.config.schema import Config, SchemeSection
from mpird.errors import InputError
from mpird.expressions.graph import Node
from mpird.lattice.geometry import Lattice
from mpird.model.system import System
from mpird.stencils.shells import LARGEST_N, check_n, check_shells, derive_stencil

# An order in Δx that cannot be passed, and what would raise it.
OrderLimit = tuple[int, str]
RECALIBRATE = "γ is not γ_N; give only one of the spacing and time.step, and no scheme.gamma"


def uneven_media(config: Config, system: System) -> list[str]:
    """The keys that call for the link form of the stencil."""
    varying = [f"species.{s.name}.diffusion" for s in system.species if isinstance(s.diffusion, Node)]
    shaping = [f"lattice.{word}" for word in ("mask", "symmetry") if getattr(config.lattice, word) is not None]
    return [*shaping, *system.domain_keys, *system.capacity_keys, *system.transport_keys, *varying]


def check_stencil(scheme: SchemeSection, dimension: int, is_calibrated: bool) -> None:
    n = scheme.N or 1
    if is_calibrated:
        check_n(n, "scheme.N")
    elif n > LARGEST_N:
        raise InputError(f"scheme.N: must be from 1 to {LARGEST_N}, not {n}.")
    if is_calibrated and scheme.stencil == "shells":
        check_shells(dimension, n, "scheme.N")
    if scheme.stencil == "classic" and n != 1:
        raise InputError(f'scheme.N: the classic stencil has N = 1, not {n}. Remove N, or use stencil = "shells".')


def refuse_wide_stencil(config: Config, system: System) -> None:
    if (media := uneven_media(config, system)) and config.scheme.N != 1:
        raise InputError(
            f"{media[0]}: needs scheme.N = 1, not {config.scheme.N}. Wider stencils are for a box with a constant "
            "diagonal D."
        )
    if system.reacting_walls and config.scheme.N != 1:
        raise InputError(
            f"{system.reacting_walls[0]}: a flux that is not linear in its own species alone needs scheme.N = 1, not "
            f"{config.scheme.N}. Such a wall is second order with any stencil."
        )
    if system.domain_keys and config.scheme.stencil == "classic":
        raise InputError(
            f"{system.domain_keys[0]}: cannot be combined with the classic stencil. Remove scheme.stencil."
        )


def gamma_limit(config: Config, system: System, lattice: Lattice) -> float:
    """γ* of (2.10), (2.35) or (2.48). A product stencil is as stable as its 1D factor."""
    scheme = config.scheme
    if system.domain_keys or lattice.symmetry == "spherical":
        return 1 / 6 if system.domain_keys else 1 / 3
    if scheme.stencil == "classic":
        return 1 / (2 * lattice.dimension)
    is_skewed = bool(lattice.unequal) or any(min(species.transport.diagonal) < 1 for species in system.species)
    separable = (scheme.stencil == "product" or (is_skewed and scheme.N != 1)) and not uneven_media(config, system)
    return derive_stencil(1 if separable else lattice.dimension, scheme.N or 1).gamma_limit


def geometry_orders(scheme: SchemeSection, system: System, lattice: Lattice, excess: float) -> list[OrderLimit]:
    """What limits the order in any method: edges, media, walls and the classic stencil. `excess` is γ/γ_N."""
    diffusions, dimension = system.diffusions, lattice.dimension
    limits = []
    if system.mask is not None or not all(system.scope.is_constant(hold.region) for hold in system.holds):
        limits.append((1, "the edge of a mask or a hold is a staircase of cells; only a finer spacing helps"))
    is_split = scheme.method not in ("adaptive", "steady") and scheme.kinetics != "explicit" and system.reacts
    if is_split and system.drifts and any(wall.kind == "value" for wall in system.walls):
        limits.append((1, 'these kinetics are first order where a flow enters; scheme.method = "adaptive" is second'))
    if system.capacity_keys:
        limits.append((2, "species in balance are second order in every method"))
    if system.domain_keys or lattice.symmetry or system.transport_keys:
        limits.append((2, "shapes, symmetries, flows and tensors are second order in every method"))
    if lattice.unequal and scheme.stencil == "shells" and scheme.N == 1:
        limits.append((2, 'with unequal spacings, scheme.stencil = "product" keeps the full order'))
    if any(isinstance(diffusion, Node) for diffusion in diffusions):
        limits.append((2, "a diffusion coefficient that varies is second order in every method"))
    if system.walls:
        limits.append((2, "fixed values and fluxes at walls are second order in every method"))
    if system.sources:
        limits.append((2, "a point source is second order at best, and only away from its point"))
    if scheme.stencil == "classic":
        is_calibrated = dimension == 1 and excess == 1 and len(diffusions) == 1
        limits.append((4 if is_calibrated else 2, "use another scheme.stencil"))
    return limits


def stencil_orders(system: System, n: int, excess: float) -> list[OrderLimit]:
    """The order of a step of diffusion by itself."""
    limits = [(2 * n, RECALIBRATE)] if system.diffusions and excess > 1 else []
    if system.diffusions or not system.reacts:
        limits.append((2 * n + 2, f"scheme.N = {n + 2} gives diffusion of order {2 * n + 6}"))
    return limits
