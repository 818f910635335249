"""A data set with the config that models it, and the model's values at its points."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mpird.config.arrays import label_of
from mpird.config.loading import load
from mpird.config.schema import Config, DataSection, Source
from mpird.errors import InputError
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ZERO, Node, symbol, symbols, walk
from mpird.methods.advice import use_adaptive
from mpird.methods.plan import Plan, make_plan
from mpird.model.scope import INDICES, Scope
from mpird.model.surfaces import Surface
from mpird.model.system import System
from mpird.parallel.world import Alone, Communicator
from mpird.space.shapes.shape import Shape
from mpird.stepping.adaptive import AdaptiveSolver, Steps
from mpird.stepping.factory import make_solver
from mpird.stepping.probes import Probes
from mpird.stepping.regions import Home, Region
from mpird.stepping.solver import Solver
from mpird.stepping.surfaces.probes import SurfaceProbes
from mpird.stepping.values import Values
from mpird.studies.fitting.data import initial_overrides, read_points, smoothly_started, usable, whole_lattice_values
from mpird.studies.fitting.points import OBSERVED, Points
from mpird.studies.fitting.surfaces import surface_of
from mpird.studies.verifying.refinement import refined

Fields = Mapping[str, np.ndarray]


@dataclass
class Experiment:
    key: str
    label: str
    config: Config
    points: Points
    observe: float | str | None
    start: float
    """The data's time at the model's t = 0."""
    region: float | str | Source | None
    """What the data are means over, if they have no positions."""
    _probes: dict[Any, Any] = field(default_factory=dict)
    _steps: dict[tuple[float, ...], Steps] = field(default_factory=dict)

    @property
    def named(self) -> tuple[str, ...]:
        """The numbers over the whole lattice that were measured, by their names in the config's series."""
        return self.points.names if self.observe is None else (OBSERVED,)

    def with_values(self, values: Mapping[str, float]) -> Config:
        return self.config.model_copy(update={"parameters": self.config.parameters | dict(values)})

    def changed(self, changes: Mapping[str, Any]) -> "Experiment":
        return replace(self, config=load(self.config, changes), _probes={}, _steps={})

    def finer(self, values: Mapping[str, float], in_space: int) -> "Experiment":
        """With the steps that suit a lattice twice as fine."""
        times = self.points.times - self.start
        config = refined(make_plan(self.with_values(values)), in_space, 2, float(times[times > 0].min(initial=np.inf)))
        return replace(self, config=config, _probes={}, _steps={})

    def predict(
        self, values: Mapping[str, float], anchor: Mapping[str, float], communicator: Communicator, threads: int
    ) -> np.ndarray:
        """The model at the data's exact times and places. Collective.

        `adaptive` repeats the steps that it takes at the `anchor`'s values, as new ones would make the result jump.
        """
        key = tuple(anchor.values())
        if self.config.scheme.method == "adaptive" and values != anchor and key not in self._steps:
            self.predict(anchor, anchor, communicator, threads)
        plan, points = make_plan(self.with_values(values), communicator), self.points
        is_whole = points.is_whole_lattice
        graphs = [] if is_whole else observables(self.observe, self.key, points.names, plan.system.scope)
        groups = _by_surface(graphs, plan.system, self.key)
        times, firsts = np.unique(points.times, return_index=True)
        result = np.empty(len(points.times))
        with make_solver(plan, communicator, threads) as solver:
            solver.initialise()
            numbers = Values(solver, {name: plan.system.values[name] for name in self.named}) if is_whole else None
            if isinstance(solver, AdaptiveSolver):
                taken = solver.record([] if values == anchor else self._steps[key])
            for time, first, stop in zip(times, firsts, [*firsts[1:], len(result)], strict=True):
                solution = solver.solve(time - self.start)
                known = plan.system.scope.constants | {"t": time - self.start}
                options = np.empty((len(points.names), stop - first))
                if numbers:
                    options[:] = np.array(list(numbers(solution, time - self.start).values()))[:, None]
                for surface, rows in groups.items():
                    own = [graphs[row] for row in rows]
                    fields = {name: field for name, field in solution.items() if name in symbols(*own)}
                    if self.region is not None:
                        region = self._region_on(solver, surface or _seen_in(list(fields), plan.system))
                        options[rows] = np.array(_means(own, known, fields, region, solver))[:, None]
                    elif (is_asked := np.isin(points.quantities[first:stop], rows)).any():
                        places = (points.positions if points.probed is None else points.probed)[first:stop][is_asked]
                        options[np.ix_(np.array(rows), np.flatnonzero(is_asked))] = self._at_places(
                            own, known, fields, places, solver, surface
                        )
                result[first:stop] = options[points.quantities[first:stop], np.arange(stop - first)]
            if isinstance(solver, AdaptiveSolver) and values == anchor:
                self._steps = {key: taken}
        return result

    def _kept(self, name: tuple, shapes: list[Node | None], solver: Solver, make: Callable[[], Any]) -> Any:
        """Something that depends on some shapes. It is made again only if a fitted parameter moves them."""
        constants = solver.plan.system.scope.constants
        state = solver.block, [constants[one] for one in sorted(symbols(*filter(None, shapes)) & constants.keys())]
        if name not in self._probes or self._probes[name][0] != state:
            self._probes[name] = state, make()
        return self._probes[name][1]

    def _region_on(self, solver: Solver, home: Home) -> Region:
        assert self.region is not None
        system, lattice, key = solver.plan.system, solver.plan.lattice, f"{self.key}.region"
        graph = system.scope.region(self.region, key)
        shapes = [graph, *_shapes_of(home, system)]
        return self._kept(
            ("region", home), shapes, solver, lambda: Region(graph, key, system, lattice, solver.block, home)
        )

    def _at_places(
        self,
        graphs: list[Node],
        known: dict[str, Any],
        fields: Fields,
        places: np.ndarray,
        solver: Solver,
        surface: Surface | None,
    ) -> np.ndarray:
        if surface:
            shapes = _shapes_of(surface, solver.plan.system)
            on_it = self._kept(
                (places.tobytes(), surface), shapes, solver, lambda: SurfaceProbes(solver, surface, places)
            )
            found = {name: on_it(field, solver) for name, field in fields.items()}
        else:
            probes, live = self._probes_at(places, solver), solver.domains.live
            found = {name: probes(field, live(name), solver.communicator) for name, field in fields.items()}
        if len({solver.plan.system.inside_of(name) for name in fields}) > 1:
            # A microscope sees the sum of compartments, each of which is 0 outside its own.
            found = {
                name: np.where(self._is_within(name, places, solver), np.nan_to_num(own), 0)
                for name, own in found.items()
            }
        known = known | found
        known |= dict(zip(solver.plan.lattice.axes, places.T.copy(), strict=True))
        return np.array([np.broadcast_to(values, len(places)) for values in evaluate(graphs, known)])

    @staticmethod
    def _is_within(name: str, places: np.ndarray, solver: Solver) -> np.ndarray | bool:
        plan, domain = solver.plan, solver.plan.system.named(name).own_domain
        cells = (places - plan.lattice.origin) / plan.lattice.spacings
        return domain is None or Shape(domain, plan.system, plan.lattice, plan.lattice.whole).holds(cells.T)

    def _probes_at(self, places: np.ndarray, solver: Solver) -> Probes:
        key = (places.tobytes(), solver.block)
        if key not in self._probes:
            lattice = solver.plan.lattice
            # At least the scheme's order, as far as memory for a picture's pixels allows.
            points = (
                2
                if solver.plan.system.mask is not None or solver.plan.system.domain_keys
                else min(max(4, solver.plan.order + 2), (10, 6, 4)[lattice.dimension - 1])
            )
            self._probes[key] = Probes(lattice, solver.block, places, points)
        return self._probes[key]


