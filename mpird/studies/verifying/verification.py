"""Estimating a config's error from finer runs, or saying why that cannot be done.

Three lattices, each with steps to match, give the error. The config's own lattice with finer steps then shows how much
of it is in time.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mpird.auditing.poles import Ranges, crossed_pole
from mpird.config.loading import load
from mpird.errors import InputError
from mpird.methods.advice import rounded_down, use_adaptive
from mpird.methods.plan import FINEST_TOLERANCE, Plan, make_plan
from mpird.parallel.agreement import any_of
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.world import Communicator
from mpird.stepping.factory import make_solver
from mpird.stepping.totals import extremes
from mpird.studies.verifying.refinement import refined
from mpird.studies.verifying.restriction import restrict
from mpird.studies.verifying.smoothness import rough_input, roughness, tied_to_lattice
from mpird.studies.verifying.surfaces import order_on_surface, restrict_on_surfaces

# Cell updates for the finest run, past which a gentler refinement is used.
_BUDGET = 2e10
# `adaptive`'s error in time is not regular enough to extrapolate, so its three lattices are run with this much less.
_TIGHTER = 100


@dataclass(frozen=True)
class Verdict:
    """On one species at the end time, in the largest-difference norm."""

    differences: tuple[float, float]
    """Between the first and second lattices, and between the second and third."""
    order: float | None
    error: float | None
    relative_error: float | None
    remark: str = ""
    limited_by: str | None = None
    """"time" if shorter steps alone would remove most of the error, and otherwise "space"."""


@dataclass(frozen=True)
class Verification:
    shapes: list[list[int]]
    seconds: float
    """Of the config's own run."""
    species: dict[str, Verdict]
    obstacle: str | None = None


def _steps(plan: Plan) -> float:
    """For `adaptive`, a rough count of stages."""
    spread = plan.largest_diffusion * plan.end / plan.lattice.spacing**2
    return plan.end / plan.step if plan.is_calibrated else 1000 + 100 * math.sqrt(spread)


def _dimension(plan: Plan) -> int:
    """Of what the species fill, which is all that a step works on."""
    return plan.lattice.dimension - (len(plan.system.surfaces) == len(plan.system.names))


def _factors(plan: Plan) -> list[Fraction]:
    work = plan.lattice.whole.cells * _steps(plan)
    choices = [(1.0, 2.0, 4.0), (1.0, 2.0, 3.0), *[(1.0, 1.5, 2.0)] * all(n % 2 == 0 for n in plan.lattice.shape)]
    # A lattice three times as fine has the coarse centres among its own, right up to a curved wall.
    choices = choices[1:] if plan.system.domain_keys else choices
    affordable = (each for each in choices if work * each[2] ** (plan.lattice.dimension + 2) < _BUDGET)
    return [Fraction(factor) for factor in next(affordable, choices[-1])]


def observed_order(ratio: float, factors: list[Fraction]) -> float:
    """The p for which errors ∝ Δx^p make the first difference `ratio` times the second."""
    middle, finest = float(factors[1]), float(factors[2])
    low, high = -20.0, 40.1
    for _ in range(50):
        p = (low + high) / 2
        low, high = (p, high) if (1 - middle**-p) / (middle**-p - finest**-p) < ratio else (low, p)
    return low


