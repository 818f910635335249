"""Reading XML as data alone. The libraries see a file only after it has passed here."""

import importlib
import re
from pathlib import Path
from types import ModuleType
from xml.etree.ElementTree import Element, fromstring
from xml.parsers import expat

from mpird.config.text import decode
from mpird.errors import InputError

_LARGEST = 32 << 20
# libsbml descends by recursion in C++, where too deep a file ends the process.
_DEEPEST = 400
# It also nests a sum as deep as that is long.
_MOST_OPERANDS = 5000


def tag_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def namespace_of(name: str) -> str:
    return name.rpartition("}")[0].removeprefix("{")


def descendants(element: Element, tag: str) -> list[Element]:
    return element.findall(f".//{{*}}{tag}")


def one_line(text: str) -> str:
    """Without line ends and control characters, by which a file's text could leave a comment or steer a terminal."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())


def library(module: str, distribution: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading it needs {distribution}. Install mpird's `models` extra, or run `pip install {distribution}`."
        ) from None


def read_xml(path: Path) -> tuple[str, Element]:
    """The text, declared as UTF-8, and its tree."""
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"{error.strerror}. Name a CellML or SBML file.") from None
    if len(raw) > _LARGEST:
        raise InputError(f"is larger than the limit of {_LARGEST >> 20} MiB. Export it without annotations.")
    if raw.startswith((b"PK\3\4", b"\x1f\x8b", b"BZh")):
        raise InputError("is an archive. Unpack it, and name the CellML or SBML file inside.")
    try:
        text = '<?xml version="1.0" encoding="UTF-8"?>' + re.sub(r"\A\s*<\?xml\s[^>]*\?>", "", decode(raw))
        if re.search(r"(?is)\A<\?xml[^>]*>(\s|<!--.*?-->)*+<(!doctype\s+)?html\b", text):
            raise InputError("is a web page. Download the CellML or SBML file itself.")
        _inspect(text)
    except (UnicodeError, expat.ExpatError) as error:
        cause = error if isinstance(error, expat.ExpatError) else "it is not text"
        raise InputError(f"is not valid XML ({cause}). Download or export it again, as CellML or SBML.") from None
    root = fromstring(text)
    if any(len(operation) > _MOST_OPERANDS for operation in descendants(root, "apply")):
        raise InputError(f"has an operation with more than {_MOST_OPERANDS} operands. Give parts of it names.")
    return text, root


def _inspect(text: str) -> None:
    depth = 0

    def descend(change: int) -> None:
        nonlocal depth
        depth += change
        if depth > _DEEPEST:
            raise InputError(f"is nested deeper than the limit of {_DEEPEST}. Give parts of its equations names.")

    def refuse_type(*_: object) -> None:
        raise InputError(
            "has a DOCTYPE, whose entities could point to other files. Remove it, and write any entities out."
        )

    parser = expat.ParserCreate(namespace_separator="}")
    parser.StartDoctypeDeclHandler = refuse_type
    parser.StartElementHandler = lambda *_: descend(1)
    parser.EndElementHandler = lambda _: descend(-1)
    parser.Parse(text, True)