def _by_surface(graphs: list[Node], system: System, key: str) -> dict[Surface | None, list[int]]:
    """The numbers of the observed quantities that are on each surface, or else in volumes."""
    groups: dict[Surface | None, list[int]] = {}
    for number, graph in enumerate(graphs):
        groups.setdefault(surface_of(graph, system, key), []).append(number)
    return groups


def _shapes_of(home: Home, system: System) -> list[Node | None]:
    return [home.shape, home.within, system.mask] if isinstance(home, Surface) else [home]


def _seen_in(species: list[str], system: System) -> Node | None:
    """Where what is observed of these species can be."""
    places = list(dict.fromkeys(map(system.inside_of, species)))
    return places[0] if len(places) == 1 else system.inside


def _means(graphs: list[Node], known: dict[str, Any], fields: Fields, region: Region, solver: Solver) -> list[float]:
    lattice = solver.plan.lattice
    known = known | {name: field[region.cells] for name, field in fields.items()}
    lives = [solver.domains.live(name) for name in fields]
    is_shared = len({solver.plan.system.inside_of(name) for name in fields}) == 1
    volumes = {name: own[region.cells] for name in fields if (own := solver.domains.volumes(name)) is not None}
    if not is_shared and len(volumes) == len(fields):
        # Where compartments share a cell, each counts by its part of it.
        filled = np.minimum(
            sum(volumes.values()), lattice.measure(solver.block.start[-1] + region.cells[-1] + 0.5, True)
        )
        known |= {
            name: known[name] * np.divide(own, filled, out=np.zeros(len(own)), where=filled > 0)
            for name, own in volumes.items()
        }
    known |= {name: lattice.centres(axis, solver.block)[region.cells[axis]] for axis, name in enumerate(lattice.axes)}
    for name in list(fields)[:1]:
        known |= {axis: places[region.cells] for axis, places in solver.domains.places(name).items()}
    return [
        region.mean(values, solver.communicator, lives[0] if is_shared else None) for values in evaluate(graphs, known)
    ]


