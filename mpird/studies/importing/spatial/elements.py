"""The attributes of spatial elements. libsbml gives 0 for one that is missing or misspelt, so they are read here."""

import math
from collections.abc import Collection
from xml.etree.ElementTree import Element

from mpird.errors import InputError
from mpird.studies.importing.document import tag_of


def optional(element: Element, name: str) -> str:
    return next((value.strip() for key, value in element.items() if key.rpartition("}")[2] == name), "")


def label(element: Element) -> str:
    """What a message calls it."""
    owner = optional(element, "variable")
    name = f" `{optional(element, 'id')}`" if optional(element, "id") else f" of `{owner}`" * bool(owner)
    return f"the <{tag_of(element)}>{name}"


def required(element: Element, name: str) -> str:
    if not (text := optional(element, name)):
        raise InputError(f"{label(element)} has no `{name}`. Give it one.")
    return text


def number(element: Element, name: str, default: float | None = None) -> float:
    if default is not None and not optional(element, name):
        return default
    text = required(element, name)
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f'{label(element)} has {name}="{text[:40]}". Give a finite number, with a decimal point.')
    return value


def choice(element: Element, name: str, allowed: Collection[str]) -> str:
    if (text := required(element, name)) not in allowed:
        some = ", ".join(list(allowed)[:12]) or "which the file has none"
        raise InputError(f'{label(element)} has {name}="{text[:40]}". Use one of {some}.')
    return text


def flag(element: Element, name: str, default: bool) -> bool:
    return choice(element, name, ("true", "false", "1", "0")) in ("true", "1") if optional(element, name) else default


def parts(element: Element) -> list[Element]:
    """The children that have an effect."""
    return [part for part in element if tag_of(part) not in ("annotation", "notes")]


def listed(element: Element, kind: str) -> list[Element]:
    """What its `<listOfKind>` holds."""
    return [part for group in element.findall(f"{{*}}listOf{kind}") for part in parts(group)]


def by_id(elements: list[Element]) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for element in elements:
        if found.setdefault(required(element, "id"), element) is not element:
            raise InputError(f"{label(element)} is defined twice. Give each its own id.")
    return found


def child(element: Element, tag: str) -> Element:
    if (found := element.find(f"{{*}}{tag}")) is None:
        raise InputError(f"{label(element)} has no <{tag}>. Give it one.")
    return found
