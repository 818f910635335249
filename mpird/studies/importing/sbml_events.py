"""SBML's events as stimuli with `when`. A parameter that an event sets becomes a species that stays put."""

import itertools
from collections.abc import Callable
from typing import Any

from mpird.errors import InputError
from mpird.studies.importing.model import Model, Quantity, Stimulus, rate_of
from mpird.studies.importing.terms import TIME, Apply, Term, added, divided, keys_in, multiplied, negated, substituted

_GROUP = "Events"
# A time at which an event is due is never 0, which means that it is not waiting.
_EARLIEST = 1e-300
_MOMENT = 1e-9


def _is_later_time(trigger: Term) -> bool:
    """Whether it plainly cannot hold at the start, as `t > 5` cannot."""
    match trigger:
        case Apply(operator=">" | ">=", operands=(left, float(right))):
            return left == TIME and right > 0
    return False


def _lasting(trigger: Term) -> Term:
    """With `t == c` true for a moment from c on, so that a step can see it become true."""
    if not isinstance(trigger, Apply):
        return trigger
    if trigger.operator == "==" and TIME in trigger.operands:
        time = trigger.operands[trigger.operands[0] == TIME]
        return Apply("and", Apply(">=", TIME, time), Apply("<=", TIME, multiplied(time, 1 + _MOMENT)))
    return Apply(trigger.operator, *map(_lasting, trigger.operands))


def _increment(target: str, value: Term) -> Term | None:
    """c, for the value `target + c`."""
    if not isinstance(value, Apply) or value.operator != "+" or target not in value.operands:
        return None
    others = list(value.operands)
    others.remove(target)
    return added(*others)


