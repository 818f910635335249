"""The parts of its equations that Spatial Model Editor keeps in an annotation, as SBML has no place for them."""

from xml.etree.ElementTree import Element

import numpy as np

from mpird.errors import InputError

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
        self.capacities = {name: float(_numbers([one], tag, name)[0]) for name, one in table(tag).items()}
        tag = "speciesDiffusionConstantArrays"
        self.sampled_diffusions = {name: _numbers([*one], tag, name) for name, one in table(tag).items() if len(one)}
        formulas = table("speciesAnalyticDiffusionConstants")
        self.diffusions = {name: text for name, one in formulas.items() if (text := (one.text or "").strip())}
        self.cross_diffusions = {
            name: {other: text for other, value in _entries(one).items() if (text := (value.text or "").strip())}
            for name, one in table("speciesCrossDiffusionConstants").items()
        }
