"""The parts of its equations that Spatial Model Editor keeps in an annotation, as SBML has no place for them."""

import math
from collections.abc import Callable, Collection
from xml.etree.ElementTree import Element

import numpy as np

from mpird.errors import InputError
from mpird.studies.importing.model import Model, Quantity
from mpird.studies.importing.spatial.box import Box
from mpird.studies.importing.spatial.samples import FIELDS
from mpird.studies.importing.terms import Term

# Reads the text of a formula for a species.
Formula = Callable[[str, str], Term]
_TOLERANCES = (1e-8, 0.01)


def _entries(table: Element | None) -> dict[str, Element]:
    pairs = ((one.findtext("{*}key"), one.find("{*}value")) for one in ([] if table is None else table))
    return {key.strip(): value for key, value in pairs if key and value is not None}


def _numbers(elements: list[Element], tag: str, species: str) -> np.ndarray:
    try:
        numbers = np.array([one.text or "" for one in elements], float)
    except ValueError:
        numbers = np.array([np.nan])
    if not np.all(np.isfinite(numbers) & (numbers >= 0)):
        raise InputError(f"<{tag}> holds a value for `{species}` that is negative or no number. Save the model again.")
    return numbers


def _tolerance(text: str) -> float | None:
    """The relative error that the file allows in a step. A huge one stands for none."""
    try:
        value = float(text)
    except ValueError:
        return None
    return value if _TOLERANCES[0] <= value <= _TOLERANCES[1] else None


class Editor:
    """Each table is by species, and is empty for the file of another program."""

    def __init__(self, model: Element) -> None:
        own = model.find("{*}annotation/{*}spatialModelEditor")
        self.is_author = own is not None

        def table(tag: str) -> dict[str, Element]:
            return _entries(None if own is None else own.find(f".//{{*}}{tag}"))

        text = "" if own is None else own.findtext(".//{*}pixel/{*}maxErr/{*}rel", "")
        self.tolerance = _tolerance(text)
        tag = "speciesStorageValues"
        self._capacities = {name: float(_numbers([one], tag, name)[0]) for name, one in table(tag).items()}
        tag = "speciesDiffusionConstantArrays"
        self._sampled_diffusions = {name: _numbers([*one], tag, name) for name, one in table(tag).items() if len(one)}
        formulas = table("speciesAnalyticDiffusionConstants")
        self._diffusions = {name: text for name, one in formulas.items() if (text := (one.text or "").strip())}
        self._cross_diffusions = {
            name: {other: text for other, value in _entries(one).items() if (text := (value.text or "").strip())}
            for name, one in table("speciesCrossDiffusionConstants").items()
        }

    def diffusion(self, name: str, model: Model, box: Box, formula: Formula) -> Term | None:
        """One that varies. The species' <diffusionCoefficient> then holds only what it was before."""
        if name in self._diffusions:
            return formula(self._diffusions[name], name)
        if (samples := self._sampled_diffusions.get(name)) is None:
            return None
        if len(samples) != math.prod(box.shape) or not box.picture:
            raise InputError(f"the sampled diffusion of `{name}` does not fit the picture. Save the model again.")
        quantity = Quantity((f"{name}_diffusion",), FIELDS, value=0.0, samples=samples.reshape(box.shape))
        model.add(key := f"{name} (diffusion)", quantity)
        return key

    def further_keys(self, name: str, species: Collection[str], formula: Formula) -> dict[str, Term]:
        keys: dict[str, Term] = {} if (capacity := self._capacities.get(name, 1)) == 1 else {"capacity": capacity}
        for other, text in self._cross_diffusions.get(name, {}).items():
            if other not in species:
                raise InputError(f"`{name}` has cross diffusion by `{other}`, which is no species. Remove it.")
            if (term := formula(text, name)) != 0:
                keys[f"cross_diffusion.{{{other}}}"] = term
        return keys
