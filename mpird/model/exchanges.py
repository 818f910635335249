"""Finding the matter that species pass to each other, from the terms that their rates have in common."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import ONE, Node, replace, symbol, symbols, walk
from mpird.model.expansion import Expansion, Product, Term, negated
from mpird.model.products import PRODUCTS, factors
from mpird.model.system import System

_RATIONAL = {"constant", "symbol", "add", "subtract", *PRODUCTS}


def capacity(name: str, rate: Node, constants: Mapping[str, float]) -> Node | None:
    """The divisor of a whole rate that stands for buffers at equilibrium, such as 1 + B K/(K + c)², if it has one.

    It is known by its shape: a ratio of polynomials in the species alone, which falls from a finite value at 0 to 1.
    """
    for part, power in factors(rate)[1]:
        is_own = power < 0 and symbols(part) - constants.keys() == {name}
        if is_own and all(node.operation in _RATIONAL for node in walk([part])):
            empty, full = (float(evaluate([part], {**constants, name: value})[0]) for value in (0.0, 1e40))
            if 1 <= empty < math.inf and math.isclose(full, 1):
                return part
    return None


def _in_exponents(product: Product) -> set[str]:
    """Such a species is a potential that drives the flux, as in a Goldman current, and no partner in a reaction."""
    return symbols(*(node for node in walk(factor for factor, _ in product) if node.operation == "exp"))


class Exchange(NamedTuple):
    """A term that holds the giver, and is in the rates of both."""

    giver: str
    taker: str
    is_mass_action: bool
    """Whether the giver is in it only as a plain power."""
    is_steady: bool
    """Whether it is just the giver times a constant."""


class Exchanges:
    def __init__(self, system: System) -> None:
        rates = {one.name: one.reaction for one in system.species}
        self._tallies = {one.name for one in system.species if one.tallies}
        self.buffered = set()
        """The species that have a `capacity`. Their terms are those of the rate without it."""
        for name, rate in rates.items():
            if divisor := capacity(name, rate, system.scope.constants):
                self.buffered.add(name)
                (rates[name],) = replace([rate], {divisor: ONE})
        self._expansion = Expansion(list(rates.values()), system.scope)
        self._terms = dict(zip(rates, self._expansion.terms, strict=True))
        self._holders: dict[Product, dict[str, list[Term]]] = defaultdict(lambda: defaultdict(list))
        for name, terms in self._terms.items():
            # Terms can cancel, as those of O do in O + (1 − C − O).
            for term in (Counter(terms) - Counter(negated(term for term in terms if term.number))).elements():
                if term.product:
                    self._holders[term.product][name].append(term)

    def _alone(self, name: str, holder: str) -> list[Term]:
        """The terms of the holder's rate that are a species times something that holds none."""
        return self._holders.get(frozenset([(symbol(name), 1)]), {}).get(holder, [])

    def _is_one_flux(self, product: Product, first: str, second: str) -> bool:
        """Whether two rates that hold a product have it from one flux, and not by chance.

        Constants may differ, as volumes do. But nearly any two rates may have a term that is just a constant times a
        species, so those constants must have something in common, unless there is a flux back as well. Nor
        is the term g E O of a current g O (V − E) a flux from O to V.
        """
        (factor, power), *more = product
        if more or factor.operation != "symbol" or power != 1 or self._tallies & {first, second}:
            return True
        for name in {first, second} - {factor.detail}:
            driven = self._holders.get(product | {(symbol(name), 1)}, {})
            if name in driven and factor.detail not in driven and (first in driven) != (second in driven):
                return False
        # A loss that the others' gains add up to is passed on, whatever its constant is called.
        real = (terms for name, terms in self._holders[product].items() if name not in self._tallies)
        numbers = [term.number for terms in real for term in terms if not term.forcing]
        if numbers and abs(sum(numbers)) < 1e-9 * max(map(abs, numbers)):
            return True
        for one, other in itertools.product(self._holders[product][first], self._holders[product][second]):
            own, others = (term.constants | {factor for factor, _ in term.forcing} for term in (one, other))
            if own & others or all(part.operation == "constant" for part in own | others):
                return True
        return all(
            any(term.number < 0 for term in self._alone(giver, giver))
            and any(term.number > 0 for term in self._alone(giver, taker))
            for giver, taker in ((first, second), (second, first))
        )

    def __iter__(self) -> Iterator[Exchange]:
        """The taker gains what the giver loses, or else the two are partners in a reaction, and lose together.

        A tally must count just what the giver is changed by, whichever sign it has.
        """
        for product, holders in self._holders.items():
            inside = self._expansion.species_in(product)
            for giver in (name for name in holders if name in inside):
                others = [(factor, power) for factor, power in product if factor is not symbol(giver) or power < 0]
                is_mass_action = giver not in self._expansion.species_in(others)
                is_steady = product == {(symbol(giver), 1)} and not any(term.forcing for term in holders[giver])
                for taker in (name for name in holders if name != giver):
                    signs = {math.copysign(1, term.number) for term in (*holders[giver], *holders[taker])}
                    is_partner = any(factor is symbol(taker) for factor, _ in product)
                    is_partner = is_partner and _in_exponents(product).isdisjoint((giver, taker))
                    if (len(signs) > 1 or is_partner or taker in self._tallies) and self._is_one_flux(
                        product, giver, taker
                    ):
                        yield Exchange(giver, taker, is_mass_action, is_steady)

    def sharing(self, names: set[str]) -> Iterator[tuple[str, str]]:
        """The pairs of species whose rates share a flux that depends on any of these."""
        for product, holders in self._holders.items():
            if not names.isdisjoint(self._expansion.species_in(product)):
                yield from (pair for pair in itertools.combinations(holders, 2) if self._is_one_flux(product, *pair))

    def steady_loss(self, name: str) -> float:
        """The rate k of the terms −k u in a species' own rate that have a constant k."""
        return -sum(term.number for term in self._alone(name, name) if not term.forcing)

    def is_closed(self, names: Iterable[str]) -> bool:
        """Whether these species' rates add up to 0, term by term."""
        numbers = defaultdict(list)
        for name in names:
            if name in self.buffered:
                return False
            for term in self._terms[name]:
                numbers[term.forcing, term.product].append(term.number)
        return all(abs(sum(own)) <= 1e-15 * sum(map(abs, own)) < math.inf for own in numbers.values())
