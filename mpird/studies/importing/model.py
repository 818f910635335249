"""A model between reading and writing: quantities and their equations, whichever format they came from."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpird.errors import InputError
from mpird.studies.importing.terms import PI, POSITIONS, TIME, Term, keys_in, substituted

_RATE, _START = " (rate)", " (start)"


@dataclass
class Quantity:
    """A species if it has a `rate`, and otherwise a parameter. Its `value` holds always, and its `start` at t = 0."""

    names: tuple[str, ...]
    """What it could be called, best first."""
    group: str
    comment: str = ""
    value: Term | None = None
    start: Term | None = None
    rate: Term | None = None
    held_at: str | None = None
    """The parameter that a species only shows."""
    is_idle: bool = False
    """Whether it is written as a comment, since nothing needs it."""
    also_uses: list[str] = field(default_factory=list)
    """For the condition of some stimuli, the keys in what they set."""
    samples: np.ndarray | None = None
    """A parameter's values over the lattice. They take the place of its `value`."""
    keys: dict[str, Term | list[Term]] = field(default_factory=dict)
    """A species' further keys, such as `boundary.x_low.value`. Braces in one hold the key of another species."""
    is_constant: bool = False
    """Whether a species is held at its start."""

    @property
    def uses(self) -> list[str]:
        further = (term for one in self.keys.values() for term in (one if isinstance(one, list) else [one]))
        terms = (self.value, self.start, self.rate, *further)
        return [key for term in terms for key in keys_in(term)] + self.also_uses


class Stimulus(NamedTuple):
    species: str
    when: str
    amount: Term
    is_added: bool


class Crossing(NamedTuple):
    """One of a model's `[[membranes]]`."""

    gains: dict[str, float]
    flux: Term


def rate_of(key: str) -> str:
    return key + _RATE


def _reached(starts: Iterable[str], links: dict[str, list[str]]) -> set[str]:
    found, pending = set(), list(starts)
    while pending:
        if (key := pending.pop()) not in found:
            found.add(key)
            pending += links.get(key, [])
    return found


@dataclass
class Model:
    title: str
    quantities: dict[str, Quantity] = field(default_factory=dict)
    stimuli: list[Stimulus] = field(default_factory=list)
    crossings: list[Crossing] = field(default_factory=list)
    lattice: dict[str, list[float]] = field(default_factory=dict)
    """Only a spatial model has one."""
    tolerance: float | None = None
    citation: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What the user is told, on the screen and in the file."""

    @property
    def species(self) -> list[str]:
        return [key for key, quantity in self.quantities.items() if quantity.rate is not None]

    def add(self, key: str, quantity: Quantity) -> Quantity:
        if key in self.quantities:
            raise InputError(f"`{key}` is defined twice. Give each its own id.")
        self.quantities[key] = quantity
        return quantity

    def needed_by(self, keys: Iterable[str]) -> set[str]:
        return _reached(keys, {key: quantity.uses for key, quantity in self.quantities.items()})

    def following(self, keys: Iterable[str]) -> set[str]:
        """These, and the quantities whose values are computed from them."""
        users = defaultdict(list)
        for key, quantity in self.quantities.items():
            for used in keys_in(quantity.value):
                users[used].append(key)
        return _reached(keys, users)

    def resolve(self) -> None:
        """Leave parameters with a `value`, and species with a `rate` and a `start` that uses no species."""
        self._name_rates()
        self._check_defined()
        self._name_starts()

    def _name_rates(self) -> None:
        used = dict.fromkeys(key for quantity in self.quantities.values() for key in quantity.uses)
        for key in (key for key in used if key.endswith(_RATE)):
            if (owner := self.quantities.get(key.removesuffix(_RATE))) is None:
                continue
            if owner.value is not None:
                raise InputError(
                    f"it uses the rate of change (rateOf) of `{owner.names[0]}`, which an assignment sets. Write that "
                    "rate out."
                )
            names = tuple(f"{name}_rate" for name in owner.names)
            self.add(key, Quantity(names, "Rates of change that equations use", value=owner.rate or 0.0))
            owner.rate = None if owner.rate is None else key

    def _check_defined(self) -> None:
        users = {used: key for key, quantity in self.quantities.items() for used in quantity.uses}
        for used, key in users.items():
            if used not in self.quantities and used not in (TIME, PI, *POSITIONS.values()):
                raise InputError(f"`{key}` uses `{used.removesuffix(_RATE)}`, which is not defined. Define it.")
        for key, quantity in list(self.quantities.items()):
            if quantity.value is None and quantity.start is None:
                if key in users or quantity.rate is not None:
                    raise InputError(f"`{key}` has no value to start from. Give it one in the file.")
                self.notes.append(f"{key} has no value and nothing uses it, so it is left out.")
                del self.quantities[key]

    def _name_starts(self) -> None:
        changing = self.following([TIME, *self.species])
        pending = [key for key, quantity in self.quantities.items() if quantity.value is None]

        def at_start(key: str) -> Term:
            if key == TIME or key not in changing:
                return 0.0 if key == TIME else key
            if key + _START not in self.quantities:
                owner = self.quantities[key]
                names = tuple(f"{name}_initial" for name in owner.names)
                start = owner.start if owner.value is None else owner.value
                self.add(key + _START, Quantity(names, "Values at t = 0 that others start from", start=start))
                pending.append(key + _START)
                owner.start = key + _START
            return key + _START

        while pending:
            quantity = self.quantities[pending.pop()]
            assert quantity.start is not None
            start = substituted(quantity.start, at_start)
            if quantity.rate is None:
                quantity.value, quantity.start = start, None
            else:
                quantity.start = start
        for quantity in self.quantities.values():
            if quantity.rate is None:
                quantity.start = None