def _judge(
    fields: list[np.ndarray],
    clear: list[np.ndarray],
    plan: Plan,
    factors: list[Fraction],
    communicator: Communicator,
    is_on_surface: bool,
) -> Verdict:
    """The error counts every cell. The order is taken away from walls, since beside one it wobbles with the cut.

    `clear` has the cells that are so for each of the two finer lattices.
    """
    shared, is_clear = np.isfinite(fields).all(axis=0), clear[0] & clear[1]
    shared = shared & is_clear if any_of(communicator, bool((shared & is_clear).any())) else shared
    coarse, middle, fine = (field[shared].astype(float) for field in fields)
    first, second = coarse - middle, middle - fine
    # A species may live almost wholly beside a wall, so its size is taken there too.
    whole = fields[2][np.isfinite(fields[0]) & np.isfinite(fields[2])].astype(float)
    peaks = [np.abs(values).max(initial=0) for values in (first, second, coarse - fine, whole)]
    spans = [whole.max(initial=-np.inf), -whole.min(initial=np.inf)]
    one, two, across, size, highest, negated = map(
        float, communicator.allreduce(np.array(peaks + spans), op=np.maximum)
    )
    everywhere = max(across, _distance(fields[0], fields[2], communicator))
    if not any_of(communicator, bool(shared.any())):
        return Verdict((0.0, 0.0), None, None, None, "the shape is too thin to compare lattices")
    rounding = 30 * np.finfo(float).eps * size * math.sqrt(1 + _steps(plan) * float(factors[2]) ** 2)
    is_single_rounding = plan.dtype == np.float32 and two * 10 * float(factors[1]) ** plan.order < one
    if two <= rounding or is_single_rounding:
        remark = (
            "rounding sets the error" if one <= rounding or is_single_rounding else "the finer runs agree to rounding"
        )
        return Verdict((one, two), None, everywhere, everywhere / (size or 1), remark)
    order = (
        order_on_surface(first, second, factors, communicator) if is_on_surface else observed_order(one / two, factors)
    )
    dot, *squares = communicator.allreduce(np.array([first @ second, first @ first, second @ second]))
    # Errors that shrink in the same pattern can be trusted even at an unexpected order, or on a flat field.
    is_alike, is_fast = dot > 0.9 * math.sqrt(squares[0]) * math.sqrt(squares[1]), order > 0.65 * plan.order
    scale = size if is_alike and is_fast else max(highest + negated, 0.01 * size)
    converges, trusted = order >= 0.6 and (is_alike or is_fast), min(order, plan.order)
    if plan.system.domain_keys:
        # Each lattice cuts a curved wall in its own way, so its errors have no one pattern, and their order wobbles.
        converges, trusted = two < 0.4 * everywhere, max(trusted, 1)
        # On a flat side the runs can agree so well that only the error of reading between their points is left.
        converges |= is_on_surface and (order > 1 or two < 1e-4 * (highest + negated))
    if not converges or across > 0.5 * scale:
        return Verdict((one, two), order, None, None, "does not converge")
    last = float(factors[2] / factors[1])
    error = everywhere + two / (last**trusted - 1)
    # Where even the finest values had to be fitted, their own errors are trusted to fall at first order only.
    left = np.abs(fields[0] - fields[2]) + np.abs(fields[1] - fields[2]) / (last - 1)
    error = max(error, _distance(np.where(clear[1], 0, left), np.zeros(1), communicator))
    remark = "below the scheme's order: not smooth, or not yet resolved" if order < 0.75 * plan.order else ""
    return Verdict((one, two), order, error, error / size, remark)


@dataclass(frozen=True)
class _Result:
    fields: dict[str, np.ndarray]
    """On this rank's block of the config's own lattice."""
    clear: dict[str, np.ndarray]
    """The cells of each whose values did not have to be fitted beside a wall."""
    grid: ProcessGrid
    roughness: dict[str, np.ndarray]
    seconds: float
    crossed_pole: str | None


def _run(
    level: Plan, plan: Plan, grid: ProcessGrid | None, communicator: Communicator, threads: int, is_timed: bool
) -> _Result:
    def ranges(fields: dict[str, np.ndarray]) -> Ranges:
        lowest, highest = zip(
            *(extremes(one, solver.domains.shown(name), communicator) for name, one in fields.items()), strict=True
        )
        return lowest, highest

    with make_solver(level, communicator, threads) as solver:
        solver.initialise()
        if is_timed:
            solver.tune()
        sizes, start = roughness(plan, solver), ranges(solver.state)
        began, compiling = time.perf_counter(), solver.stepper.compile_seconds
        fields = solver.finish()[1]
        seconds = time.perf_counter() - began - solver.stepper.compile_seconds + compiling
        grid, crossed = grid or solver.grid, crossed_pole(level, start, ranges(fields))
        restricted = restrict_on_surfaces(solver, fields, grid)
        restricted |= {
            name: restrict(solver, name, one, grid) for name, one in fields.items() if name not in restricted
        }
        values, clear = ({name: pair[part] for name, pair in restricted.items()} for part in (0, 1))
        # A pool is compared as a field of one cell.
        values |= {name: np.array([value]) for name, value in solver.pools.items()}
        clear |= {name: np.ones(1, bool) for name in solver.pools}
        return _Result(values, clear, grid, sizes, seconds, crossed)


def _distance(one: np.ndarray, other: np.ndarray, communicator: Communicator) -> float:
    return communicator.allreduce(float(np.fmax.reduce(np.abs(one - other), axis=None, initial=0)), op=max)


def _with_time(verdict: Verdict, fields: list[np.ndarray], plan: Plan, communicator: Communicator) -> Verdict:
    """`fields` are the config's own run, its lattice with finer steps, and the finest lattice."""
    own, finer_steps, finest = fields
    in_time, in_space = _distance(own, finer_steps, communicator), _distance(finer_steps, finest, communicator)
    size = _distance(finest, np.zeros(1), communicator) or 1.0
    error = verdict.error
    if not plan.is_calibrated:
        in_all = _distance(own, finest, communicator)
        # The tighter runs differ by their own small errors in time, which need not converge.
        if in_space + verdict.differences[1] < 0.3 * in_time + 0.03 * plan.tolerance * size:
            verdict, error = dataclasses.replace(verdict, order=None, remark=""), in_all + in_space
        elif error is not None:
            error += in_all - in_space
    if error is None:
        return verdict
    is_time = in_space < 0.5 * _distance(own, finest, communicator) and not verdict.remark.startswith("rounding")
    return dataclasses.replace(
        verdict, error=error, relative_error=error / size, limited_by="time" if is_time else "space"
    )


