"""Estimating a config's discretisation error from two finer runs, or saying why that cannot be done."""

import dataclasses
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mpird.errors import InputError
from mpird.methods.plan import Plan, make_plan
from mpird.parallel.world import Communicator
from mpird.stepping.solver import Solver
from mpird.verifying.refinement import refined, restrict
from mpird.verifying.smoothness import rough_input, roughness, tied_to_lattice

# Cell updates for the finest run, past which a gentler refinement is used.
_BUDGET = 2e10


@dataclass(frozen=True)
class Verdict:
    """On one species at the end time, in the largest-difference norm."""

    differences: tuple[float, float]
    """Between the first and second lattices, and between the second and third."""
    order: float | None
    error: float | None
    relative_error: float | None
    remark: str = ""


@dataclass(frozen=True)
class Verification:
    shapes: list[list[int]]
    seconds: float
    """Of the config's own run."""
    species: dict[str, Verdict]
    obstacle: str | None = None


def _factors(plan: Plan) -> list[Fraction]:
    work = plan.lattice.whole.cells * plan.end / plan.step
    choices = [(1.0, 2.0, 4.0), (1.0, 2.0, 3.0), *[(1.0, 1.5, 2.0)] * all(n % 2 == 0 for n in plan.lattice.shape)]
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


def _judge(fields: list[np.ndarray], plan: Plan, factors: list[Fraction], communicator: Communicator) -> Verdict:
    shared = np.isfinite(fields).all(axis=0)
    coarse, middle, fine = (field[shared].astype(float) for field in fields)
    first, second = coarse - middle, middle - fine
    peaks = [np.abs(values).max(initial=0) for values in (first, second, coarse - fine, fine)]
    spans = [fine.max(initial=-np.inf), -fine.min(initial=np.inf)]
    one, two, across, size, highest, negated = map(
        float, communicator.allreduce(np.array(peaks + spans), op=np.maximum)
    )
    if not math.isfinite(highest):
        return Verdict((0.0, 0.0), None, None, None, "the mask is too thin to compare lattices")
    rounding = 30 * np.finfo(float).eps * size * math.sqrt(1 + plan.end / plan.step * float(factors[2]) ** 2)
    is_single_rounding = plan.dtype == np.float32 and two * 10 * float(factors[1]) ** plan.order < one
    if two <= rounding or is_single_rounding:
        remark = (
            "rounding sets the error" if one <= rounding or is_single_rounding else "the finer runs agree to rounding"
        )
        return Verdict((one, two), None, across, across / (size or 1), remark)
    order = observed_order(one / two, factors)
    dot, *squares = communicator.allreduce(np.array([first @ second, first @ first, second @ second]))
    # Errors that shrink in the same pattern can be trusted even at an unexpected order, or on a flat field.
    is_alike, is_fast = dot > 0.9 * math.sqrt(squares[0] * squares[1]), order > 0.65 * plan.order
    scale = size if is_alike and is_fast else max(highest + negated, 0.01 * size)
    if order < 0.6 or not (is_alike or is_fast) or across > 0.5 * scale:
        return Verdict((one, two), order, None, None, "does not converge")
    error = across + two / (float(factors[2] / factors[1]) ** min(order, plan.order) - 1)
    remark = "below the scheme's order: not smooth, or not yet resolved" if order < 0.75 * plan.order else ""
    return Verdict((one, two), order, error, error / size, remark)


def verify(plan: Plan, communicator: Communicator, threads: int, say: Callable[[str], None]) -> Verification:
    """Collective. No rank holds more than its blocks."""
    if plan.end <= 0:
        raise InputError("time.end: verify needs a time after 0 at which to compare.")
    if obstacle := tied_to_lattice(plan):
        return Verification([], 0.0, {}, obstacle)
    factors = _factors(plan)
    plans = [plan, *(make_plan(refined(plan, factor), communicator) for factor in factors[1:])]
    results, sizes, seconds = [], [], []
    for level in plans:
        say(
            f"running {' × '.join(map(str, level.config.lattice.shape))} cells, "
            f"{math.ceil(plan.end / level.step)} steps"
        )
        with Solver(level, communicator, threads) as solver:
            solver.initialise()
            sizes.append(roughness(plan, solver))
            began, compiling = time.perf_counter(), solver.stepper.compile_seconds
            fields = solver.solve(plan.end)
            seconds.append(time.perf_counter() - began - solver.stepper.compile_seconds + compiling)
            if level is plan:
                grid = solver.grid
            results.append({name: restrict(solver, name, field, grid) for name, field in fields.items()})
    verdicts = {name: _judge([r[name] for r in results], plan, factors, communicator) for name in plan.system.names}
    if obstacle := rough_input(sizes[0], sizes[2]):
        verdicts = {
            name: dataclasses.replace(verdict, error=None, relative_error=None, remark="does not converge regularly")
            for name, verdict in verdicts.items()
        }
    return Verification([level.config.lattice.shape for level in plans], seconds[0], verdicts, obstacle)


def spacing_for(tolerance: float, verification: Verification, plan: Plan) -> dict[str, object] | None:
    """The lattice that would meet a tolerance in every species, with its cost. None without estimates."""
    verdicts = list(verification.species.values())
    if not verdicts or any(verdict.error is None for verdict in verdicts):
        return None
    sizes = [v.error / v.relative_error for v in verdicts if v.error and v.relative_error]
    if tolerance < max(
        1e-300, 10 * float(np.finfo(plan.dtype).eps) * max(sizes, default=0) * math.sqrt(1 + plan.end / plan.step)
    ):
        return None
    # A third to spare, as the last part step makes the error wobble with the spacing.
    factor = max((1.5 * (v.error or 0) / tolerance) ** (1 / min(v.order or plan.order, plan.order)) for v in verdicts)
    if factor > 1 and any(v.remark.startswith("rounding") and (v.error or 0) > tolerance for v in verdicts):
        return None
    # Errors are not known to follow the order on coarser lattices. Cells must stay square.
    common = math.gcd(*plan.lattice.shape)
    exact = Fraction(math.ceil(max(factor, 0.5) * common), common)
    cost = float(exact) ** (plan.lattice.dimension + 2)
    shape = [int(count * exact) for count in plan.config.lattice.shape]
    spacing = plan.lattice.spacing / float(exact)
    return {
        "tolerance": tolerance,
        "spacing": spacing,
        "shape": shape,
        "cost": cost,
        "seconds": cost * verification.seconds,
    }
