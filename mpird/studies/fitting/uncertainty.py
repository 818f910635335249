"""How well the data fix the parameters, from the Jacobian at the best fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpird.methods.advice import mend_time
from mpird.methods.plan import Plan
from mpird.studies.fitting.alternatives import Alternative
from mpird.studies.fitting.unknowns import Unknowns

# With columns of unit length, a singular value below this is the error of the differences.
_FLAT = 1e-4


@dataclass(frozen=True)
class Analysis:
    parameters: dict[str, dict[str, Any]]
    correlation: dict[str, dict[str, float | None]]
    residual_deviation: float
    warnings: list[str]


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def analyse(
    unknowns: Unknowns,
    point: np.ndarray,
    residuals: np.ndarray,
    jacobian: np.ndarray,
    data_size: float,
    has_sigma: bool,
    lattice_error: np.ndarray | None,
    time_error: np.ndarray | None,
    plan: Plan,
    tried: Callable[[], list[tuple[Alternative, np.ndarray]]],
) -> Analysis:
    """`data_size` is the data's norm. `lattice_error` is the residuals' change with infinitely fine cells and steps,
    and `time_error` with the steps alone. `tried` gives alternatives to more cells, with the change that each makes."""
    from scipy.special import stdtrit

    lengths = np.linalg.norm(jacobian, axis=0)
    # A column this short is rounding in the model's values.
    is_idle = lengths <= 1e-7 * data_size
    lengths = np.where(is_idle, 1, lengths)
    left, singular, right = np.linalg.svd(np.where(is_idle, 0, jacobian / lengths), full_matrices=False)
    kept = singular > _FLAT
    is_free = np.linalg.norm(right[~kept], axis=0) > 0.02
    inverse = (right[kept].T / singular[kept]) / lengths[:, None]
    freedom = len(residuals) - int(kept.sum())
    deviation = float(np.sqrt(residuals @ residuals / freedom))
    spread = np.linalg.norm(inverse, axis=1)
    errors = np.where(is_free, np.inf, spread * (1 if has_sigma else deviation))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.where(is_free | is_free[:, None], np.nan, inverse @ inverse.T / np.outer(spread, spread))
    reach = stdtrit(np.inf if has_sigma else freedom, 0.975) * errors
    values, slopes, (low, high) = unknowns.natural(point), unknowns.slopes(point), unknowns.bounds
    intervals = np.column_stack([unknowns.natural(point - reach), unknowns.natural(point + reach)])
    shifts, time_shifts = (
        np.where(is_free, np.nan, np.nan if error is None else -inverse @ (left[:, kept].T @ error) * slopes)
        for error in (lattice_error, time_error)
    )
    is_time = np.abs(shifts - time_shifts) < 0.5 * np.abs(shifts)

    def mend_space(n: int) -> str:
        """An alternative is advised only if it was seen to remove most of the parameter's shift."""
        for alternative, change in tried():
            if abs(shifts[n] + inverse[n] @ (left[:, kept].T @ change) * slopes[n]) < 0.5 * abs(shifts[n]):
                return f"{alternative.cause}Use {alternative.words}, or more cells."
        return "Use more cells."

    parameters, warnings = {}, []
    for n, name in enumerate(unknowns.names):
        partners = [other for m, other in enumerate(unknowns.names) if m != n and is_free[m] and not is_idle[m]]
        is_loose = bool(is_free[n] or 2 * reach[n] > high[n] - low[n])
        # Against the error too, as the optimiser keeps a little way inside its bounds.
        on_bound = bool(
            min(point[n] - low[n], high[n] - point[n]) < 1e-4 * min(high[n] - low[n], 10 * errors[n]) + 1e-9
        )
        parameters[name] = {
            "value": float(values[n]),
            "stderr": _number(errors[n] * slopes[n]),
            "interval": intervals[n].tolist(),
            "identifiable": not is_loose,
            "on_bound": on_bound,
            "lattice_shift": _number(shifts[n]),
            "limited_by": None if np.isnan(shifts[n]) else "time" if is_time[n] else "space",
        }
        if is_loose:
            cause = "its 95% interval is wider than its bounds"
            if is_free[n]:
                cause = (
                    "it has no effect, or only moves a sharp edge, which tanh would smooth"
                    if is_idle[n]
                    else f"only a combination with {', '.join(partners)} matters"
                )
            warnings.append(f"{name} is not identifiable from these data: {cause}. Fix a parameter, or add other data.")
        if on_bound:
            warnings.append(
                f"{name} sits on a bound, at {values[n]:.6g}, so its error means little. Widen fit.parameters.{name}."
            )
        if abs(shifts[n]) > max(0.5 * errors[n] * slopes[n], 1e-4 * abs(values[n])):
            where, mend = ("with short steps", mend_time(plan)) if is_time[n] else ("on a fine lattice", mend_space(n))
            warnings.append(
                f"{name} would move by {shifts[n]:+.2g} {where}, beside a standard error of "
                f"{errors[n] * slopes[n]:.2g}. {mend}"
            )
    for n, m in zip(*np.nonzero(np.triu(np.abs(correlation), 1) > 0.9995), strict=True):
        names = f"{unknowns.names[n]} and {unknowns.names[m]}"
        warnings.append(f"{names} trade off against each other: their correlation is {correlation[n, m]:.4f}.")
    if has_sigma and abs(deviation - 1) > max(0.3, 3 / np.sqrt(2 * freedom)):
        warnings.append(
            f"the residuals are {deviation:.2g} times `sigma`, which the errors trust. Check it, and the model."
        )
    table = {
        a: dict(zip(unknowns.names, map(_number, row), strict=True))
        for a, row in zip(unknowns.names, correlation, strict=True)
    }
    return Analysis(parameters, table, deviation, warnings)