def verify(
    plan: Plan, communicator: Communicator, threads: int, say: Callable[[str], None], is_timed: bool = False
) -> Verification:
    """Collective. No rank holds more than its blocks.

    `is_timed` says that the time of a finer run will be foretold from the config's own, which must then be tuned too.
    """
    if plan.end <= 0 and not plan.seeks_steady:
        raise InputError("time.end: verify needs a time after 0 at which to compare.")
    if obstacle := tied_to_lattice(plan):
        return Verification([], 0.0, {}, obstacle)

    def run(level: Plan, grid: ProcessGrid | None) -> _Result:
        steps = f"{math.ceil(plan.end / level.step)} steps" if level.is_calibrated else f"tolerance {level.tolerance:g}"
        say(f"running {' × '.join(map(str, level.config.lattice.shape))} cells, {steps}")
        return _run(level, plan, grid, communicator, threads, is_timed and level is plan)

    factors, own = _factors(plan), run(plan, None)
    if plan.is_calibrated:
        configs = [refined(plan, 1, factors[2]), *(refined(plan, factor) for factor in factors[1:])]
    else:
        tighter = {"scheme.tolerance": max(FINEST_TOLERANCE, plan.tolerance / _TIGHTER)}
        configs = [load(refined(plan, factor), tighter) for factor in factors]
    finer_steps, *finer = (run(make_plan(config, communicator), own.grid) for config in configs)
    verdicts = {}
    for name in own.fields:
        three = [result.fields[name] for result in (own if plan.is_calibrated else finer_steps, *finer)]
        verdict = _judge(
            three, [result.clear[name] for result in finer], plan, factors, communicator, name in plan.system.surfaces
        )
        verdicts[name] = _with_time(verdict, [own.fields[name], finer_steps.fields[name], three[2]], plan, communicator)
    crossed = own.crossed_pole and f"{own.crossed_pole} {use_adaptive(plan)}"
    if obstacle := crossed or rough_input(own.roughness, finer[1].roughness):
        unknown: dict[str, Any] = dict.fromkeys(("error", "relative_error", "limited_by"))
        remark = "does not converge regularly"
        verdicts = {name: dataclasses.replace(verdict, **unknown, remark=remark) for name, verdict in verdicts.items()}
    # A small run's time is mostly overhead, so the finest says more of what a large one will take.
    seconds = min(own.seconds, finer[1].seconds / float(factors[2]) ** (_dimension(plan) + 1 + plan.is_calibrated))
    return Verification([config.lattice.shape for config in configs], seconds, verdicts, obstacle)


def spacing_for(tolerance: float, verification: Verification, plan: Plan) -> dict[str, object] | None:
    """The lattice that would meet a tolerance in every species, with its cost. None without estimates."""
    verdicts = list(verification.species.values())
    if not verdicts or any(verdict.error is None for verdict in verdicts):
        return None
    sizes = [v.error / v.relative_error for v in verdicts if v.error and v.relative_error]
    if tolerance < max(
        1e-300, 10 * float(np.finfo(plan.dtype).eps) * max(sizes, default=0) * math.sqrt(1 + _steps(plan))
    ):
        return None
    # A third to spare, as the last part step makes the error wobble with the spacing.
    factor = max((1.5 * (v.error or 0) / tolerance) ** (1 / min(v.order or plan.order, plan.order)) for v in verdicts)
    if factor > 1 and any(v.remark.startswith("rounding") and (v.error or 0) > tolerance for v in verdicts):
        return None
    if not plan.is_calibrated and all(v.order is None for v in verdicts):
        factor = 1.0
    # Errors are not known to follow the order on coarser lattices. Cells must stay square.
    common = math.gcd(*plan.lattice.shape)
    exact = Fraction(math.ceil(max(factor, 0.5) * common), common)
    cost = float(exact) ** (_dimension(plan) + 2)
    # Unless the step is the calibrated one, it does not follow the spacing by itself.
    keys: dict[str, float] = {}
    if not plan.is_calibrated:
        shrink = min(1.0, tolerance / (3 * max(v.error or tolerance for v in verdicts)))
        keys["scheme.tolerance"] = rounded_down(max(FINEST_TOLERANCE, plan.tolerance * shrink))
        cost = float(exact) ** (_dimension(plan) + 1) * shrink**-0.25
    elif (step := refined(plan, exact).time.step) is not None:
        keys["time.step"] = float(step)
    if plan.config.scheme.kinetics == "implicit" and plan.is_calibrated:
        keys["scheme.tolerance"] = rounded_down(float(refined(plan, exact).scheme.tolerance or 0))
    shape = [int(count * exact) for count in plan.config.lattice.shape]
    spacing = plan.lattice.spacing_key(float(exact))
    return {
        "tolerance": tolerance,
        "spacing": spacing,
        "shape": shape,
        "keys": keys,
        "cost": cost,
        "seconds": cost * verification.seconds,
    }
