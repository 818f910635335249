"""What a resolved model's terms depend on, and what they come to."""

from collections.abc import Mapping

import numpy as np

from mpird.errors import InputError
from mpird.expressions.evaluate import evaluate
from mpird.expressions.graph import Node, constant, symbol, symbols
from mpird.expressions.parser import parse
from mpird.studies.importing.model import Model
from mpird.studies.importing.terms import PI, Term, keys_in, text_of


class Values:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._graphs: dict[str, Node] = {PI: constant(np.pi)}

    def _of_key(self, key: str) -> Node:
        if key not in self._graphs:
            quantity = self._model.quantities.get(key)
            if quantity is None and not key.startswith("("):
                raise InputError(f"`{key}` is used, but has no value. Give it one in the file.")
            if quantity is None or quantity.value is None or quantity.samples is not None:
                self._graphs[key] = symbol(key)
            else:
                self._graphs[key] = self._graph(quantity.value)
        return self._graphs[key]

    def _graph(self, term: Term) -> Node:
        names = {key: f"key{number}" for number, key in enumerate(dict.fromkeys(keys_in(term)))}
        graphs = {name: self._of_key(key) for key, name in names.items()}
        return parse(text_of(term, names.__getitem__), "an equation", graphs.__getitem__)

    def variables(self, term: Term) -> set[str]:
        """The keys of the species, fields, positions and time behind it."""
        return set(symbols(self._graph(term)))

    def constant(self, term: Term) -> float | None:
        return None if self.variables(term) else float(self.at(term, {}))

    def at(self, term: Term, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.asarray(evaluate([self._graph(term)], variables)[0])
