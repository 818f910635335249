"""All the walls of a run, and what they add to a stage."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mpird.expressions.derivative import derivatives
from mpird.expressions.graph import ONE, ZERO, Node, frozen, substitute, total, where
from mpird.space.cells import inner, state
from mpird.space.numbers import END_OFFSET, FLUX_OFFSET, LAG, LENGTH, START
from mpird.space.walls.approach import Approach
from mpird.space.walls.balance import Balance, Line, gains
from mpird.space.walls.bindings import sheets
from mpird.space.walls.curved import curved_walls, membranes
from mpird.space.walls.flat import sides
from mpird.space.walls.laws import Transfer, Values
from mpird.space.walls.pieces import Piece, Surroundings


class Rise(NamedTuple):
    """What one wall adds to one species in a cell, in the time LENGTH."""

    name: str
    through: tuple[str, ...]
    """The wall's label, and the species on a membrane's other side."""
    amount: Node


class Walls:
    def __init__(self, surroundings: Surroundings, is_rate: bool) -> None:
        """`is_rate` says that stages give rates of change. The walls then act as over a step of LENGTH."""
        self.surroundings, self._is_rate, system = surroundings, is_rate, surroundings.calibration.system
        self._values = {name: state(field) for name, field in surroundings.fields.items()}
        self.sides, self.membranes = list(sides(surroundings)), list(membranes(surroundings))
        self.curved = list(curved_walls(surroundings))
        self.sheets = list(sheets(surroundings, [*self.sides, *self.membranes, *self.curved]))
        self.approach = functools.cache(functools.partial(Approach, surroundings))
        # A fixed value comes last, so that it has the last word in a cell with two walls.
        pieces = [*self.sides * system.has_source_walls, *self.membranes, *self.curved, *self.sheets]
        self.covers = [cover for piece in pieces for cover in piece.covers]
        pieces.sort(key=lambda piece: piece.holds_values and bool(piece.laws.values))
        self._acting = {piece: names for piece in pieces if (names := self._acted_on(piece))}
        self.names = {name for names in self._acting.values() for name in names}
        """The species that a piece acts on."""

    @staticmethod
    def _acted_on(piece: Piece) -> list[str]:
        fluxing = (name for one in piece.laws.transfers for name in one.signs)
        return [*dict.fromkeys(fluxing), *(piece.laws.values if piece.holds_values else ())]

    def _softness(self, piece: Piece, name: str, time: Node) -> Node:
        """What a unit of flux adds to a cell in some time."""
        return time * (piece.area(name) * self.surroundings.per_content(name))

    def _line(self, piece: Piece, name: str, change: Node = ZERO, softness: Node = ZERO) -> Line:
        if name in piece.members:
            return self.approach(piece, name).line(change, softness)
        # It has no way to go to the wall, as it lives on it, stays put, or passes through it.
        return Line(self._values[name] + change, softness)

    def fixed_values(self, piece: Piece) -> dict[str, Node]:
        """As they are at the end of the step."""
        values = list(piece.laws.values.values())
        if self._is_rate:
            # Not the value at a later time, which might lie beyond a jump.
            slopes = (where(Node("abs", one) < np.inf, one, 0) for one in derivatives(values, "t"))
            # A species in balance follows its wall with no delay to make up for.
            delays = (
                ZERO if self.surroundings.faces[name].species.is_balanced else LENGTH for name in piece.laws.values
            )
            values = [value + delay * slope for value, delay, slope in zip(values, delays, slopes, strict=True)]
        return dict(zip(piece.laws.values, substitute(values, {"t": START + END_OFFSET}), strict=True))

    def balance(self, piece: Piece, lines: Mapping[str, Line], fixed: Values) -> tuple[Balance, list[Node]]:
        """A piece's equations, and their fluxes. A member with no law has the value that zero flux gives it."""
        amounts = substitute([*map(piece.amount_of, piece.laws.transfers)], {"t": START + FLUX_OFFSET})
        transfers = [Transfer(amount, one.signs) for amount, one in zip(amounts, piece.laws.transfers, strict=True)]
        passive = (name for name in piece.members if name not in lines and name not in fixed)
        others = self._values | {name: self.approach(piece, name).line().base for name in passive} | dict(fixed)
        balance, rounding = Balance(transfers, lines, others), float(np.finfo(self.surroundings.calibration.dtype).eps)
        # Species with different stencils hand their areas to different cells.
        areas = dict.fromkeys((piece.area(name), piece.is_on_wall(name)) for one in transfers for name in one.signs)
        needed = (Node("abs", area) + is_on_wall for area, is_on_wall in areas)
        return balance, balance.fluxes(total(needed), rounding)

    def _passed_on(self, piece: Piece) -> Iterator[Rise]:
        approaches = {name: self.approach(piece, name) for name in self._acting[piece] if name in piece.members}
        diffusions = {name: one.diffusion for name, one in approaches.items()}
        values = self._values | {name: one.line().base for name, one in approaches.items()} | {"t": START + FLUX_OFFSET}
        for name, approach in approaches.items():
            gain = piece.passed_on(name, approach.flowing, diffusions, values) + piece.conducted_past(name)
            yield Rise(name, (piece.label,), LENGTH * (frozen(gain) * self.surroundings.per_content(name)))

    def rises(self, changes: Values) -> list[Rise]:
        """What the walls add, given what else the step adds to each cell."""
        found, changes = [rise for piece in self._acting for rise in self._passed_on(piece)], dict(changes)
        for rise in found:
            changes[rise.name] = changes[rise.name] + rise.amount
        for piece, names in self._acting.items():
            softness = {name: self._softness(piece, name, LENGTH) for name in names}
            lines = {name: self._line(piece, name, changes[name], softness[name]) for name in names}
            fixed, own = self.fixed_values(piece), []
            fluxing = {name: line for name, line in lines.items() if name not in fixed}
            for one, flux in zip(piece.laws.transfers, self.balance(piece, fluxing, fixed)[1], strict=True):
                for name, gain in gains([one], [flux]).items():
                    through = (piece.label, *(other for other in one.ends if other != name))
                    own.append(Rise(name, through, where(softness[name], softness[name] * gain, 0)))
            for name in (name for name in names if name in fixed):
                gap, share = fixed[name] - lines[name].base, softness[name] / lines[name].resistance
                amount = where(piece.is_on_wall(name), gap, where(softness[name], share * gap, 0))
                own.append(Rise(name, (piece.label,), amount))
            for rise in own:
                changes[rise.name] = changes[rise.name] + rise.amount
            found += own
        return found

    def at_once(self, piece: Piece) -> tuple[Balance, list[Node]]:
        """The same as `balance`, for the values as they stand, with no step to foresee."""
        lines = {name: self._line(piece, name) for one in piece.laws.transfers for name in one.signs}
        return self.balance(piece, lines, self.fixed_values(piece))

    def entering(self, name: str) -> Node:
        """The rate at which the walls' fluxes raise a species, for the values as they stand."""
        rates = []
        for piece in (piece for piece, names in self._acting.items() if name in names):
            softness, gain = self._softness(piece, name, ONE), gains(piece.laws.transfers, self.at_once(piece)[1])[name]
            rates.append(where(softness, softness * gain, 0))
        return inner(ZERO, total(rates))

    def added(self, results: Values, foreseen: Values) -> dict[str, Node]:
        """The results of transport with what the walls add. `foreseen` is what the kinetics add in the same stage."""
        rises, near = self.rises(self.changes(results, foreseen)), dict(results)
        for rise in rises:
            near[rise.name] = near[rise.name] + rise.amount * (1 / LENGTH if self._is_rate else ONE)
        return {name: inner(result, near[name]) for name, result in results.items()}

    def changes(self, results: Values, foreseen: Values) -> dict[str, Node]:
        moved = {name: LENGTH * one if self._is_rate else one - self._values[name] for name, one in results.items()}
        return {name: change + foreseen.get(name, ZERO) for name, change in moved.items()}

    def freedom(self, name: str, is_foreseen: bool) -> Node:
        """The share of its own kinetics that a species keeps beside a fixed value. The wall undoes the rest at once.

        On the wall that is none, and the kinetics are not even evaluated, as they may be infinite at the wall's value.
        Kinetics that a stage does not foresee keep r/(r + s), with the resistance r and the softness s of a whole step.
        """
        share = ONE
        for piece in (piece for piece in self._acting if piece.holds_values and name in piece.laws.values):
            resistance, softness = self.approach(piece, name).resistance, self._softness(piece, name, LAG)
            kept = ONE if is_foreseen else where(softness, resistance / (resistance + softness), 1)
            share = share * where(piece.is_on_wall(name), 0, kept)
        return inner(ONE, share)
