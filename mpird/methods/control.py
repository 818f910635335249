"""Choosing `adaptive`'s steps. All that it decides by is the same on every rank, and is kept in the checkpoint."""

import math
from dataclasses import dataclass, replace
from typing import Any

from mpird.methods.adaptive import Adaptive, Findings, Step
from mpird.methods.chebyshev import reach_of, stages_for

# A small ripple on a large value is followed down to this share of the value, as it may grow into a pattern.
FAINTEST_RIPPLE = 1e-9
# A species that dies out is followed down to this share of its peak, as it may come back.
_FAINTEST_REMNANT = 1e-10
# Less than this is nothing in any units. The far tail of a pulse would otherwise be followed from 1e-308 up.
NOTHING, _UNBOUNDED = 1e-50, 1e100
# The kinetics' fastest rate is only an estimate, and may rise during a step.
_KINETIC_MARGIN = 1.2
_MOST_POLE_APPROACH = 0.75
# A step of s stages rounds a value by about s² times this share. If that counted as an error, a species that has
# hardly moved would hold the step at one length for ever.
_STAGE_ROUNDING = 4e-17
# However many stages a step has, a flow that diffusion does not smooth is stable for only about a cell.
_CELLS_CROSSED = 1.0
# An implicit step takes about so many V-cycles. Each costs so many stages, and as much again as a stage would on so
# many cells. That is for one core, as the choice must not depend on the ranks.
_USUAL_CYCLES, STAGES_IN_A_CYCLE, _CELLS_TO_START = 20, 30, 2e5
# The same on a line, which is solved directly. On a long one, what an explicit step costs to start counts too.
_CYCLES_ON_A_LINE, _CELLS_TO_START_A_LINE, _LONG_LINE = 8, 2.5e5, 1000
# Its estimate is that of the third order, and so far above its true error.
_IMPLICIT_SHARE = 0.3


@dataclass(frozen=True)
class Standing:
    """Where the trajectory stands, between two steps."""

    origin: float = 0.0
    """The time of the last stimulus or jump. Counting from it leaves room for very short steps after a late one."""
    elapsed: float = 0.0
    steps: int = 0
    stages: int = 0
    rejections: int = 0
    length: float = math.inf
    """Of the next step to try."""
    shortest: float = 0.0
    """A step so short that a species which starts from nothing in it needs no check."""
    was_rejected: bool = False
    highest: tuple[float, ...] = ()
    """Of each species so far, as is `lowest`."""
    lowest: tuple[float, ...] = ()
    sizes: tuple[float, ...] = ()
    """Each species' largest magnitude now."""
    stiffness: tuple[float, ...] = ()
    emptying: float = 0.0
    crossing: float = 0.0
    """As in `TransportRates`."""
    settling: dict[str, Any] | None = None
    cycles: float = 0.0
    """What the last implicit step took, or more if it failed."""
    is_implicit: bool = False
    """Whether the `length` is that for an implicit step."""

    @property
    def time(self) -> float:
        return self.origin + self.elapsed


def _updated(standing: Standing, found: Findings) -> dict[str, Any]:
    """The entries that follow the state."""
    lowest = [-deep for deep in found.deepest]
    return {
        "highest": tuple(map(max, standing.highest or found.highest, found.highest)),
        "lowest": tuple(map(min, standing.lowest or lowest, lowest)),
        "sizes": tuple(map(max, found.highest, found.deepest)),
        "stiffness": tuple(found.stiffness),
        "emptying": found.emptying,
        "crossing": found.crossing,
    }


