"""List the examples, or copy one into the current folder."""

import argparse
from pathlib import Path

from mpird.errors import InputError, suggest
from mpird.examples import FOLDER


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("example", nargs="?", metavar="EXAMPLE", help="leave out to list them")


def execute(arguments: argparse.Namespace) -> int:
    examples = {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}
    if arguments.example is None:
        for name, path in examples.items():
            print(f"{name:22}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        print("\n`mpird init NAME` copies one here.")
        return 0
    name = arguments.example.lower().removesuffix(".toml").replace("_", "-")
    if name not in examples:
        raise InputError(f"there is no example '{arguments.example}'. {suggest(name, examples)}")
    from mpird.examples.measurements import MEASUREMENTS

    file, write_data = MEASUREMENTS.get(name, (None, None))
    targets = [Path(f"{name}.toml"), *([Path(file)] if file else [])]
    for target in targets:
        if target.exists():
            raise InputError(f"{target} is here already. Move it away, or run this in another folder.")
    targets[0].write_bytes(examples[name].read_bytes())
    if write_data:
        write_data(targets[1])
    print(f"Wrote {' and '.join(map(str, targets))}. Next: mpird {'fit ' * name.startswith('fit-')}{targets[0]}")
    return 0
