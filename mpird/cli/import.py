"""Turn a CellML or SBML file into a model, which a config loads with `model = "model.toml"`."""

import argparse
from pathlib import Path

import h5py

from mpird.errors import InputError
from mpird.studies.importing.conversion import convert

_MOST_NAMED = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a CellML or SBML file")
    parser.add_argument("-o", "--output", type=Path, metavar="MODEL", help="by default, FILE's name with .toml, here")
    parser.add_argument("--overwrite", action="store_true", help="replace MODEL if it exists")
    parser.add_argument("--potential", metavar="NAME", help="CellML: the variable that becomes V")
    parser.add_argument("--pacing", metavar="NAME", help="CellML: the file's own stimulus, which is set to 0")


def execute(arguments: argparse.Namespace) -> int:
    target = arguments.output or Path(f"{arguments.file.stem}.toml")
    if target.suffix.lower() != ".toml" or target.is_dir():
        raise InputError(f"-o {target}: a model is a file whose name ends in .toml, such as model.toml.")
    if not target.parent.is_dir():
        raise InputError(f"-o {target}: there is no folder {target.parent}. Make it first.")
    if target.exists() and not arguments.overwrite:
        raise InputError(f"{target} is here already. Name another file with -o, or pass --overwrite.")
    array_file = target.with_suffix(".arrays.h5")
    imported = convert(arguments.file, arguments.potential, arguments.pacing, array_file.name)
    if target.exists() and target.samefile(arguments.file):
        raise InputError(f"{target} is the file to import. Name another file with -o.")
    if imported.arrays:
        if array_file.exists() and not arguments.overwrite:
            raise InputError(f"{array_file} is here already. Name another model with -o, or pass --overwrite.")
        with h5py.File(array_file, "w") as file:
            for name, values in imported.arrays.items():
                file[name] = values
    target.write_text(imported.text, encoding="utf-8")
    species = ", ".join(imported.species[:_MOST_NAMED]) + ", …" * (len(imported.species) > _MOST_NAMED)
    print(f"Wrote {target}, with {len(imported.species)} species: {species}.", *imported.notes, sep="\n")
    if imported.arrays:
        print(f"Its sampled fields are in {array_file}. Keep the two files together.")
    lacking = "an end time" if imported.is_spatial else "a lattice, a time and what diffuses"
    print(f'Next: put model = "{target.as_posix()}" in a config, with {lacking}.')
    return 0
