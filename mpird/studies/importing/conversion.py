"""From a CellML or SBML file to the text of a model that is known to load."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from mpird.config.loading import LARGEST_CONFIG, load
from mpird.errors import InputError
from mpird.model.building import build_system
from mpird.studies.importing.cellml import read_cellml
from mpird.studies.importing.citation import citation
from mpird.studies.importing.document import library, namespace_of, one_line, read_xml, tag_of
from mpird.studies.importing.model import Model, Quantity
from mpird.studies.importing.sbml import CoreReader
from mpird.studies.importing.sbml_limits import is_spatial, refuse_features, refuse_invalid, refuse_packages
from mpird.studies.importing.spatial.reader import SpatialReader
from mpird.studies.importing.writing import choose_names, to_toml


@dataclass(frozen=True)
class Imported:
    text: str
    species: list[str]
    names: dict[str, str]
    """What each of the file's ids is called in the model."""
    notes: list[str]
    arrays: dict[str, np.ndarray]
    """By the parameters that the text reads from its array file."""
    is_spatial: bool

    def table(self) -> dict[str, Any]:
        """The model's keys, with the arrays themselves in place of their file."""
        table = tomllib.loads(self.text)
        table["parameters"] |= {name: {"file": values} for name, values in self.arrays.items()}
        return table


def convert(path: Path, potential: str | None = None, pacing: str | None = None, array_file: str = "") -> Imported:
    try:
        model = _read(path, potential, pacing)
        model.title = f"{model.title}, imported from {path.name}"
        if not model.species:
            model.add("(placeholder)", Quantity(("placeholder",), "", start=0.0, rate=0.0))
            model.notes.append("The file has no species that a run could advance, so one is added, which stays at 0.")
        names = choose_names(model)
        text = to_toml(model, names, array_file)
        arrays = {names[key]: one.samples for key, one in model.quantities.items() if one.samples is not None}
        names |= {one.held_at: names[key] for key, one in model.quantities.items() if one.held_at}
        species, notes = [names[key] for key in model.species], list(map(one_line, model.notes))
        imported = Imported(text, species, names, notes, arrays, bool(model.lattice))
        _check(imported)
    except InputError as error:
        raise InputError(f"{path}: {one_line(str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: an equation is nested too deeply. Give its parts names of their own.") from None
    return imported


def _read(path: Path, potential: str | None, pacing: str | None) -> Model:
    text, root = read_xml(path)
    if tag_of(root) == "model" and "cellml.org/cellml/" in namespace_of(root.tag):
        return read_cellml(root, potential, pacing)
    if tag_of(root) != "sbml":
        raise InputError(f"is neither CellML nor SBML: it begins with <{tag_of(root)}>. Name the model's own file.")
    if potential is not None or pacing is not None:
        raise InputError("is SBML, and --potential and --pacing are for CellML. Leave them out.")
    return _read_sbml(text, root)


def _read_sbml(text: str, root: Element) -> Model:
    refuse_packages(root)
    libsbml = library("libsbml", "python-libsbml")
    document = libsbml.readSBMLFromString(text)
    refuse_invalid(document)
    source = document.getModel()
    refuse_features(source)
    tree = next(part for part in root if tag_of(part) == "model")
    model = (SpatialReader(libsbml, source, tree) if is_spatial(root) else CoreReader(libsbml, source)).read()
    model.citation = citation(tree)
    return model


def _check(imported: Imported) -> None:
    """What a run would refuse is refused now, while it is clear which file is at fault."""
    if len(imported.text.encode()) > LARGEST_CONFIG:
        raise InputError("its model would be larger than a config's limit of 1 MiB. Import a part of it.")
    try:
        system = build_system(load({"lattice": {"shape": [1], "spacing": 1}, "time": {"end": 1}} | imported.table()))
        for species in system.species:
            if not imported.is_spatial or system.scope.is_constant(species.initial):
                system.scope.value(species.initial, f"species.{species.name}.initial")
    except InputError as error:
        advice = "A value must be finite, not INF or NaN. " * ("comes to" in str(error))
        raise InputError(f"{error} {advice}Correct that in the file.") from None
