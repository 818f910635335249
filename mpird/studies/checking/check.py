"""`check` as a function that returns data."""

import itertools
import math
from typing import Any

import numpy as np

from mpird.auditing.cost import cheaper_with_adaptive, fastest_kinetics
from mpird.auditing.forecast import forecast
from mpird.auditing.inputs import holds_somewhere, input_warnings
from mpird.auditing.stiffness import stiffness_warning
from mpird.auditing.trial import CHECK_BUDGET
from mpird.config.loading import ConfigLike, load
from mpird.config.schema import Config
from mpird.inputs.opening import remembering_files
from mpird.lattice.geometry import Block
from mpird.methods.method import Method
from mpird.methods.plan import Plan, make_method, make_plan
from mpird.model.first_order import order_notes
from mpird.parallel.nodes import memory_present
from mpird.parallel.world import Alone
from mpird.running.describe import describe, file_lines
from mpird.running.outputs import OutputPlan, plan_outputs
from mpird.stepping.domains import nowhere
from mpird.stepping.footprint import bytes_per_rank, in_words
from mpird.stepping.regions import regions_by_home
from mpird.stepping.state import Setter
from mpird.stepping.surfaces.cells import SurfaceCells, cells_in
from mpird.stepping.surfaces.placing import SurfacesInBlock, surface_fields
from mpird.stepping.work import grid_for
from mpird.studies import calling

_SLAB_CELLS = 1 << 16
_MOST_SLABS = 64
_MOST_CELLS = 1 << 28


def _surface_cells(plan: Plan) -> dict[str, SurfaceCells]:
    """By species, those that are shown in the slabs whose start is tried. This refuses a surface that has none."""
    system, lattice = plan.system, plan.lattice
    *_, last = itertools.islice(lattice.whole.slabs(_SLAB_CELLS), _MOST_SLABS)
    block = _small_enough(plan) or Block(lattice.whole.start, tuple(part.stop for part in last.slices))
    found = {one: cells_in(block, one, system, lattice).shown for one in dict.fromkeys(system.surfaces.values())}
    for name in (name for name, one in system.surfaces.items() if block == lattice.whole and not len(found[one])):
        raise nowhere(plan, name)
    return {name: found[surface] for name, surface in system.surfaces.items()}


def _try_initial_state(method: Method, times: list[float], cells: dict[str, SurfaceCells]) -> tuple[str | None, float]:
    """Evaluate the start a slab at a time, all of a small lattice and the first part of a large one.

    Gives any warning of stiff kinetics, and their fastest rate.
    """
    plan, warning, fastest = method.plan, None, 0.0
    for _, slab in zip(range(_MOST_SLABS), plan.lattice.whole.slabs(_SLAB_CELLS), strict=False):
        fields = {name: np.zeros(slab.shape, plan.dtype) for name in plan.system.names}
        surfaces = SurfacesInBlock(cells, plan.lattice, slab)
        Setter(plan, slab, Alone(), surfaces.shown, places=surfaces.places, is_live_for_surfaces=True).start(fields)
        fields |= surface_fields(plan.system, surfaces.shown, surfaces.places)
        warning = warning or stiffness_warning(method, slab, fields, Alone(), times)
        fastest = max(fastest, fastest_kinetics(plan, slab, fields))
    return warning, fastest


def _small_enough(plan: Plan) -> Block | None:
    """The whole lattice, unless a pass over it would take long."""
    return plan.lattice.whole if plan.lattice.whole.cells <= _MOST_CELLS else None


def _refuse_empty(plan: Plan, outputs: OutputPlan) -> None:
    if whole := _small_enough(plan):
        for inside, name in {plan.system.inside_of(name): name for name in reversed(plan.system.names)}.items():
            if inside is not None and not holds_somewhere(inside, plan, whole, Alone()):
                raise nowhere(plan, name)
        for name, graph in outputs.regions.items():
            regions_by_home(graph, f"series.regions.{name}", plan.system, plan.lattice, whole, Alone())


def _fit_data(config: Config) -> tuple[Plan, list[str], list[str]]:
    """The first data set's plan, and lines and warnings on all of them."""
    from mpird.studies.fitting.experiments import prepare_experiments
    from mpird.studies.fitting.report import data_line

    experiments = prepare_experiments(config)
    warnings = [warning for experiment in experiments for warning in experiment.points.warnings]
    return make_plan(experiments[0].config), [*map(data_line, experiments)], warnings


@remembering_files()
def check(config: ConfigLike, *, ranks: int | None = None) -> dict[str, Any]:
    """Validate a config, and say what running it on so many ranks would take, as `mpird check` does.

    Lists run x, y, z. `dt` and `gamma` are None for a method that chooses its own steps.
    """
    config = load(config)
    plan = make_plan(config)
    fitted, data, data_warnings = _fit_data(config) if config.fit else (plan, [], [])
    # A config that is only fitted runs as far as its data go.
    plan = plan if plan.end else fitted
    method = make_method(plan)
    ranks = math.prod(config.lattice.process_grid or [1]) if ranks is None else calling.count(ranks, "ranks")
    grid = grid_for(method, ranks)
    outputs = plan_outputs(plan)
    cells = _surface_cells(plan)
    _refuse_empty(plan, outputs)
    times = outputs.frames.spread_over(plan.end)
    stiff, fastest = _try_initial_state(method, times, cells)
    files, cheaper = [*file_lines(plan), *data], [*filter(None, [cheaper_with_adaptive(plan, fastest)])]
    too_long = stiff or forecast(plan, times, CHECK_BUDGET, is_monitored=False).warning
    laid_on = input_warnings(plan, _small_enough(plan), Alone())
    warnings = [*filter(None, (*plan.system.warnings, *data_warnings, *laid_on, too_long))]
    # The run may be meant for another machine.
    if (needed := bytes_per_rank(method, grid)) * ranks > memory_present():
        warnings.append(
            f"the run needs {in_words(needed * ranks)} of memory in all, and this machine has "
            f"{in_words(memory_present())}: it needs a larger one, or several nodes."
        )
    labelled = (("file", files), ("note", cheaper), ("warning", warnings))
    lines = [describe(method, grid, outputs), *(f"{label:13}{line}" for label, own in labelled for line in own)]
    return calling.as_data(
        {
            "species": plan.system.names,
            "shape": plan.lattice.shape[::-1],
            "method": config.scheme.method,
            "dx": plan.lattice.spacing,
            "dt": plan.step if plan.is_calibrated else None,
            "gamma": float(plan.gamma) if plan.is_calibrated else None,
            "end": plan.end,
            "order": plan.order,
            "halo": method.space.halo,
            "process_grid": grid.counts[::-1],
            "bytes_per_rank": int(needed),
            "frames": outputs.frame_count,
            "files": files,
            "notes": [*plan.system.notes, *order_notes(plan.system), *outputs.notes, *cheaper],
            "warnings": warnings,
            "text": "\n".join(lines),
        }
    )
