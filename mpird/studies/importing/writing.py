"""A model as TOML that a person can read and edit."""

import itertools
import json
import math
import re
import textwrap
from collections import Counter

from mpird.expressions.parser import KEYWORDS
from mpird.model.scope import RESERVED
from mpird.studies.importing.document import one_line
from mpird.studies.importing.model import Model, Quantity
from mpird.studies.importing.terms import PI, POSITIONS, TIME, Term, number_text, text_of

_WIDTH = 120


def choose_names(model: Model) -> dict[str, str]:
    """A name for each key. Those that had to give way to a reserved or a taken one are listed in the notes."""
    names = {TIME: "t", PI: "pi"} | {key: axis for axis, key in POSITIONS.items()}
    taken = {*RESERVED, *KEYWORDS}
    wishes = Counter(quantity.names[0] for quantity in model.quantities.values())
    wanted = {}
    # The file's own ids go first, so that none gives way to a made-up name.
    for key, quantity in sorted(model.quantities.items(), key=lambda item: item[0] != item[1].names[0]):
        name = quantity.names[0 if wishes[quantity.names[0]] == 1 else -1]
        name = re.sub(r"^(?=\d)|^$|\W", "_", name, flags=re.ASCII)
        if name in taken or (name == "time" and quantity.rate is not None):
            wanted[key] = name
        else:
            names[key] = name
            taken.add(name)
    for key, name in wanted.items():
        names[key] = next(other for number in itertools.count(1) if (other := f"{name}_{number}") not in taken)
        taken.add(names[key])
    if wanted:
        changes = ", ".join(f"{key} is now {names[key]}" for key in wanted)
        model.notes.append(f"Renamed, as the names are reserved or taken: {changes}.")
    return names


def _comment(text: str) -> list[str]:
    return [f"# {line}" for line in textwrap.wrap(one_line(text), _WIDTH - 2, break_on_hyphens=False)]


def _entry(key: str, term: Term | None, names: dict[str, str], comment: str = "") -> list[str]:
    assert term is not None
    text = text_of(term, names.__getitem__)
    line = f"{key} = {text}" if isinstance(term, float) and math.isfinite(term) else f'{key} = "{text}"'
    if len(commented := f"{line}  # {one_line(comment)}".removesuffix("  # ")) <= _WIDTH:
        return [commented]
    if len(line) <= _WIDTH:
        return [*_comment(comment), line]
    parts = textwrap.wrap(text, _WIDTH - 8, break_long_words=False, break_on_hyphens=False)
    return [*_comment(comment), f'{key} = """\\', *(f"    {part} \\" for part in parts[:-1]), f'    {parts[-1]}"""']


def _species(key: str, quantity: Quantity, names: dict[str, str]) -> list[str]:
    lines = ["", *_comment(quantity.comment), f"[species.{names[key]}]"]
    for pattern, given in quantity.keys.items():
        word = re.sub(r"\{(.*)\}", lambda match: names[match[1]], pattern)
        if isinstance(given, list):
            lines.append(f"{word} = {json.dumps([text_of(term, names.__getitem__) for term in given])}")
        else:
            lines += _entry(word, given, names)
    if quantity.held_at is None:
        lines += _entry("initial", quantity.start, names) + _entry("reaction", quantity.rate, names)
    if quantity.held_at or quantity.is_constant:
        lines += ["[[holds]]", f'species = "{names[key]}"', "region = 1"]
        lines += _entry("value", quantity.held_at or quantity.start, names)
    return lines


def _end(gains: dict[str, float], sign: int, names: dict[str, str]) -> str:
    counts = {names[key]: number_text(abs(gain)).replace("+", "") for key, gain in gains.items() if gain * sign > 0}
    return " + ".join(name if count == "1" else f"{count} {name}" for name, count in counts.items()) or "0"


def to_toml(model: Model, names: dict[str, str], array_file: str) -> str:
    """`array_file` holds the samples of parameters, under those parameters' names."""
    lines = _comment(model.title)
    for paragraphs in filter(None, (model.citation, model.notes)):
        lines += ["#", *(line for paragraph in paragraphs for line in _comment(paragraph))]
    groups: dict[str, list[str]] = {}
    species = []
    for key, quantity in model.quantities.items():
        if quantity.rate is None:
            entry = _entry(names[key], quantity.value, names, quantity.comment)
            if quantity.samples is not None:
                source = f'{{ file = {json.dumps(array_file, ensure_ascii=False)}, name = "{names[key]}" }}'
                entry = [*_comment(quantity.comment), f"{names[key]} = {source}"]
            entry = [f"# {line.removeprefix('# ')}" for line in entry] if quantity.is_idle else entry
            groups.setdefault(quantity.group, []).extend(entry)
        else:
            species += _species(key, quantity, names)
    for gains, flux in model.crossings:
        species += ["", "[[membranes]]", f'from = "{_end(gains, -1, names)}"', f'to = "{_end(gains, 1, names)}"']
        species += _entry("flux", flux, names)
    for one in model.stimuli:
        species += ["", "[[stimuli]]", f'species = "{names[one.species]}"', *_entry("when", one.when, names)]
        species += _entry("add" if one.is_added else "set", one.amount, names)
    if model.lattice:
        lines += ["", "[lattice]"]
        lines += [f"{word} = [{', '.join(map(number_text, numbers))}]" for word, numbers in model.lattice.items()]
    lines += ["", "# Published kinetics are often stiff. A config's own choice of steps takes the place of this."]
    lines += ["[scheme]", 'method = "adaptive"']
    lines += _entry("tolerance", model.tolerance, names, "as the file asks") if model.tolerance else []
    lines += ["", "[parameters]"]
    for group, entries in groups.items():
        lines += ["", *_comment(group), *entries]
    return "\n".join([*lines, *species, ""])
