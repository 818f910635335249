"""A CellML document, split into the equations in a form that myokit reads, and what its annotations mark."""

import copy
import itertools
import re
from xml.etree.ElementTree import Element

from mpird.studies.importing.document import descendants, namespace_of, tag_of

_MATHML, _RDF = "http://www.w3.org/1998/Math/MathML", "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_RELATIONS = ("eq", "lt", "leq", "gt", "geq")
_MARKED = re.compile(r"oxford-metadata#(membrane_voltage|membrane_stimulus_current)$")
FACTORIAL_MARK = "nan"
"""myokit has no factorial. One passes through it as the remainder on division by this, which no model can mean."""


def _element(tag: str, *children: Element) -> Element:
    element = Element(f"{{{_MATHML}}}{tag}")
    element.extend(children)
    return element


def _apply(operator: str, *operands: Element) -> Element:
    return _element("apply", _element(operator), *operands)


def _in_pairs(operator: str, operands: list[Element]) -> Element:
    """As a balanced tree, since myokit writes each operand of these twice."""
    if len(operands) == 1:
        return operands[0]
    half = len(operands) // 2
    return _apply(operator, _in_pairs(operator, operands[:half]), _in_pairs(operator, operands[half:]))


def _rewritten(operation: Element) -> Element:
    operator, operands = tag_of(operation[0]), operation[1:]
    if operator in _RELATIONS and len(operands) > 2:
        return _apply("and", *(_apply(operator, *pair) for pair in itertools.pairwise(operands)))
    if operands and (operator in ("min", "max", "xor") or (operator in ("and", "or", "times") and len(operands) == 1)):
        return _in_pairs(operator, operands)
    if operator == "factorial" and len(operands) == 1:
        return _apply("rem", operands[0], _element("notanumber"))
    if operator == "implies" and len(operands) == 2:
        return _apply("or", _apply("not", operands[0]), operands[1])
    if operator == "log" and len(operands) == 2 and descendants(operands[0], "ci") and tag_of(operands[0]) == "logbase":
        return _apply("divide", _apply("ln", operands[1]), _apply("ln", *operands[0]))
    return operation


def simplified(root: Element) -> Element:
    """A copy with no annotation at any depth, and with only the operators that myokit has."""
    own = (namespace_of(root.tag), _MATHML)

    def kept(parent: Element) -> list[Element]:
        found = []
        for child in parent:
            # An element in no namespace is a mistake, which myokit is left to point out.
            if namespace_of(child.tag) in (*own, "") and tag_of(child) not in ("annotation", "annotation-xml"):
                found += kept(child) if tag_of(child) == "semantics" else [rebuilt(child)]
        return found

    def rebuilt(element: Element) -> Element:
        result = copy.copy(element)
        result.attrib = {name: value for name, value in element.items() if name.rpartition("}")[2] != "id"}
        result[:] = kept(element)
        return _rewritten(result) if tag_of(result) == "apply" and len(result) else result

    return rebuilt(root)


def _connected(root: Element, name: str) -> set[str]:
    """All that are one variable with this, as component.name."""
    pairs = []
    for connection in root.findall("{*}connection"):
        for ends in connection.findall("{*}map_components") or [connection]:
            for link in connection.findall("{*}map_variables"):
                pairs.append({f"{ends.get(f'component_{n}')}.{link.get(f'variable_{n}')}" for n in (1, 2)})
    found = {name}
    while more := {one for pair in pairs if pair & found for one in pair} - found:
        found |= more
    return found


def annotations(root: Element) -> list[tuple[str, set[str]]]:
    """The marks of the potential and the pacing, wherever they stand, each with the names of its variable."""
    names = {
        value: f"{component.get('name')}.{variable.get('name')}"
        for component in root.findall("{*}component")
        for variable in component.findall("{*}variable")
        for attribute, value in variable.items()
        if attribute.rpartition("}")[2] == "id"
    }
    found = []
    for description in root.iter():
        if name := names.get(description.get(f"{_RDF}about", "").rpartition("#")[2]):
            claims = (claim for claim in description if tag_of(claim) in ("is", "isVersionOf"))
            for link in (link for claim in claims for link in claim.iter()):
                if term := _MARKED.search(link.get(f"{_RDF}resource") or link.get(f"{_RDF}about") or ""):
                    found.append((term[1], _connected(root, name)))
    return found
