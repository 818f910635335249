"""The means of `total`, `mean` and `inflow` over a stretch of time, with the same bits on any process grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpird.expressions.graph import symbols
from mpird.methods.kinetics.rates import size
from mpird.model.tallies import Tallies
from mpird.stepping.pools.lattice import Fields, Lattice
from mpird.stepping.pools.standing import Standing
from mpird.stepping.totals import amount, extremes
from mpird.stepping.values import Values
from mpird.stepping.weighted_sums import WeightedSums


class Measured(NamedTuple):
    means: np.ndarray
    """Of each sum that feeds a pool, over the stretch. Those that the lattice feels follow, as at its end."""
    sizes: np.ndarray
    """Of what cancels in each."""
    readings: np.ndarray
    amounts: dict[str, float]
    """Of the species that have a budget, at its end."""


class Sums:
    """Its methods are collective."""

    def __init__(self, lattice: Lattice, tallies: Tallies) -> None:
        self._lattice, self._tallies, solver = lattice, tallies, lattice.solver
        system = solver.plan.system
        self._nodes = {name: system.scope.sums[name] for name in system.feeding}
        self._adders: dict[str, tuple[WeightedSums, float]] = {}
        read = {name: node for one in tallies.splits.values() for name, node in one.parts.items()}
        read |= {name: one.whole for name, one in tallies.splits.items()}
        self._read, self._readings = list(read), Values(solver, read)
        felt = {name: node for name, node in system.scope.sums.items() if name in system.felt}
        gross = {f"|{name}|": node.with_operands([*map(size, node.operands)]) for name, node in felt.items()}
        self._felt = Values(solver, felt | gross)
        means = (name for name, node in self._nodes.items() if node.operation == "mean")
        self._divisors = {name: self._felt.extent(self._nodes[name]) for name in means}
        self._starts: dict[str, float] = {}
        self._shares: dict[float, np.ndarray] = {}

    def _amount(self, name: str, fields: Fields) -> tuple[float, float]:
        """With a bound on the sum of its cells' sizes."""
        solver = self._lattice.solver
        busy, cell = solver.domains.busy, solver.plan.lattice.cell_volume
        if name not in self._adders:
            contents = solver.domains.contents(name)
            weights = np.broadcast_to(1.0, solver.block.shape) if contents is None else contents
            whole = cell * amount(weights, None, solver.communicator)
            self._adders[name] = WeightedSums(weights[busy][None], solver.communicator), whole
        adder, whole = self._adders[name]
        return cell * adder(fields[name][busy])[0], whole * adder.largest

    def begin(self, amounts: dict[str, float] | None = None) -> None:
        """Call it at the start of each stretch. Without the `amounts` there, they are found."""
        self._starts = amounts or {name: self._amount(name, self._lattice.start)[0] for name in self._tallies.budgets}
        self._shares = {}

    def _felt_at(self, fields: Fields, time: float) -> np.ndarray:
        """A row for each sum that the lattice feels: its value, and the size of what cancels in it."""
        values, sizes = np.reshape(list(self._felt(fields, time).values()), (2, -1))
        return np.column_stack([values, np.abs(sizes)])

    def at_start(self, time: float) -> tuple[list[float], list[float]]:
        """The sums that the lattice feels, and the readings, at the one moment."""
        fields = self._lattice.with_tallies(self._lattice.start)
        return self._felt_at(fields, time)[:, 0].tolist(), list(self._readings(fields, time).values())

    def sources(self) -> list[tuple[float, float]]:
        """For each sum that feeds a pool, the largest value of its species at the start, and about their amount."""
        solver, start, found = self._lattice.solver, self._lattice.start, []
        for node in self._nodes.values():
            names = [name for name in start if name in (symbols(node) if node.operands else node.detail[:1])]
            ends = (extremes(start[name], solver.domains.shown(name), solver.communicator) for name in names)
            largest = max((abs(end) for pair in ends for end in pair), default=0.0)
            found.append((largest, max((self._amount(name, start)[1] for name in names), default=0.0)))
        return found

    def over(self, standing: Standing, fields: Fields, time: float) -> Measured:
        """From the stretch's start to a time, at which the lattice has these fields."""
        tallies, length = self._tallies, time - standing.time
        hidden = (name for own in (*tallies.integrals.values(), *tallies.budgets.values()) for name in own)
        amounts = {name: np.array(self._amount(name, fields)) for name in dict.fromkeys([*tallies.budgets, *hidden])}

        def added(names: Sequence[str]) -> np.ndarray:
            return sum((amounts[name] for name in names), np.zeros(2))

        # Each is a rate, with the size of what cancels in it.
        found = {name: added(own) / (length * self._divisors.get(name, 1)) for name, own in tallies.integrals.items()}
        entered = {
            name: (amounts[name] - (self._starts[name], 0) - added(own) * (1, -1)) / length
            for name, own in tallies.budgets.items()
        }
        found |= {label: entered[name] * (factor, abs(factor)) for label, (factor, name) in tallies.multiples.items()}
        readings = self._split(standing, fields, time, entered, found) if self._read else np.zeros(0)
        means, sizes = np.vstack([*map(found.__getitem__, self._nodes), self._felt_at(fields, time)]).T
        return Measured(means, sizes, readings, {name: float(amounts[name][0]) for name in entered})

    def _split(
        self, standing: Standing, fields: Fields, time: float, entered: Fields, found: dict[str, np.ndarray]
    ) -> np.ndarray:
        """Add the inflows that are read at the walls to those `found`, and give the mean of each reading.

        A reading's mean is taken on the line from its last mean to its present value. What a species' budget then
        lacks is shared among its ways in, by how much each has changed. So their sum is exact.
        """
        half, last = (time - standing.time) / 2, np.array(standing.readings)
        now = np.array(list(self._readings(fields, time).values()))
        means = dict(zip(self._read, now - (now - last) * (half / (2 * half + standing.age)), strict=True))
        # The shares stay as they first were, so that the sums are smooth in the lines.
        changes = dict(zip(self._read, self._shares.setdefault(time, now - last), strict=True))
        for name, split in self._tallies.splits.items():
            rest = means[name] - sum(means[label] for label in split.parts)
            unsure = {
                label: abs(changes[label]) + 1e-6 * abs(means[label]) for label in split.parts if label not in found
            }
            whole = sum(unsure.values()) + abs(changes[name] - sum(changes[label] for label in split.parts))
            whole += 1e-6 * abs(rest)
            means |= {label: found[label][0] for label in split.parts if label in found}
            budget, gross = entered.get(name, (None, abs(means[name])))
            lack = 0.0 if budget is None else budget - rest - sum(means[label] for label in split.parts)
            for label, doubt in unsure.items():
                means[label] += lack * (doubt / whole if whole else 1 / len(unsure))
                found[label] = np.array([means[label], gross])
            means[name] = rest + sum(means[label] for label in split.parts) if budget is None else budget
        return np.array(list(means.values()))
