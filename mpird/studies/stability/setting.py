"""What the analysis takes from a config besides its equations, what it leaves out, and what it refuses."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpird.config.schema import Config
from mpird.errors import InputError
from mpird.expressions.graph import ONE, Node, walk
from mpird.lattice.geometry import Lattice
from mpird.methods.plan import make_plan
from mpird.model.boundaries import Condition
from mpird.model.sampling import sample
from mpird.model.scope import RANDOM
from mpird.model.species import Species
from mpird.model.system import System
from mpird.parallel.world import Alone
from mpird.space.calibration import calibrate


@dataclass(frozen=True)
class Start:
    """The initial state, with an entry for each species."""

    mean: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray


def _refuse_varying(config: Config, system: System, key: str, graphs: list[Node]) -> None:
    scope = system.scope
    if not (varying := {name for graph in graphs for name in scope.variables(graph)} - set(system.names)):
        return
    what = "time" if "t" in varying else "random numbers" if varying == {RANDOM} else "position"
    nodes, mend = set(walk(graphs)), f"Write {key}, or the [[reactions]] behind it, without that"
    mend = mend if key.endswith(".reaction") else "Give it a uniform value with --set"
    for name in config.parameters:
        graph = scope.graph(name, key, space=True, time=True, species=True, random=True)
        if graph in nodes and scope.variables(graph) & varying:
            mend = f"To study one place and moment, add --set parameters.{name}=NUMBER"
            break
    raise InputError(f"{key}: depends on {what}, so waves on a uniform state have no single growth rate. {mend}.")


def refuse_what_is_not_uniform(config: Config, system: System) -> None:
    for key in [*(f"species.{name}.well_mixed" for name in system.scope.pools), *system.scope.sum_keys.values()]:
        raise InputError(
            f"{key}: stability cannot take a pool, or a sum over the lattice. No wave changes one, so put in its "
            "steady value as a parameter. Or make it a species with a large `diffusion`."
        )
    for name in system.surfaces:
        raise InputError(
            f"species.{name}.surface: the waves that are studied fill a volume, and not a surface. Study its kinetics "
            "in a config that has the surface's species alone, with no `surface`, on a flat lattice."
        )
    if len({species.own_domain for species in system.species}) > 1:
        key = next(key for key in system.domain_keys if key != "lattice.domain")
        raise InputError(
            f"{key}: the species live in different compartments, so they share no uniform state. Study one "
            "compartment in a config that has its species alone, and no [[membranes]]."
        )
    for key in system.capacity_keys:
        raise InputError(
            f"{key}: a species in balance has no rate of change to linearise. Give it a small capacity, as with "
            f"--set {key}=1e-6."
        )
    for key, present in (("holds", system.holds), ("sources", system.sources)):
        if present:
            raise InputError(
                f"{key}[1]: acts on one part of the lattice, so no state stays uniform. To study the medium without "
                f"it, add --set '{key}=[]'."
            )
    for species in system.species:
        for word, graphs in ({"reaction": [species.reaction]} | species.transport.graphs).items():
            _refuse_varying(config, system, f"species.{species.name}.{word}", graphs)


def open_walls(species: Species, system: System) -> list[Condition]:
    """Those that matter can cross."""
    scope = system.scope
    return [
        wall
        for wall in (*species.boundary.values(), species.wall)
        if species.moves
        and wall.kind not in ("zero-flux", "periodic")
        and not (wall.kind == "flux" and scope.is_constant(wall.amount) and not scope.value(wall.amount, wall.key))
    ]


def refuse_leaking_totals(system: System, laws: np.ndarray) -> None:
    for species, weights in zip(system.species, laws.T, strict=True):
        if weights.any() and (walls := open_walls(species, system)):
            raise InputError(
                f"{walls[0].key}: lets {species.name} in or out, so the initial state does not fix the total that the "
                f"reactions conserve. To study a closed box, add --set {walls[0].key}=zero-flux."
            )


def omissions(system: System) -> list[str]:
    notes = [f"{key} is left out." for key in system.noise_keys]
    return notes + ["The stimuli are left out, also from any conserved total."] * bool(system.stimuli)


def lattice_of(config: Config, system: System) -> Lattice:
    if config.lattice.size is None and config.lattice.spacing is None:
        return make_plan(config).lattice
    # With nothing moving, no step is sought. That search would refuse an ill-posed system, which is to be explained.
    still: dict[str, Any] = {"diffusion": 0.0, "tensor": None, "is_changing": False, "velocity": (), "cross": {}}
    species = tuple(
        dataclasses.replace(one, transport=dataclasses.replace(one.transport, **still)) for one in system.species
    )
    return calibrate(config, dataclasses.replace(system, species=species), Alone(), False).lattice


def coarsened(lattice: Lattice, most_cells: int) -> Lattice:
    """The same box."""
    shape = list(lattice.shape)
    while math.prod(shape) > most_cells:
        shape[shape.index(max(shape))] = (max(shape) + 1) // 2
    if tuple(shape) == lattice.shape:
        return lattice
    spacings = tuple(own * old / new for own, old, new in zip(lattice.spacings, lattice.shape, shape, strict=True))
    return dataclasses.replace(lattice, shape=tuple(shape), spacing=min(spacings), unequal=spacings)


def start_of(system: System, lattice: Lattice) -> Start | None:
    """Over the cells whose centres are inside, or None if there are none."""
    graphs = [system.inside or ONE, *(species.initial for species in system.species)]
    volume, sums, extremes = 0.0, np.zeros(len(system.names)), []
    for slab, (inside, *fields) in sample(graphs, system, lattice, lattice.whole):
        if not (live := inside != 0).any():
            continue
        places = np.arange(slab.slices[-1].start, slab.slices[-1].stop) + 0.5
        weights = np.broadcast_to(lattice.measure(places, is_cell=True), slab.shape)[live]
        values = np.array([field[live] for field in fields])
        for name, own in zip(system.names, values, strict=True):
            if not np.isfinite(own).all():
                raise InputError(
                    f"species.{name}.initial: is not finite everywhere. Look for a division by zero, or a root or log "
                    "of a negative number; where() can guard it."
                )
        volume, sums = volume + weights.sum(), sums + values @ weights
        extremes += [values.min(axis=1), values.max(axis=1)]
    if not volume:
        return None
    lowest, highest = np.min(extremes, axis=0), np.max(extremes, axis=0)
    mean = (sums / volume).clip(lowest, highest)
    return Start(np.where(np.abs(mean) < 1e-14 * (highest - lowest), 0, mean), lowest, highest)
