"""The pools' own rates g, as functions of the pools, of the sums that feed them, and of time."""

import numpy as np

from mpird.expressions.derivative import jacobian
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import symbols, walk
from mpird.methods.plan import Plan
from mpird.model import switches
from mpird.model.singularities import with_roots_guarded

# A stretch is sampled in so many pieces. Those that hold a switch are cut up again, to the second depth.
_PIECES, _DEPTH = 16, 6
_MOST_MARKS = 32


class Rates:
    """Its results are the same on every rank."""

    def __init__(self, plan: Plan) -> None:
        system, scope = plan.system, plan.system.scope
        self._plan, self._constants, self._count = plan, scope.constants, len(scope.pools)
        self._names = (*scope.pools, *system.feeding)
        plain = scope.without_lines([pool.rate for pool in system.pools])
        self._rates = [with_roots_guarded(rate, self._names) for rate in plain]
        self._slopes = [entry for row in jacobian(self._rates, self._names) for entry in row]
        self._deciders = [
            one for kind in (switches.jumps, switches.swings, switches.corners) for one in kind(plain, self._names)
        ]
        is_timed = "t" in symbols(*plain)
        self._is_curved = is_timed or bool(self._deciders) or not symbols(*self._slopes).isdisjoint(self._names)
        parts = switches.forcing((pool.rate for pool in system.pools), system)
        smooth = switches.landmarks(parts)
        self.jumps, self.marks = (
            switches.Timeline(own, system, plan.lattice) if own else None for own in (switches.jumps(parts), smooth)
        )
        """The times at which a rate jumps, and those at which it turns."""
        graphs = scope.without_lines([*(one for own in system.ongoing.values() for one in own), *scope.sums.values()])
        risky = (node for node in walk(graphs) if node.operation in ("divide", "sqrt", "power", "log"))
        used = symbols(*(node.operands[node.operation == "divide"] for node in risky))
        self.is_wary = np.array([name in used for name in scope.pools], bool)
        """Whether each pool stands in a divisor or a root. A rate like p/(K + p) has a false branch just below 0."""

    def _known(self, values: np.ndarray, time: float | np.ndarray) -> dict:
        return self._constants | dict(zip(self._names, values, strict=True)) | {"t": time}

    def __call__(self, pools: np.ndarray, sums: np.ndarray, time: float) -> tuple[np.ndarray, np.ndarray]:
        """g, and its slopes. One that is not finite counts as 0."""
        found = np.array(evaluate([*self._rates, *self._slopes], self._known(np.concatenate([pools, sums]), time)))
        slopes = found[self._count :].reshape(self._count, len(self._names))
        return found[: self._count], np.where(np.isfinite(slopes), slopes, 0)

    def overlooked(self, levels: np.ndarray, slopes: np.ndarray, start: float, end: float) -> np.ndarray:
        """∫ g dt − h g(middle), along lines for the pools and the sums. It shows a pulse that the middle misses."""
        if not (self._is_curved and self._count):
            return np.zeros(self._count)
        length, middle = end - start, (start + end) / 2
        # A jump in time lies just at a stretch's end, and must not be seen.
        reach = length / 2 - min(max(1e-6 * length, 1e-11 * end), length / 4)
        offsets = np.linspace(-1, 1, _PIECES + 1) * reach
        for depth in range(_DEPTH + 1):
            known = self._known(levels[:, None] + slopes[:, None] * offsets, middle + offsets)
            found = np.array(np.broadcast_arrays(offsets, *evaluate([*self._rates, *self._deciders], known))[1:])
            cut = np.flatnonzero((np.abs(np.diff(found[self._count :])) > 0).any(axis=0))[:_PIECES]
            if depth == _DEPTH or not len(cut):
                break
            offsets = np.union1d(offsets, np.linspace(offsets[cut], offsets[cut + 1], _PIECES + 1))
        excess = found[: self._count] - found[: self._count, np.abs(offsets).argmin(), None]
        excess = np.where(np.isfinite(excess), excess, 0)
        return np.cumsum((excess[:, 1:] + excess[:, :-1]) / 2 * np.diff(offsets), axis=1)[:, -1]

    def forced(self, pools: np.ndarray, now: float) -> np.ndarray:
        """At the low side, how far the config's own changes in time will move each pool."""
        if not self._count:
            return np.zeros(0)
        times = np.linspace(now, max(now, self._plan.end), 65).tolist()
        for timeline in filter(None, (self.jumps, self.marks)):
            time = now
            for _ in range(_MOST_MARKS):
                time = timeline.first_switch(switches.just_past(time), self._plan.end)
                if time > self._plan.end:
                    break
                times += [time * (1 - 1e-9), time * (1 + 1e-9)]
        moments, values = np.unique(times), np.concatenate([pools, np.zeros(len(self._names) - self._count)])
        with np.errstate(all="ignore"):
            found = np.array(np.broadcast_arrays(moments, *evaluate(self._rates, self._known(values, moments)))[1:])
            # A dose that has ended is a change too, but moves nothing.
            changes = np.nan_to_num(np.minimum(np.abs(found - found[:, :1]), np.abs(found)), posinf=0)
        least = np.minimum(changes[:, 1:], changes[:, :-1]) * np.diff(moments)
        decays = np.abs(np.diag(self(pools, values[self._count :], now)[1][:, : self._count]))
        return (least / (1 + decays[:, None] * np.diff(moments))).max(axis=1, initial=0)
