"""Noticing that a solution has gone wrong, and saying where and why."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpird.errors import RunError, SymptomError
from mpird.expressions.graph import walk
from mpird.lattice.geometry import Block
from mpird.lattice.layout import Fields
from mpird.methods.advice import use_adaptive
from mpird.methods.method import Method
from mpird.model.sampling import SLAB_CELLS, place
from mpird.model.species import Species
from mpird.model.system import System
from mpird.parallel.agreement import any_of
from mpird.parallel.world import Communicator
from mpird.space.step_limit import ill_posed, least_diffusions
from mpird.space.transport_rates import ALLOWED_NEGATIVE
from mpird.stepping.roots import RootCheck

_RISKY = {"divide": "a division by zero", "log": "the log of a value ≤ 0"}
_WORK_BETWEEN_ROOT_CHECKS = 4096


def risks_of(species: Species, system: System) -> str:
    """A sentence or two on what else could make it not finite, if anything."""
    risky = (node for node in walk([species.reaction]) if node.operation in _RISKY)
    risks = sorted({_RISKY[node.operation] for node in risky if not system.scope.is_constant(node.operands[-1])})
    text = f" Or species.{species.name}.reaction meets {' or '.join(risks)}." if risks else ""
    if local := system.balances.all_local:
        text += f" Or the balance of {' or '.join(local)} has no solution there."
    if keys := [one.key for one in system.triggered if one.species == species.name]:
        text += f" Or {' or '.join(keys)} gives no number, or stimuli set each other off without end."
    return text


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
        self._roots = RootCheck(method.plan, block, communicator)
        self._roots_checked_at = 0

    def note_range(self, highest: Sequence[float], deepest: Sequence[float]) -> None:
        """Each species' highest value and minus its lowest, in the config's order."""
        for name, high, deep in zip(self.highest, highest, deepest, strict=True):
            self.highest[name], self.lowest[name] = max(self.highest[name], high), min(self.lowest[name], -deep)

    def note_extremes(self, extremes: np.ndarray) -> None:
        """The same, as the kernels' scans give them: a row for each field."""
        self.note_range(*extremes[list(self.method.space.field_of.values())].T.tolist())

    def note_failure(self, time: float, fields: Fields) -> None:
        """Blame the species with the most bad cells, as it has been spreading longest, and their middle."""
        for (name, _), values in zip(
            self.method.space.slots, fields.each(self.method.space.moving_fields), strict=True
        ):
            middles, count = [], 0
            for slab in self.block.slabs(SLAB_CELLS):
                bad = np.argwhere(~np.isfinite(values[slab.within(self.block)]))
                if len(bad):
                    middles.append(bad[len(bad) // 2] + slab.start - self.block.start)
                    count += len(bad)
            if count:
                spot = place(self.method.plan.lattice, self.block, middles[len(middles) // 2])
                self._failure = _earlier(self._failure, (time, -count, name, spot))

    def agree(self, fields: Mapping[str, np.ndarray], time: float, work: int) -> None:
        """Raise on every rank if any has seen a value that is not finite. For the methods with a fixed step."""
        if any_of(self.communicator, self._failure is not None):
            failure, self._failure = self.communicator.allreduce(self._failure, op=_earlier), None
            plan, (self.failed_by, _, name, spot) = self.method.plan, failure
            cause = f"kinetics too stiff for Δt = {plan.step:.6g}, or a solution that truly blows up"
            mend = f"{use_adaptive(plan)}, or a smaller time.step"
            if plan.config.scheme.kinetics == "implicit":
                cause = "no sub-step there meets scheme.tolerance, as in a solution that truly blows up"
                mend = "Check the rates, or use a smaller time.step or a larger scheme.tolerance"
            elif plan.config.scheme.method != "lawson":
                mend = f'{use_adaptive(plan)}, or scheme.kinetics = "implicit", or a smaller time.step'
            raise SymptomError(
                f"{name} is not finite (NaN or infinite) at t = {self.failed_by:.6g}, around {spot}.",
                f"Likely cause: {cause}. {mend}.{risks_of(plan.system.named(name), plan.system)}",
                self.failed_by,
                name,
            )
        self.agree_on_roots(fields, time, work)

    def refuse_ill_posed(self, negative: float, largest: float, time: float) -> None:
        """Given minus the least D and the largest, over all ranks."""
        if negative > (ALLOWED_NEGATIVE + self.method.plan.tolerance) * max(largest, 0):
            keys = dict.fromkeys(key for key, _ in least_diffusions(self.method.plan.system))
            raise RunError(ill_posed(" or ".join(keys), f"by t = {time:.6g}"))

    def agree_on_roots(self, fields: Mapping[str, np.ndarray], time: float, work: int) -> None:
        """`check_roots`, now and then."""
        if work >= self._roots_checked_at + _WORK_BETWEEN_ROOT_CHECKS:
            self._roots_checked_at = work
            self.check_roots(fields, time)

    def check_roots(self, fields: Mapping[str, np.ndarray], time: float) -> None:
        """Raise on every rank if the kinetics take a root of a value that is truly negative."""
        self._roots.check(fields, time, self.highest, self.lowest)
