"""Holds and stimuli, which set a species' value and are no term of its equation."""

import dataclasses
import math
from dataclasses import dataclass

from mpird.config import schema
from mpird.errors import InputError
from mpird.expressions.graph import ONE, Node, symbol, symbols, walk, where
from mpird.model.pools import dosed
from mpird.model.schedule import Times, read_times
from mpird.model.scope import Scope

# Stimuli that set each other off for this many rounds, with no time passing, would never stop.
MOST_ROUNDS = 100


@dataclass(frozen=True)
class Change:
    """A species takes a value inside a region: always for a hold, and for a stimulus at `times` or `when`."""

    key: str
    species: str
    region: Node
    amount: Node
    is_added: bool = False
    times: Times = dataclasses.field(default_factory=Times)
    when: Node | None = None
    """1 where the condition holds, and 0 elsewhere. A cell is stimulated as that rises."""

    @property
    def value(self) -> Node:
        return symbol(self.species) + self.amount if self.is_added else self.amount

    def applied(self, does_act: Node, amount: Node, present: Node) -> Node:
        """The species' value after this, from its `present` one. Others may have changed that in the same moment."""
        return where(does_act, present + amount if self.is_added else amount, present)


def read_hold(hold: schema.Hold, key: str, scope: Scope) -> Change:
    name = scope.species_named(hold.species, f"{key}.species")
    value = scope.graph(hold.value, f"{key}.value", space=True, time=True, species=True)
    if name in symbols(value):
        raise InputError(f"{key}.value: uses {name} itself, so the result would follow the steps. Use a reaction.")
    return Change(key, name, scope.region(hold.region, f"{key}.region", time=True), value)


def _condition(text: float | str, key: str, scope: Scope) -> Node:
    condition = scope.graph(text, key, space=True, time=True, species=True)
    for pool in (scope.lines[node] for node in walk([condition]) if node in scope.lines):
        raise InputError(
            f"{key}: cannot watch a pool ({pool}). Watch a species on the lattice, use `times`, or put the condition "
            f"in a reaction, as in rate*({pool} > 1)."
        )
    if symbols(condition).isdisjoint({"t", *scope.species}):
        raise InputError(f"{key}: uses neither a species nor t, so it never becomes true. Use `times` and `region`.")
    if any(node.operation == "equal" and symbol("t") in node.operands for node in walk([condition])):
        raise InputError(f"{key}: `t ==` is true for no length of time, so no step sees it. Write `t >=`.")
    return Node("not_equal", condition, 0)


def read_stimulus(stimulus: schema.Stimulus, key: str, scope: Scope) -> Change:
    is_pool = stimulus.species in scope.pools
    name = stimulus.species if is_pool else scope.species_named(stimulus.species, f"{key}.species")
    if is_pool and (stimulus.when is not None or stimulus.region != 1):
        word, mend = ("region", "Remove it") if stimulus.when is None else ("when", "Use `times` or `every`")
        raise InputError(f"{key}.{word}: acts cell by cell, and {name} is well mixed. {mend}.")
    word = "set" if stimulus.set is not None else "add"
    amount = scope.graph(getattr(stimulus, word), f"{key}.{word}", space=True, time=True, species=True, random=True)
    start = 0.0 if stimulus.start is None else scope.number(stimulus.start, f"{key}.start")
    stop = math.inf if stimulus.stop is None else scope.number(stimulus.stop, f"{key}.stop")
    if not 0 <= start <= stop:
        raise InputError(f"{key}.start: is {start:g}, but must lie from 0 to `stop`.")
    region = scope.region(stimulus.region, f"{key}.region", time=True)
    if stimulus.when is None:
        times = dataclasses.replace(read_times(key, scope, stimulus.times, stimulus.every), start=start, stop=stop)
        amount = dosed(name, amount, word == "add", f"{key}.{word}", scope) if is_pool else amount
        return Change(key, name, region, amount, word == "add" and not is_pool, times)
    region = region * (1 - (symbol("t") < start) if start else ONE) * (symbol("t") < stop if stop < math.inf else ONE)
    return Change(key, name, region, amount, word == "add", when=_condition(stimulus.when, f"{key}.when", scope))
