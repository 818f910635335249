"""Estimating a large run's error in time as it goes, from three steps in a row now and then.

Most of that error is a clock that runs a little fast or slow. The steps show how sharply the solution turns, and so by
what share the method's rates are off. Where the kinetics grow or oscillate, that adds up to a shift in time, and the
error is the shift times the present rate of change. Where they only damp, errors are forgotten.

An action potential is so steep that a shift of a few steps is gross at its front, and matters to nobody. So with
Rush-Larsen kinetics the error is a mean over the lattice, and leaves out the gates.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mpird.auditing.poles import crossed_pole
from mpird.auditing.scales import least_scales, scale_of
from mpird.auditing.trial import Fault, how_far
from mpird.expressions.derivative import jacobian
from mpird.lattice.geometry import Block
from mpird.model.gates import gates_of
from mpird.model.sampling import sample
from mpird.stepping.fixed import FixedSolver
from mpird.stepping.surfaces.placing import where_they_live

_GROSS = 0.1
# The error that an estimated step should have by this reckoning, which tends to overstate it.
_AIM = 0.03
# Steps since the start, or since a stimulus.
_EARLY = 64
# A look costs a few milliseconds, so this many updates on a rank, and this many steps, pass between two.
_WORK_BETWEEN, _STEPS_BETWEEN = 6e8, 512
_SCANNED_CELLS, _PATCH_CELLS, _EIGENVALUE_CELLS = 1 << 16, 4096, 128
_CELLS_IN_CACHE = 1 << 18
# A mode that decays by less than this in a radian remembers its errors.
_WEAKLY_DAMPED = 0.2
# A narrow front of an action potential errs in its speed by less than this share of what its upstroke's rate does.
_FRONT_SHARE = 0.2


class _Motion(NamedTuple):
    """What a patch of cells does in a step, as shares of each species' scale."""

    change: float
    turn: float
    """The radians, or e-folds, that the kinetics can account for."""
    lasting_turn: float
    """The same, for the modes that remember."""
    forgetting: float
    splitting: float
    """The error of taking diffusion and stiff kinetics in turn."""
    rounding: float
    """What single precision may have lost so far."""