class Controller:
    def __init__(self, method: Adaptive) -> None:
        self._plan, self._fluxes, self._stiff_cost = method.plan, method.fastest_fluxes, method.stiff_cost
        tolerance = method.plan.tolerance
        # A step's error goes as h³ and the steps in a given time as 1/h, so this makes their sum follow the tolerance.
        self._allowed = min(tolerance, 10 * tolerance * math.sqrt(tolerance))
        self._lags_in_a_step = 4 / math.sqrt(tolerance)
        self.implicit_accuracy = _IMPLICIT_SHARE * tolerance
        self.may_be_implicit, self.prefers_implicit = True, False
        self._must_be_implicit = bool(method.plan.system.balances.coupled)
        cells = method.plan.lattice.whole.cells
        self._is_line = cells == max(method.plan.lattice.shape)
        start = (_CELLS_TO_START_A_LINE if self._is_line else _CELLS_TO_START) / (cells * len(method.plan.system.names))
        self._cycle_cost, self._start_cost = (
            STAGES_IN_A_CYCLE + start,
            1.5 * start * (self._is_line and cells >= _LONG_LINE),
        )
        self._gain = 1.3 * math.sqrt(math.sqrt(self.implicit_accuracy)) / math.cbrt(self._allowed)
        """About how many times longer an implicit step can be, as its order is higher."""
        self.spare = 1.0
        """Above 1, steps get the stages for a rate so many times higher, which a repeat of them may meet."""
        # Rounding grows as the square of the stages.
        self._most_stages = int(min(max(math.sqrt(self._allowed / 1e-15), 1000), 50_000))

    def _fastest(self, standing: Standing, margin: float = _KINETIC_MARGIN) -> float:
        """A bound on the fastest decay rate: for each species, that of its transport plus that of its kinetics."""
        pairs = zip(self._fluxes, standing.stiffness, strict=True)
        return max(max(flux, 2 * margin * standing.emptying) + margin * rate for flux, rate in pairs)

    def _transport(self, standing: Standing) -> float:
        """The same bound for transport alone."""
        return max(*self._fluxes, 2 * _KINETIC_MARGIN * standing.emptying)

    def step(self, standing: Standing, length: float) -> Step:
        """A step of at most this length: implicit, if the stages that an explicit one needs would cost more."""
        longest = standing.length if standing.length < math.inf else length
        usual = longest / (self._gain if standing.is_implicit else 1)
        explicit = self._explicit_step(standing, min(length, usual))
        if not explicit.length:
            return explicit
        # What each costs for the same stretch of time.
        reach = min(length if length < longest else self._plan.step, self._gain * usual)
        stages = (
            (explicit.stages * (self._stiff_cost if explicit.lag else 1) + self._start_cost) * reach / explicit.length
        )
        cycles = standing.cycles or (_CYCLES_ON_A_LINE if self._is_line else _USUAL_CYCLES)
        is_cheaper = self.may_be_implicit and (self.prefers_implicit or stages > cycles * self._cycle_cost)
        return Step(length, 0, 0.0) if is_cheaper or self._must_be_implicit else self._explicit_step(standing, length)

    def _explicit_step(self, standing: Standing, length: float) -> Step:
        """A step of this length with enough stages to be stable, or a shorter one if that would take too many.

        Explicit kinetics need the stages for h (λ_transport + λ_kinetics). Slowed to the rate 1/θ, they need only those
        for h λ_transport + h/θ, but each stage then solves a linear system. The cheaper of the two is chosen.
        """
        fastest, fluxes, reach = self._fastest(standing), self._transport(standing), reach_of(self._most_stages)
        length = min(length, _CELLS_CROSSED / standing.crossing) if standing.crossing else length
        fastest, fluxes = self.spare * fastest, self.spare * fluxes
        slowed = _KINETIC_MARGIN * self._lags_in_a_step
        if stages_for(length * fastest) <= self._stiff_cost * stages_for(length * fluxes + slowed):
            length = min(length, reach / fastest) if fastest else length
            return Step(length, stages_for(length * fastest), 0.0)
        length = min(length, (reach - slowed) / fluxes) if fluxes else length
        return Step(length, stages_for(length * fluxes + slowed), length / self._lags_in_a_step)

    def step_like(self, model: Step, standing: Standing, length: float) -> Step:
        """A step like the `model`, which another run took with slightly different parameters.

        It changes only as far as stability needs, so that a fit sees a smooth function of the parameters.
        """
        if model.is_implicit and length:
            return Step(length, 0, 0.0)
        fastest = length * (self._transport(standing) if model.lag else self._fastest(standing, 1.0))
        fastest += length / model.lag if model.lag else 0.0
        return Step(length, max(model.stages, stages_for(fastest)), model.lag)

    def restarted(self, standing: Standing, found: Findings, next_switch: float) -> Standing:
        """The standing at the start or after a jump, where the last step says little about the next.

        The first step to try is a hundredth of the shortest time in which anything changes.
        """
        standing = replace(standing, **_updated(standing, found), was_rejected=False, is_implicit=False)
        relative_rates = [rate / size for rate, size in zip(found.rates, standing.sizes, strict=True) if size]
        fastest = max(*relative_rates, self._fastest(standing), 1 / (next_switch - standing.time))
        natural = 0.01 / fastest if fastest else min(standing.length, 1e-9)
        shortest = 1e-4 * min(natural, self._plan.end or math.inf)
        return replace(standing, length=min(natural, standing.length), shortest=shortest)

    def scale(self, standing: Standing, species: int, highest: float = -math.inf, deepest: float = -math.inf) -> float:
        """What a species' errors are set against, given any new extremes.

        That is its present size, so that units do not matter, or the range of its values if that is smaller, so that a
        faint pattern is followed too. A tally is as good as the species that it follows, and has no say.
        """
        if self._plan.system.species[species].tallies:
            return _UNBOUNDED
        high, deep = max(standing.highest[species], highest), max(-standing.lowest[species], deepest)
        peak, size = max(high, deep), max(standing.sizes[species], highest, deepest)
        return max(min(size, max(high + deep, FAINTEST_RIPPLE * peak)), _FAINTEST_REMNANT * peak, NOTHING)

    def errors(self, standing: Standing, step: Step, found: Findings) -> list[float]:
        """Each species' error in a step, as a share of what is allowed. It is infinite if anything is not finite."""
        shares, allowed = [], self.implicit_accuracy if step.is_implicit else self._allowed
        for n, error in enumerate(found.errors):
            size = max(standing.sizes[n], found.highest[n], found.deepest[n])
            scale = self.scale(standing, n, found.highest[n], found.deepest[n])
            if not math.isfinite(error + found.highest[n] + found.deepest[n] + found.stiffness[n] + found.emptying):
                shares.append(math.inf)
            elif error <= _STAGE_ROUNDING * step.stages**2 * size or (
                self._is_absent(standing, n) and step.length <= 2 * self._unchecked(standing)
            ):
                shares.append(0.0)
            else:
                shares.append(error / allowed / scale)
        return shares

    @staticmethod
    def _is_absent(standing: Standing, species: int) -> bool:
        return standing.highest[species] == standing.lowest[species] == 0

    def _unchecked(self, standing: Standing) -> float:
        """The length up to which a species' first step from nothing is taken on trust.

        Such a species has the same relative error in a step of any length, so no step would ever pass.
        """
        return max(standing.shortest, 0.1 * self._plan.tolerance * standing.elapsed)

    def error(self, standing: Standing, step: Step, found: Findings) -> float:
        """The largest share of the allowed error. Coming too near a pole of the kinetics counts as an error too."""
        # A pole that the shortest steps still reach is no true pole.
        pole = max(0.0, found.pole_approach) / _MOST_POLE_APPROACH * (step.length > 1e-11 * standing.elapsed)
        return max(*self.errors(standing, step, found), pole * pole * pole if pole < 1e9 else math.inf)

    def rejected(self, standing: Standing, step: Step, error: float) -> Standing:
        """The standing after a failed step. The error goes as h³, so the next try is h × 0.8/∛error."""
        return replace(
            standing,
            stages=standing.stages + step.stages + 1,
            rejections=standing.rejections + 1,
            length=step.length * max(0.1, 0.8 / math.cbrt(error)),
            is_implicit=step.is_implicit,
            was_rejected=True,
        )

    def accepted(self, standing: Standing, step: Step, found: Findings, error: float) -> Standing:
        """The standing after a good step. The error goes as h³, so the next is at most h × 0.85/∛error.

        An implicit step's goes as h⁴.
        """
        # The last step goes past the end, which it must not depend on, so costly steps grow slowly.
        most = 1 if standing.was_rejected else 10 if step.stages < 10 else 2
        root = math.sqrt(math.sqrt(max(error, 1e-9))) if step.is_implicit else math.cbrt(max(error, 1e-9))
        length = step.length * min(most, 0.85 / root)
        if step.length < standing.length and error < 0.5:
            # It was cut short, to land on something.
            length = max(length, min(standing.length, step.length * 0.85 / math.cbrt(max(error, 1e-30))))
        return replace(
            standing,
            **_updated(standing, found),
            elapsed=standing.elapsed + step.length,
            steps=standing.steps + 1,
            stages=standing.stages + step.stages + 1,
            length=length,
            is_implicit=step.is_implicit,
            was_rejected=False,
        )
