"""Bringing the species that have a capacity of 0 into balance with the others."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpird.errors import RunError
from mpird.expressions.graph import ZERO, symbols
from mpird.methods.continuous import Continuous
from mpird.methods.method import Leg
from mpird.methods.plan import Plan
from mpird.model.balances import graphs_of
from mpird.parallel.agreement import any_of
from mpird.space.numbers import NEXT, START
from mpird.stepping.domains import Domains
from mpird.stepping.solving.equations import Equations
from mpird.stepping.solving.newton import Newton, refuse_imbalance
from mpird.stepping.stepper import Stepper

if TYPE_CHECKING:
    from mpird.stepping.solver import Solver

Species = Mapping[str, np.ndarray]
# The errors allowed, as shares of scheme.tolerance: in what is solved once, and in what is solved for output.
EXACTLY, _FOR_OUTPUT = 1e-5, 1e-4


def continuous_plan(plan: Plan) -> Plan:
    """A plan with a fixed step, as far as its balances need it: in doubles, as rates, and without the other kinetics.

    A cardiac cell's gates are left out, or each stage of a solve would copy them. The species that move all stay, so
    that cut cells get the same masses.
    """
    system = plan.system
    species = [one if one.is_balanced else replace(one, production=ZERO, noise=ZERO) for one in system.species]
    holds = tuple(hold for hold in system.holds if system.named(hold.species).is_balanced)
    used = symbols(*(graph for one in species for graph in graphs_of(one, system.crossings, holds)))
    used = used.union(*(one.transport.cross for one in species))
    species = [
        one
        for one in species
        if one.is_balanced or one.moves or one.surface or system.crosses(one.name) or one.name in used
    ]
    scope = copy.copy(system.scope)
    scope.species = tuple(one.name for one in species)
    system = replace(system, species=tuple(species), scope=scope, holds=holds, stimuli=(), maps=(), values={})
    config = plan.config.model_copy(update={"series": None})
    return replace(plan, system=system, config=config, is_calibrated=False, checks_transport=False)


def no_root(names: Sequence[str], when: str, newton: Newton | None = None) -> RunError:
    left = f" The last correction was {100 * newton.left:.2g}% of the values." if newton and newton.left < 1 else ""
    return RunError(
        f"species.{names[0]}.capacity: no balance was found for {', '.join(names)} {when}.{left} It may have none: "
        "check its signs and its walls. If it has, give an `initial` value nearer to it, or a small capacity."
    )


class Balancer:
    """Every method is collective."""

    def __init__(self, solver: "Solver", node_rank: int, threads: int) -> None:
        self._solver, self._balances, self._busy = solver, solver.plan.system.balances, solver.domains.busy
        self._method, self._stepper = solver.method, solver.stepper
        if self._balances.solved and solver.plan.is_calibrated:
            self._method = Continuous(continuous_plan(solver.plan))
            self._stepper = Stepper(self._method, solver.grid, solver.communicator, node_rank, threads)
            Domains(self._method, solver.block, self._stepper.engine, solver.communicator)
        self._solves: dict[tuple[str, ...], tuple[Equations, Newton]] = {}

    def solved(
        self, names: tuple[str, ...], fields: Species, time: float, accuracy: float, reduction: float = 0.0
    ) -> dict[str, np.ndarray]:
        """Some species in balance with the `fields`, which also have the guess. Valid until they are solved again."""
        solver = self._solver
        if names not in self._solves:
            assert isinstance(self._method, Continuous)
            equations = Equations(self._method, self._stepper, solver.grid, solver.communicator, names)
            self._solves[names] = equations, Newton(equations)
        equations, newton = self._solves[names]
        equations.load(fields, self._busy)
        equations.set_time(time)
        if not newton.solve(accuracy, reduction):
            raise no_root(names, f"at t = {time:.6g}", newton)
        refuse_imbalance(equations, f"at t = {time:.6g}")
        return {name: equations.fields[name] for name in names}

    def _local(self, fields: Species, time: float) -> dict[str, np.ndarray]:
        solver, space, stages = self._solver, self._solver.method.space, self._solver.method.local_balances.stages
        buffers = solver.spare_buffers
        for name, field in space.field_of.items():
            buffers[0].cells[field][self._busy] = fields[name][self._busy]
        leg = Leg(stages, solver.method.for_inflows()[1] | {START: time, NEXT: time})
        cells = solver.stepper.march(leg, np.arange(len(stages))[None], buffers, 0, 1, False)[0].cells
        found = {name: cells[space.field_of[name]].copy() for name in self._balances.all_local}
        for name in (name for name, own in found.items() if any_of(solver.communicator, not np.isfinite(own).all())):
            raise no_root([name], f"at t = {time:.6g}")
        return found

    def _write(self, fields: Species, found: Species) -> None:
        for name, values in found.items():
            fields[name][self._busy] = values[self._busy]

    def settle_static(self, fields: Species) -> None:
        """In place. The solve's memory is then let go."""
        if names := self._balances.static:
            self._write(fields, self.solved(names, fields, 0.0, EXACTLY * self._solver.plan.tolerance))
            del self._solves[names]

    def seen(self, fields: Species, time: float) -> dict[str, np.ndarray]:
        """The same fields, but with new arrays for all balances that change."""
        plan, seen = self._solver.plan, dict(fields)
        if names := (*self._balances.coupled, *self._balances.watched):
            found = self.solved(names, fields, time, _FOR_OUTPUT * plan.tolerance)
            seen |= {name: values.astype(plan.dtype) for name, values in found.items()}
        return seen | self._local(seen, time) if self._balances.local else seen

    def settle(self, fields: Species, time: float) -> None:
        """The same in place."""
        self._write(fields, {name: own for name, own in self.seen(fields, time).items() if own is not fields[name]})

    def close(self) -> None:
        if self._stepper is not self._solver.stepper:
            self._stepper.close()
