"""Noticing that a solution has gone wrong, and saying where and why."""

import math
from collections.abc import Mapping

import numpy as np

from mpird.errors import NotFiniteError
from mpird.expressions.derivative import jacobian
from mpird.expressions.graph import ZERO, symbols, walk, where
from mpird.lattice.geometry import Block
from mpird.lattice.layout import Fields
from mpird.methods.method import Method
from mpird.methods.plan import Plan
from mpird.model.sampling import SLAB_CELLS, place, sample
from mpird.parallel.world import Communicator

_RISKY = {"divide": "a division by zero", "log": "the log of a value ≤ 0"}
_RISKY |= dict.fromkeys(("sqrt", "power"), "a root of a negative value")
# Eigenvalues are costly, so only the cells with the largest bound on them are tried.
_CANDIDATES = 64


def _mend(method: Method) -> str:
    if method.is_implicit:
        return "Use a smaller time.step"
    return f"Use {method.implicit_advice}, or a smaller time.step"


def _earlier(one: tuple | None, other: tuple | None) -> tuple | None:
    return min(one, other) if one and other else one or other


class Watch:
    """Collects what the kernels' scans found on this rank, until the ranks next agree."""

    def __init__(self, method: Method, block: Block, communicator: Communicator) -> None:
        self.method, self.block, self.communicator = method, block, communicator
        self.failed_by = math.inf
        self.lowest = dict.fromkeys(method.space.field_of, 0.0)
        """Each species' lowest value on this rank so far, or zero."""
        self.highest = dict.fromkeys(method.space.field_of, 0.0)
        self._failure: tuple[float, int, str, str] | None = None

    def note_extremes(self, extremes: np.ndarray) -> None:
        for name, field in self.method.space.field_of.items():
            self.highest[name] = max(self.highest[name], float(extremes[field, 0]))
            self.lowest[name] = min(self.lowest[name], -float(extremes[field, 1]))

    def note_failure(self, time: float, fields: Fields) -> None:
        """Blame the species with the most bad cells, as it has been spreading longest, and their middle."""
        for (name, _), values in zip(self.method.space.slots, fields.cells, strict=True):
            middles, count = [], 0
            for slab in self.block.slabs(SLAB_CELLS):
                bad = np.argwhere(~np.isfinite(values[slab.within(self.block)]))
                if len(bad):
                    middles.append(bad[len(bad) // 2] + slab.start - self.block.start)
                    count += len(bad)
            if count:
                spot = place(self.method.plan.lattice, self.block, middles[len(middles) // 2])
                self._failure = _earlier(self._failure, (time, -count, name, spot))

    def agree(self) -> None:
        """Raise on every rank if any has seen a value that is not finite."""
        failure, self._failure = self.communicator.allreduce(self._failure, op=_earlier), None
        if failure:
            when, _, name, spot = failure
            species = next(one for one in self.method.plan.system.species if one.name == name)
            risks = sorted({_RISKY[node.operation] for node in walk([species.reaction]) if node.operation in _RISKY})
            self.failed_by = when
            also = f" Or species.{name}.reaction meets {' or '.join(risks)}." if risks else ""
            raise NotFiniteError(
                f"{name} is not finite (NaN or infinite) at t = {when:.6g}, around {spot}. Likely cause: kinetics "
                f"too stiff for Δt = {self.method.plan.step:.6g}, or a solution that truly blows up. "
                f"{_mend(self.method)}.{also}"
            )


def stiffness_warning(
    method: Method, block: Block, fields: Mapping[str, np.ndarray], communicator: Communicator
) -> str | None:
    """A warning if explicit kinetics are unstable at the given state. Collective."""
    plan, system = method.plan, method.plan.system
    entries = [entry for row in jacobian([s.reaction for s in system.species], system.names) for entry in row]
    if method.is_implicit or all(entry is ZERO for entry in entries):
        return None
    count = len(system.names)
    damping = np.zeros(count)
    if method.reacts_beside_diffusion:
        damping[:] = [sum(1 - flux.most_damped for flux in own) for own in method.space.fluxes]
    graphs = entries if system.mask is None else [where(system.mask, entry, 0) for entry in entries]
    worst = (0.0, 0.0)
    for _, values in sample(graphs, system, plan.lattice, block, fields, cells=SLAB_CELLS // count):
        rows = (sum(map(np.abs, values[n * count : (n + 1) * count])) * plan.step + damping[n] for n in range(count))
        bounds = np.nan_to_num(np.max(list(rows), axis=0), nan=0, posinf=0).ravel()
        if bounds.max() > max(worst[0], method.kinetic_limit):
            cells = np.argsort(bounds)[-_CANDIDATES:]
            rates = np.nan_to_num(np.stack([value.flat[cells] for value in values], 1), posinf=0, neginf=0)
            matrices = plan.step * rates.reshape(-1, count, count)
            alone = np.abs(np.linalg.eigvals(matrices)).max(axis=1)
            combined = np.maximum(alone, np.abs(np.linalg.eigvals(matrices - np.diag(damping))).max(axis=1))
            worst = max(worst, (float(combined.max()), float(alone[combined.argmax()])))
    combined_rate, product = communicator.allreduce(worst, op=max)
    if combined_rate <= method.kinetic_limit * (1 + 1e-9) or not math.isfinite(product):
        return None
    limit = method.kinetic_limit - (combined_rate - product)
    if limit < 0.2 and product < 1:
        return (
            "γ is so near its stability limit that the kinetics tip the step past it. Lower scheme.gamma or time.step."
        )
    return (
        f"the kinetics are stiff: Δt times their fastest rate at the start is {product:.3g}, past the stability "
        f"limit of {max(limit, 0):.3g}, so the run will probably blow up. {_mend(method)} "
        f"(below {plan.step * method.kinetic_limit / combined_rate:.3g})."
    )


def idle_regions(plan: Plan, block: Block, communicator: Communicator) -> list[str]:
    """A warning for each hold or stimulus whose fixed region holds no cell. Collective."""
    system, warnings = plan.system, []
    for change in (*system.holds, *system.stimuli):
        if "t" not in symbols(change.region):
            region = change.region if system.mask is None else change.region * system.mask
            has_cells = any(values.any() for _, (values,) in sample([region], system, plan.lattice, block))
            if not communicator.allreduce(has_cells, op=max):
                warnings.append(f"{change.key}.region holds no cell centre, so it does nothing. Widen it, or refine.")
    return warnings