def observables(observe: float | str | None, key: str, names: tuple[str, ...], scope: Scope) -> list[Node]:
    if observe is None:
        return [symbol(name) for name in names]
    graph = scope.graph(observe, f"{key}.observe", space=True, time=True, species=True)
    if symbols(graph) & {*scope.rasters, *INDICES} or any(node.operation == "random" for node in walk([graph])):
        raise InputError(
            f"{key}.observe: may use species, position, t and plain parameters, not files or cell indices."
        )
    return [graph]


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML turns `parameters.k = 2` into nested tables, and a file's table is one value."""
    result: dict[str, Any] = {}
    for word, value in table.items():
        is_branch = isinstance(value, dict) and "file" not in value
        result |= _dotted(value, f"{prefix}{word}.") if is_branch else {f"{prefix}{word}": value}
    return result


def _without_fixed_start(points: Points, section: DataSection, key: str, plan: Plan, fitted: set[str]) -> Points:
    """Rows at t = 0 that no fitted parameter can change would only distort the residual variance."""
    system = plan.system
    if points.is_whole_lattice:
        # A wall that does not match the start has no finite flux at that moment.
        return points.only(points.times > 0)
    graphs = observables(section.observe, key, points.names, system.scope)
    starts = [species.initial for species in system.species] + [
        change.value for change in (*system.holds, *system.stimuli)
    ]
    used = system.scope.parameters_behind(
        symbols(*graphs, *starts, *(c.region for c in (*system.holds, *system.stimuli)))
    )
    return points if used & fitted else points.only(points.times > 0)


def _points_of(section: DataSection, key: str, plan: Plan, values: list[str]) -> Points:
    """Data on a steady state need no times. Any that they have all stand for that state."""
    if plan.seeks_steady and section.initial:
        raise InputError(f"{key}.initial: a steady state has no start to take from the data. Remove it.")
    timeless = [section.model_copy(update={"times": [0.0]})] * (plan.seeks_steady and section.times is None)
    failures = []
    for own in (*timeless, section):
        try:
            points = read_points(own, key, plan.system.scope, plan.lattice, values)
            return replace(points, times=0 * points.times) if plan.seeks_steady else points
        except InputError as failure:
            failures.append(failure)
    raise next((one for one in failures if f"{key}.times" not in str(one)), failures[-1])