class EventReader:
    """`term` reads an element's equation. `amounts` has the sizes of the species whose ids stand for amounts."""

    def __init__(self, source: Any, model: Model, term: Callable[[Any, str], Term], amounts: dict[str, Term]) -> None:
        self._source, self._model, self._term, self._amounts = source, model, term, amounts

    def read(self) -> None:
        # SBML says that a trigger or an assignment with no equation has no effect.
        events = [
            (one.getId() or f"event_{number}", one)
            for number, one in enumerate(self._source.getListOfEvents(), 1)
            if one.isSetTrigger() and one.getTrigger().isSetMath()
        ]
        values = [self._assignments(name, event) for name, event in events]
        for (name, event), own in zip(events, values, strict=True):
            if own:
                self._read_event(name, event, own)
        self._check_order([(name, event, own) for (name, event), own in zip(events, values, strict=True)])

    def _check_order(self, events: list[tuple[str, Any, dict[str, Term]]]) -> None:
        """Events that take their values as they act should go in turn, but stimuli of one moment act together."""

        def moment(event: Any) -> list[str]:
            return [part.toSBML() for part in (event.getTrigger(), event.getDelay()) if part is not None]

        late = [one for one in events if not one[1].getUseValuesFromTriggerTime()]
        reads, changes = {}, {name: self._model.following(values) for name, _, values in late}
        for name, _, values in late:
            amounts = (_increment(target, value) or value for target, value in values.items())
            reads[name] = {key for amount in amounts for key in keys_in(amount)}
        pairs = [
            (one, other)
            for one, other in itertools.permutations(late, 2)
            if reads[one[0]] & changes[other[0]] and reads[other[0]] & changes[one[0]]
        ]
        for one, other in pairs:
            if moment(one[1]) == moment(other[1]):
                raise InputError(
                    f"the events `{one[0]}` and `{other[0]}` act at one moment, and each uses what the other sets. "
                    "Join them into one event."
                )
        if names := ", ".join(dict.fromkeys(one[0] for one, _ in pairs)):
            self._model.notes.append(
                f"The events {names} use what each other sets. If two act at once, neither sees the other's change."
            )

    def _assignments(self, name: str, event: Any) -> dict[str, Term]:
        values = {}
        for one in (one for one in event.getListOfEventAssignments() if one.isSetMath()):
            target, where = one.getVariable(), f"the event `{name}`"
            quantity = self._model.quantities.get(target)
            if quantity is None or quantity.value is not None:
                raise InputError(f"{where} sets `{target}`, which is not defined or follows a rule. Remove that part.")
            quantity.rate = 0.0 if quantity.rate is None else quantity.rate
            values[target] = divided(self._term(one, where), self._amounts.get(target, 1.0))
        return values

    def _named(self, name: str, comment: str = "", **roles: Any) -> str:
        key = f"{name} (event)"
        self._model.add(key, Quantity((name,), _GROUP, comment, **roles))
        return key

    def _timed(self) -> set[str]:
        """The keys that may use the time itself. What a `rateOf` stands for is not yet known, so it counts."""
        return self._model.following([TIME, *map(rate_of, self._model.species)])

    def _changing(self) -> set[str]:
        return self._timed() | self._model.following(self._model.species)

    def _may_act_at_start(self, event: Any) -> bool:
        return self._source.getLevel() > 2 and not event.getTrigger().getInitialValue()

    def _condition(self, name: str, event: Any, trigger: Term) -> Term:
        """A stimulus acts at the start only if `t >= 0` is what makes it true. The file says whether an event does."""
        if self._may_act_at_start(event):
            return Apply("and", trigger, Apply(">=", TIME, 0.0))
        if _is_later_time(trigger) or self._timed().isdisjoint(keys_in(trigger)):
            return trigger
        return Apply("where", Apply("<", TIME, 0.0), self._named(f"{name}_at_start", start=trigger), trigger)

    def _act(self, name: str, condition: Term, values: dict[str, Term], accumulates: bool = False) -> str:
        """With `accumulates`, the values are those at the very moment of acting, after any other event has."""
        if self._changing().isdisjoint(keys_in(condition)):
            # It never changes, but a stimulus must use something that does.
            condition = Apply("and", condition, Apply("<", TIME, 0.0))
        when = self._named(name, value=condition)
        for target, value in values.items():
            increment = _increment(target, value) if accumulates else None
            amount = value if increment is None else increment
            if isinstance(amount, Apply):
                amount = self._named(f"{name}_sets_{target.removesuffix(' (event)')}", value=amount)
            self._model.stimuli.append(Stimulus(target, when, amount, increment is not None))
            self._model.quantities[when].also_uses += keys_in(amount)
        return when

    def _read_event(self, name: str, event: Any, values: dict[str, Term]) -> None:
        trigger = self._term(event.getTrigger(), f"the trigger of `{name}`")
        match trigger:
            case Apply(operator="==", operands=(left, float(moment))) if left == TIME and moment > 0:
                trigger = Apply(">=", TIME, moment) if not event.isSetDelay() else trigger
        trigger = _lasting(trigger)
        is_early = event.getUseValuesFromTriggerTime()
        has_delay = event.isSetDelay() and event.getDelay().isSetMath()
        delay = self._term(event.getDelay(), f"the delay of `{name}`") if has_delay else 0.0
        persists = self._source.getLevel() < 3 or event.getTrigger().getPersistent()
        changing = self._changing()
        used = {key for term in (trigger, *values.values()) for key in keys_in(term)} if is_early else keys_in(trigger)
        if delay == 0:
            self._act(name, self._condition(name, event, trigger), values, not is_early)
        elif persists and changing.isdisjoint(keys_in(delay)) and changing.intersection(used) <= {TIME}:
            # It follows the time alone, so it is the same event on a clock that runs late.
            def late(term: Term) -> Term:
                return substituted(term, lambda key: added(TIME, negated(delay)) if key == TIME else key)

            # Before its own start, that clock must set nothing off.
            start = 0.0 if self._may_act_at_start(event) else self._named(f"{name}_before", start=trigger)
            values = {target: late(value) for target, value in values.items()} if is_early else values
            self._act(name, Apply("where", Apply("<", TIME, delay), start, late(trigger)), values, not is_early)
        else:
            self._wait(name, self._condition(name, event, trigger), delay, values, is_early, persists)

    def _wait(
        self, name: str, condition: Term, delay: Term, values: dict[str, Term], is_early: bool, persists: bool
    ) -> None:
        """Each cell keeps the time at which the event is due, and any values that it takes from its trigger's time."""
        due = self._named(f"{name}_due", f"When {name} is due, or 0", start=0.0, rate=0.0)
        is_waiting, changing = Apply(">", due, 0.0), self._changing()
        # There is room for one. A second would be lost, so it stops the run.
        time = Apply("where", is_waiting, float("nan"), Apply("max", added(TIME, delay), _EARLIEST))
        kept: dict[str, Term] = {due: time}
        for target, value in values.items() if is_early else ():
            if not changing.isdisjoint(keys_in(value)):
                store = self._named(f"{name}_keeps_{target}", f"What {name} will set {target} to", start=0.0, rate=0.0)
                kept[store], values = value, values | {target: store}
        when = self._act(name, condition, kept)
        if not persists:
            self._act(f"{name}_cancelled", Apply("not", when), {due: 0.0})
        self._act(f"{name}_acts", Apply("and", is_waiting, Apply(">=", TIME, due)), values | {due: 0.0}, not is_early)
        self._model.notes.append(
            f"The event {name} has a delay. If it is set off again while it waits, the run stops, and says that "
            f"{name}_due is nan."
        )