class Monitor:
    """An `Observer` that reports at most one fault. Each rank looks at the patch of its block that changes fastest.

    A fault of the first few steps may soon be forgotten. It goes to `confirm`, which says whether the watch is over.
    """

    def __init__(
        self,
        solver: FixedSolver,
        report: Callable[[Fault], None],
        confirm: Callable[[], bool] = lambda: False,
        gross: float = _GROSS,
    ) -> None:
        self._solver, self._report, self._confirm, self._plan = solver, report, confirm, solver.plan
        self._gross = gross
        system = solver.plan.system
        slopes = [entry for row in jacobian([one.reaction for one in system.species], system.names) for entry in row]
        graphs = [*(one.reaction for one in system.species), *slopes]
        self._graphs = where_they_live(
            graphs, [*system.names, *(name for name in system.names for _ in system.names)], system
        )
        self._period = max(
            _STEPS_BETWEEN, int(_WORK_BETWEEN / (math.prod(solver.grid.largest_shape) * len(system.names)))
        )
        self._next_step, self._seen_at, self._origin = solver.step + 2, 0.0, 0.0
        self._patch: Block = solver.block
        self._states: list[np.ndarray] = []
        self._start = self._range(self._thinned(solver.state))
        self._lowest, self._highest = self._start
        self._size = np.zeros(len(system.names))
        self._shift = self._fastest = 0.0
        self._is_by_mean = solver.plan.config.scheme.kinetics == "rush-larsen"
        self._gates = np.isin(system.names, gates_of(system) if self._is_by_mean else [])
        self._least = least_scales(system)
        self._breadth = 1.0
        """Turns the largest error into a mean one, where errors are judged so."""

    def steps_to_skip(self) -> int:
        return max(1, (self._next_step - self._solver.step) // self._solver.method.stride)

    @property
    def _rows(self) -> tuple[slice, ...]:
        """Evenly spaced whole rows of the block, which hold about as many cells as one look can afford to scan."""
        block = self._solver.block
        skip = math.ceil((block.cells / _SCANNED_CELLS) ** (1 / max(1, len(block.shape) - 1)))
        return (slice(0, None, skip),) * max(1, len(block.shape) - 1) + (slice(0, None, 1),) * (len(block.shape) > 1)

    def _thinned(self, fields: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.array([field[self._rows] for field in fields.values()])

    def _shown(self, values: np.ndarray, part: tuple[slice, ...]) -> np.ndarray:
        """The values on a part of the block, with NaN where a species does not live."""
        pairs = zip(values, map(self._solver.domains.shown, self._plan.system.names), strict=True)
        return np.array([own if cells is None else np.where(cells[part], own, math.nan) for own, cells in pairs])

    def _range(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each species' lowest and highest value in the scanned rows of all ranks."""
        cells = self._shown(values, self._rows).reshape(len(values), -1)
        own = np.array([np.fmax.reduce(sign * cells, axis=1, initial=-math.inf) for sign in (-1, 1)], float)
        deepest, highest = self._solver.communicator.allreduce(own, op=np.maximum)
        return -deepest, highest

    def _scales(self) -> np.ndarray:
        """What each species' errors are divided by. It is infinite for those that are not judged."""
        scales = scale_of(self._size, self._highest, self._lowest, self._plan.dtype == np.float32)
        scales = np.where((scales > 0) & ~self._gates, np.maximum(scales, self._least), math.inf)
        return scales.reshape(-1, *[1] * self._plan.lattice.dimension)

    def _choose_patch(self, now: Mapping[str, np.ndarray], before: Mapping[str, np.ndarray]) -> None:
        """Put the patch around the scanned cell that has just changed most, since errors in time are largest there.

        Where errors are judged by their mean, this also finds how much of the lattice is changing: the mean change over
        the largest.
        """
        values, block = self._thinned(now), self._solver.block
        lowest, highest = self._range(values)
        self._lowest, self._highest = np.minimum(self._lowest, lowest), np.maximum(self._highest, highest)
        self._size = np.maximum(highest, -lowest)
        changes = (np.abs(values - self._thinned(before)) / self._scales()).max(axis=0)
        if self._is_by_mean:
            communicator = self._solver.communicator
            whole, count = communicator.allreduce(np.array([changes.sum(), np.count_nonzero(values.any(axis=0))]))
            largest = communicator.allreduce(changes.max(), op=max)
            breadth = whole / (count * largest) if count * largest else 1.0
            self._breadth = breadth * (_FRONT_SHARE + (1 - _FRONT_SHARE) * breadth)
        centre = np.unravel_index(changes.argmax(), changes.shape)
        shape = [min(count, round(_PATCH_CELLS ** (1 / len(block.shape)))) for count in block.shape]
        start = [
            first + min(max(int(index) * rows.step - side // 2, 0), count - side)
            for first, index, rows, side, count in zip(block.start, centre, self._rows, shape, block.shape, strict=True)
        ]
        self._patch = Block(tuple(start), tuple(shape))

    def observe(self, now: dict[str, np.ndarray], before: dict[str, np.ndarray]) -> None:
        """Keep the patch from three steps in a row, judge them, and choose when to look next."""
        solver = self._solver
        if solver.step + solver.method.stride <= self._next_step:
            return
        if not self._states or solver.clock.origin != self._origin:
            self._states, self._origin = [], solver.clock.origin
            self._choose_patch(now, before)
        self._states.append(np.array([field[self._patch.within(solver.block)] for field in now.values()], float))
        if len(self._states) == 3:
            with np.errstate(all="ignore"):
                fault = self._judge()
            # A look's single steps cannot be tiled in time, which matters on a block that outgrows the caches.
            soonest = _STEPS_BETWEEN // 2 * (math.prod(solver.grid.largest_shape) > _CELLS_IN_CACHE)
            self._states, self._next_step = [], solver.step + min(self._period, max(3 * solver.step, soonest))
            if fault:
                solver.observer = None
                self._report(fault)

    def _kinetics(self) -> tuple[np.ndarray, np.ndarray]:
        """On the patch, over one whole step: the change that the rates give, and their Jacobian, cells first."""
        plan, count = self._plan, len(self._plan.system.names)
        fields = dict(zip(plan.system.names, self._states[1], strict=True))
        fields |= self._solver.domains.surface_fields(self._patch)
        ((_, values),) = sample(self._graphs, plan.system, plan.lattice, self._patch, fields, self._solver.time)
        table = plan.step * self._solver.method.stride * np.nan_to_num(values, posinf=0, neginf=0)
        return table[:count], table[count:].reshape(count, count, -1).transpose(2, 0, 1)

    def _motion(self) -> _Motion:
        """Measure how sharply the solution turns, from the states u₀, u₁ and u₂ and the kinetics' Jacobian J.

        For a mode exp(λt), the ratio |u₂ − 2u₁ + u₀|/(|u₂ − u₀|/2) is about |λ| Δt. Diffusion turns the solution too,
        but the calibrated step gets that right. So the ratio counts only as far as the eigenvalues of Δt J can account
        for it.
        """
        plan, method, (first, second, third), scales = self._plan, self._solver.method, self._states, self._scales()
        pushes, matrices = self._kinetics()
        changes, bends = np.abs(third - first) / 2 / scales, np.abs(third - 2 * second + first) / scales
        # The cells that move most, and others spread over the patch.
        count, half = len(matrices), _EIGENVALUE_CELLS // 2
        moving = np.argsort(changes.max(axis=0), axis=None)[-4 * half :: 4]
        modes = np.linalg.eigvals(matrices[np.union1d(moving, np.arange(0, count, max(1, count // half)))])
        sizes = np.abs(modes)
        is_lasting = (modes.real > -_WEAKLY_DAMPED * sizes) & (sizes > 1e-6 * sizes.max())
        seen = bends.max() / changes.max() if changes.max() > 0 else 0.0
        if plan.system.noise_keys:
            # The steps show only the noise, whose variance is off by as much as the rates are.
            return _Motion(float(sizes.max()), float(sizes.max()), 0.0, 0.0, 0.0, 0.0)
        share, splitting = 1.0, 0.0
        if method.is_implicit:
            # The kinetics are then right by themselves, and err only as far as diffusion takes part.
            spread = self._diffused(second) / scales
            stiffness = np.abs(np.diagonal(matrices, axis1=1, axis2=2)).T.reshape(spread.shape)
            share = min(1.0, spread.max() / changes.max()) if changes.max() > 0 else 0.0
            splitting = float((spread * np.minimum(1, stiffness) ** method.time_order).max()) / method.time_order
        return _Motion(
            # Rough data change fast by diffusion alone, which the calibrated step gets right.
            min(float(changes.max()), 2 * float((np.abs(pushes) / scales).max())),
            share * min(seen, float(sizes.max())),
            # A front is pulled along by its leading edge, which turns faster than the bulk that the steps show.
            share * min(2 * seen, float(sizes.max(initial=0, where=is_lasting))),
            max(0.0, -float(modes.real.max(initial=-math.inf, where=is_lasting))) if is_lasting.any() else 0.0,
            splitting,
            self._lost_to_rounding(pushes, matrices) if plan.dtype == np.float32 else 0.0,
        )

    def _diffused(self, values: np.ndarray) -> np.ndarray:
        """About how far one step of diffusion moves the patch's inner cells: γ times the sum of second differences."""
        plan, result = self._plan, np.zeros_like(values)
        values = self._shown(values, self._patch.within(self._solver.block))
        for axis in range(1, values.ndim):
            inner = (*[slice(None)] * axis, slice(1, -1))
            result[inner] += np.diff(values, 2, axis) if values.shape[axis] > 2 else 0
        largest = plan.largest_diffusion or 1.0
        shares = [s.diffusion / largest if isinstance(s.diffusion, float) else 1.0 for s in plan.system.species]
        return float(plan.gamma) * np.reshape(shares, self._scales().shape) * np.abs(np.nan_to_num(result))

    def _lost_to_rounding(self, pushes: np.ndarray, matrices: np.ndarray) -> float:
        """The error that single precision may have built up, as a share of a species' scale.

        A change of a few last bits is rounded the same way in step after step. Each step then loses up to half a unit
        in the last place, for the 1/(Δt |∂f/∂u|) steps that the kinetics take to make it good.
        """
        first, second, third = self._states
        unit, steps = np.abs(second) * float(np.finfo(np.float32).eps) / 2, self._plan.end / self._plan.step
        memory = np.minimum(steps, 1 / np.abs(np.diagonal(matrices, axis1=1, axis2=2)).T.reshape(unit.shape))
        wanted = np.abs(pushes) + self._diffused(second) * (np.ptp(second) > 1e3 * unit.max())
        is_stalling = (np.abs(third - first) <= 8 * unit).all(axis=tuple(range(1, unit.ndim)), keepdims=True)
        return float((is_stalling * np.minimum(wanted, unit) * memory / self._scales()).max())

    def _judge(self) -> Fault | None:
        """A fault, if the error so far is likely to be gross. Collective.

        A method of order p gets a rate λ wrong by the share C (λ Δt)^p. Summed over the steps that the kinetics
        remember, that is how many steps the clock has slipped. The error is that slip times one step's change, plus
        what the latest steps alone have added. The estimated step scales the error expected at the end to `_AIM`.
        """
        plan, solver, method, motion = self._plan, self._solver, self._solver.method, self._motion()
        steps = (solver.time - self._seen_at) / (plan.step * method.stride)
        remembered = min(steps, 1 / motion.forgetting) if motion.forgetting else steps
        slip = method.error_constant * motion.lasting_turn**method.time_order
        self._shift = self._shift * math.exp(-motion.forgetting * steps) + slip * remembered
        self._seen_at, self._fastest = solver.time, max(self._fastest, motion.change)
        passing = method.error_constant * motion.turn ** (method.time_order - 1) * min(motion.turn, motion.change)
        # Rough initial data are smoothed in the first steps, and that is no error of the splitting.
        passing += motion.splitting * (solver.clock.steps > 16)
        # For the advice: the error at the end, if the shift goes on growing as it has.
        projected = max(self._shift * plan.end / solver.time, slip * plan.end / plan.step) * self._fastest + passing
        own = self._breadth * np.array([self._shift * motion.change + passing, self._shift * motion.change, projected])
        error, lasting, projected, rounding = solver.communicator.allreduce(np.append(own, motion.rounding), np.maximum)
        if crossed := crossed_pole(plan, self._start, (self._lowest, self._highest)):
            return Fault(crossed, plan.step / 4, is_sure=False)
        if rounding > self._gross:
            return Fault(
                'the steps are too small for single precision to add them up. Use scheme.precision = "double".'
            )
        if not error > self._gross:
            return None
        if (
            lasting <= self._gross
            and not plan.system.noise_keys
            and solver.clock.steps < _EARLY
            and solver.time < plan.end / 3
        ):
            # A quick start is often forgotten by the first time that anyone looks, but only a trial can tell.
            solver.observer = None if self._confirm() else self
            return None
        order = 1 if method.is_implicit else method.time_order
        step = plan.step * min(0.5, (_AIM / max(projected, error)) ** (1 / order))
        return Fault(
            f"Δt = {plan.step:.3g} is too long for this model: by t = {solver.time:.6g}, the solution is likely "
            f"to be {how_far(error)} off.",
            step,
        )