def _prepare(config: Config, section: DataSection, key: str, fitted: set[str]) -> Experiment:
    overrides = _dotted(section.set or {})
    for name in fitted & {word.split(".", 1)[-1] for word in overrides if word.lower().startswith("parameters.")}:
        raise InputError(
            f"{key}.set: fixes {name}, which is being fitted. Fit a parameter of its own for this data set."
        )
    unused = dict.fromkeys(("lattice.process_grid", "time.until"))
    own = load(config, {**overrides, "scheme.precision": "double", "time.end": 0, **unused})
    if own.lattice.spacing is None and own.lattice.size is None:
        raise InputError(
            "lattice.spacing: is missing. A fit needs it or lattice.size, or the lattice would move with D."
        )
    if own.scheme.method == "steady" and own.scheme.tolerance is None:
        # The search takes differences of runs, and must not see where a solve happened to stop.
        own = load(own, {"scheme.tolerance": 1e-6})
    plan = make_plan(own)
    scope = plan.system.scope
    for species in plan.system.species:
        if species.noise is not ZERO:
            raise InputError(f"species.{species.name}.noise: cannot be combined with a fit. Fit the mean, without it.")
    for one in plan.system.triggered if plan.is_calibrated else ():
        used = symbols(one.when or ZERO)
        if used & {*plan.system.names} or fitted & scope.parameters_behind(used):
            raise InputError(
                f"{one.key}.when: with a fixed step its moment moves in whole steps, which a fit cannot follow. "
                f"{use_adaptive(plan)}."
            )
    spacings = own.lattice.spacing if isinstance(own.lattice.spacing, list) else [own.lattice.spacing]
    geometry = [*spacings, *(own.lattice.size or ()), *(own.lattice.origin or ())]
    for name in fitted & scope.parameters_behind(
        symbols(*(scope.graph(g, "lattice") for g in geometry if g is not None))
    ):
        raise InputError(f"fit.parameters.{name}: sets the lattice's size or origin, which must stay put during a fit.")
    values = whole_lattice_values(own, section)
    points, start = _points_of(section, key, plan, list(values)), 0.0
    # The config's own series is not written during a fit.
    own = load(
        own, {"series": {"values": {name: values[name] for name in points.names}} if points.is_whole_lattice else None}
    )
    graphs = [] if points.is_whole_lattice else observables(section.observe, key, points.names, scope)
    surfaces = [surface_of(graph, plan.system, key) for graph in graphs]
    if section.initial:
        start = float(points.times.min())
        own = load(own, initial_overrides(section, key, points, scope, plan.lattice))
        points = points.only(points.times > start)
    elif points.times.min() < 0:
        raise InputError(
            f"{key}: has the time {points.times.min():g}, before the model starts at 0. Try initial = true."
        )
    elif not plan.seeks_steady:
        points = _without_fixed_start(points, section, key, plan, fitted)
    points = usable(points, section, key, plan, surfaces)
    if not len(points.times):
        raise InputError(f"{key}: has no measurement after the initial time.")
    if points.names == (OBSERVED,):
        points = replace(points, names=(str(section.observe),))
    own = load(
        own, {"time.end": float(points.times.max()) - start, **smoothly_started(own, make_plan(own).system.scope)}
    )
    if section.region is not None:
        region = scope.region(section.region, f"{key}.region")
        for home in dict.fromkeys(surface or plan.system.inside for surface in surfaces):
            Region(region, f"{key}.region", plan.system, plan.lattice, plan.lattice.whole, home).size(Alone())
    return Experiment(key, label_of(section.file), own, points, section.observe, start, section.region)


def prepare_experiments(config: Config) -> list[Experiment]:
    assert config.fit
    if not config.fit.data:
        raise InputError("fit.data: is empty. Add [[fit.data]] with a `file`.")
    if len({section.sigma is None for section in config.fit.data}) > 1:
        raise InputError("fit.data: `sigma` is given for some data sets only. Give it for all, or use `weight`.")
    fitted = set(config.fit.parameters)
    return [_prepare(config, section, f"fit.data[{n}]", fitted) for n, section in enumerate(config.fit.data, 1)]
